from functools import cache

import pytest

import jaxcse
from tests.feeders.circuits import write
from tests.feeders.opendss import Solution


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """From the name of one of our circuits to its feeder, OpenDSS's solution, and its path."""

    @cache
    def load(name):
        path = write(tmp_path_factory.mktemp("feeder"), name)
        return jaxcse.load_network(path), Solution(path), path

    return load
