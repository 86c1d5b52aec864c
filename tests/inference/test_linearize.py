"""`linearize`, the injections' error bars and the admittance matrix, against dense algebra."""

from functools import cache

import jax
import numpy as np
import pytest

import jaxcse
from jaxcse import Measurements
from jaxcse.estimation.linearization import Linearized
from jaxcse.inference.jacobian import differentiate_rows
from tests import support
from tests.feeders.test_unknowns import CONTROLLED, load, source_of_head, tap_of, truth
from tests.inference import dense
from tests.unknowns import dense as further

CASE = support.network("case14")


def pairs(u):
    return np.concatenate([u.real, u.imag], -1)


def whole_covariance(linear):
    buses = len(linear.estimate.voltage)
    return pairs(np.asarray(linear.covariance_times(np.kron([[1], [1j]], np.eye(buses)))))


def assert_close(found, expected, share=1e-8):
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * abs(expected).max())


def assert_draws_have(covariance, linear, count=8192):
    """In every direction of the covariance, however narrow, and in none outside it."""
    errors = pairs(np.asarray(linear.sample(0, count)) - np.asarray(linear.estimate.voltage))
    amounts, directions = np.linalg.eigh(covariance)
    is_free = amounts > 1e-11 * amounts.max()
    white = errors @ directions[:, is_free] / np.sqrt(amounts[is_free])
    assert abs(white.T @ white / count - np.eye(is_free.sum())).max() < 6 / count**0.5
    assert abs(errors @ directions[:, ~is_free]).max(initial=0) < 1e-7


@cache
def reference(name):
    model = dense.Model(*dense.problem(name)).solved()
    return model, model.covariance(lambda states: pairs(states[:, :14]))


def injection_sigma(model):
    def power(states):
        return pairs(states[:, :14] * (states @ model.currents[0].T).conj())

    return np.sqrt(model.covariance(power).diagonal())


@pytest.mark.parametrize("name", dense.LAYOUTS)
def test_the_products_and_the_draws_have_the_dense_covariance(name):
    linear = dense.estimator(name).linearize(dense.problem(name)[1])
    assert_close(whole_covariance(linear), reference(name)[1])
    assert_draws_have(reference(name)[1], linear)


@pytest.mark.slow
@pytest.mark.parametrize("name", dense.LAYOUTS)
def test_the_array_back_end_has_it_too(name):
    scan = dense.problem(name)[1]
    linear = dense.estimator(name, backend="jax").linearize(scan)
    assert_close(whole_covariance(linear), reference(name)[1])
    assert_close(
        linear.jacobian.toarray(), dense.estimator(name).linearize(scan).jacobian.toarray()
    )


@pytest.mark.parametrize("name", dense.LAYOUTS)
def test_the_injections_error_bars_are_the_dense_ones(name):
    found = dense.estimator(name).diagnose(dense.problem(name)[1]).injection_sigma
    assert_close(pairs(np.asarray(found)), injection_sigma(reference(name)[0]), 1e-6)


def test_all_follows_another_network():
    case, scan, _ = dense.problem("exact")
    other = case.replace(x=1.1 * np.asarray(case.x))
    model, estimator = dense.Model(other, scan).solved(), dense.estimator("exact")
    linear = estimator.linearize(scan, network=other)
    assert_close(whole_covariance(linear), model.covariance(pairs))
    assert_close(linear.jacobian.toarray(), -model.jacobian(model._errors))
    found = estimator.diagnose(scan, network=other).injection_sigma
    assert_close(pairs(np.asarray(found)), injection_sigma(model), 1e-6)


def differences(case, scan, voltage):
    def readings(u):
        return np.asarray(jaxcse.simulate(case, None, scan, voltage=u).value)

    return support.dense_jacobian(readings, np.asarray(voltage), 1e-5)


@pytest.mark.parametrize("name", ["phasors", "absent", "exact", "dead"])
def test_the_jacobian_is_that_of_the_readings_even_of_the_absent_ones(name):
    case, scan, dead = dense.problem(name)
    linear = dense.estimator(name).linearize(scan)
    expected = differences(case, scan.replace(value=1.0), linear.estimate.voltage)
    assert_close(linear.jacobian.toarray(), expected)
    assert not linear.jacobian[:, dead].nnz


def test_every_kind_has_its_derivative():
    scan, estimate = support.every_kind(), dense.estimator("plain")(dense.problem("plain")[1])
    found = differentiate_rows(Linearized.at(estimate).state(), scan, []).jacobian.toarray()
    assert_close(pairs(found.conj()), differences(CASE, scan, estimate.voltage))


def test_a_couplers_current_follows_the_voltages_unless_it_has_no_impedance():
    case, scan, _ = dense.problem("coupler")
    estimator, model = dense.estimator("coupler"), reference("coupler")[0]
    held = np.delete(-model.jacobian(model._errors), [14, 29], axis=1)
    assert_close(estimator.linearize(scan).jacobian.toarray(), held)

    short = case.replace(x=dense.changed(case.x, 6, 1e-7))
    linear = estimator.linearize(scan, network=short)
    model = dense.Model(short, scan)
    model.state = np.asarray(linear.estimate.voltage)
    assert_close(linear.jacobian.toarray(), -model.jacobian(model._errors))


def assert_as_with_unknowns(estimator, scan, model):
    linear, buses = estimator.linearize(scan), len(model.network.start)
    root = model.free[: 2 * buses] @ np.linalg.pinv(model.h)
    assert_close(whole_covariance(linear), root @ root.T)
    assert_draws_have(root @ root.T, linear)
    slopes = -model.sigma[:, None] * model.jacobian(model.residuals)[: len(scan), : 2 * buses]
    assert_close(linear.jacobian.toarray(), slopes)
    sigma = model.sigma_of(lambda x: pairs(model.voltage(x) * model.currents(x)[0].conj()))
    assert_close(pairs(np.asarray(estimator.diagnose(scan).injection_sigma)), sigma, 1e-5)


