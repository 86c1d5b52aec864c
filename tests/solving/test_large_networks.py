"""What only a large network gets: a group for each kind of meter, halves, and the narrow pattern.
Lower thresholds give them to a small one, whose usual estimate is checked elsewhere."""

from functools import cache, partial
from unittest import mock

import jax
import numpy as np
import pytest

import jaxcse
from jaxcse.kkt import ordering
from jaxcse.planning import groups
from jaxcse.solving import sharing
from tests import support

CASE, SCAN = support.network("case118"), support.scan("case118", "A")
USUAL = support.estimator("case118", "A")


def as_large(scan):
    with (
        mock.patch.multiple(groups, ONE_GROUP=0, OWN_GROUP=100),
        mock.patch.object(ordering, "HALVED", 0),
        mock.patch("jaxcse.planning.plan.SIZE_CLASSES", [0]),
    ):
        return jaxcse.Estimator(CASE, scan)


@cache
def large():
    return as_large(SCAN)


def is_narrow(estimate):
    return bool(estimate._solved.solution.report.is_narrow)


def rows_near(bus_id):
    layout, bus = SCAN.layout, CASE.bus_ids.index(bus_id)
    ends = (np.asarray(CASE.from_bus) == bus) | (np.asarray(CASE.to_bus) == bus)
    return np.where(layout.side == 0, layout.index == bus, ends[layout.index])


def without_bus_10():
    """Only the zero injection at bus 9 then sees it."""
    return SCAN.replace(value=np.where(rows_near(10), np.nan, SCAN.value))


def test_estimate_error_bars_and_gradient():
    found, expected = large().diagnose(SCAN), USUAL.diagnose(SCAN)
    assert is_narrow(found.estimate) and large()._setup.symbolic.shadow
    np.testing.assert_allclose(found.estimate.voltage, expected.estimate.voltage, atol=1e-9)
    for name in "vm_sigma", "flow_to_sigma", "normalized_residual", "normalized_multiplier":
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-7)

    def slope(estimator):
        return jax.grad(lambda z: abs(estimator(SCAN.replace(value=z)).voltage[9]))(SCAN.value)

    np.testing.assert_allclose(slope(large()), slope(USUAL), atol=1e-9)


@pytest.mark.parametrize("analysed", [False, True])
def test_a_bus_that_only_a_constraint_sees_takes_the_whole_pattern(analysed):
    scan = without_bus_10()
    found = (as_large(scan) if analysed else large())(scan)
    assert not is_narrow(found)
    np.testing.assert_allclose(found.voltage, USUAL(scan).voltage, atol=1e-9)


@pytest.mark.parametrize(("spread", "borrows"), [(1.25, True), (10, False)])
def test_new_sigmas_and_absent_rows_keep_the_narrow_pattern(spread, borrows):
    """A scan that is much like the analysed one also forms no factor for its first step."""
    rng = np.random.default_rng(0)
    is_out = (SCAN.layout.side != 0) & np.isin(SCAN.layout.index, [65, 74])  # Parallel lines
    sigma = SCAN.sigma * spread ** rng.uniform(-1, 1, len(SCAN))
    scan = SCAN.replace(value=np.where(is_out, np.nan, SCAN.value), sigma=sigma)
    found, expected = large()(scan), USUAL(scan)
    assert is_narrow(found) and (found.factorizations < expected.factorizations) == borrows
    np.testing.assert_allclose(found.voltage, expected.voltage, atol=1e-6)


def test_a_scan_that_borrows_the_factor_is_still_tested_for_observability():
    found = large()(SCAN.replace(value=np.where(rows_near(117), np.nan, SCAN.value)), throw=False)
    assert found.status == jaxcse.Status.UNOBSERVABLE


@pytest.mark.slow
def test_a_batch_of_outages_and_sigmas_shares_its_start():
    closed = np.arange(CASE.n_branches) != np.array([65, 74, 97, 122, 137, 140, 66, 183])[:, None]
    sigmas = SCAN.sigma * np.random.default_rng(0).uniform(0.8, 1.25, (8, len(SCAN)))
    switched = [CASE.replace(in_service=each) for each in closed]
    values = np.array([jaxcse.simulate(each, k, SCAN).value for k, each in enumerate(switched)])

    def estimate(estimator, value, sigma, in_service):
        scan, case = SCAN.replace(value=value, sigma=sigma), CASE.replace(in_service=in_service)
        found = estimator(scan, network=case)
        return found.voltage, found.steps[0]

    with mock.patch("jaxcse.planning.plan.SIZE_CLASSES", [0]):
        voltage, first_step = jax.vmap(partial(estimate, large()))(values, sigmas, closed)
    alone = [estimate(USUAL, *each) for each in zip(values, sigmas, closed, strict=True)]
    np.testing.assert_allclose(voltage, [each[0] for each in alone], atol=2e-6)
    assert first_step.max() < min(each[1] for each in alone) / 2


