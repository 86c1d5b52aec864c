"""An estimator keeps the weighting of the scan that it analysed. No other scan may get it."""

import jax
import numpy as np
import pytest

import jaxcse
from jaxcse import Status
from tests import support

CASE = support.network("case14")


def afresh(scan, network=CASE):
    return jaxcse.estimate(network, scan, tolerance=1e-10).voltage


@pytest.mark.parametrize("layout", ["scada", "pmu"])
def test_sigmas_that_change_in_place(layout):
    scan = support.scan("case14", layout)
    estimator, sigma = jaxcse.Estimator(CASE, scan, tolerance=1e-10), np.array(scan.sigma)
    before = estimator(scan.replace(sigma=sigma)).voltage
    sigma[:9] *= 30
    after = estimator(scan.replace(sigma=sigma)).voltage
    assert abs(after - before).max() > 1e-5
    np.testing.assert_allclose(after, afresh(scan.replace(sigma=sigma)), atol=1e-9)
    np.testing.assert_array_equal(estimator(scan).voltage, before)


def test_as_many_absent_rows_in_other_places():
    scan = support.scan("case14", "scada")

    def without(row, blank=np.nan):
        return scan.replace(value=np.where(np.arange(len(scan)) == row, blank, scan.value))

    estimator = jaxcse.Estimator(CASE, without(3), tolerance=1e-10)
    for other in without(3), without(4), scan:
        np.testing.assert_allclose(estimator(other).voltage, afresh(other), atol=1e-9)
    assert estimator(without(3, np.inf), throw=False).status == Status.INVALID


@pytest.mark.parametrize("layout", ["scada", "pmu"])
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_other_admittances(layout, transform):
    scan = support.scan("case14", layout)
    estimator, x = jaxcse.Estimator(CASE, scan, tolerance=1e-10), np.array(CASE.x)
    run = transform(lambda x: estimator(scan, network=CASE.replace(x=x), throw=False))
    np.testing.assert_allclose(run(1.01 * x).voltage, afresh(scan, CASE.replace(x=1.01 * x)), 1e-8)
    x[2] = np.nan
    assert run(x).status == Status.INVALID
