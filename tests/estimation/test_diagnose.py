"""Error bars and normalised residuals, against dense algebra and against many draws."""

from functools import cache

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxcse
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Side
from tests import support

CASE = "case14"
EXACT, TINY = 8, 21  # P on branch 5, and Q on branch 11


def dense_diagnosis(case, scan, u):
    """Readings and constraints alike are rows A with variances R. With N the left null space of A,
    their multipliers have the covariance S = N (N' R N)^-1 N', and the values S (z - h)."""
    n, sigma, layout = case.n_buses, np.asarray(scan.sigma), scan.layout
    present, tight = ~np.isnan(np.asarray(scan.value)), sigma < 1e-6
    readings = support.dense_residuals(case, scan.replace(sigma=np.where(tight, 1, sigma)))
    zero, (injected, *at_ends) = support.zero_injections(case), support.admittances(case)
    clocks = [Kind.VA, Kind.IA, Kind.V_RE, Kind.V_IM, Kind.I_RE, Kind.I_IM]
    held = (case.topology.bus_type == 3) & ~np.isin(layout.kind[present], clocks).any()

    def residuals(u):
        s, angle = (u * (injected @ u).conj())[zero], np.angle(u) - case.topology.case_va
        return np.concatenate([readings(u)[present], -s.real, -s.imag, angle[held]])

    a, count = support.dense_jacobian(residuals, u), present.sum()
    r = np.append(np.where(tight, sigma**2, 1)[present], np.zeros(len(a) - count))
    null = scipy.linalg.null_space(a.T)
    s = null @ np.linalg.solve(null.T * r @ null, null.T)
    critical = np.linalg.norm(null, axis=1) < 1e-7
    score = np.where(critical, 0, s @ residuals(u) / np.sqrt(s.diagonal() + critical))
    spread = np.linalg.pinv(a) @ (np.eye(len(a)) - r[:, None] * s) * np.sqrt(r)

    def deviation(function):
        return np.linalg.norm(support.dense_jacobian(function, u) @ spread, axis=1)

    def flow_deviation(bus, y):
        p, q = (deviation(lambda u, f=f: f(u[bus] * (y @ u).conj())) for f in (np.real, np.imag))
        return p + 1j * q

    def by_row(values):
        rows = np.zeros(len(scan), values.dtype)
        rows[present] = values[:count]
        return rows

    multiplier = np.zeros(n, complex)
    multiplier[zero] = [1, 1j] @ score[count : count + 2 * len(zero)].reshape(2, -1)
    return {
        "vm_sigma": deviation(abs),
        "va_sigma": deviation(np.angle),
        "flow_from_sigma": flow_deviation(case.from_bus, at_ends[0]),
        "flow_to_sigma": flow_deviation(case.to_bus, at_ends[1]),
        "normalized_residual": by_row(score),
        "redundancy": by_row(r * s.diagonal()),
        "critical": by_row(critical),
        "normalized_multiplier": multiplier,
        "degrees_of_freedom": null.shape[1],
    }


def assert_matches_dense(case, scan, diagnosis):
    dense = dense_diagnosis(case, scan, np.asarray(diagnosis.estimate.voltage))
    for name, expected in dense.items():
        found, expected = (np.array(x, complex) for x in (getattr(diagnosis, name), expected))
        for part in (np.real, np.imag):
            if name.endswith("sigma"):  # Relative, but a variance of 0 keeps its rounding error
                np.testing.assert_allclose(
                    part(found) ** 2, part(expected) ** 2, rtol=2e-6, atol=1e-15, err_msg=name
                )
            else:
                np.testing.assert_allclose(part(found), part(expected), 0, 1e-6, err_msg=name)


@cache
def tight_scan():
    scan = support.every_kind()
    sigma = np.array(scan.sigma)
    sigma[[EXACT, TINY]] = 0, 1e-9
    return scan.replace(sigma=sigma)


@cache
def estimator(backend):
    return jaxcse.Estimator(support.network(CASE), tight_scan(), backend=backend, tolerance=1e-10)


def variant(name):
    scan = tight_scan()
    layout, value = scan.layout, np.array(scan.value)
    if name == "ordinary":
        value[[EXACT, TINY]] = np.nan
    elif name != "tight":  # Bus 1 hangs on one branch, and bus 11 on the branch of TINY
        value[~np.isin(layout.kind, (Kind.P, Kind.Q, Kind.VM)) | (layout.partner >= 0)] = np.nan
        value[(layout.side != Side.BUS) & np.isin(layout.index, (1, 17))] = np.nan
        value[(layout.side == Side.BUS) & np.isin(layout.index, (0, 1))] = np.nan
        value[np.flatnonzero((layout.kind == Kind.P) & (layout.index == 0))[1:]] = np.nan
    return scan.replace(value=value)


