"""Everything about an estimator that is worked out once, in NumPy: its meters and its matrix."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from jaxcse._structure import Structure, digest
from jaxcse.estimation import stiffness
from jaxcse.estimation.options import Options
from jaxcse.grid.circuit import Circuit, build_circuit
from jaxcse.grid.islands import Islands, components, find_islands
from jaxcse.grid.network import SLACK, Network
from jaxcse.kkt import native
from jaxcse.kkt.ordering import elimination_order
from jaxcse.kkt.solver import Solver
from jaxcse.kkt.symbolic import analyse, runs
from jaxcse.measurements import weights
from jaxcse.measurements.layout import POWER_KINDS, Layout
from jaxcse.measurements.meters import (
    Meters,
    coupler_meters,
    find_meters,
    injection_rows,
    zero_injection_meters,
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Bank(Structure):
    """Meters that are one group of the matrix. If they are tight, each has a multiplier as an
    extra, last port."""

    meters: Meters
    slack: np.ndarray | None  # (meters, 2), 0 for a part that is not tight; None if none is
    multiplier: np.ndarray  # Its node

    # The coefficients, flattened, gain the circuit's values `source` at `destination`.
    terms: int
    source: np.ndarray
    destination: np.ndarray

    @property
    def ports(self) -> int:
        return self.meters.ports.shape[1] + (self.slack is not None)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plan(Structure):
    options: Options
    circuit: Circuit
    islands: Islands
    solver: Solver
    node: np.ndarray  # Of each state: the buses, then the couplers
    banks: tuple[Bank, ...]
    prior: Bank  # A voltmeter at every bus, which only a rescue uses. It is the last group
    base_weight: float
    pseudo_sigma: float  # Of a zero injection; 0 unless the method is CNE

    # Under zero_injection="auto", a bus stops being one while it has a load, or while one of
    # these rows is present: (rows, 3) of the bus, the row, and the row or its polar partner.
    automatic: bool
    overrides: np.ndarray

    @property
    def nodes(self) -> int:
        return self.solver.symbolic.nodes

    @property
    def bus_node(self) -> np.ndarray:
        return self.node[: self.circuit.n_buses]

    @property
    def linear(self) -> bool:
        """Whether the optimum solves a linear system, as it does for a scan of PMUs alone."""
        return self.options.loss == "squared" and all(bank.meters.linear for bank in self.banks)

    @cached_property
    def state_of_node(self) -> np.ndarray:
        """The state that each node holds, or -1 for a multiplier."""
        state = np.full(self.nodes, -1, np.int32)
        state[self.node] = np.arange(len(self.node))
        return state

    @cached_property
    def bus_of_node(self) -> np.ndarray:
        """A bus in each node's island. That of a multiplier means nothing."""
        circuit = self.circuit
        bus = np.append(np.arange(circuit.n_buses), circuit.from_bus[circuit.couplers])
        return bus[self.state_of_node].astype(np.int32)

    @cached_property
    def is_bus(self) -> np.ndarray:
        return (self.state_of_node >= 0) & (self.state_of_node < self.circuit.n_buses)

    @cached_property
    def _content(self) -> bytes:
        parts = [self.circuit, self.islands, self.solver.symbolic, *self.banks]
        numbers = self.node, self.base_weight, self.pseudo_sigma, self.automatic, self.overrides
        return digest(self.options, self.solver.path, *parts, *numbers)