@pytest.mark.slow
def test_taps_and_common_errors():
    scan = dense.problem("plain")[1]
    errors = [(np.arange(6), "gain", 0.02), (np.flatnonzero(scan.kind == "vm"), "bias", 0.01)]
    for rows, kind, sigma in errors:
        scan = scan.with_common_error(rows, kind=kind, sigma=sigma)
    estimator = jaxcse.Estimator(CASE, scan, taps=[8, 10], tolerance=1e-11)
    model = further.Model(further.Balanced(CASE, [7, 9]), scan, errors)
    assert_as_with_unknowns(estimator, scan, model)


@pytest.mark.slow
def test_a_feeder_with_a_source_a_regulator_and_a_capacitor(tmp_path):
    feeder = load(tmp_path, CONTROLLED)
    scan = jaxcse.simulate(feeder, 0, "injections", voltage=truth(feeder))
    taps = {"transformer.reg": tap_of(feeder, "transformer.reg")}
    network = further.ThreePhase(feeder, source_of_head(), taps, ["capacitor.c"])
    estimator = jaxcse.Estimator(feeder, scan, tolerance=1e-10)
    assert_as_with_unknowns(estimator, scan, further.Model(network, scan))
    u = truth(feeder)
    assert Measurements.from_frame(scan.to_frame(feeder), feeder).bus.tolist() == scan.bus.tolist()
    assert_close(feeder.admittance_matrix() @ u, network.currents(u, network.mean)[0])


@pytest.mark.slow
def test_the_products_and_the_draws_can_be_batched_and_compiled():
    scan, covariance = dense.problem("plain")[1], reference("plain")[1]
    linear, v = dense.estimator("plain").linearize(scan), np.exp(1j * np.arange(28)).reshape(2, 14)
    assert_close(pairs(jax.vmap(linear.covariance_times)(v)), pairs(v) @ covariance)
    keys = jax.random.split(jax.random.key(0))
    draws = jax.jit(lambda own: jax.vmap(lambda key: own.sample(key, 3))(keys))(linear)
    assert_close(draws[1], linear.sample(keys[1], 5)[:3], 1e-12)
    assert linear.sample(0, 0).shape == (0, 14)


@pytest.mark.slow
def test_a_product_has_a_gradient():
    linear, v = dense.estimator("plain").linearize(dense.problem("plain")[1]), np.arange(14.0)
    slope = jax.grad(lambda v: v @ linear.covariance_times(v).real)(v)
    assert_close(slope, 2 * reference("plain")[1][:14, :14] @ v)


def test_a_batch_of_diagnoses_has_the_injections_error_bars_and_a_failure_has_nan():
    scan, estimator = dense.problem("plain")[1], dense.estimator("plain")
    blind = np.where(scan.kind == "vm", scan.value, np.nan)
    batch = jax.vmap(lambda z: estimator.diagnose(scan.replace(value=z), throw=False))
    good, failed = np.asarray(batch(np.stack([scan.value, blind])).injection_sigma)
    assert_close(pairs(good), injection_sigma(reference("plain")[0]), 1e-6)
    assert np.isnan(pairs(failed)).all()

    linear = estimator.linearize(scan.replace(value=blind), throw=False)
    assert np.isnan(whole_covariance(linear)).all() and np.isnan(linear.sample(0, 5)).all()
    with pytest.raises(jaxcse.EstimationError, match="no Jacobian"):
        linear.jacobian  # noqa: B018


def test_a_partial_estimate_has_the_error_bars_of_the_injections_that_it_knows():
    scan = dense.problem("plain")[1]
    scan = scan.select(~np.isin(scan.branch, [17, 20]) & ((scan.bus != 9) | (scan.branch == 16)))
    found = jaxcse.PartialEstimator(CASE, scan).diagnose(scan)
    sigma = np.asarray(found.injection_sigma)
    assert (np.flatnonzero(np.isnan(sigma)) + 1).tolist() == [9, 13, 14]
    np.testing.assert_allclose(sigma[7], found.flow_to_sigma[13], rtol=1e-6)  # Bus 8 is a leaf.


def test_the_admittance_matrix():
    case = dense.problem("dead")[0]
    case = case.replace(shift=0.1 * np.arange(20), x=dense.changed(case.x, 7, 1e-8))
    np.testing.assert_allclose(case.admittance_matrix().toarray(), support.admittances(case)[0])
    with pytest.raises(jaxcse.InputError, match="Branch 7 has no impedance"):
        dense.problem("coupler")[0].admittance_matrix()


def test_wrong_arguments_are_named():
    scan, estimator = dense.problem("plain")[1], dense.estimator("plain")
    linear = estimator.linearize(scan)
    batch = jax.tree.map(lambda x: np.asarray(x)[None], linear)
    for call, words in [
        (lambda: linear.covariance_times(np.ones(28)), "v needs 14 entries"),
        (lambda: linear.covariance_times("v"), "v must be an array"),
        (lambda: linear.sample(0.5, 1), "key must be"),
        (lambda: linear.sample(0, -1), "count must be"),
        (lambda: linear.sample(0, 10**9), "count must be a whole number from 0 to 1,048,576"),
        (lambda: batch.sample(0, 1), "is a batch"),
        (lambda: jax.jit(lambda own: own.jacobian)(linear), "scan.*traced"),
    ]:
        with pytest.raises(jaxcse.InputError, match=words):
            call()