def test_one_distant_bus_does_not_hold_back_the_steps():
    """A flow at the other end of its line reads bus 117, so one whole step brings that bus back."""
    start = np.where(np.array(CASE.bus_ids) == 117, -2.5, support.truth("case118"))
    scan = support.scan("case118", "scada")
    found, expected = as_large(scan)(scan, start=start), jaxcse.estimate(CASE, scan, start=start)
    assert found.steps[0] > 3 and found.steps[1] < 0.1 and expected.steps[1] > 2
    np.testing.assert_allclose(found.voltage, expected.voltage, atol=2e-6)


def test_the_answer_does_not_depend_on_timing():
    first = np.asarray(large()(SCAN).voltage)
    assert all(np.array_equal(large()(SCAN).voltage, first) for _ in range(50))


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_batch_shares_the_factor_of_its_mean(transform):
    """Among the draws are a far other state, a missing bus, and an invalid scan. So some scenarios
    take the shared factor, and their neighbours cannot."""
    values = SCAN.value + SCAN.sigma * np.random.default_rng(0).normal(size=(8, len(SCAN)))
    values = np.array(values)
    values[5] = jaxcse.simulate(CASE, 1, SCAN, voltage=support.truth("case118") ** 2).value
    values[6], values[7, 0] = without_bus_10().value, np.inf

    def batch(estimator):
        return jax.vmap(lambda z: estimator(SCAN.replace(value=z), throw=False))

    shared = transform(batch(large()))
    for order in slice(None), slice(None, None, -1):  # A mean that fails shares nothing.
        with mock.patch("jaxcse.planning.plan.SIZE_CLASSES", [0]):
            found = shared(values[order])
        expected = batch(USUAL)(values[order])
        assert (found.factorizations[1:5].min() == 0) == (order.step is None)
        np.testing.assert_array_equal(found.status, expected.status)
        np.testing.assert_allclose(found.voltage, expected.voltage, atol=2e-6)


def test_a_batch_shares_a_factor_for_sigmas_and_rows_that_were_not_analysed():
    """The last scan lacks a bus that the others have, and must still be found unobservable."""
    rng = np.random.default_rng(0)
    is_out = (SCAN.layout.side != 0) & np.isin(SCAN.layout.index, [65, 74])
    scan = SCAN.replace(sigma=SCAN.sigma * 10 ** rng.uniform(-1, 0, len(SCAN)))
    values = np.where(is_out, np.nan, rng.normal(scan.value, scan.sigma, (8, len(scan))))
    values[7] = np.where(rows_near(117), np.nan, values[7])

    def batch(estimator):
        return jax.vmap(lambda z: estimator(scan.replace(value=z), throw=False))(values)

    with mock.patch("jaxcse.planning.plan.SIZE_CLASSES", [0]):
        found = batch(large())
    assert not found.factorizations[:7].any() and found.status[7] == jaxcse.Status.UNOBSERVABLE
    np.testing.assert_allclose(found.voltage, batch(USUAL).voltage, atol=2e-6)


@pytest.mark.slow
def test_a_users_start_is_kept_under_jit():
    values = np.random.default_rng(0).normal(SCAN.value, SCAN.sigma, (8, len(SCAN)))
    start, estimator = 0.9 * support.truth("case118"), large()
    with mock.patch("jaxcse.planning.plan.SIZE_CLASSES", [0]):
        first = jax.vmap(lambda z: estimator(SCAN.replace(value=z), start=start).steps[0])
        assert jax.jit(first)(values).min() > 0.09


def test_the_mean_is_the_mean_of_the_readings_within_reach():
    values = np.array([[1.0, 1, 1, np.nan], [2, 99, np.nan, 1], [3, 4, 4, 1]])
    np.testing.assert_allclose(sharing.mean_scan(values, np.ones(4)), [2, 2, 2, 1])


def test_a_scan_that_refactors_leaves_the_cached_factor_as_it_was():
    before = np.array(large()._cache.factor)
    assert large()(SCAN).factorizations > 0
    np.testing.assert_array_equal(large()._cache.factor, before)


def test_batches_of_other_sizes_and_layouts_share_the_loop_over_a_chunk():
    def voltages(scan, count):
        estimator = as_large(scan)
        values = np.random.default_rng(0).normal(scan.value, scan.sigma, (count, len(scan)))
        with mock.patch("jaxcse.planning.plan.SIZE_CLASSES", [0]):
            found = jax.vmap(lambda z: estimator(scan.replace(value=z)).voltage)(values)
        alone = [estimator(scan.replace(value=z)).voltage for z in values]
        np.testing.assert_allclose(found, alone, atol=2e-6)

    voltages(SCAN, 9)
    with support.count_compilations() as names:
        voltages(SCAN.select(slice(1, None)), 14)
    assert not [name for name in names if "loop" in name or "attempt" in name]
