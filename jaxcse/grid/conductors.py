"""A feeder as a `Circuit`, whose branches are the feeder's conductors.

A switch or a regulator has so large an admittance Y that its currents cannot be told from its
voltages. Some of its conductors, B, are then couplers: their currents are states, each with the law
i_B = Y_B u. With any constant matrix T, the currents of the others are

    i_A = T i_B + (Y_A - T Y_B) u,

and T is chosen so that the last term is small. All this is linear in Y, so a derivative by Y, or a
call with another Y, needs no inverse.
"""

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from jaxcse._arrays import add_at, take
from jaxcse._compile import compiled
from jaxcse._padding import NOWHERE, pad, padded, standard_size
from jaxcse._traced import is_traced
from jaxcse.grid.circuit import Circuit, Conductors
from jaxcse.grid.feeder import Feeder, FeederTopology

COUPLER_ADMITTANCE = 1e5  # Per unit of 1 MVA: 0.5 milliohm at 12.47 kV


class _Terms(NamedTuple):
    """Entries, each with a value of its own: a sum of the feeder's numbers, times weights."""

    port: Any
    state: Any
    owner: Any  # The conductor whose branch must be in service, or -1
    number: Any  # (entries, terms): positions among the admittances, the shunts, and then a 1
    weight: Any


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FeederCircuit(Circuit):
    """The ports are, in this order: each bus's voltage, its injected current, and its voltage to
    the next phase over sqrt(3); one that is always 0; each rule and each return of the `Grounding`;
    each conductor's current; and each coupler's departure from its law."""

    topology: FeederTopology
    transfers: np.ndarray  # The matrices T, one after another

    @property
    def zero_port(self) -> int:
        return 3 * self.n_buses

    def line_port(self, bus: Any) -> Any:
        return 2 * self.n_buses + bus

    @property
    def rule_ports(self) -> np.ndarray:
        return self.zero_port + 1 + np.arange(len(self.topology.grounding.rules))

    @property
    def return_ports(self) -> np.ndarray:
        grounding = self.topology.grounding
        return self.zero_port + 1 + len(grounding.rules) + np.arange(len(grounding.returns))

    def current_port(self, side: Any, index: Any) -> Any:
        """The port of a bus's injection (side 0), or else of a conductor."""
        first = self.zero_port + 1 + len(self.rule_ports) + len(self.return_ports)
        return np.where(np.asarray(side) == 0, self.n_buses, first) + index

    def is_voltage(self, port: np.ndarray) -> np.ndarray:
        return np.isin(port // self.n_buses, (0, 2))

    @property
    def port_bus(self) -> np.ndarray:
        equations = np.zeros(1 + len(self.rule_ports) + len(self.return_ports), int)
        buses = np.tile(np.arange(self.n_buses), 3), equations, self.from_bus
        return np.concatenate([*buses, self.from_bus[self.couplers]], dtype=np.int32)

    @cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        port, state = (np.concatenate([part[k] for part in self._terms]) for k in (0, 1))
        source = np.arange(len(port))

        # An injection is the sum of its conductors' currents and its shunt's.
        conductor = port - self.current_port(1, 0)
        feeds = np.flatnonzero((conductor >= 0) & (conductor < len(self.from_bus)))
        port = np.append(port, self.current_port(0, self.from_bus[conductor[feeds]]))
        state, source = np.append(state, state[feeds]), np.append(source, feeds)

        # A return is the sum of some injections.
        returns = self.topology.grounding.returns
        group = np.full(port.max() + 1, -1)
        group[self.current_port(0, returns.bus)] = returns.form
        joins = np.flatnonzero(group[port] >= 0)
        port = np.append(port, self.return_ports[group[port[joins]]])
        state, source = np.append(state, state[joins]), np.append(source, source[joins])

        order = np.argsort(port, kind="stable")
        return port[order].astype("i4"), state[order].astype("i4"), source[order].astype("i4")

    def parameters(self, network: Any) -> Conductors:
        owner, place, number, weight = self._mixing
        size = standard_size(self.topology.first_entry[-1] + self.n_buses + 1, len(owner))
        numbers = network.admittance, network.shunt, np.ones(1, complex)
        if is_traced(numbers):
            values = _mixed(pad(jnp.concatenate(numbers), size), owner, place, number, weight)
        else:
            values = self._matrix @ np.concatenate(numbers)
        in_service = network.in_service if is_traced(network) else np.asarray(network.in_service)
        by_conductor = in_service[self.topology.conductor_branch]
        return Conductors(values, owner, pad(by_conductor, self.capacity, False))

    @np.errstate(all="ignore")
    def values(self, network: Conductors) -> np.ndarray:
        return network.switched()

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        owner, place, number, weight = self._mixing
        real, shape = place != NOWHERE, (len(owner), self._one + 1)
        return sparse.csr_array((weight[real], (place[real], number[real])), shape)

    @cached_property
    def _mixing(self) -> tuple[np.ndarray, ...]:
        """Padded: the owner of each value, and the value, number and weight of each term."""
        terms = self._terms
        owner = np.concatenate([part.owner for part in terms], dtype=np.int32)
        count = np.concatenate([np.full(len(part.port), part.number.shape[1]) for part in terms])
        place = np.repeat(np.arange(len(owner), dtype=np.int32), count)
        number, weight = (np.concatenate([part[k].ravel() for part in terms]) for k in (3, 4))
        values = standard_size(len(owner), 8 * self.capacity)
        size = standard_size(len(place), 2 * values)
        by_term = padded(place, size, NOWHERE), padded(number, size), padded(weight, size)
        return padded(owner, values, -1), *by_term

    @property
    def _one(self) -> int:
        return int(self.topology.first_entry[-1]) + self.n_buses

    @cached_property
    def _terms(self) -> list[_Terms]:
        topology, bus, one = self.topology, np.arange(self.n_buses), self._one
        rules, after = topology.grounding.rules, topology.next_phase
        paired = np.flatnonzero(after >= 0)
        coupled = np.unique(topology.conductor_branch[self.couplers])
        row, column = matrix_conductors(topology)
        plain = np.flatnonzero(~np.isin(topology.conductor_branch[row], coupled))
        row, column = row[plain], column[plain]
        found = [
            _terms(bus, bus, -1, one, 1),
            _terms(self.current_port(0, bus), bus, -1, one - self.n_buses + bus, 1),
            _terms(self.line_port(paired), paired, -1, one, 3**-0.5),
            _terms(self.line_port(paired), after[paired], -1, one, -(3**-0.5)),
            _terms(self.rule_ports[rules.form], rules.bus, -1, one, rules.weight),
            _terms(self.current_port(1, row), self.from_bus[column], row, plain, 1),
        ]
        first = 0
        for branch in coupled:
            own = np.arange(*topology.first_conductor[branch : branch + 2])
            size = len(own) * np.isin(own, self.couplers).sum()
            transfer = self.transfers[first : (first := first + size)].reshape(len(own), -1)
            found += self._coupled(own, topology.first_entry[branch], transfer)
        return found

    def _coupled(self, own: np.ndarray, first_entry: int, transfer: np.ndarray) -> list[_Terms]:
        """For one branch. The rows of `transfer` that are the couplers' own scale their laws."""
        is_coupler, bus = np.isin(own, self.couplers), self.from_bus[own]
        a, b = np.flatnonzero(~is_coupler), np.flatnonzero(is_coupler)
        entry = first_entry + np.arange(len(own) ** 2).reshape(len(own), -1)
        k = np.searchsorted(self.couplers, own[b])
        current, law, port = self.n_buses + k, self.law_ports[k], self.current_port(1, own)
        scale, one, owner = transfer[b].diagonal(), self._one, own[0]

        numbers = np.concatenate([entry[a, :, None], np.tile(entry[b].T, (len(a), 1, 1))], 2)
        weights = np.hstack([np.ones((len(a), 1)), -transfer[a]]).repeat(len(own), 0)
        by_voltage = port[a].repeat(len(own)), np.tile(bus, len(a)), np.full(len(weights), owner)
        to, of = np.nonzero(transfer[a])
        return [
            _Terms(*by_voltage, numbers.reshape(weights.shape), weights),
            _terms(port[a][to], current[of], owner, one, transfer[a][to, of] / self.ohms),
            _terms(port[b], current, owner, one, 1 / self.ohms),
            _terms(law[:, None], bus, owner, entry[b], scale[:, None]),
            _terms(law, current, owner, one, -scale / self.ohms),
        ]


def _terms(*columns: Any) -> _Terms:
    port, state, owner, number, weight = (a.ravel() for a in np.broadcast_arrays(*columns))
    return _Terms(port, state, owner, number[:, None], weight[:, None].astype(complex))


@compiled
def _mixed(numbers: Any, owner: Any, place: Any, number: Any, weight: Any) -> jax.Array:
    return add_at(jnp.zeros(len(owner), complex), place, weight * take(numbers, number))


def matrix_conductors(topology: FeederTopology) -> tuple[np.ndarray, np.ndarray]:
    """The conductors of the row and of the column of each entry of `Feeder.admittance`."""
    first, count = topology.first_conductor, np.diff(topology.first_conductor)
    branch = np.repeat(np.arange(len(count)), count**2)
    row, column = np.divmod(np.arange(len(branch)) - topology.first_entry[branch], count[branch])
    return first[branch] + row, first[branch] + column


def feeder_circuit(feeder: Feeder, admittance: np.ndarray | None) -> FeederCircuit:
    """With couplers where the `admittance` calls for them, or with none if it is None."""
    topology, ohms = feeder.topology, 1.0
    couplers, transfers = [np.zeros(0, int)], [np.zeros(0, complex)]
    if admittance is not None:
        largest = np.maximum.reduceat(abs(admittance), topology.first_entry[:-1])
        for branch in np.flatnonzero(largest > COUPLER_ADMITTANCE):
            matrix = admittance[feeder.entries(str(topology.branch_ids[branch]))]
            chosen, transfer = _split(matrix)
            couplers.append(topology.first_conductor[branch] + chosen)
            transfers.append(transfer.ravel())
        ordinary = largest[(largest > 0) & (largest <= COUPLER_ADMITTANCE)]
        ohms = 10 ** -np.round(np.log10(np.quantile(ordinary, 0.75))) if len(ordinary) else 0.01
    chosen = np.concatenate(couplers, dtype=np.int32)
    ends = topology.links[:2]
    return FeederCircuit(feeder.n_buses, *ends, chosen, ohms, topology, np.concatenate(transfers))


def _split(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A branch's couplers: as many conductors as it has large, independent currents. And T, with
    the scales of the laws in the couplers' own rows."""
    triangle, pivots = scipy.linalg.qr(matrix, mode="r", pivoting=True)
    size = abs(triangle.diagonal())
    chosen = np.sort(pivots[: np.count_nonzero(size > size[0] / 1e3)])
    transfer = np.linalg.lstsq(matrix[chosen].T, matrix.T)[0].T
    transfer[abs(transfer) < 1e-14] = 0
    transfer[chosen] = np.diag(1 / abs(matrix[chosen]).max(axis=1))
    return chosen, transfer
