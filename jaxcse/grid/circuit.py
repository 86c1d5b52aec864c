"""The network as linear algebra: every voltage and current as a linear form of the state.

The state is the bus voltages, followed by one current for each *coupler*: a link whose impedance is
so small that its current cannot be told from the voltages at its ends, or is 0. A coupler brings
its own equation, Ohm's law, and no admittance. topology.py explains links and conductors. Any
further states come last, and so do their ports: see unknowns/states.py and busbars.py.

A circuit is the pattern of a sparse matrix. Each of its *entries* takes one of the circuit's
*values*, which follow from a network's numbers and can be computed in NumPy or in JAX.
"""

import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import jax
import numpy as np
import scipy.sparse as sparse
from jax import Array
from numpy.typing import ArrayLike

from jaxcse._padding import pad, standard_size
from jaxcse._structure import Structure
from jaxcse.grid.flat_start import BalancedStart, FlatStart
from jaxcse.grid.parameters import FILL, CircuitParameters, Parameters, TappedParameters
from jaxcse.grid.topology import Side, Topology
from jaxcse.grid.unknowns.busbars import NO_BUSBARS, Busbars, find_busbars
from jaxcse.grid.unknowns.states import NO_UNKNOWNS, Unknowns

if TYPE_CHECKING:
    from jaxcse.grid.network import Network

