"""`log_likelihood` and its derivatives, against dense algebra."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxcse
from jaxcse.estimation import statistics
from tests import support
from tests.inference import dense

RANDOM = np.random.default_rng(0).normal(size=(3, 64))


def directions(name):
    """Changes of the values, the sigmas and the reactances. Exact readings stay so."""
    case, scan, _ = dense.problem(name)
    sigma = np.where(np.isfinite(sigma := np.asarray(scan.sigma)) & (sigma > 1e-6), sigma, 0)
    by_value, by_sigma, by_x = RANDOM[0, : len(scan)], RANDOM[1, : len(scan)], RANDOM[2, :20]
    return 0.01 * by_value, 0.3 * sigma * by_sigma, 0.02 * np.asarray(case.x) * by_x


def function(name, **options):
    (case, scan, _), estimator = dense.problem(name), dense.estimator(name, **options)

    def likelihood(value, sigma, x):
        given = scan.replace(value=value, sigma=sigma)
        return estimator.log_likelihood(given, network=case.replace(x=x), throw=False)

    return likelihood, [np.asarray(a) for a in (scan.value, scan.sigma, case.x)]


def reference(name, value, sigma, x):
    case, scan, dead = dense.problem(name)
    scan = scan.replace(value=value, sigma=sigma)
    analysed = dense.Model(case, scan, dead).solved()
    if np.array_equal(x, case.x):
        return analysed.log_likelihood()
    rise = dense.Model(case.replace(x=x), scan, dead).solved().objective() - analysed.objective()
    return analysed.log_likelihood() - rise / 2


def assert_gradient(name, at, gradient):
    for k, direction in enumerate(directions(name)[: len(gradient)]):

        def along(step, k=k, direction=direction):
            return reference(name, *at[:k], at[k] + step * direction, *at[k + 1 :])

        expected = dense.slope(along, 0.01)
        np.testing.assert_allclose(np.asarray(gradient[k]) @ direction, expected, rtol=1e-6)


@pytest.mark.parametrize("name", dense.LAYOUTS)
def test_the_value_is_that_of_dense_algebra(name):
    likelihood, at = function(name)
    found, expected = likelihood(*at), reference(name, *at)
    if name == "coupler":  # The unit of its current adds a constant
        other = at[0] + directions(name)[0], at[1] + directions(name)[1], at[2]
        found, expected = found - likelihood(*other), expected - reference(name, *other)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", dense.LAYOUTS)
def test_the_gradient_is_that_of_dense_algebra(name):
    likelihood, at = function(name)
    gradient = jax.grad(likelihood, (0, 1, 2))(*at)
    assert_gradient(name, at, gradient)
    absent = np.isnan(at[0]) | np.isinf(at[1])
    assert not np.any(np.array(gradient[:2])[:, absent])


def test_on_another_network_the_value_and_the_gradient_are_those_of_dense_algebra():
    likelihood, at = function("phasors")
    at[2] = at[2] + 5 * directions("phasors")[2]
    np.testing.assert_allclose(likelihood(*at), reference("phasors", *at), rtol=0, atol=1e-6)
    assert_gradient("phasors", at, jax.grad(likelihood, (0, 1, 2))(*at))


@pytest.mark.parametrize(
    ("name", "k"), [("x", 10), ("r", 2), ("b", 0), ("tap", 9), ("shift", 7), ("shunt", 8)]
)
def test_it_peaks_at_the_true_parameter_from_a_wrong_start_and_with_other_sigmas(name, k):
    """With no noise the peak must be at the truth itself. Any offset is a bias, which more scans
    would not lessen."""
    case, layout, _ = dense.problem("plain")
    scan, true = jaxcse.simulate(case, None, layout), np.asarray(getattr(case, name))

    def off_by(step):
        return case.replace(**{name: dense.changed(true, k, true[k] + step)})

    estimator = jaxcse.Estimator(off_by(0.02), scan, tolerance=1e-10)
    scan = scan.replace(sigma=scan.sigma * np.exp(RANDOM[1, : len(scan)] / 2))
    below, at, above = (estimator.log_likelihood(scan, network=off_by(h)) for h in (-1e-4, 0, 1e-4))
    assert below < at > above
    assert abs(1e-4 * (above - below) / (2 * (2 * at - above - below))) < 1e-6


def test_a_call_may_close_the_branches_that_make_its_scan_observable():
    case, scan, _ = dense.problem("plain")
    opened = case.replace(in_service=dense.changed(case.in_service, [16, 19], False))
    with pytest.warns(jaxcse.JaxcseWarning, match="out of service"):
        estimator = jaxcse.Estimator(opened, scan, tolerance=1e-10)
    expected = reference("plain", *function("plain")[1])
    np.testing.assert_allclose(estimator.log_likelihood(scan, network=case), expected, atol=1e-6)


def test_exact_readings_may_conflict_on_the_analysed_network_alone():
    case = dense.problem("plain")[0]
    rows = [(kind, (branch, "from"), 0.01) for branch in range(2, 21) for kind in ("p", "q")]
    rows += [("vm", 1, 0), *((kind, (1, end), 0) for kind in ("p", "q") for end in ("from", "to"))]
    scan = support.measure(case, support.truth("case14"), rows)
    estimator = jaxcse.Estimator(case.replace(x=1.1 * np.asarray(case.x)), scan)
    assert not estimator(scan, throw=False).converged
    assert np.isfinite(estimator.log_likelihood(scan, network=case))


def test_a_zero_injection_of_power_gives_what_one_of_current_does():
    likelihood, at = function("plain", constraint="power")
    np.testing.assert_allclose(likelihood(*at), reference("plain", *at), rtol=0, atol=1e-6)
    assert_gradient("plain", at, jax.grad(likelihood, (0, 1, 2))(*at))


def test_a_batch_has_each_scans_likelihood():
    scan, (_, (value, sigma, x)) = dense.problem("exact")[1], function("exact")
    values = np.array([value, value + directions("exact")[0]])
    likelihood = dense.estimator("exact").log_likelihood
    found = jax.vmap(lambda z: likelihood(scan.replace(value=z)))(values)
    expected = [reference("exact", z, sigma, x) for z in values]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


def test_the_jax_back_end_has_the_same_pivots():
    """At the kernel's optimum, which spares compiling the loop for that back end."""
    estimator, scan = dense.estimator("exact"), dense.problem("exact")[1]
    solved = vars(estimator(scan))["_solved"]
    in_jax = dataclasses.replace(solved, plan=solved.plan.in_jax(solved.setup.schedule))
    found = statistics.log_likelihood(in_jax, None)
    np.testing.assert_allclose(found, reference("exact", *function("exact")[1]), rtol=0, atol=1e-6)


def test_a_failed_scan_is_nan_and_spoils_a_gradient_only_if_it_is_used():
    likelihood, (value, sigma, x) = function("plain")
    found, pull_back = jax.vjp(likelihood, dense.changed(value, slice(45), np.nan), sigma, x)
    assert np.isnan(found) and np.isnan(pull_back(1.0)[1]).any()
    assert not any(np.any(np.asarray(gradient)) for gradient in pull_back(0.0))
    scan = dense.problem("plain")[1]
    with pytest.raises(jaxcse.UnobservableError):
        dense.estimator("plain").log_likelihood(scan.replace(value=value * np.nan))


def test_the_papers_weights_are_refused():
    with pytest.raises(jaxcse.InputError, match='needs an Estimator with weights="sigma"'):
        dense.estimator("plain", weights="paper").log_likelihood(dense.problem("plain")[1])
