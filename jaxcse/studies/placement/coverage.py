"""Which states a set of PMUs leaves undetermined, as sparse linear algebra in NumPy.

A PMU *covers* the states that it determines alone: its bus's voltage, its neighbours', and the
currents of its couplers. The scan's readings and the zero injections are *equations* on the rest.
A *blind spot* is a set of states that can move together with no equation noticing. It is one
whatever the placement, so every observable placement covers a state of every blind spot.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from jaxcse.analysis.completion import complete
from jaxcse.estimation.estimator import OneOffEstimator, setup_of
from jaxcse.grid.graph import components
from jaxcse.grid.network import Identifier, Network
from jaxcse.inference import nullspace
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Side, plain_layout
from jaxcse.measurements.scan import Measurements, new_scan
from jaxcse.planning.padding import pad_scan
from jaxcse.planning.plan import Inputs


class Coverage(NamedTuple):
    """The states are the buses' voltages, then the couplers' currents."""

    covers: sparse.csr_array  # (buses, states): 1 where a PMU at the bus would cover the state
    equations: sparse.csr_array  # Real rows, by the real and the imaginary part of each state
    pattern: sparse.csr_array  # (equations, states): 1 where the equation has the state
    is_open: np.ndarray  # By state: whether its island is live and needs a PMU

    @property
    def n_buses(self) -> int:
        return self.covers.shape[0]

    def blind_spots(self, chosen: np.ndarray, survive_loss: bool) -> sparse.csr_array:
        """A row of 1s for each spot that PMUs at the `chosen` buses leave. If they leave none and
        must `survive_loss`, for each that the loss of one of them would leave."""
        own = self.covers[np.flatnonzero(chosen)]
        times = own.sum(axis=0)
        uncovered = self.is_open & (times == 0)
        spots = self._spots_within(sparse.csr_array(uncovered[None] * 1.0))
        if spots.shape[0] or not survive_loss:
            return spots

        # A loss frees what that PMU alone covered, and can upset only what equations tie to that.
        freed = own @ sparse.diags_array(1.0 * (self.is_open & (times == 1)))
        ties = self.pattern @ sparse.diags_array(1.0 * uncovered)
        label = components(len(times), *(ties.T @ ties).nonzero())
        groups = _ones(label[uncovered], np.flatnonzero(uncovered), (len(times), len(times)))
        return self._spots_within(freed + freed @ self.pattern.T @ ties @ groups.T @ groups)

    def _spots_within(self, unknown: sparse.csr_array) -> sparse.csr_array:
        """Each row marks the states that are unknown in one scenario. One block-diagonal matrix
        holds the equations of all the scenarios."""
        scenario, state = unknown.nonzero()
        if not len(state):
            return unknown[:0]
        entries = self.equations.tocsc()[:, (2 * state[:, None] + np.arange(2)).ravel()].tocoo()
        keys = scenario[entries.col // 2].astype(np.int64) * entries.shape[0] + entries.row
        keys, row = np.unique(keys, return_inverse=True)
        blocks = sparse.csr_array((entries.data, (row, entries.col)), (len(keys), 2 * len(state)))
        moves = nullspace.reach(nullspace.null_samples(blocks, 4)) > nullspace.MOVES

        tied = moves[entries.col // 2]
        links = entries.col[tied] // 2, len(state) + row[tied]
        label = components(len(state) + len(keys), *links)[: len(state)]
        moves &= np.isin(label, label[moves & (state < self.n_buses)])  # A current may stay free
        labels, spot = np.unique(label[moves], return_inverse=True)
        return _ones(spot, state[moves], (len(labels), unknown.shape[1]))


def find_coverage(
    network: Network, existing: Measurements | None, zero_injection: str | Iterable[Identifier]
) -> Coverage:
    """The equations are those that `observe` would find. It holds the angle of an island that has
    no PMU, so each island gets an *anchor*: a reading that frees its angle, and is then removed."""
    n, f, t, on = network.n_buses, network.from_bus, network.to_bus, np.asarray(network.in_service)
    _, first, island = np.unique(
        components(n, f[on], t[on]), return_index=True, return_inverse=True
    )
    layout = plain_layout(network.topology, np.full(len(first), Kind.V_IM), Side.BUS, first)

    def anchored(where: np.ndarray) -> Measurements:
        anchors = new_scan(layout, np.where(where, 0.0, np.nan), np.ones(len(first)))
        return anchors if existing is None else Measurements.concatenate([existing, anchors])

    plain = anchored(np.zeros(len(first), bool))
    setup = setup_of(OneOffEstimator(network, plain, zero_injection=zero_injection))

    def linearise(scan: Measurements) -> nullspace.Jacobian:
        inputs = Inputs(pad_scan(setup.plan, scan), setup.admittances, setup.switching)
        return nullspace.linearise(setup, inputs)

    held = linearise(plain)
    blind = nullspace.reach(nullspace.drift(held))[:n] > nullspace.MOVES
    needs_pmu = np.bincount(island, blind) > 0
    free = linearise(anchored(needs_pmu))

    couplers = setup.circuit.couplers
    is_open = needs_pmu[island[np.append(np.arange(n), f[couplers])]] & (free.freedom > 0)
    equations = free.jacobian @ free.moves.T @ sparse.diags_array(1.0 * is_open.repeat(2))
    equations = equations[(_sizes(held.jacobian) > 0) & (_sizes(equations) > 0)]
    if existing is not None:
        equations = _independent(equations)
    equation, column = equations.nonzero()
    pattern = _ones(equation, column // 2, (equations.shape[0], len(is_open)))

    current, bus = n + np.arange(len(couplers)), np.arange(n)
    site = np.concatenate([bus, f[on], t[on], f[couplers], t[couplers]])
    state = np.concatenate([bus, t[on], f[on], current, current])
    return Coverage(_ones(site, state, (n, len(is_open))), equations, pattern, is_open)


def _independent(rows: sparse.csr_array) -> sparse.csr_array:
    """A basis, of short rows if it can be. Counting equations would credit each redundant one."""
    if not rows.shape[0]:
        return rows
    preferred = sparse.diags_array(np.diff(rows.indptr) ** -0.5) @ rows
    return rows[complete(rows[:0], preferred)]


def _sizes(rows: sparse.csr_array) -> np.ndarray:
    return abs(rows).sum(axis=1)


def _ones(row: np.ndarray, column: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    """With 1 at each of these places, however often it is given."""
    return sparse.csr_array((np.ones(len(row)), (row, column)), shape).sign()
