"""A feeder as a `Circuit`, whose links are the feeder's conductors.

A switch or a regulator has so large an admittance Y that its currents cannot be told from its
voltages. Some of its conductors, B, are then couplers: their currents are states, each with the law
i_B = Y_B u. With any constant matrix T, the currents of the others are

    i_A = T i_B + (Y_A - T Y_B) u,

and T is chosen so that the last term is small. All this is linear in Y, so a derivative by Y, or a
call with another Y, needs no inverse.
"""

import dataclasses
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from jax import Array
from numpy.typing import ArrayLike

from jaxcse._arrays import add_at, constant, take
from jaxcse._compile import compiled, uncompiled
from jaxcse._padding import NOWHERE, pad, padded, standard_size
from jaxcse._traced import is_traced
from jaxcse.grid.circuit import Circuit, FlowSums, by_port, with_sums
from jaxcse.grid.feeder_topology import FeederTopology
from jaxcse.grid.flat_start import FeederStart, FlatStart
from jaxcse.grid.graph import find_pairs
from jaxcse.grid.parameters import CircuitParameters, FeederParameters
from jaxcse.grid.topology import Side

if TYPE_CHECKING:
    from jaxcse.grid.network import Network

COUPLER_ADMITTANCE = 1e5  # Per unit of 1 MVA, which is 0.5 milliohm at 12.47 kV


