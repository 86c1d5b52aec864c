"""A bus of very many branches is cut into sections, and no result changes."""

from unittest import mock

import jax
import numpy as np
import pytest

import jaxcse
from jaxcse.grid.unknowns import busbars
from tests import support

CASE, SCAN = support.network("case14"), support.scan("case14", "mixed")
WHOLE = support.estimator("case14", "mixed")


@pytest.fixture
def in_sections():
    """Every bus of three branches or more then counts as a busbar, as does the zero injection."""
    with mock.patch.object(busbars, "MOST_BRANCHES", 2):
        yield


@pytest.mark.usefixtures("in_sections")
@pytest.mark.parametrize("opened", [None, 6, 13])
def test_the_estimate_and_its_error_bars_are_the_same(opened):
    cut = jaxcse.Estimator(CASE, SCAN)
    assert len(cut._setup.circuit.busbars) >= 20
    case = CASE.replace(in_service=np.arange(CASE.n_branches) != opened)
    scan = jaxcse.simulate(case, 1, SCAN)
    found, expected = (each.diagnose(scan, network=case) for each in (cut, WHOLE))
    assert found.degrees_of_freedom == expected.degrees_of_freedom
    for name in "voltage", "injection", "residual":
        values = (getattr(each.estimate, name) for each in (found, expected))
        np.testing.assert_allclose(*values, atol=1e-5)
    for name in "vm_sigma", "flow_to_sigma", "normalized_residual", "normalized_multiplier":
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-5)


@pytest.mark.slow
def test_derivatives_and_analyses_are_the_same():
    wrong = CASE.replace(x=CASE.x.at[6].multiply(3))
    scan = jaxcse.simulate(CASE, 2, SCAN.replace(sigma=SCAN.sigma / 20))
    blind = SCAN.select(np.arange(len(SCAN)) % 3 == 0)

    def results():
        estimator, misled = jaxcse.Estimator(CASE, SCAN), jaxcse.Estimator(wrong, scan)
        likelihood = estimator.log_likelihood
        fitted = jaxcse.calibrate(misled, scan, x=[CASE.branch_ids[6]])
        numbers = [
            jax.grad(lambda x: abs(estimator(SCAN, network=CASE.replace(x=x)).voltage[9]))(CASE.x),
            likelihood(SCAN) - likelihood(SCAN.replace(sigma=2 * SCAN.sigma)),
            estimator.linearize(SCAN).jacobian.toarray(),
            estimator.diagnose(SCAN).injection_sigma,
            fitted.value["x"],
            fitted.sigma["x"],
        ]
        suspect = jaxcse.identify_errors(misled, scan).suspects[0]
        return numbers, (
            suspect.kind,
            suspect.element,
            jaxcse.observe(CASE, blind).unobservable_buses,
        )

    expected = results()
    with mock.patch.object(busbars, "MOST_BRANCHES", 2):
        found = results()
    for own, other in zip(found[0], expected[0], strict=True):
        np.testing.assert_allclose(own, other, atol=1e-5, rtol=1e-5)
    assert found[1] == expected[1] and found[1][1] == CASE.branch_ids[6] and found[1][2]


def test_a_feeder_that_only_its_busbar_sees_is_found_from_a_small_factor():
    count = 200
    feeders = np.arange(1, count + 1)
    case = jaxcse.Network.from_arrays(
        bus_ids=np.arange(count + 2), from_bus=np.r_[0 * feeders, count + 1], slack=count + 1,
        to_bus=np.r_[feeders, 0], r=0.001, x=0.005, load=np.r_[0, feeders * (1 + 0.3j) / 1e4, 0],
    )  # fmt: skip
    truth, scan = jaxcse.power_flow(case), jaxcse.simulate(case, None)
    scan = scan.select((scan.layout.side == 0) | (scan.layout.index != 7))
    estimator = jaxcse.Estimator(case, scan)
    assert estimator._setup.symbolic.blocks < 15 * count  # One dense block would have 20,000.
    found = estimator(scan)
    np.testing.assert_allclose(found.voltage, truth, atol=1e-9)
    np.testing.assert_allclose(found.injection[1:-1], -case.load[1:-1], atol=1e-7)
