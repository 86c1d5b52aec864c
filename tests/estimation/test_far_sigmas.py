"""Sigmas far from the analysed ones give the right estimate and error bars, or a true status."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg

import jaxcse
from jaxcse import Status
from jaxcse.cli import main
from tests import support

CASE, TRUTH = support.network("case14"), support.truth("case14")
ZERO, ROWS = support.zero_injections(CASE), [12, 21, 35]


def tightened(layout, sigma, rows=ROWS):
    scan = support.scan("case14", layout)
    return scan.replace(sigma=np.where(np.isin(np.arange(len(scan)), rows), sigma, scan.sigma))


def all_tight(sigma):
    exact = jaxcse.simulate(CASE, None, support.scan("case14", "scada"), voltage=TRUTH)
    return exact.replace(sigma=sigma)


def assert_right(diagnosis, scan):
    """By pivoted QR of the rows in order of size, which keeps the weak ones among the stiff."""
    u, y = np.asarray(diagnosis.estimate.voltage), support.admittances(CASE)[0][ZERO]
    held = [] if np.isin(scan.layout.kind, (1, 3)).any() else [0]  # PMUs hold no angle.
    residuals = support.dense_residuals(CASE, scan)
    functions = residuals, abs, lambda u: np.r_[(y @ u).real, (y @ u).imag, u.imag[held]]
    h, by_vm, j = (support.dense_jacobian(function, u, 1e-3) for function in functions)
    free, order = scipy.linalg.null_space(j), np.argsort(-abs(h).max(axis=1))
    q, r, pivots = scipy.linalg.qr(h[order] @ free, mode="economic", pivoting=True)
    assert abs(free[:, pivots] @ np.linalg.solve(r, q.T @ residuals(u)[order])).max() < 1e-6
    spread = np.linalg.solve(r.T, (by_vm @ free)[:, pivots].T)
    np.testing.assert_allclose(diagnosis.vm_sigma, np.linalg.norm(spread, axis=0), rtol=1e-4)


@pytest.mark.parametrize("sigma", [1e-4, 1e-5, 2e-6, 3e-7, 3e-8])
@pytest.mark.parametrize("layout", ["scada", "pmu"])
def test_a_few_tight_sigmas_at_analysis_or_in_a_call(layout, sigma):
    scan = tightened(layout, sigma)
    for estimator in support.estimator("case14", layout), jaxcse.Estimator(CASE, scan):
        assert_right(estimator.diagnose(scan), scan)


@pytest.mark.parametrize("sigma", [1e-5, 1e-7, 1e-9, 1e-12])
def test_ordinary_scans_after_a_tight_analysis_even_in_a_batch(sigma):
    scan, tight = support.scan("case14", "scada"), all_tight(sigma)
    estimator = jaxcse.Estimator(CASE, tight)
    batch = jax.vmap(estimator.diagnose)(jax.tree.map(lambda *each: np.stack(each), tight, scan))
    np.testing.assert_allclose(batch.estimate.voltage[0], TRUTH, atol=1e-9)
    assert_right(jax.tree.map(lambda array: array[1], batch), scan)


def test_a_call_that_loosens_only_some_sigmas_of_a_tight_analysis():
    scan = tightened("scada", 1e-7, range(20))
    scan = jaxcse.simulate(CASE, 0, scan, voltage=TRUTH)
    assert_right(jaxcse.Estimator(CASE, all_tight(1e-12)).diagnose(scan), scan)


def test_a_new_analysis_keeps_the_options_and_serves_batches_and_derivatives():
    scan, options = tightened("scada", 1e-7), {"zero_injection": [], "tolerance": 1e-9}
    called, fresh = support.scan("case14", "scada"), jaxcse.Estimator(CASE, scan, **options)
    called = jaxcse.Estimator(CASE, called, **options)

    def results(estimator):
        def vm(value):
            return abs(estimator(scan.replace(value=value)).voltage[6])

        other = CASE.replace(x=1.01 * np.asarray(CASE.x))
        each = jax.vmap(vm)(np.stack([scan.value] * 2)), jax.grad(vm)(scan.value)
        return np.hstack([*each, estimator.log_likelihood(scan, network=other)])

    np.testing.assert_allclose(results(called), results(fresh), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("layout", ["scada", "pmu"])
def test_under_a_transform_only_a_blind_scan_is_unobservable(layout):
    estimator, scan = support.estimator("case14", layout), tightened(layout, 1e-9)
    blind = np.where(np.arange(len(scan)) < 36, scan.sigma, np.inf)
    blind[:8] = np.inf
    blind[22:32] = np.inf
    assert not jaxcse.observe(CASE, scan.replace(sigma=blind)).observable
    sigmas = np.stack([scan.sigma, blind])
    found = jax.vmap(lambda sigma: estimator(scan.replace(sigma=sigma), throw=False))(sigmas)
    assert found.status.tolist() == [Status.NOT_CONVERGED, Status.UNOBSERVABLE]
    with pytest.raises(jaxcse.ConvergenceError, match="If sigmas or impedances are far"):
        jax.vmap(lambda sigma: estimator(scan.replace(sigma=sigma)))(sigmas[:1])


@pytest.mark.parametrize(("layout", "least"), [("scada", 6.4e-5), ("pmu", 6.4e-6)])
def test_traced_sigmas_give_right_error_bars_or_none(layout, least):
    estimator = support.estimator("case14", layout)
    scans = [tightened(layout, least * factor) for factor in (30, 3, 1, 0.5, 0.1, 0.01)]

    def results(scan):
        spread = estimator.covariance(scan, lambda e: abs(e.voltage[:1]), throw=False)[0, 0] ** 0.5
        likelihood = estimator.log_likelihood(scan, throw=False)
        return estimator.diagnose(scan, throw=False), spread, likelihood

    batch = jax.vmap(results)(jax.tree.map(lambda *each: np.stack(each), *scans))
    for k, scan in enumerate(scans):
        diagnosis, spread, likelihood = jax.tree.map(lambda array, k=k: array[k], batch)
        if k < 3:
            assert_right(diagnosis, scan)
            np.testing.assert_allclose(spread, diagnosis.vm_sigma[0], rtol=1e-4)
            assert np.isfinite(likelihood)
        else:
            own = diagnosis.vm_sigma, diagnosis.normalized_residual, spread, likelihood
            assert np.isnan(np.hstack(own)).all()
    assert batch[0].estimate.converged[3]  # The estimate itself is kept.


@pytest.mark.parametrize("rows", [ROWS, range(0, 45, 3)])
def test_sigmas_that_stay_tight_while_the_rest_are_loosened(rows):
    estimator, scan = jaxcse.Estimator(CASE, all_tight(2e-6)), tightened("scada", 2e-6, rows)
    scan = jaxcse.simulate(CASE, 0, scan, voltage=TRUTH)
    assert_right(estimator.diagnose(scan), scan)
    batch = jax.tree.map(lambda array: array[None], scan)
    assert np.isnan(jax.vmap(lambda s: estimator.diagnose(s, throw=False))(batch).vm_sigma).all()


def test_a_bad_reading_is_identified_among_tight_ones():
    scan = tightened("scada", 1e-7)
    scan = scan.replace(value=scan.value.at[6].add(0.6))
    found = jaxcse.identify_errors(support.estimator("case14", "scada"), scan)
    assert [suspect.element for suspect in found.suspects] == [6]


@pytest.mark.parametrize(("least", "sigma", "rows"), [(1e-9, 1e-7, range(20)), (2e-6, 2e-6, ROWS)])
def test_the_command_estimates_every_scan_of_a_series(tmp_path, least, sigma, rows):
    some = jaxcse.simulate(CASE, 0, tightened("scada", sigma, rows), voltage=TRUTH)
    scans = all_tight(least), support.scan("case14", "scada"), some
    batch = jax.tree.map(lambda *each: np.stack(each), *scans)
    jaxcse.write_measurements(path := tmp_path / "day.csv", batch, CASE, times="abc")
    assert main(["estimate", "case14", str(path), "--out", str(tmp_path / "out")]) == 0
    found = pd.read_csv(tmp_path / "out/buses.csv").vm_sigma_pu.to_numpy().reshape(3, -1)
    expected = [jaxcse.Estimator(CASE, scan).diagnose(scan).vm_sigma for scan in scans]
    np.testing.assert_allclose(found, expected, rtol=1e-3)