@pytest.mark.parametrize("name", ["ordinary", "tight", "critical"])
@pytest.mark.parametrize("backend", ["native", pytest.param("jax", marks=pytest.mark.slow)])
def test_equals_a_dense_computation(backend, name):
    scan = variant(name)
    diagnosis = estimator(backend).diagnose(scan)
    assert_matches_dense(support.network(CASE), scan, diagnosis)
    assert np.asarray(diagnosis.critical)[[0, 1, TINY]].tolist() == [name == "critical"] * 3


@pytest.mark.parametrize("load", [0.3, 0.3j, -0.3])
def test_a_hidden_load_has_a_positive_multiplier(load):
    case, u, bus = support.network(CASE), support.truth(CASE).copy(), 6
    u[bus] -= np.conj(load / u[bus]) / support.admittances(case)[0][bus, bus]
    scan = jaxcse.simulate(case, None, variant("ordinary"), voltage=u)
    diagnosis = estimator("native").diagnose(scan)
    along_load = (np.asarray(diagnosis.normalized_multiplier)[bus] * np.conj(load) / abs(load)).real
    assert along_load == pytest.approx(float(diagnosis.chi_square) ** 0.5, rel=0.01)
    assert not diagnosis.passed


def test_a_failed_estimate_has_no_error_bars():
    scan = tight_scan()
    with pytest.raises(jaxcse.InputError, match="level"):
        estimator("native").diagnose(scan, level=1.5)
    invalid = scan.replace(sigma=-np.ones(len(scan)))
    diagnosis = estimator("native").diagnose(invalid, throw=False)
    for name in ("vm_sigma", "va_sigma", "flow_from_sigma", "normalized_residual"):
        assert np.isnan(np.asarray(getattr(diagnosis, name))).all()
    assert not diagnosis.passed and not np.any(np.asarray(diagnosis.critical))


@pytest.mark.slow
def test_the_gradient_by_sigma_equals_central_differences():
    scan = variant("ordinary")

    def total(sigma):
        found = estimator("native").diagnose(scan.replace(sigma=sigma), throw=False)
        flows = found.flow_from_sigma.real.sum() + found.flow_to_sigma.imag.sum()
        return found.vm_sigma.sum() + 2 * found.va_sigma.sum() + 0.1 * flows

    sigma = np.asarray(scan.sigma)
    gradient, expected = jax.grad(total)(sigma), np.zeros(len(scan))
    for row in np.flatnonzero(~np.isnan(np.asarray(scan.value))):
        step = 1e-2 * sigma * (np.arange(len(scan)) == row)  # Of fourth order, so it can be long
        near, far = (float(total(sigma + k * step) - total(sigma - k * step)) for k in (1, 2))
        expected[row] = (8 * near - far) / (12 * step[row])
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-8)


@cache
def draws():
    """2,000 noisy scans of 118 buses, diagnosed under `jit` and `vmap`."""
    case, scan = support.network("case118"), support.scan("case118", "mixed")
    clean = jaxcse.simulate(case, None, scan, voltage=support.truth("case118"))
    noise = np.random.default_rng(0).normal(size=(2000, len(scan)))
    values = np.asarray(clean.value) + noise * np.asarray(scan.sigma)
    solver = jaxcse.Estimator(case, scan, tolerance=1e-10)
    diagnose = jax.jit(jax.vmap(lambda z: solver.diagnose(scan.replace(value=z), throw=False)))
    return jax.tree.map(np.asarray, diagnose(values))


@pytest.mark.slow
def test_a_member_of_a_compiled_batch_equals_a_dense_computation():
    member = jax.tree.map(lambda leaf: leaf[1234], draws())
    assert_matches_dense(support.network("case118"), member.estimate.scan, member)


def test_95_percent_intervals_cover_the_truth():
    case, u, found = support.network("case118"), support.truth("case118"), draws()
    voltage, y = found.estimate.voltage, support.admittances(case)[1]
    flow = voltage[:, case.from_bus] * (voltage @ y.T).conj() - u[case.from_bus] * (y @ u).conj()
    for error, sigma in [
        (abs(voltage) - abs(u), found.vm_sigma),
        (np.angle(voltage / u), found.va_sigma),
        (flow.real, found.flow_from_sigma.real),
        (flow.imag, found.flow_from_sigma.imag),
        (found.normalized_residual[~found.critical], 1),
    ]:
        assert 0.94 <= np.mean(abs(error) < 1.959964 * sigma) <= 0.96


@pytest.mark.parametrize("level", [0.01, 0.05, 0.5])
def test_false_alarms_match_the_level(level):
    rate = np.mean(np.asarray(draws().p_value) < level)
    assert abs(rate - level) < 3 * np.sqrt(level * (1 - level) / 2000)
