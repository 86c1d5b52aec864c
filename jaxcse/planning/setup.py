"""Everything that an estimator works out once, from a network and a scan."""

import dataclasses
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxcse._padding import padded
from jaxcse._structure import Structure, digest
from jaxcse.grid.circuit import Circuit, Parameters
from jaxcse.grid.islands import Islands
from jaxcse.grid.network import SLACK, Network
from jaxcse.grid.wiring import flat_start, wire
from jaxcse.kkt.schedule import Schedule, make_schedule
from jaxcse.kkt.symbolic import Symbolic
from jaxcse.measurements.custom import Signature
from jaxcse.measurements.kinds import NEED_WARM_UP, POWER_KINDS
from jaxcse.measurements.layout import PAPER_PSEUDO_WEIGHT, Layout, is_present
from jaxcse.planning import constraints, feeders, meters
from jaxcse.planning.groups import Arrangement, arrange, form_groups, group_of
from jaxcse.planning.meters import Meters
from jaxcse.planning.options import Options
from jaxcse.planning.padding import pad_plan, pad_scan, pad_wiring
from jaxcse.planning.plan import (
    Admittances,
    Inputs,
    Plan,
    Readings,
    Role,
    Settings,
    Switching,
    Wiring,
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Setup(Structure):
    layout: Layout
    options: Options
    circuit: Circuit
    symbolic: Symbolic
    may_be_dependent: bool  # Whether constraints may repeat others, or couplers' currents be free

    network: Network

    # Padded, and on the device.
    plan: Plan
    wiring: Wiring
    parameters: Parameters
    admittances: Admittances
    ends: Any  # The coefficients of the currents at the ends of the branches
    switching: Switching
    readings: Readings

    @property
    def inputs(self) -> Inputs:
        """Those of the analysed scan."""
        return Inputs(self.readings, self.admittances, self.switching)

    @property
    def settings(self) -> Settings:
        """The plan's, in NumPy. Reading one on the device would compile a program."""
        return jax.device_get(self.plan.settings)

    @property
    def functions(self) -> list[Signature]:
        """The user's own measurement functions, as they were traced. Their groups come last."""
        custom = [group.custom for group in self.plan.groups if group.custom]
        return custom[len(custom) - len(self.layout.custom) :]

    @cached_property
    def schedule(self) -> Schedule:
        return self.plan.solver.schedule or make_schedule(self.symbolic)

    @cached_property
    def fingerprint(self) -> np.ndarray:
        """Of the network, the options and the analysis, but not of the scan's numbers."""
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
            self.plan.solver.path,
        )
        kinds += tuple(group.custom.fingerprint for group in self.plan.groups if group.custom)
        return digest(*kinds, *arrays)


def make_setup(network: Any, scan: Any, zero_injection: Any, options: Options) -> Setup:
    """Analyse a network and a scan of NumPy arrays. `zero_injection` is None for "auto"."""
    layout, value, sigma = scan.layout, scan.value, scan.sigma
    topology, (circuit, islands) = network.topology, wire(network)
    parameters = circuit.parameters(network)

    zeros = _idle_buses(network) if zero_injection is None else zero_injection
    zeros = feeders.independent_zeros(circuit, zeros)
    as_power = (options.constraint == "power") & (topology.nominal_vm[zeros] > 0)  # Not a neutral
    built_in = Meters.join([
        meters.scan_meters(layout, topology, circuit, polar=options.method == "rec"),
        meters.zero_injection_meters(circuit, zeros, as_power),
        meters.coupler_meters(circuit),
        *feeders.grounding_meters(circuit, layout, is_present(value, sigma)),
    ])  # fmt: skip
    port_size, resonant = constraints.port_sizes(circuit, parameters)
    totals = feeders.total_meters(circuit, layout)
    tables = [built_in, *totals, *meters.custom_meters(layout, circuit)]
    functions = [feeders.TOTAL] * len(totals) + [*map(Signature.of, layout.custom, scan.parameters)]
    (built_in, *custom), base = constraints.constrain(
        tables, value, sigma, port_size, circuit.n_buses, options
    )

    groups = form_groups(built_in, exact_zeros=options.method != "cne")
    groups += [*map(group_of, custom, functions), feeders.flow_group(circuit)]
    references = np.append(np.flatnonzero(islands.has_generator), islands.reference)
    found = arrange(circuit, groups, references, resonant)

    waits = built_in.has(*NEED_WARM_UP) & ~circuit.is_voltage(built_in.ports[:, 0])
    settings = Settings(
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
        polar_steps=options.method == "rec",
        warms_up=(waits | feeders.starts_at_zero(circuit, built_in)).any(),
    )
    plan = pad_plan(circuit, layout, options, jax.tree.map(np.asarray, settings), found)
    wiring = pad_wiring(network, circuit, islands, plan, found.coefficients)
    admittances, ends = _admittances(circuit, parameters, plan, found)
    switching = _switching(network, islands, circuit.capacity)
    arrays = network, plan, wiring, parameters, admittances, ends, switching, pad_scan(plan, scan)
    dependent = np.isin(plan.role, (Role.EXACT_READING, Role.OHMS_LAW)).any()
    return Setup(layout, options, circuit, found.symbolic, bool(dependent), *jax.device_put(arrays))


def _idle_buses(network: Network) -> np.ndarray:
    topology = network.topology
    idle = (network.load == 0) & (topology.bus_type != SLACK) & ~topology.may_inject
    idle[topology.generator_bus] = False
    return np.flatnonzero(idle)


def _pseudo_sigma(layout: Layout, value: np.ndarray, sigma: np.ndarray, options: Options) -> float:
    """By default a pseudo-measurement has the paper's 25 times the weight of a power reading."""
    if options.method != "cne":
        return 0.0
    if options.pseudo_weight is not None:
        return options.pseudo_weight**-0.5
    usable = is_present(value, sigma) & (sigma > 0)
    powers = usable & np.isin(layout.kind, POWER_KINDS)
    chosen = sigma[powers if powers.any() else usable]
    typical = np.median(chosen) if options.weights == "sigma" and len(chosen) else 1.0
    return float(typical / PAPER_PSEUDO_WEIGHT**0.5)


@np.errstate(all="ignore")  # What is not finite makes the network invalid
def _admittances(
    circuit: Circuit, network: Parameters, plan: Plan, order: Arrangement
) -> tuple[Admittances, np.ndarray]:
    values, found = circuit.values(network), []
    for g, (source, destination) in enumerate(order.coefficients):
        shape = len(plan.solver.groups[g].node), order.groups[g].meters.ports.shape[1]
        found.append(np.zeros(shape, complex))
        np.add.at(found[-1].reshape(-1), destination, values[source])
    return Admittances(tuple(found[:-1]), np.isfinite(values).all()), found[-1]


def _switching(network: Any, islands: Islands, size: int) -> Switching:
    reference, in_service = islands.reference, network.in_service[network.topology.links[2]]
    powered = np.bincount(reference, islands.has_generator, len(reference)) > 0
    arrays = in_service, network.load != 0, reference, powered, *flat_start(network, islands)
    return Switching(*(padded(array, size) for array in arrays))
