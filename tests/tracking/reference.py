"""The optimum of a series by direct sparse solves of its whole matrix, in SciPy.

It shares nothing with the package: the Jacobians are in closed form, the unknowns are the voltages'
real parts and then their imaginary parts, and SuperLU factors the whole series at once.
"""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from jaxcse.measurements.kinds import Kind
from tests import support


def as_rows(by_u, by_conjugate=None):
    """A complex function's derivatives by the real parts and by the imaginary parts."""
    other = 0 * by_u if by_conjugate is None else by_conjugate
    return sparse.hstack([by_u + other, 1j * (by_u - other)], format="csr")


def model(case, layout, u):
    """What the rows read at u, and their Jacobian. A phasor is in rectangular parts."""
    by_side = [sparse.csr_array(each) for each in support.admittances(case)]
    first = np.cumsum([0, case.n_buses, case.n_branches])[layout.side]
    current = sparse.vstack(by_side, format="csr")[first + layout.index]
    voltage = sparse.eye_array(case.n_buses, format="csr")[layout.bus(case.topology)]
    v, i, scaled = voltage @ u, current @ u, sparse.diags_array
    power = v * i.conj(), as_rows(scaled(i.conj()) @ voltage, scaled(v) @ current.conj())
    log = np.log(v), as_rows(scaled(1 / v) @ voltage)
    functions = {
        (Kind.P, Kind.Q): power,
        (Kind.V_RE, Kind.V_IM): (v, as_rows(voltage)),
        (Kind.I_RE, Kind.I_IM): (i, as_rows(current)),
        (Kind.VM, None): (abs(v) + 0j, scaled(abs(v)) @ log[1]),
        (None, Kind.VA): log,
    }
    h, jacobian = 0, 0
    for (real, imaginary), (value, slopes) in functions.items():
        part = (layout.kind == real) - 1j * (layout.kind == imaginary)
        h, jacobian = h + (part * value).real, jacobian + (scaled(part) @ slopes).real
    return h, jacobian


class Reference:
    """`cases` has the network of each time. With a `threshold` the loss is Huber's. `jump` is a
    step and a row of the drift, which may then have any size."""

    def __init__(self, cases, scans, times, drift, start, threshold=np.inf, jump=None):
        self.cases, self.layout, self.drift, self.threshold = cases, scans.layout, drift, threshold
        self.value = np.asarray(scans.value)
        self.sigma = np.broadcast_to(scans.sigma, self.value.shape)
        self.step_sigma = np.sqrt(np.diff(times))[:, None] * np.asarray(drift.sigma)
        if jump is not None:
            self.step_sigma[jump] = np.inf
        self.voltage = np.array(start)
        for _ in range(2000):
            step = self._step()
            self.voltage += step
            if abs(step).max() < 1e-10:
                return
        raise AssertionError("The reference did not converge.")

    def _constraints(self, case, u, present):
        """The zero injections, and the slack's angle unless a PMU reads an angle."""
        current = as_rows(
            sparse.csr_array(support.admittances(case)[0][support.zero_injections(case)])
        )
        rows = [current.real, current.imag]
        if not np.isin(self.layout.kind[present], (Kind.V_RE, Kind.V_IM, Kind.VA)).any():
            slack = case.topology.bus_type == 3
            turned = np.diag(np.exp(-1j * case.topology.case_va))[slack]
            rows.append(as_rows(sparse.csr_array(turned)).imag)
        jacobian = sparse.vstack(rows)
        return jacobian @ np.append(u.real, u.imag), jacobian

    def _step(self):
        readings, drifts, constraints = [], [], []
        for case, u, z, sigma in zip(self.cases, self.voltage, self.value, self.sigma, strict=True):
            (h, jacobian), present = model(case, self.layout, u), ~np.isnan(z)
            weight = sparse.diags_array(1 / sigma[present])
            readings.append((weight @ (h - z)[present], weight @ jacobian[present]))
            drifts.append(model(case, self.drift.layout, u))
            constraints.append(self._constraints(case, u, present))
        (t, h), (g, d), (c, j) = (
            (
                np.concatenate([pair[0] for pair in each]),
                sparse.block_diag([pair[1] for pair in each], "csr"),
            )
            for each in (readings, drifts, constraints)
        )
        rows, weight = len(self.drift), sparse.diags_array(1 / self.step_sigma.ravel())
        t = np.append(t, weight @ (g[rows:] - g[:-rows]))
        h = sparse.vstack([h, weight @ (d[rows:] - d[:-rows])])
        share = np.minimum(1, self.threshold / np.maximum(abs(t), 1e-300))
        gain = h.T @ sparse.diags_array(share) @ h
        self.objective, self.size = t @ t, gain.shape[0]
        self.factor = splu(sparse.block_array([[gain, 1e6 * j.T], [1e6 * j, None]], format="csc"))
        step = -self.factor.solve(np.append(h.T @ (share * t), 1e6 * c))[: self.size]
        real, imaginary = step.reshape(len(self.voltage), 2, -1).swapaxes(0, 1)
        return real + 1j * imaginary

    def sigmas(self, t):
        """The error bars of the magnitudes and of the angles at time t."""
        u = self.voltage[t]
        axes = sparse.vstack(
            [as_rows(sparse.diags_array(abs(u) / u)).real, as_rows(sparse.diags_array(1 / u)).imag]
        )
        right = np.zeros((self.factor.shape[0], 2 * len(u)))
        right[2 * len(u) * t : 2 * len(u) * (t + 1)] = axes.T.toarray()
        variance = np.sum(right * self.factor.solve(right), axis=0)
        return np.sqrt(abs(variance)).reshape(2, -1)
