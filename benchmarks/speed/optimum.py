"""A check of an answer that shares no numerical code with jaxcse: SciPy's pivoted LU on the
augmented system, in real variables, with derivatives worked out by hand."""

import jax
import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

import jaxcse
from jaxcse.grid.network import SLACK
from jaxcse.measurements.kinds import POWER_KINDS, VOLTAGE_KINDS, Kind

TOLERANCE = 1e-6


class Referee:
    """For a network of one island, and scans of powers, voltage magnitudes and phasors."""

    def __init__(self, network: jaxcse.Network, scan: jaxcse.Measurements) -> None:
        case, layout, topology = jax.tree.map(np.asarray, network), scan.layout, network.topology
        identity = sparse.eye_array(case.n_buses, format="csr")
        f, t, diagonal = identity[case.from_bus], identity[case.to_bus], sparse.diags_array
        series, charging = case.in_service / (case.r + 1j * case.x), case.in_service * 0.5j * case.b
        ratio = case.tap * np.exp(1j * case.shift)
        at_from = (
            diagonal((series + charging) / case.tap**2) @ f - diagonal(series / ratio.conj()) @ t
        )
        at_to = diagonal(series + charging) @ t - diagonal(series / ratio) @ f
        injected = f.T @ at_from + t.T @ at_to + diagonal(case.shunt)

        self.layout, self.sigma, self.bus = layout, np.asarray(scan.sigma), layout.bus(topology)
        first = np.cumsum([case.n_buses, case.n_buses, case.n_branches])[layout.side]
        port = np.where(np.isin(layout.kind, VOLTAGE_KINDS), self.bus, first + layout.index)
        self.own = identity[self.bus]
        self.port = sparse.vstack([identity, injected, at_from, at_to], format="csr")[port]

        idle = (case.load == 0) & (topology.bus_type != SLACK) & ~topology.may_inject
        idle[topology.generator_bus] = False
        rows = [injected[np.flatnonzero(idle)], -1j * injected[np.flatnonzero(idle)]]
        if np.isin(layout.kind, (*POWER_KINDS, Kind.VM)).all():
            slack = np.flatnonzero(topology.bus_type == SLACK)
            rows.append(identity[slack] * -1j * np.exp(-1j * topology.case_va[slack[0]]))
        self.constraints = _real_part(sparse.vstack(rows))
        self.factor = None

    def check(self, voltage: jax.Array, value: jax.Array) -> float:
        """The distance from the optimum, found by iterating on. Raises if it is beyond the
        tolerance. The first call's factor serves the later ones, which must lie near it."""
        u = np.array(voltage)
        for _ in range(30):
            misfit, h = self._linearise(u, np.asarray(value))
            j, x = self.constraints, np.append(u.real, u.imag)
            if self.factor is None:
                weights = -sparse.eye_array(len(misfit))
                self.factor = splu(
                    sparse.block_array(
                        [[None, h.T, j.T], [h, weights, None], [j, None, None]], format="csc"
                    )
                )
            right = np.concatenate([-h.T @ misfit, np.zeros(len(misfit)), -j @ x])
            step = self.factor.solve(right)[: len(x)]
            u += step[: len(u)] + 1j * step[len(u) :]
            if abs(step).max() < TOLERANCE / 100:
                break
        distance = float(abs(u - np.asarray(voltage)).max() + abs(step).max())
        if not distance <= TOLERANCE:
            raise AssertionError(f"An estimate is {distance:.1e} pu from the optimum.")
        return distance

    def _linearise(self, u: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """Each row is the real part of a complex quantity, after a turn."""
        kind, partner, y = self.layout.kind, self.layout.partner, self.port @ u
        is_power, is_angle = np.isin(kind, POWER_KINDS), np.isin(kind, (Kind.VA, Kind.IA))
        turn = np.select(
            [
                is_angle,
                partner >= 0,
                kind == Kind.VM,
                np.isin(kind, (Kind.Q, Kind.V_IM, Kind.I_IM)),
            ],
            [-1j * np.exp(-1j * z), np.exp(-1j * z[partner]), np.exp(-1j * np.angle(y)), -1j],
            1,
        )
        sigma = self.sigma * np.where(is_angle, np.hypot(z[partner], self.sigma[partner]), 1)
        h = (turn * np.where(is_power, u[self.bus] * y.conj(), y)).real
        by_port = np.where(is_power, (turn * u[self.bus]).conj(), turn) / sigma
        by_own = is_power * turn * y.conj() / sigma
        slope = sparse.diags_array(by_port) @ self.port + sparse.diags_array(by_own) @ self.own
        return (h - z * ~is_angle) / sigma, _real_part(slope)


def _real_part(matrix: sparse.csr_array) -> sparse.csr_array:
    """The matrix of (Re u, Im u) -> Re(matrix u)."""
    return sparse.hstack([matrix.real, -matrix.imag], format="csr")
