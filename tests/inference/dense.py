"""The statistics of an estimate by dense algebra in NumPy, and layouts to try them on."""

from functools import cache

import numpy as np
import scipy.linalg

import jaxcse
from jaxcse.measurements.kinds import Kind
from tests import support

LAYOUTS = "plain", "phasors", "absent", "exact", "stiff", "coupler", "dead"


def changed(array, at, value):
    array = np.array(array)
    array[at] = value
    return array


@cache
def problem(name):
    """A network, a scan and the buses that are dead. All have a zero injection at bus 7, and all
    share their compiled programs."""
    case, dead = support.network("case14"), []
    rows = [(kind, (branch, "from"), 0.01) for branch in range(1, 21) for kind in ("p", "q")]
    rows += [(kind, bus, 0.015) for bus in (2, 9, 12) for kind in ("p", "q")]
    rows += [("vm", 1, 0.004), ("vm", 12, 0.004), ("vm", 8, 0.005), ("p", (3, "to"), 0.02)]
    if name == "phasors":
        rows += [("vm", 4, 0.003, "pmu"), ("va", 4, 0.002, "pmu"), ("i_re", (10, "to"), 0.01)]
        rows += [("im", (7, "to"), 0.004, "pmu"), ("ia", (7, "to"), 0.003, "pmu")]
    layout = support.measure(case, support.truth("case14"), rows)
    if name == "coupler":  # Branch 7 joins buses 4 and 5
        case = case.replace(r=changed(case.r, 6, 0), x=changed(case.x, 6, 0))
    if name == "dead":  # Branches 17 and 20 feed bus 14
        case, dead = case.replace(in_service=changed(case.in_service, [16, 19], False)), [13]
    scan = jaxcse.simulate(case, 0, layout)
    absent = {"absent": [3, 10, 11, 41], "dead": [32, 33, 38, 39]}.get(name, [])
    rows, sigma = {  # The exact ones are a power without its partner, and a voltage
        "absent": (20, np.inf),
        "exact": ([8, 46], 0),
        "stiff": ([8, 46], 2e-8),
    }.get(name, ([], 0))
    numbers = changed(scan.value, absent, np.nan), changed(scan.sigma, rows, sigma)
    return case, scan.replace(value=numbers[0], sigma=numbers[1]), dead


@cache
def estimator(name, **options):
    return jaxcse.Estimator(*problem(name)[:2], tolerance=1e-10, **options)


def slope(function, step):
    """At 0, by differences of the fourth order."""
    near, far = (function(k * step) - function(-k * step) for k in (1, 2))
    return (8 * near - far) / (12 * step)


class Model:
    """A state is the voltages, and then the current of each branch that has no impedance. Functions
    of it take a stack of states. A reading of less than 1e-6 pu counts as an equation."""

    def __init__(self, case, scan, dead=(), gain=1, bias=0):
        self.case, self.layout, self.dead = case, scan.layout, list(dead)
        shorted = np.flatnonzero(np.hypot(case.r, case.x) == 0)
        rest = case.replace(
            in_service=changed(case.in_service, shorted, False), x=changed(case.x, shorted, 1)
        )
        own, buses = np.eye(case.n_branches)[:, shorted], np.eye(case.n_buses)
        self.leaves = (buses[:, case.from_bus] - buses[:, case.to_bus]) @ own
        each = zip(support.admittances(rest), (self.leaves, own, -own), strict=True)
        self.currents = [np.hstack(pair) for pair in each]

        self.z, self.sigma = (np.asarray(scan.value) - bias) / gain, np.asarray(scan.sigma) / gain
        present = ~np.isnan(self.z) & np.isfinite(self.sigma)
        self.exact, self.weighted = present & (self.sigma < 1e-6), present & (self.sigma >= 1e-6)
        has_clock = np.isin(scan.layout.kind[present], (Kind.VA, Kind.IA, Kind.I_RE)).any()
        self.held = (case.topology.bus_type == 3) & ~has_clock
        self.state = np.append(support.truth("case14"), np.zeros(len(shorted)))

    def _errors(self, states):
        """Each reading less its model. A polar phasor's are along it and across it."""
        layout, z, kind = self.layout, self.z, self.layout.kind
        rows = np.array(
            [self.currents[s][k] for s, k in zip(layout.side, layout.index, strict=True)]
        )
        u, i = states[..., layout.bus(self.case.topology)], states @ rows.T
        y, s, other = np.where(kind <= Kind.V_IM, u, i), u * i.conj(), layout.partner
        is_angle = np.isin(kind, (Kind.VA, Kind.IA))
        turned = y * np.exp(-1j * np.where(is_angle, z, z[other]))
        cases = [
            (is_angle, -turned.imag / np.hypot(z[other], self.sigma[other])),
            (other >= 0, z - turned.real),
            (kind == Kind.P, z - s.real),
            (kind == Kind.Q, z - s.imag),
            (kind == Kind.VM, z - abs(y)),
        ]
        return np.select(*zip(*cases, strict=True), z - y.real)

    def residuals(self, states):
        return self._errors(states)[..., self.weighted] / self.sigma[self.weighted]

    def equations(self, states):
        u, zero = states[..., : self.case.n_buses], support.zero_injections(self.case)
        z = np.concatenate(
            [states @ self.currents[0][zero].T, u @ self.leaves, u[..., self.dead]], -1
        )
        angle = (u * np.exp(-1j * self.case.topology.case_va)).imag[..., self.held]
        return np.concatenate([z.real, z.imag, angle, self._errors(states)[..., self.exact]], -1)

    def jacobian(self, function):
        moves = np.kron([[1], [1j]], np.eye(len(self.state)))
        return slope(lambda step: function(self.state + step * moves), 1e-3).T

    def solved(self):
        """Gauss-Newton on the null space of the equations."""
        for _ in range(30):
            h, self.j = self.jacobian(self.residuals), self.jacobian(self.equations)
            step = -np.linalg.pinv(self.j) @ self.equations(self.state)
            self.free = scipy.linalg.null_space(self.j)
            self.h = h @ self.free
            step += self.free @ np.linalg.lstsq(self.h, -self.residuals(self.state) - h @ step)[0]
            self.state = self.state + [1, 1j] @ step.reshape(2, -1)
            if abs(step).max() < 1e-12:
                return self
        raise AssertionError("The dense estimator did not converge.")

    def log_likelihood(self):
        """An equation is the limit of a reading whose sigma goes to 0, which leaves det(J J^T)."""
        determinants = sum(np.linalg.slogdet(a @ a.T)[1] for a in (self.h.T, self.j))
        return -self.objective() / 2 - np.log(self.sigma[self.weighted]).sum() - determinants / 2

    def objective(self):
        return np.sum(self.residuals(self.state) ** 2)

    def covariance(self, function):
        a = self.jacobian(function) @ self.free
        return a @ np.linalg.solve(self.h.T @ self.h, a.T)
