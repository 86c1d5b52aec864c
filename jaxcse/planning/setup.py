"""Everything that an estimator works out once, from a network and a scan."""

import dataclasses
from collections.abc import Callable
from functools import cached_property

import jax
import numpy as np
from jax import Array

from jaxcse._arrays import constant
from jaxcse._padding import padded
from jaxcse._structure import Structure, digest
from jaxcse.grid.circuit import Circuit
from jaxcse.grid.islands import Islands, find_islands
from jaxcse.grid.network import Network
from jaxcse.grid.parameters import CircuitParameters
from jaxcse.kkt.schedule import Schedule, make_schedule
from jaxcse.kkt.symbolic import Symbolic
from jaxcse.measurements.custom import Signature
from jaxcse.measurements.kinds import NEED_WARM_UP, POWER_KINDS
from jaxcse.measurements.layout import PAPER_PSEUDO_WEIGHT, Layout, is_present
from jaxcse.measurements.scan import Measurements
from jaxcse.planning import constraints, grounding, meters, unknowns
from jaxcse.planning.groups import Arrangement, Group, arrange, flow_group, form_groups, group_of
from jaxcse.planning.meters import Meters
from jaxcse.planning.options import Options
from jaxcse.planning.padding import pad_network_plan, pad_plan, pad_scan
from jaxcse.planning.plan import (
    SIZE_CLASSES,
    Admittances,
    Inputs,
    NetworkPlan,
    Plan,
    Readings,
    Role,
    Settings,
    Switching,
)
from jaxcse.planning.sigma_range import SigmaRange
from jaxcse.planning.zero_injections import idle_buses


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Setup(Structure):
    """A plan, with all else that planning found, and the numbers that it analysed."""

    layout: Layout
    options: Options
    circuit: Circuit
    symbolic: Symbolic
    may_be_dependent: bool  # Whether constraints may repeat others, or couplers' currents be free
    meter_ports: tuple[np.ndarray, ...]  # For each group, (meters, any): the ports that they read

    network: Network

    # These are padded, and are on the device.
    plan: Plan
    network_plan: NetworkPlan
    parameters: CircuitParameters
    admittances: Admittances
    flow_coefficients: Array  # (terms, ports) The coefficients of `groups.flow_group`
    switching: Switching
    readings: Readings

    @property
    def inputs(self) -> Inputs:
        """The inputs of the scan that was analysed."""
        return Inputs(self.readings, self.admittances, self.switching)

    @property
    def settings(self) -> Settings:
        """The plan's settings, in NumPy. Reading one on the device would compile a program."""
        return jax.device_get(self.plan.settings)

    @property
    def functions(self) -> list[Signature]:
        """The user's own measurement functions, as they were traced. Their groups come last."""
        custom = [group.custom for group in self.plan.groups if group.custom]
        return custom[len(custom) - len(self.layout.custom) :]

    @cached_property
    def sigma_range(self) -> SigmaRange:
        """Which sigmas of a call this analysis serves as it is."""
        return SigmaRange.of(self.plan, self.readings.sigma, len(self.layout))

    @cached_property
    def schedule(self) -> Schedule:
        """The JAX back end's schedule, which is made when a derivative first needs it."""
        return self.plan.solver.schedule or make_schedule(self.symbolic)

    @cached_property
    def fingerprint(self) -> np.ndarray:
        """A hash of the network, the options and the analysis, but not of the scan's numbers."""
        plan, layout = self.plan, self.layout
        arrays = jax.tree.leaves((self.network, plan.row_place, plan.state_node, plan.role))
        found = digest(layout.structure, self.options, *map(np.asarray, arrays))
        return np.array(np.frombuffer(found, np.int64)[0])

    @cached_property
    def _content(self) -> bytes:
        arrays = map(np.asarray, jax.tree.leaves((self.network, self.plan, self.readings)))
        kinds: tuple[object, ...] = (
            self.network.topology,
            self.layout.structure,
            self.options,
            self.options.taps,
            self.plan.solver.path,
        )
        kinds += tuple(group.custom.fingerprint for group in self.plan.groups if group.custom)
        return digest(*kinds, *arrays)


