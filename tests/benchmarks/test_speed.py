"""The parts of the speed benchmark that reach into the package still run, on a small network."""

import importlib
import pkgutil

import pytest

import benchmarks.speed
from benchmarks.speed import kernel, stages
from jaxcse.kkt import native


def test_every_part_can_be_imported():
    names = [found.name for found in pkgutil.iter_modules(benchmarks.speed.__path__)]
    parts = [importlib.import_module(f"benchmarks.speed.{name}") for name in names]
    assert all(part.__doc__ for part in parts) and "field" in names


@pytest.mark.slow
@pytest.mark.skipif("avx2" not in native.paths(), reason="It times the AVX2 path")
def test_the_matrix_that_is_timed_factors_without_a_failed_pivot():
    assert [row.figure > 0 for row in kernel.factorisation("case14")] == [True, True]


@pytest.mark.slow
def test_the_stages_are_found_in_the_trace():
    shares = stages.stages("case14")
    assert len(shares) == 4 and all(0 < share < 1 for share in shares.values())
