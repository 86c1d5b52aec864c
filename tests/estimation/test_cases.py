"""Validation cases: each folder of tests/data has a network, a scan, and an independent optimum."""

import json

import numpy as np
import pytest

import jaxcse
from tests import support

CASES = {
    path.parent.name: json.loads(path.read_text()) for path in support.DATA.glob("*/case.json")
}
SOLVABLE = sorted(name for name, case in CASES.items() if "objective" in case)
ON_THE_JAX_BACKEND = ["small-bus-coupler", "small-leaf-behind-zero-bus"]


@pytest.mark.parametrize(
    ("name", "backend"),
    [*((name, "auto") for name in SOLVABLE), *((name, "jax") for name in ON_THE_JAX_BACKEND)],
)
def test_reaches_the_optimum(name, backend):
    network, scan, optimum = support.small(name)
    found = jaxcse.estimate(network, scan, backend=backend)
    np.testing.assert_allclose(found.voltage, optimum, atol=1e-6, rtol=0)
    assert found.objective == pytest.approx(CASES[name]["objective"], rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("name", sorted(CASES.keys() - SOLVABLE))
def test_names_the_unobservable_buses(name):
    network = jaxcse.load_network(support.DATA / name / "network.m")
    scan = jaxcse.read_measurements(support.DATA / name / "scan.csv", network)
    with pytest.raises(jaxcse.UnobservableError, match="unobservable") as raised:
        jaxcse.estimate(network, scan)
    assert list(raised.value.buses) == CASES[name]["unobservable_buses"]

    found = jaxcse.estimate(network, scan, throw=False)
    assert found.status == jaxcse.Status.UNOBSERVABLE
    assert np.isnan(found.voltage).all() and np.isnan(found.objective)