def make_setup(
    network: Network,
    scan: Measurements,
    zero_injection: np.ndarray | None,
    options: Options,
    is_power_flow: bool = False,
    last_group: Callable[[Circuit], Group] = flow_group,
) -> Setup:
    """Analyse a network and a scan that hold NumPy's arrays. `zero_injection` has the positions of
    buses, or is None for "auto". `last_group` makes the meters whose error bars the factor has
    room for."""
    layout, value, sigma = scan.layout, np.asarray(scan.value), np.asarray(scan.sigma)
    topology = network.topology
    circuit = unknowns.with_unknowns(network._circuit(), options.taps, layout.common).with_busbars()
    parameters = circuit.parameters(network)
    islands = find_islands(topology, network._branch_summary())

    zeros = idle_buses(network, layout) if zero_injection is None else zero_injection
    zeros = grounding.independent_zeros(topology.grounding, zeros)
    as_power = (options.constraint == "power") & ~topology.grounding.is_neutral[zeros]
    rules, modes = grounding.grounding_meters(circuit, layout, is_present(value, sigma))
    built_in = Meters.join([
        meters.scan_meters(layout, circuit, polar=options.method == "rec"),
        meters.zero_injection_meters(circuit, zeros, as_power),
        meters.coupler_meters(circuit),
        rules,
    ])  # fmt: skip
    port_size, resonant = constraints.port_sizes(circuit, parameters)
    totals = meters.total_meters(layout, circuit)
    tables = [built_in, *totals, *meters.custom_meters(layout, circuit)]
    functions = [meters.TOTAL] * len(totals) + [*map(Signature.of, layout.custom, scan.parameters)]
    (built_in, *custom), base = constraints.constrain(
        tables, value, sigma, port_size, circuit.n_buses, options
    )

    scales = port_size * constraints.unit_scale(base)
    laws = unknowns.source_meters(circuit, scales), unknowns.busbar_meters(circuit, scales)
    built_in = Meters.join([built_in, *laws])
    is_small = circuit.n_states <= SIZE_CLASSES[-1]
    groups = form_groups(built_in, is_small, exact_zeros=options.method != "cne")
    groups += [*unknowns.further_groups(circuit, modes, scales), *map(group_of, custom, functions)]
    groups = [unknowns.with_error_ports(group, circuit.unknowns) for group in groups]
    references = np.append(np.flatnonzero(islands.has_generator), islands.reference)
    found = arrange(circuit, [*groups, last_group(circuit)], references, resonant)

    waits = built_in.has(*NEED_WARM_UP) & ~circuit.is_voltage(built_in.ports[:, 0])
    waits |= grounding.needs_neutral(topology.grounding, built_in)
    numbers = dict(
        tolerance=float(options.tolerance),
        max_iterations=int(options.max_iterations),
        huber_threshold=float(options.huber_threshold),
        paper_weights=options.weights == "paper",
        holds_slack=options.reference == "slack",
        automatic_zeros=zero_injection is None,
        pseudo_sigma=_pseudo_sigma(layout, value, sigma, options),
        base_weight=base,
        multipliers=2 * (found.symbolic.nodes - circuit.n_states),
        residual_per_pu=1 / constraints.unit_scale(base),
        safeguarded=options.steps == "auto",
        reuses_factors=options.steps == "auto",
        warms_up=waits.any(),
    )
    settings = Settings(**jax.tree.map(constant, numbers))
    is_balanced_flow = is_power_flow and not len(topology.sources)
    plan = pad_plan(circuit, layout, options, settings, found, is_balanced_flow)
    plan = unknowns.completed(plan, circuit, found, holds_every_source=is_power_flow)
    switching = _switching(network, circuit, parameters, islands)
    network_plan = pad_network_plan(circuit, islands, switching, plan, found.coefficients)
    arrays = (
        network, plan, network_plan, parameters, *_admittances(circuit, parameters, plan, found),
        switching, pad_scan(plan, scan),
    )  # fmt: skip
    dependent = np.isin(plan.role, (Role.EXACT_READING, Role.OHMS_LAW)).any()
    ports = tuple(group.meters.ports for group in found.groups[:-1])
    return Setup(
        layout, options, circuit, found.symbolic, bool(dependent), ports, *jax.device_put(arrays)
    )


def _pseudo_sigma(layout: Layout, value: np.ndarray, sigma: np.ndarray, options: Options) -> float:
    """The sigma of a zero injection. The method "cne" takes that for a pseudo-measurement, which by
    default has 25 times the weight of a power reading, as in the paper."""
    if options.method != "cne":
        return 0.0
    if options.pseudo_weight is not None:
        return options.pseudo_weight**-0.5
    usable = is_present(value, sigma) & (sigma > 0)
    powers = usable & np.isin(layout.kind, POWER_KINDS)
    chosen = sigma[powers if powers.any() else usable]
    typical = np.median(chosen) if options.weights == "sigma" and len(chosen) else 1.0
    return float(typical / PAPER_PSEUDO_WEIGHT**0.5)


@np.errstate(all="ignore")  # A value that is not finite makes the admittances invalid.
def _admittances(
    circuit: Circuit, parameters: CircuitParameters, plan: Plan, arranged: Arrangement
) -> tuple[Admittances, Array]:
    """The meter groups' coefficients, and then the flows'. problem/network.py does this in JAX."""
    values, found = circuit.values(parameters), []
    for places, group in zip(arranged.coefficients, plan.solver.groups, strict=True):
        flat = np.zeros(len(group.node) * places.ports, complex)
        np.add.at(flat, places.destination, values[places.source])
        found.append(constant(flat.reshape(-1, places.ports)))
    return Admittances(tuple(found[:-1]), constant(np.isfinite(values).all())), found[-1]


def _switching(
    network: Network, circuit: Circuit, parameters: CircuitParameters, islands: Islands
) -> Switching:
    reference, branch = islands.reference, circuit.topology.links[2]
    in_service, loaded = np.asarray(network.in_service)[branch], np.asarray(network.load) != 0
    powered = np.bincount(reference, islands.has_generator, len(reference)) > 0
    start = circuit.flat_start.in_numpy(islands, parameters.shift)
    arrays = in_service, loaded, reference, powered, *start
    return Switching(*(padded(array, circuit.capacity) for array in arrays))
