"""What several test files share: cached scans, and a dense model that uses none of jaxcse's."""

import csv
import os
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import jax
import numpy as np
import scipy.linalg

import jaxcse
from jaxcse.grid.network import SLACK
from jaxcse.measurements.kinds import Kind

DATA = Path(__file__).parent / "data"


def compilation_cache():
    """The folder of the tests' compiled programs."""
    folder = Path(os.environ["JAX_COMPILATION_CACHE_DIR"]).resolve()
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@cache
def network(name):
    return jaxcse.load_network(name)


@cache
def scan(name, layout):
    """A noisy scan of the voltages stored in the case, which need no power flow. They are made
    to meet the zero injections."""
    return jaxcse.simulate(network(name), jax.random.key(0), layout, voltage=truth(name))


@cache
def estimator(name, layout, **options):
    return jaxcse.Estimator(network(name), scan(name, layout), **options)


@cache
def truth(name):
    case = network(name)
    u = case.topology.case_vm * np.exp(1j * case.topology.case_va)
    zero, y = zero_injections(case), admittances(case)[0]
    u[zero] -= np.linalg.solve(y[np.ix_(zero, zero)], y[zero] @ u)
    return u


def small(name):
    """The network, the scan and the optimum of a case in tests/data."""
    case = jaxcse.load_network(DATA / name / "network.m")
    with (DATA / name / "expected.csv").open() as file:
        rows = {int(row["bus"]): row for row in csv.DictReader(file)}
    vm, va = (np.array([float(rows[bus][k]) for bus in case.bus_ids]) for k in ("vm_pu", "va_deg"))
    readings = jaxcse.read_measurements(DATA / name / "scan.csv", case)
    return case, readings, vm * np.exp(1j * np.radians(va))


def admittances(case):
    """Dense matrices from the voltages to the currents: injected, at from ends, at to ends."""
    case = jax.tree.map(np.asarray, case)
    on, branch = case.in_service, np.arange(case.n_branches)
    series, shunt = on / (case.r + 1j * case.x), on * (case.g + 1j * case.b) / 2
    ratio = case.tap * np.exp(1j * case.shift)
    at_from, at_to = np.zeros((2, case.n_branches, case.n_buses), complex)
    at_from[branch, case.from_bus] += (series + shunt) / case.tap**2
    at_from[branch, case.to_bus] -= series / ratio.conj()
    at_to[branch, case.from_bus] -= series / ratio
    at_to[branch, case.to_bus] += series + shunt
    injected = np.diag(case.shunt)
    np.add.at(injected, case.from_bus, at_from)
    np.add.at(injected, case.to_bus, at_to)
    return injected, at_from, at_to


def zero_injections(case):
    idle = (np.asarray(case.load) == 0) & (case.topology.bus_type != SLACK)
    idle[case.topology.generator_bus] = False
    return np.flatnonzero(idle)


def dense_residuals(case, readings):
    """The function from the voltages to each row's weighted residual, in NumPy."""
    layout, z, sigma = readings.layout, np.asarray(readings.value), np.asarray(readings.sigma)
    matrices, bus, kind = admittances(case), layout.bus(case.topology), layout.kind
    current = np.array([matrices[s][k] for s, k in zip(layout.side, layout.index, strict=True)])
    is_angle, paired = np.isin(kind, (Kind.VA, Kind.IA)), layout.partner >= 0
    m, sigma_m = z[layout.partner], sigma[layout.partner]

    def residuals(u):
        i = current @ u
        y, s = np.where(kind <= Kind.V_IM, u[bus], i), u[bus] * i.conj()
        w = y * np.exp(-1j * np.where(is_angle, z, z[layout.partner]))
        cases = [
            (paired & is_angle, -w.imag / np.hypot(m, sigma_m)),
            (paired, z - w.real),
            (is_angle, -np.angle(w)),
            (kind == Kind.P, z - s.real),
            (kind == Kind.Q, z - s.imag),
            (kind == Kind.S, z - np.hypot(s.real, s.imag)),
            (kind == Kind.PF, z - np.copysign(np.cos(np.angle(s)), z)),
            (kind == Kind.I_P, z - s.real / abs(u[bus])),
            (kind == Kind.I_Q, z - s.imag / abs(u[bus])),
            (kind == Kind.VM_SQUARED, z - abs(u[bus]) ** 2),
            (kind == Kind.IA_LOCAL, np.angle(s * np.exp(1j * z))),
            (np.isin(kind, (Kind.VM, Kind.IM)), z - abs(y)),
            (np.isin(kind, (Kind.V_RE, Kind.I_RE)), z - y.real),
        ]
        return np.select(*zip(*cases, strict=True), z - y.imag) / sigma

    return residuals