def make_plan(
    network: Network,
    layout: Layout,
    value: np.ndarray,
    sigma: np.ndarray,
    zero_injection: np.ndarray | None,
    options: Options,
) -> Plan:
    """Analyse a network of NumPy arrays and a scan. `zero_injection` is None for "auto"."""
    topology, impedance = network.topology, network.r + 1j * network.x
    circuit = build_circuit(topology, impedance, network.series_asymmetry)
    islands = find_islands(topology, network.in_service, impedance, network.shift)
    port_size = _port_sizes(circuit, network)

    def size(meters: Meters) -> np.ndarray:
        return port_size[meters.ports].max(axis=1)

    scanned = []
    for meters in find_meters(layout, topology, circuit):
        if options.method == "rec" and meters.model == "phasor":
            meters = dataclasses.replace(meters, model="polar")
        readings = weights.read(meters, value, sigma, options.weights == "paper")
        scanned.append((meters, readings, size(meters)))
    base = stiffness.base_weight(scanned)

    # Each group of meters, with the parts of them that are tight.
    groups: list[tuple[Meters, np.ndarray | None]] = []
    for meters, readings, sizes in scanned:
        tight = stiffness.tight_parts(readings, sizes, base, options.loss != "squared")
        either = tight.any(axis=1)
        groups += [(meters.select(~either), None), (meters.select(either), tight[either])]
    automatic = zero_injection is None
    zeros = _idle_buses(network) if zero_injection is None else zero_injection
    zero_meters = zero_injection_meters(circuit, zeros, options.constraint == "power")
    groups.append((zero_meters, None if options.method == "cne" else np.ones((len(zeros), 2), bool)))
    groups.append((coupler_meters(circuit), np.ones((len(circuit.couplers), 2), bool)))
    slacks = [
        (meters, None if tight is None else tight * stiffness.slack(size(meters), base)[:, None])
        for meters, tight in groups
        if len(meters)
    ]

    node, banks, incidences = _arrange(circuit, islands, [*slacks, (_voltmeters(circuit), None)])
    rows = injection_rows(layout)
    rows = rows[np.isin(layout.index[rows], zeros) & automatic]
    partners = np.where(layout.partner[rows] < 0, rows, layout.partner[rows])
    path = "" if options.backend == "jax" else native.chosen_path()
    return Plan(
        options=options,
        circuit=circuit,
        islands=islands,
        solver=Solver(analyse(incidences), options.backend, path),
        node=node,
        banks=tuple(banks[:-1]),
        prior=banks[-1],
        base_weight=base,
        pseudo_sigma=_pseudo_sigma(layout, value, sigma, options),
        automatic=automatic,
        overrides=np.stack([layout.index[rows], rows, partners], 1),
    )


def _idle_buses(network: Network) -> np.ndarray:
    topology = network.topology
    idle = (network.load == 0) & (topology.bus_type != SLACK) & ~topology.may_inject
    idle[topology.generator_bus] = False
    return np.flatnonzero(idle)


def _voltmeters(circuit: Circuit) -> Meters:
    bus = np.arange(circuit.n_buses)[:, None]
    rows = np.full((len(bus), 2), -1)
    return Meters("magnitude", "prior", rows, bus, bus, bus[:, :0], bus[:, 0] >= 0, bus[:, 0])


def _pseudo_sigma(layout: Layout, value: np.ndarray, sigma: np.ndarray, options: Options) -> float:
    """By default a pseudo-measurement has the paper's 25 times the weight of a power reading."""
    if options.method != "cne":
        return 0.0
    if options.pseudo_weight is not None:
        return options.pseudo_weight**-0.5
    usable = ~np.isnan(value) & (sigma > 0) & (sigma < np.inf)
    powers = usable & np.isin(layout.kind, POWER_KINDS)
    chosen = sigma[powers if powers.any() else usable]
    typical = np.median(chosen) if options.weights == "sigma" and len(chosen) else 1.0
    return float(typical / weights.PAPER_PSEUDO_WEIGHT**0.5)


def _port_sizes(circuit: Circuit, network: Network) -> np.ndarray:
    """The size of each port's coefficients, as a power of two, with every branch in service."""
    port, _, source = circuit.entries
    closed = dataclasses.replace(network, in_service=np.ones_like(network.in_service))
    with np.errstate(all="ignore"):
        size = np.sqrt(np.bincount(port, abs(circuit.values(closed)[source]) ** 2))
    return 2 ** np.round(np.log2(np.where((size > 0) & (size < np.inf), size, 1)))


