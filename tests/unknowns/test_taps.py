"""The taps of a balanced network, as unknowns."""

from functools import cache

import jax
import numpy as np
import pytest

import jaxcse
from tests import support
from tests.inference.dense import changed, slope
from tests.unknowns.dense import Balanced, Model, assert_agrees

CASE, TAPS = support.network("case14"), [10, 8, 9]  # Branch 8 leads to a zero injection.
FIELD = CASE.replace(tap=changed(CASE.tap, [7, 9], [1.02, 0.9]))


@cache
def scan():
    return jaxcse.simulate(FIELD, 0, "mixed")


@cache
def estimator(**options):
    return jaxcse.Estimator(CASE, scan(), taps=TAPS, tolerance=1e-10, **options)


@cache
def model():
    return Model(Balanced(CASE, np.subtract(TAPS, 1)), scan())


@pytest.mark.parametrize("backend", ["native", pytest.param("jax", marks=pytest.mark.slow)])
def test_the_estimate_and_its_error_bars_are_those_of_dense_least_squares(backend):
    found, dense = estimator(backend=backend).diagnose(scan()), model()
    assert estimator(backend=backend).tap_ids == (10, 8, 9)
    assert_agrees(found, dense)

    def flows(x):
        return dense.voltage(x)[CASE.from_bus] * dense.currents(x)[1].conj()

    np.testing.assert_allclose(found.estimate.flow_from, flows(dense.x), atol=1e-7)
    expected = dense.sigma_of(lambda x: flows(x).imag)
    np.testing.assert_allclose(found.flow_from_sigma.imag, expected, rtol=1e-6)


def test_the_covariance_of_the_taps_has_their_error_bars():
    covariance = estimator().covariance(scan(), lambda found: found.tap)
    expected = model().sigma_of(model().controls)
    np.testing.assert_allclose(np.sqrt(covariance.diagonal()), expected, rtol=1e-6)


def test_the_prior_is_centred_on_the_tap_of_the_network_that_is_passed():
    other = CASE.replace(tap=1.1 * CASE.tap)
    found = estimator().diagnose(scan(), network=other)
    assert_agrees(found, Model(Balanced(other, np.subtract(TAPS, 1)), scan()))


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "jax"])
def test_the_taps_have_derivatives_and_batches_under_jit(backend):
    def tap(value, x):
        found = estimator(backend=backend)(scan().replace(value=value), network=CASE.replace(x=x))
        return found.tap[1]

    value, x = np.asarray(scan().value), np.asarray(CASE.x)
    change = np.random.default_rng(0).normal(size=len(value)) * np.asarray(scan().sigma)
    both = jax.jit(jax.vmap(jax.value_and_grad(tap, (0, 1)), (0, None)))
    taps, (by_value, by_x) = both(np.stack([value, value + change]), x)
    np.testing.assert_allclose(taps, [tap(value, x), tap(value + change, x)], atol=1e-10)
    expected = slope(lambda h: tap(value + h * change, x), 0.01)
    np.testing.assert_allclose(by_value[0] @ change, expected, rtol=1e-5)
    np.testing.assert_allclose(by_x[0] @ x, slope(lambda h: tap(value, x + h * x), 1e-3), rtol=1e-5)


def test_the_likelihood_has_the_taps_integrated_out():
    network = Balanced(CASE, np.subtract(TAPS, 1))
    network.zeros = []
    found = estimator(zero_injection="none").log_likelihood(scan())
    np.testing.assert_allclose(found, Model(network, scan()).log_likelihood, rtol=1e-7)


def test_a_tap_that_no_reading_sees_keeps_its_prior_and_the_table_says_so():
    value = np.where(scan().layout.bus(CASE.topology) == 7, np.nan, scan().value)  # Behind 14
    blind = scan().replace(value=value)
    found = jaxcse.Estimator(CASE, blind, taps={10: None, 14: 0.05}).diagnose(blind)
    table = found.to_frames().taps
    assert table.determined.tolist() == [True, False] and "position" not in table
    np.testing.assert_allclose(table.loc[1, ["tap", "tap_sigma"]].tolist(), [1, 0.05], rtol=1e-5)
    assert found.vm_sigma[7] > 0.04