class _Terms(NamedTuple):
    """Some entries of the circuit. Each has a value of its own, which is a weighted sum of the
    feeder's *numbers*: its admittances, its shunts, a 1, and then its `_derived_numbers`."""

    port: np.ndarray  # (entries,)
    state: np.ndarray  # (entries,)
    owner: np.ndarray  # (entries,) The conductor whose branch must be in service, or -1
    number: np.ndarray  # (entries, terms) Positions among the numbers
    weight: np.ndarray  # (entries, terms)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FeederCircuit(Circuit):
    """The ports are, in this order: each bus's voltage; each bus's injected current; each bus's
    voltage to the next phase, over sqrt(3); one port that is always 0; the voltages behind the
    sources; the rules and the returns of grounding.py; each conductor's current; each coupler's
    departure from its law; and the ports of any further unknowns."""

    topology: FeederTopology
    transfers: np.ndarray  # The matrices T of the branches that have couplers, flat and joined

    is_decoupled: ClassVar[bool] = False

    @property
    def flat_start(self) -> FlatStart:
        return FeederStart(self.topology.start, self.topology.source_site)

    def with_busbars(self) -> Circuit:
        """A feeder's injections stay whole."""
        return self

    def voltage_port(self, bus: np.ndarray, is_line_to_line: ArrayLike) -> np.ndarray:
        return np.where(is_line_to_line, 2 * self.n_buses + bus, bus)

    def site_ports(self, side: np.ndarray, index: np.ndarray, bus: np.ndarray) -> np.ndarray:
        topology, side = self.topology, side[:, None]
        buses = topology.phases[topology.site[bus]]
        place = np.where(side == Side.BUS, buses, topology.conductor(index[:, None], buses))
        return self._power_ports(buses, self.current_port(side, place), place >= 0)

    @cached_property
    def _first_conductor_port(self) -> int:
        grounding = self.topology.grounding
        equations = len(self.topology.sources) + len(grounding.rules) + len(grounding.returns)
        return self._zero_port + 1 + equations

    @property
    def source_ports(self) -> np.ndarray:
        return self._zero_port + 1 + np.arange(len(self.topology.sources))

    @property
    def _zero_port(self) -> int:
        return 3 * self.n_buses

    def _power_ports(self, u: np.ndarray, i: np.ndarray, exists: np.ndarray) -> np.ndarray:
        """The ports u and i side by side. A phase that does not exist reads the port that is 0."""
        return np.where(np.tile(exists, 2), np.hstack([u, i]), self._zero_port)

    def is_voltage(self, port: np.ndarray) -> np.ndarray:
        return np.isin(port // self.n_buses, (0, 2))

    @property
    def port_bus(self) -> np.ndarray:
        equations = np.zeros(self._first_conductor_port - self._zero_port, int)
        buses = np.tile(np.arange(self.n_buses), 3), equations, self.from_bus
        further = np.zeros(self.unknowns.n_ports, int)
        return np.concatenate([*buses, self.from_bus[self.couplers], further], dtype=np.int32)

    def branch_total(self, side: Side, by_link: Array) -> Array:
        conductors = np.split(self.topology.sides, 2)[side == Side.TO]
        size = by_link.shape[-1] + 1  # A conductor of -1 then reads a 0.
        return uncompiled(lambda flows: pad(flows, size)[..., conductors].sum(-1), by_link)

    def flow_ports(self) -> tuple[np.ndarray, np.ndarray]:
        """A meter has the voltages and the currents of some conductors. First come the branches'
        from sides, then their to sides, and then each conductor alone."""
        topology, sides = self.topology, self.topology.sides
        alone = np.full((len(self.from_bus), sides.shape[1]), -1)
        alone[:, 0] = np.arange(len(alone))
        conductor = np.vstack([sides, alone])
        bus = self.from_bus[conductor]
        ports = self._power_ports(bus, self.current_port(Side.FROM, conductor), conductor >= 0)

        # Every meter must touch a bus, even that of a side with no conductor.
        is_empty = sides[:, 0] < 0
        ports[np.flatnonzero(is_empty), 0] = np.tile(topology.from_bus, 2)[is_empty]
        return ports, bus[:, :0]

    @property
    def flow_sums(self) -> FlowSums:
        return FlowSums((tuple(range(2 * self.topology.sides.shape[1])),))

    @property
    def flow_places(self) -> dict[str, tuple[int, int, int]]:
        branches = len(self.topology.branch_ids)
        return {
            "flow_from": (0, branches, 0),
            "flow_to": (0, branches, branches),
            "conductor_flow": (0, len(self.from_bus), 2 * branches),
        }

    @cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        port, state = (np.concatenate([part[k] for part in self._terms]) for k in (0, 1))
        entries = np.stack([port, state, np.arange(len(port))])

        # An injection is the sum of its conductors' currents and its shunt's.
        currents = self.current_port(Side.FROM, np.arange(len(self.from_bus)))
        entries = with_sums(entries, currents, self.current_port(Side.BUS, self.from_bus))

        # A return is the sum of some injections.
        returns = self.topology.grounding.returns
        ports = self.grounding_ports[len(self.topology.grounding.rules) + returns.form]
        return by_port(with_sums(entries, self.current_port(Side.BUS, returns.bus), ports))

    def parameters(self, network: "Network") -> CircuitParameters:
        owner, place, number, weight = self._mixing
        size = standard_size(self._n_numbers, len(owner))
        admittance, in_service, shunt = (getattr(network, n) for n in self.topology.circuit_arrays)
        numbers = admittance, shunt, np.ones(1, complex), *self._derived_numbers(network)
        if is_traced(numbers):
            values = _mixed(pad(jnp.concatenate(numbers), size), owner, place, number, weight)
        else:
            values = self._matrix @ np.concatenate(numbers)
        in_service = in_service if is_traced(network) else np.asarray(in_service)
        by_conductor = pad(in_service[self.topology.conductor_branch], self.capacity, False)
        return FeederParameters(values, constant(owner), by_conductor)

    def _derived_numbers(self, network: "Network") -> Iterator[Array]:
        """The admittances that draw the loads on the sources' buses, and then the inverses of the
        estimated taps' given ratios."""
        if len(bus := self.topology.sources.loaded):
            own = find_pairs((0, self.topology.generator_bus), (0, bus))
            arrays = network.load, network.setpoint
            yield uncompiled(lambda load, vm: load[bus].conj() / vm[own] ** 2, *arrays)
        if len(taps := self.unknowns.taps):
            yield uncompiled(lambda ratios: 1 / ratios[taps], network._ratios())

    def parameter_slopes(self, slopes: dict[str, sparse.csr_array]) -> dict[str, sparse.csr_array]:
        by_number = sparse.vstack([slopes["admittance"], slopes["shunt"]])
        return {"closed": self._matrix[:, : by_number.shape[0]] @ by_number}

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        """The sparse matrix from the feeder's numbers to the circuit's values."""
        owner, place, number, weight = self._mixing
        real, shape = place != NOWHERE, (len(owner), self._n_numbers)
        return sparse.csr_array((weight[real], (place[real], number[real])), shape)

    @cached_property
    def _mixing(self) -> tuple[np.ndarray, ...]:
        """The `_terms` as four padded arrays: each value's owner, (values,); and for each term of a
        sum, the value that it adds to, its number and its weight, each (terms,)."""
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
        """The position of the 1 among the feeder's numbers."""
        return int(self.topology.first_entry[-1]) + self.n_buses

    @property
    def _n_numbers(self) -> int:
        return self._one + 1 + len(self.topology.sources.loaded) + self.unknowns.n_taps

    @cached_property
    def _terms(self) -> list[_Terms]:
        topology, bus, one = self.topology, np.arange(self.n_buses), self._one
        rules, after = topology.grounding.rules, topology.next_phase
        paired = np.flatnonzero(after >= 0)
        line = self.voltage_port(paired, True)
        coupled = np.unique(topology.conductor_branch[self.couplers])
        row, column = matrix_conductors(topology)
        plain = np.flatnonzero(~np.isin(topology.conductor_branch[row], coupled))
        row, column = row[plain], column[plain]
        found = [
            _terms(bus, bus, -1, one, 1),
            _terms(self.current_port(Side.BUS, bus), bus, -1, one - self.n_buses + bus, 1),
            _terms(line, paired, -1, one, 3**-0.5),
            _terms(line, after[paired], -1, one, -(3**-0.5)),
            _terms(self.grounding_ports[rules.form], rules.bus, -1, one, rules.weight),
            _terms(self.current_port(Side.FROM, row), self.from_bus[column], row, plain, 1),
        ]
        first = 0
        for branch in coupled:
            own = np.arange(*topology.first_conductor[branch : branch + 2])
            size = len(own) * np.isin(own, self.couplers).sum()
            transfer = self.transfers[first : (first := first + size)].reshape(len(own), -1)
            found += self._coupled(own, topology.first_entry[branch], transfer)
        found += self._further_terms(found) if len(self.unknowns) else []
        return found + self._source_terms(found)

    def _further_terms(self, own: list[_Terms]) -> list[_Terms]:
        """What the unknowns add to the circuit's `own` entries."""
        unknowns, topology, one = self.unknowns, self.topology, self._one
        port, state, tap = unknowns.entries(topology)
        inverse = self._n_numbers - unknowns.n_taps + find_pairs((0, unknowns.taps), (0, tap))
        tapped, (coil, far_end) = unknowns.tapped, unknowns.far_ends(topology)
        away = -topology.in_base_of(far_end, tapped[coil])
        leaves = self.current_port(Side.FROM, far_end), unknowns.currents[coil], far_end
        found = [
            _terms(port, state, -1, np.where(tap < 0, one, inverse), 1),
            _terms(unknowns.total_ports[coil], self.from_bus[far_end], -1, one, away),
            _terms(self.current_port(Side.FROM, tapped), unknowns.currents, tapped, one, 1),
            _terms(*leaves, one, away),
        ]
        leader = topology.controls.leader
        for part in own:
            branch = np.where(part.owner < 0, -1, topology.conductor_branch[part.owner])
            entry, boost, moved = unknowns.boosts(topology, branch, part.state)
            # A capacitor that the network has off may be on, so its w always counts.
            owner = np.where(topology.controls.is_switched[branch[entry]], -1, part.owner[entry])
            weight = part.weight[entry] * topology.in_base_of(leader[moved], moved)[:, None]
            found.append(_Terms(part.port[entry], boost, owner, part.number[entry], weight))

        moved, total = unknowns.coils(topology)
        currents, share = (
            self.current_port(Side.FROM, moved),
            topology.in_base_of(leader[moved], moved),
        )
        return [*found, *_sums(own + found, currents, total, share)]

    def _source_terms(self, own: list[_Terms]) -> list[_Terms]:
        """The entries of the voltages behind the sources. Each has its share of every entry that
        feeds an injection of its source, and of the loads on that source's buses."""
        sources, one = self.topology.sources, self._one
        by_voltage, by_current = sources.of_voltages, sources.of_currents
        ports = self.source_ports
        found = [_terms(ports[by_voltage.form], by_voltage.bus, -1, one, by_voltage.weight)]
        if self.unknowns.n_drifts:
            phase, drift = np.nonzero(sources.spread)
            size = 1j * sources.spread[phase, drift]
            found.append(_terms(ports[phase], self.unknowns.drifts[drift], -1, one, size))
        bus = sources.loaded
        loads = _terms(self.current_port(Side.BUS, bus), bus, -1, one + 1 + np.arange(len(bus)), 1)
        feeds = np.append(np.arange(self.n_buses), self.from_bus)
        currents = np.append(
            self.current_port(Side.BUS, np.arange(self.n_buses)),
            self.current_port(Side.FROM, np.arange(len(self.from_bus))),
        )
        share, current = np.nonzero(by_current.bus[:, None] == feeds)
        sums = currents[current], ports[by_current.form[share]], by_current.weight[share]
        return [*found, *_sums([*own, loads], *sums)]

    def _coupled(self, own: np.ndarray, first_entry: int, transfer: np.ndarray) -> list[_Terms]:
        """The entries of one branch that has couplers, from its `own` conductors, the position of
        its matrix among the numbers, and its `transfer` as `_split` gives that."""
        is_coupler, bus = np.isin(own, self.couplers), self.from_bus[own]
        a, b = np.flatnonzero(~is_coupler), np.flatnonzero(is_coupler)
        entry = first_entry + np.arange(len(own) ** 2).reshape(len(own), -1)
        k = np.searchsorted(self.couplers, own[b])
        current, law, port = self.n_buses + k, self.law_ports[k], self.current_port(Side.FROM, own)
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


def _terms(*columns: ArrayLike) -> _Terms:
    """Entries of one term each, from the fields of `_Terms` as arrays that broadcast."""
    port, state, owner, number, weight = (a.ravel() for a in np.broadcast_arrays(*columns))
    return _Terms(port, state, owner, number[:, None], weight[:, None].astype(complex))


def _sums(
    parts: list[_Terms], ports: np.ndarray, sums: np.ndarray, weight: np.ndarray
) -> Iterator[_Terms]:
    """The entries that add each of the `ports`, times its `weight`, to its port in `sums`."""
    is_read = np.bincount(ports, minlength=max(part.port.max(initial=0) for part in parts) + 1) > 0
    for part in parts:
        near = np.flatnonzero(is_read[part.port])
        share, which = np.nonzero(ports[:, None] == part.port[near])
        _, state, owner, number, own = (column[near[which]] for column in part)
        yield _Terms(sums[share], state, owner, number, own * weight[share, None])


@compiled
def _mixed(numbers: Array, owner: Array, place: Array, number: Array, weight: Array) -> Array:
    """The circuit's values from traced numbers. The other arguments are `_mixing`."""
    return add_at(jnp.zeros(len(owner), complex), place, weight * take(numbers, number))


def matrix_conductors(topology: FeederTopology) -> tuple[np.ndarray, np.ndarray]:
    """The conductors of the row and of the column of each entry of `Feeder.admittance`."""
    first, count = topology.first_conductor, np.diff(topology.first_conductor)
    branch = np.repeat(np.arange(len(count)), count**2)
    row, column = np.divmod(np.arange(len(branch)) - topology.first_entry[branch], count[branch])
    return first[branch] + row, first[branch] + column


def feeder_circuit(topology: FeederTopology, admittance: np.ndarray | None) -> FeederCircuit:
    """The circuit with couplers where the `admittance` is large, or with none if that is None."""
    ohms = 1.0
    couplers, transfers = [np.zeros(0, int)], [np.zeros(0, complex)]
    if admittance is not None:
        largest = np.maximum.reduceat(abs(admittance), topology.first_entry[:-1])
        for branch in np.flatnonzero(largest > COUPLER_ADMITTANCE):
            count = topology.first_conductor[branch + 1] - topology.first_conductor[branch]
            matrix = admittance[slice(*topology.first_entry[branch : branch + 2])]
            chosen, transfer = _split(matrix.reshape(count, count))
            couplers.append(topology.first_conductor[branch] + chosen)
            transfers.append(transfer.ravel())
        ordinary = largest[(largest > 0) & (largest <= COUPLER_ADMITTANCE)]
        ohms = 10 ** -np.round(np.log10(np.quantile(ordinary, 0.75))) if len(ordinary) else 0.01
    chosen = np.concatenate(couplers, dtype=np.int32)
    return FeederCircuit(topology, chosen, ohms, np.concatenate(transfers))


def _split(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A branch's couplers, which are as many conductors as it has large, independent currents, and
    its T, (conductors, couplers). A coupler's own row of T holds the scale of its law instead."""
    triangle, pivots = scipy.linalg.qr(matrix, mode="r", pivoting=True)
    size = abs(triangle.diagonal())
    chosen = np.sort(pivots[: np.count_nonzero(size > size[0] / 1e3)])
    transfer = np.linalg.lstsq(matrix[chosen].T, matrix.T)[0].T
    transfer[abs(transfer) < 1e-14] = 0
    transfer[chosen] = np.diag(1 / abs(matrix[chosen]).max(axis=1))
    return chosen, transfer
