"""Everything about an estimator that is worked out once, in NumPy: its meters and its matrix."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from jaxcse._arrays import add_at
from jaxcse._structure import Structure, digest
from jaxcse.estimation import stiffness
from jaxcse.estimation.banks import Bank, arrange
from jaxcse.estimation.options import Options
from jaxcse.grid.circuit import Circuit, build_circuit
from jaxcse.grid.islands import Islands, find_islands
from jaxcse.grid.network import SLACK, Network
from jaxcse.kkt import native
from jaxcse.kkt.solver import Solver
from jaxcse.measurements import weights
from jaxcse.measurements.layout import POWER_KINDS, Layout, Side
from jaxcse.measurements.meters import (
    Meters,
    coupler_meters,
    find_meters,
    injection_rows,
    voltmeters,
    zero_injection_meters,
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plan(Structure):
    options: Options
    circuit: Circuit
    islands: Islands
    case_va: np.ndarray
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
        numbers = (
            self.case_va,
            self.node,
            self.base_weight,
            self.pseudo_sigma,
            self.automatic,
            self.overrides,
        )
        return digest(self.options, self.solver.path, *parts, *numbers)


def make_plan(
    network: Any,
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
    port_size, resonant = _port_sizes(circuit, network)

    def size(meters: Meters) -> np.ndarray:
        return port_size[meters.ports].max(axis=1)

    scanned, expected = [], np.where(np.isnan(value), 1.0, value)  # An absent row may come back
    for meters in find_meters(layout, topology, circuit):
        if options.method == "rec" and meters.model == "phasor":
            meters = dataclasses.replace(meters, model="polar")
        readings = weights.read(meters, expected, sigma, options.weights == "paper")
        scanned.append((meters, readings, size(meters)))
    base = stiffness.base_weight(scanned)

    # Each group of meters, with the parts of them that are tight.
    groups: list[tuple[Meters, np.ndarray | None]] = []
    for meters, readings, sizes in scanned:
        tight = stiffness.tight_parts(readings, sizes, base, options.loss != "squared")
        either = tight[:, 0] | tight[:, 1]
        groups += [(meters.select(~either), None), (meters.select(either), tight[either])]
    automatic = zero_injection is None
    zeros = _idle_buses(network) if zero_injection is None else zero_injection
    zero_meters = zero_injection_meters(circuit, zeros, options.constraint == "power")
    groups.append(
        (zero_meters, None if options.method == "cne" else np.ones((len(zeros), 2), bool))
    )
    groups.append((coupler_meters(circuit), np.ones((len(circuit.couplers), 2), bool)))
    slacks = [
        (meters, None if tight is None else tight * stiffness.slack(size(meters), base)[:, None])
        for meters, tight in groups
        if len(meters)
    ]

    references = np.append(np.flatnonzero(islands.has_generator), islands.usual_reference)
    slacks.append((voltmeters(circuit), None))
    node, banks, symbolic = arrange(circuit, references, resonant, slacks)
    rows = injection_rows(layout)
    rows = rows[np.isin(layout.index[rows], zeros) & automatic]
    partners = np.where(layout.partner[rows] < 0, rows, layout.partner[rows])
    path = "" if options.backend == "jax" else native.chosen_path()
    return Plan(
        options=options,
        circuit=circuit,
        islands=islands,
        case_va=topology.case_va,
        solver=Solver(symbolic, options.backend, path),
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


@np.errstate(over="ignore")  # The median adds two sigmas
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


def _port_sizes(circuit: Circuit, network: Any) -> tuple[np.ndarray, np.ndarray]:
    """The size of each port's coefficients, as a power of two, with every branch in service; and
    the buses whose own admittance nearly cancels, as between a line and its series capacitor."""
    port, state, source = circuit.entries
    closed = dataclasses.replace(network, in_service=np.ones_like(network.in_service))
    own = port == circuit.current_port(Side.BUS, state)
    own &= state < circuit.n_buses
    with np.errstate(all="ignore"):
        values = circuit.values(closed)[source]
        size = np.sqrt(np.bincount(port, abs(values) ** 2))
    diagonal = add_at(np.zeros(circuit.n_buses, complex), state[own], values[own])
    resonant = abs(diagonal) < 1e-3 * size[circuit.current_port(Side.BUS, np.arange(len(diagonal)))]
    size = np.where((size > 0) & (size < np.inf), size, 1)
    return 2 ** np.round(np.log2(size)), np.flatnonzero(resonant)