def test_the_tap_of_an_open_branch_keeps_its_prior():
    on = changed(CASE.in_service, 9, False)
    opened = jaxcse.simulate(FIELD.replace(in_service=on), 0, scan())
    found = estimator().diagnose(opened, network=CASE.replace(in_service=on))
    np.testing.assert_allclose([found.estimate.tap[0], found.tap_sigma[0]], [0.932, 0.1])
    assert found.estimate.flow_from[9] == 0 and found.estimate.plausible


def test_an_ideal_transformer_has_a_tap_too():
    case = CASE.replace(x=changed(CASE.x, 9, 0))
    field = case.replace(tap=changed(CASE.tap, 9, 0.96))
    exact = jaxcse.simulate(field, None, "mixed")
    found = jaxcse.estimate(case, exact, taps={10: np.inf})
    np.testing.assert_allclose(found.tap, [0.96], atol=1e-7)
    np.testing.assert_allclose(found.fitted, exact.value, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"method": "cne"}, {"method": "rec"}, {"loss": "huber"}, {"loss": "absolute"}]
)
def test_each_method_and_loss_finds_the_taps(options):
    exact, taps = jaxcse.simulate(FIELD, None, scan()), dict.fromkeys(TAPS, np.inf)
    found = jaxcse.estimate(CASE, exact, taps=taps, **options)
    np.testing.assert_allclose(found.tap, [0.9, 1.02, 0.969], atol=1e-5)


@pytest.mark.slow
def test_the_first_step_does_not_blame_the_taps_for_the_losses():
    case = support.network("case1888rte")
    which, noisy = np.flatnonzero(case.tap != 1), jaxcse.simulate(case, 0, "mixed")
    found = jaxcse.Estimator(case, noisy, taps=which + 1).diagnose(noisy)
    assert np.mean(abs(found.estimate.tap - case.tap[which]) < 1.96 * found.tap_sigma) > 0.9


def test_a_failed_scenario_has_no_taps():
    values = np.stack([scan().value, np.full(len(scan()), np.nan)])
    found = jax.vmap(lambda z: estimator().diagnose(scan().replace(value=z), throw=False))(values)
    for each in found.estimate.tap, found.tap_sigma:
        assert np.isnan(each).tolist() == [[False] * 3, [True] * 3]
    assert found.to_frames().taps.scenario.tolist() == [0, 0, 0, 1, 1, 1]


def test_the_other_analyses_leave_the_taps_to_the_estimate():
    value = changed(scan().value, 20, scan().value[20] + 20 * scan().sigma[20])
    bad = scan().replace(value=value)
    assert jaxcse.remove_bad_data(estimator(), bad).removed == (20,)
    assert [each.element for each in jaxcse.identify_errors(estimator(), bad).suspects] == [20]


def test_a_balanced_network_has_no_unknown_tap_by_default():
    found = support.estimator("case14", "scada").diagnose(support.scan("case14", "scada"))
    assert found.estimate.tap.shape == found.tap_sigma.shape == (0,)
    assert list(found.to_frames()) == ["buses", "branches", "measurements"]


@pytest.mark.parametrize(
    ("taps", "words"),
    [
        ("all", 'must be "auto", "none" or a list'),
        (8, 'must be "auto", "none" or a list'),
        ([8, 21], "no branch 21"),
        ([True], "no branch True"),
        ([[8, 9]], "no branch"),
        ([8, 8], "branch 8 is given more than once"),
        ({8: 0}, "sigma of branch 8 must be positive"),
        ({8: np.nan}, "sigma of branch 8 must be positive"),
    ],
)
def test_taps_that_make_no_sense_are_refused(taps, words):
    with pytest.raises(jaxcse.InputError, match=words):
        jaxcse.Estimator(CASE, scan(), taps=taps)


def test_a_tap_that_has_no_prior_and_no_reading_behind_it_gives_no_estimate():
    network = jaxcse.load_network("case14")
    meters = jaxcse.simulate(network, None, "mixed")
    meters = meters.select(meters.bus != 8)  # That bus lies behind branch 14.
    meters = meters.replace(sigma=meters.sigma / 10)
    estimator = jaxcse.Estimator(network, meters, taps={8: np.inf, 14: np.inf})
    for seed in range(100):
        found = estimator(jaxcse.simulate(network, seed, meters), throw=False)
        assert found.status == jaxcse.Status.UNOBSERVABLE