COUPLER_IMPEDANCE = 1e-6  # Per unit. Above this, rounding leaves a current good to about 1e-10.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FlowSums:
    """How the meters of `Circuit.flow_ports` give flows, each a sum of powers u conj(i).

    Every meter gives one flow for each entry of `ports`. A meter's ports are counted through its
    row of the first array of `flow_ports`, and then through its row of the second.
    """

    ports: tuple[tuple[int, ...], ...]  # For each sum, the ports of its u, and then those of its i


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Circuit(Structure):
    """A sparse matrix from the state to the *ports*.

    On a balanced network the ports are, in this order: each bus's voltage, each bus's injected
    current, each conductor's current, and each coupler's departure from Ohm's law.
    """

    topology: Topology
    couplers: np.ndarray  # (couplers,) The links that are couplers, in rising order
    ohms: float  # The state holds a coupler's current times this, which sizes it like a voltage.
    unknowns: Unknowns = dataclasses.field(default=NO_UNKNOWNS, kw_only=True)
    busbars: Busbars = dataclasses.field(default=NO_BUSBARS, kw_only=True)

    # Whether the angles go mainly with P. That fails where phases couple, and at a neutral.
    is_decoupled: ClassVar[bool] = True

    @cached_property
    def n_buses(self) -> int:
        return len(self.topology.bus_ids)

    @cached_property
    def from_bus(self) -> np.ndarray:
        """(links,) The first bus of each link."""
        return self.topology.links[0]

    @property
    def n_states(self) -> int:
        return self.n_buses + len(self.couplers) + self.unknowns.n_states + len(self.busbars)

    @property
    def capacity(self) -> int:
        """The padded length of the arrays that go by bus or by link."""
        count = max(self.n_buses, len(self.from_bus))
        return standard_size(count, 128)

    @property
    def is_coupler(self) -> np.ndarray:
        """(capacity,) Whether each link is a coupler."""
        return np.isin(np.arange(self.capacity), self.couplers)

    @property
    def flat_start(self) -> FlatStart:
        return BalancedStart(self.topology.case_va)

    def with_busbars(self) -> "Circuit":
        """The circuit in which the buses of very many branches have sections."""
        found = find_busbars(self.topology, self.n_states, len(self.port_bus))
        return dataclasses.replace(self, busbars=found) if len(found) else self

    # The numbers of the ports.

    def voltage_port(self, bus: np.ndarray, is_line_to_line: ArrayLike) -> np.ndarray:
        """The port of each bus's voltage, or of its voltage to the next phase. A balanced network
        has only one voltage at a bus."""
        return bus

    def current_port(self, side: ArrayLike, index: ArrayLike) -> np.ndarray:
        """The port of a bus's injection if the `Side` is BUS, or else of a link's current there."""
        of_link = self._first_conductor_port + self.topology.link_conductor(side, index)
        return np.where(np.asarray(side) == Side.BUS, self.n_buses + np.asarray(index), of_link)

    def site_ports(self, side: np.ndarray, index: np.ndarray, bus: np.ndarray) -> np.ndarray:
        """(rows, 2 * phases) The voltages, and then the currents, of the phases of each bus's site.
        `side` and `index` are as in a `Layout`, and say which currents. All three are (rows,)."""
        return np.stack([bus, self.current_port(side, index)], 1)

    @property
    def grounding_ports(self) -> np.ndarray:
        """The ports of the `Grounding`'s rules and then of its returns, which follow each other."""
        count = len(self.topology.grounding.rules) + len(self.topology.grounding.returns)
        return self._first_conductor_port - count + np.arange(count)

    @property
    def source_ports(self) -> np.ndarray:
        """The port of the voltage behind each phase of the topology's `sources`."""
        return np.zeros(0, int)

    @cached_property
    def law_ports(self) -> np.ndarray:
        """(couplers,) The port of each coupler's departure from Ohm's law."""
        first = self._first_conductor_port + len(self.topology.conductor_bus)
        return first + np.arange(len(self.couplers))

    @property
    def _first_conductor_port(self) -> int:
        return 2 * self.n_buses

    def is_voltage(self, port: np.ndarray) -> np.ndarray:
        return port < self.n_buses

    @property
    def port_bus(self) -> np.ndarray:
        """(ports,) The bus at which each port is, or 0 for a port that is at none."""
        every, of_laws = np.arange(self.n_buses), self.from_bus[self.couplers]
        buses = every, every, self.topology.conductor_bus, of_laws
        further = np.zeros(self.unknowns.n_ports, int), self.busbars.bus
        return np.concatenate([*buses, *further], dtype=np.int32)

    # The flows.

    def branch_total(self, side: Side, by_link: Array) -> Array:
        """(..., branches) Each branch's flow at a side, from its links' flows at that side."""
        return by_link

    def flow_ports(self) -> tuple[np.ndarray, np.ndarray]:
        """The ports that the meters of the flows' error bars read, and the buses whose voltages
        they read besides. Both are (meters, any). Here one meter has both ends of a branch."""
        branch = np.arange(len(self.from_bus))
        currents = np.stack([self.current_port(side, branch) for side in (Side.FROM, Side.TO)], 1)
        return currents, np.stack(self.topology.links[:2], 1)

    @property
    def flow_sums(self) -> FlowSums:
        return FlowSums(((2, 0), (3, 1)))

    @property
    def flow_places(self) -> dict[str, tuple[int, int, int]]:
        """For each of an estimate's flows by name, where its error bars are: in which of the
        `flow_sums`, for how many meters, and from which meter on."""
        return {"flow_from": (0, len(self.from_bus), 0), "flow_to": (1, len(self.from_bus), 0)}

    # The entries and their values.

    def parameters(self, network: "Network") -> CircuitParameters:
        """A network's numbers, padded. They may be traced."""
        each = ((getattr(network, name), FILL.get(name, 0)) for name in Parameters._fields)
        kind = TappedParameters if self.unknowns.n_taps else Parameters
        return kind(*(pad(array, self.capacity, fill) for array, fill in each))

    def parameter_slopes(self, slopes: dict[str, sparse.csr_array]) -> dict[str, sparse.csr_array]:
        """The derivatives of the fields of `parameters`, from those of some of the network's
        arrays. All go by name, and have a row for each entry."""
        return slopes

    @np.errstate(all="ignore")
    def values(self, parameters: CircuitParameters) -> np.ndarray:
        """The circuit's values, from `parameters` that hold NumPy's arrays."""
        return parameters.values_in_numpy(self.is_coupler, 1 / self.ohms)

    @cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each entry's port, state and position among the values: (entries,), sorted by port."""
        bus, (f, t, branch), k = np.arange(self.n_buses), self.topology.links, self.couplers
        current = self.n_buses + np.arange(len(k))
        injection, law = self.current_port(Side.BUS, bus), self.law_ports
        at_from = [self.current_port(Side.FROM, branch), injection[f]]
        at_to = [self.current_port(Side.TO, branch), injection[t]]

        # Besides its own voltage, an end's current depends on the far voltage, or on the state that
        # holds a coupler's current.
        far_from, far_to = t.copy(), f.copy()
        far_from[k] = far_to[k] = current

        # Each item has the ports, the state, the array of `branch_model`, and the place in that.
        layout: list[tuple[list[np.ndarray], np.ndarray, int, np.ndarray]] = [
            ([bus], bus, 0, bus), ([injection], bus, 1, bus),
            (at_from, f, 2, branch), (at_from, far_from, 3, branch),
            (at_to, far_to, 4, branch), (at_to, t, 5, branch),
            ([law], t[k], 0, k), ([law], f[k], 6, k), ([law], current, 7, k),
        ]  # fmt: skip
        entries = [
            (port, state, array * self.capacity + place)
            for fed, state, array, place in layout
            for port in fed
        ]
        own = np.concatenate(entries, axis=1)
        every = np.hstack([own, *self._further_entries(*own)])
        if self.unknowns.n_taps:
            conductor, total = self.unknowns.coils(self.topology)
            every = with_sums(every, self.current_port(Side.FROM, conductor), total)
        if len(self.busbars):
            array, place = np.divmod(every[2], self.capacity)
            every = self.busbars.split(every, np.where(array >= 2, place, -1), injection[0])
        return by_port(every)

    def _further_entries(
        self, port: np.ndarray, state: np.ndarray, source: np.ndarray
    ) -> list[np.ndarray]:
        """What the unknowns add to these entries, as arrays of shape (3, any). The first of the
        circuit's values is 1, and its ninth array is that of `TappedParameters`."""
        unknowns, topology = self.unknowns, self.topology
        if not len(unknowns):
            return []
        array, place = np.divmod(source, self.capacity)
        entry, boost, _ = unknowns.boosts(topology, np.where(array >= 2, place, -1), state)
        *own, tap = unknowns.entries(topology)
        taps, ones = unknowns.tapped, np.zeros_like(unknowns.tapped)
        return [
            np.stack([port[entry], boost, source[entry]]),
            np.stack([self.current_port(Side.FROM, taps), unknowns.currents, ones]),
            np.stack([self.current_port(Side.BUS, self.from_bus[taps]), unknowns.currents, ones]),
            np.stack([*own, np.where(tap < 0, 0, 8 * self.capacity + tap)]),
        ]


def by_port(entries: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The three rows of these `entries`, sorted by the first."""
    port, state, source = entries[:, np.argsort(entries[0], kind="stable")].astype(np.int32)
    return port, state, source


def with_sums(entries: np.ndarray, terms: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """The `entries`, (3, any), and a copy of those of each of the `terms` at its port in `sums`."""
    total = np.full(max(entries[0].max(), terms.max(initial=0)) + 1, -1)
    total[terms] = sums
    copies = entries[:, total[entries[0]] >= 0]
    return np.hstack([entries, [total[copies[0]], *copies[1:]]])


def balanced_circuit(topology: Topology, impedance: np.ndarray, asymmetry: np.ndarray) -> Circuit:
    """The circuit whose couplers are the shortest branches. Both arrays are (branches,)."""
    size = abs(impedance)
    is_coupler = (size < COUPLER_IMPEDANCE) & (asymmetry == 0)
    ordinary = size[size >= COUPLER_IMPEDANCE]
    ohms = 10 ** np.round(np.log10(np.median(ordinary))) if len(ordinary) else 0.01
    couplers = np.flatnonzero(is_coupler).astype(np.int32)
    return Circuit(topology, couplers, float(ohms))