def _entries(circuit: Circuit, meters: Meters) -> tuple[np.ndarray, ...]:
    """The meter, its port, the state and the source of each of the meters' coefficients."""
    port, state, source = circuit.entries
    first, end = (np.searchsorted(port, meters.ports.ravel(), side) for side in ("left", "right"))
    owner, place = runs(end - first)
    entry = first[owner] + place
    return *np.divmod(owner, meters.ports.shape[1]), state[entry], source[entry]


def _incidence(element: np.ndarray, node: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(node)), (element, node)), shape)


def _arrange(
    circuit: Circuit, islands: Islands, groups: list[tuple[Meters, np.ndarray | None]]
) -> tuple[np.ndarray, list[Bank], list[sparse.csr_array]]:
    """Order the nodes for elimination, and each group's meters to follow them."""
    counts = [0 if slack is None else len(meters) for meters, slack in groups]
    first = circuit.n_states + np.cumsum([0, *counts])
    multipliers = [first[g] + np.arange(count) for g, count in enumerate(counts)]

    incidences = []
    for (meters, _), multiplier in zip(groups, multipliers, strict=True):
        element, _, state, _ = _entries(circuit, meters)
        element, state = np.append(element, np.arange(len(multiplier))), np.append(state, multiplier)
        incidences.append(_incidence(element, state, (len(meters), first[-1])))
    tight = [(m, i) for (m, slack), i in zip(groups, incidences, strict=True) if slack is not None]
    partner = np.concatenate([np.zeros(0, int), *_partners(tight, islands)])
    position = elimination_order(sparse.vstack(incidences, format="csr"), partner)

    banks = []
    for g, (meters, slack) in enumerate(groups):
        # Equal numbers of terms in a row spare the kernel mispredicted branches.
        placed = incidences[g][:, np.argsort(position)].sorted_indices()
        order = np.lexsort((placed.indices[placed.indptr[:-1]], np.diff(placed.indptr)))
        incidences[g] = placed[order].sorted_indices()
        if slack is not None:
            slack, multipliers[g] = slack[order], multipliers[g][order]
        bank = _bank(circuit, meters.select(order), slack, position[multipliers[g]], position, incidences[g])
        banks.append(bank)
    return position[: circuit.n_states], banks, incidences


def _partners(tight: list[tuple[Meters, sparse.csr_array]], islands: Islands) -> Iterator[np.ndarray]:
    """The bus right after which each multiplier may be eliminated, or -1 if it must wait.

    Zero injections and their own buses form a regular system, a part of Y, unless one of those
    buses is pinned by something else: by another tight meter, or as a reference. Then the whole
    cluster of zero injections around it waits.
    """
    others = [rows.indices for meters, rows in tight if meters.origin != "zero_injection"]
    pinned = np.concatenate([np.flatnonzero(islands.has_generator), islands.by_rank[islands.usual_rank], *others])
    for meters, rows in tight:
        bus = meters.bus[:, 0]
        if meters.origin == "zero_injection":
            cluster = components(len(bus), *rows[:, bus].nonzero())
            yield np.where(np.isin(cluster, cluster[np.isin(bus, pinned)]), -1, bus)
        else:
            yield np.full_like(bus, -1)


def _bank(
    circuit: Circuit,
    meters: Meters,
    slack: np.ndarray | None,
    multiplier: np.ndarray,
    position: np.ndarray,
    incidence: sparse.csr_array,
) -> Bank:
    element, port, state, source = _entries(circuit, meters)
    own = meters.ports.shape[1]

    # A multiplier is its own port, times 1: the first of the circuit's values.
    count = len(multiplier)
    element, node = np.append(element, np.arange(count)), np.append(position[state], multiplier)
    port, source = np.append(port, np.full(count, own)), np.append(source, np.zeros(count, int))

    nodes = np.int64(incidence.shape[1])
    terms = runs(np.diff(incidence.indptr))[0] * nodes + incidence.indices
    destination = np.searchsorted(terms, element * nodes + node) * (own + (slack is not None)) + port
    return Bank(meters, slack, multiplier, len(terms), np.int32(source), np.int32(destination))
