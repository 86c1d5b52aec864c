"""The paper's own equations: the derivatives of its appendix, and the step of Theorem 1."""

import numpy as np

import jaxcse
from jaxcse.measurements import functions, kinds
from jaxcse.measurements.wirtinger import slopes
from tests import support

CASE = support.network("case14")
Y, Y_FROM, _ = support.admittances(CASE)


def power_derivatives(u, at, admittance):
    """Of s = u[at] conj(admittance u), by u and by conj(u), in closed form."""
    return np.eye(len(u))[at] * (admittance @ u).conj()[:, None], u[at, None] * admittance.conj()


def test_the_derivatives_of_an_injection_are_those_of_the_appendix():
    u = support.truth("case14")
    found = jaxcse.wirtinger(lambda u: functions.power(Y @ u, u))(u)
    by_u, by_conjugate = power_derivatives(u, np.arange(14), Y)
    np.testing.assert_allclose(found, (by_u, by_conjugate), atol=1e-12)

    conjugate = jaxcse.wirtinger(lambda u: functions.power(Y @ u, u).conj())(u)
    np.testing.assert_allclose(conjugate, (by_conjugate.conj(), by_u.conj()), atol=1e-12)


def test_the_derivatives_of_the_slack_angle_are_those_of_the_appendix():
    np.testing.assert_allclose(jaxcse.wirtinger(lambda u: u.imag)(1.1 + 0.2j), (-0.5j, 0.5j))


def test_the_slopes_that_the_kernel_gets_hold_the_same_derivatives():
    u = support.truth("case14")
    columns = slopes(lambda y: functions.power(*y), [Y @ u, u])
    slope = np.transpose(columns).reshape(14, 2, 2)
    a, b = (slope[..., 0] - 1j * slope[..., 1]) / 2, (slope[..., 0] + 1j * slope[..., 1]) / 2
    found = a[:, :1] * Y + np.diag(a[:, 1]), b[:, :1] * Y.conj() + np.diag(b[:, 1])
    np.testing.assert_allclose(found, power_derivatives(u, np.arange(14), Y), atol=1e-12)


def test_each_linear_function_is_its_port_times_a_complex_number():
    """A problem that has only those is solved in one step, and has no curvature."""
    u = support.truth("case14")
    for model in kinds.LINEAR:
        h, takes = model.function, model.takes
        parameters = [np.exp(0.3j)] * (len(takes) - 1)
        assert takes[0] == "y" and "u" not in takes
        np.testing.assert_allclose(h(u, *parameters), h(np.ones_like(u), *parameters) * u)


def test_one_step_is_a_dense_solve_of_theorem_1():
    pmus, (zero,) = [0, 3, 8], support.zero_injections(CASE)
    rows = [(kind, (branch, "from"), 0.02) for branch in range(1, 21) for kind in ("p", "q")]
    rows += [(kind, bus + 1, 0.005) for bus in pmus for kind in ("vm", "va")]
    scan = support.measure(CASE, support.truth("case14"), rows)
    rng = np.random.default_rng(0)
    u = np.exp(rng.normal(0, 0.03, 14) + 1j * rng.normal(0, 0.1, 14) * (np.arange(14) > 0))
    paper = {"constraint": "power", "reference": "slack", "weights": "paper", "steps": "full"}
    found = jaxcse.estimate(CASE, scan, start=u, throw=False, max_iterations=1, **paper)

    # Each complex reading stands beside its conjugate, which gives G and beta their symmetry.
    first, second = np.asarray(scan.value).reshape(-1, 2).T
    z = np.append((first + 1j * second)[:20], (first * np.exp(1j * second))[20:])
    r = z - np.append(u[CASE.from_bus] * (Y_FROM @ u).conj(), u[pmus])
    by_u, by_conjugate = power_derivatives(u, CASE.from_bus, Y_FROM)
    h_u, h_conjugate = (
        np.vstack([by_u, np.eye(14)[pmus]]),
        np.vstack([by_conjugate, np.zeros((3, 14))]),
    )
    h = np.block([[h_u, h_conjugate], [h_conjugate.conj(), h_u.conj()]])
    w = np.tile(np.repeat([1, 5], [20, 3]), 2)
    gain, beta = h.conj().T * w @ h, h.conj().T * w @ np.append(r, r.conj())

    j_u, j_conjugate = power_derivatives(u, [zero], Y[[zero]])
    slack = np.eye(14)[:1]
    j = np.block(
        [[j_u, j_conjugate], [j_conjugate.conj(), j_u.conj()], [-0.5j * slack, 0.5j * slack]]
    )
    s = u[zero] * (Y[zero] @ u).conj()
    matrix = np.block([[gain, j.conj().T], [j, np.zeros((3, 3))]])
    step = np.linalg.solve(matrix, np.append(beta, [-s, -s.conj(), -u[0].imag]))

    assert abs(step[:14]).max() > 0.1
    np.testing.assert_allclose(step[14:28], step[:14].conj(), atol=1e-11)
    np.testing.assert_allclose(found.last_iterate, u + step[:14], atol=1e-11, rtol=0)


def test_the_slopes_by_many_ports_come_in_the_same_order():
    rng = np.random.default_rng(0)
    a, b, c = ports = rng.normal(size=(3, 5)) + 1j * rng.normal(size=(3, 5))
    found = slopes(lambda y: y[0] * y[1].conj() * y[2], list(ports))
    expected = b.conj() * c, 1j * b.conj() * c, a * c, -1j * a * c, a * b.conj(), 1j * a * b.conj()
    np.testing.assert_allclose(found, expected, atol=1e-12)