def dense_jacobian(function, u, step=1e-5):
    """Of a real function, by the real and then the imaginary parts: fourth-order differences."""
    moves = step * np.vstack([np.eye(len(u)), 1j * np.eye(len(u))])
    columns = [
        8 * (function(u + d) - function(u - d)) - function(u + 2 * d) + function(u - 2 * d)
        for d in moves
    ]
    return np.array(columns).T / (12 * step)


@contextmanager
def count_compilations():
    """Yields a list that gains the name of each program that JAX lowers."""
    events = []

    def listen(event, duration, fun_name=None, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def dense_optimum(case, residuals, start, zero=(), held=(), exact=None):
    """Gauss-Newton in real variables, with differenced Jacobians, on the constraints' null space.

    The buses `zero` inject nothing, those `held` keep the case's angle, and `exact` gives further
    equations.
    """
    y, turn = admittances(case)[0][list(zero)], np.exp(-1j * case.topology.case_va)

    def equations(u):
        more = [] if exact is None else exact(u)
        return np.concatenate([(y @ u).real, (y @ u).imag, (u * turn).imag[list(held)], more])

    u = np.array(start, complex)
    for _ in range(40):
        h, j = dense_jacobian(residuals, u), dense_jacobian(equations, u)
        step, free = -np.linalg.pinv(j) @ equations(u), scipy.linalg.null_space(j)
        step += free @ np.linalg.lstsq(h @ free, -residuals(u) - h @ step)[0]
        u += step[: len(u)] + 1j * step[len(u) :]
        if abs(step).max() < 1e-11:
            return u
    raise AssertionError("The dense estimator did not converge.")


def measure(case, voltage, rows, key=0):
    """A noisy scan from rows of (kind, bus or (branch, side), sigma[, device]), in pu and rad."""
    kind, place, sigma, device = zip(*((*row, "")[:4] for row in rows), strict=True)
    ends = [at if isinstance(at, tuple) else (None, None) for at in place]
    layout = jaxcse.Measurements.from_arrays(
        case,
        kind=kind,
        bus=[None if isinstance(at, tuple) else at for at in place],
        branch=[branch for branch, _ in ends],
        side=[side for _, side in ends],
        value=0,
        sigma=sigma,
        unit=["rad" if k in ("va", "ia", "ia_local") else "pu" for k in kind],
        device=device,
    )
    return jaxcse.simulate(case, jax.random.key(key), layout, voltage=voltage)


@cache
def every_kind():
    """A noisy scan of case14 with every kind of reading, at buses and at both ends of branches."""
    rows = [(kind, (branch, "from"), 0.01) for branch in range(1, 21) for kind in ("p", "q")]
    rows += [("p", (3, "to"), 0.02), ("q", (9, "to"), 0.03), ("p", (1, "from"), 0.02)]
    rows += [(kind, bus, 0.015) for bus in (2, 9) for kind in ("p", "q")]
    rows += [("vm", 1, 0.004), ("vm", 12, 0.004), ("va", 6, 0.002), ("v_im", 10, 0.005)]
    rows += [
        ("vm", 4, 0.003, "pmu"),
        ("va", 4, 0.002, "pmu"),
        ("v_re", 13, 0.005),
        ("v_im", 13, 0.004),
    ]
    rows += [("im", (7, "to"), 0.004, "pmu"), ("ia", (7, "to"), 0.003, "pmu")]
    rows += [("im", (2, "to"), 0.01), ("im", 3, 0.01), ("ia", (4, "from"), 0.01)]
    rows += [("i_re", (10, "to"), 0.01), ("i_im", (10, "to"), 0.01), ("i_re", 14, 0.01)]
    rows += [("s", (5, "from"), 0.01), ("s", 13, 0.01), ("pf", (3, "from"), 0.01), ("pf", 9, 0.01)]
    rows += [("ia_local", (6, "to"), 0.01), ("ia_local", 14, 0.02)]
    rows += [("i_p", (8, "to"), 0.01), ("i_q", (8, "to"), 0.02), ("vm_squared", 5, 0.01)]
    return measure(network("case14"), truth("case14"), rows)
