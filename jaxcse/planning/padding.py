"""From arrays of their true sizes to the padded ones that programs take."""

import jax
import numpy as np
from jax import Array

from jaxcse._arrays import constant
from jaxcse._padding import NOWHERE, pad, padded, standard_size
from jaxcse.grid.circuit import Circuit
from jaxcse.grid.islands import Islands
from jaxcse.kkt import native
from jaxcse.kkt.schedule import make_schedule
from jaxcse.kkt.solver import make_solver
from jaxcse.measurements.kinds import MAGNITUDE
from jaxcse.measurements.layout import Layout
from jaxcse.measurements.scan import Measurements
from jaxcse.planning import grounding
from jaxcse.planning.groups import Arrangement, Coefficients, Group
from jaxcse.planning.meters import Source
from jaxcse.planning.options import Options
from jaxcse.planning.plan import (
    SIZE_CLASSES,
    Inputs,
    MeterGroup,
    NetworkPlan,
    Plan,
    PortMatrix,
    Readings,
    Role,
    Settings,
    Switching,
)
from jaxcse.planning.unknowns import product_places
from jaxcse.planning.voltage_range import lowest_share


def pad_rows(plan: Plan, column: Array) -> Array:
    """A scan's values or sigmas, padded and as floats. `eqx.tree_at` and `jax.tree.map` can put an
    array of another type into a scan."""
    if column is None:  # A derivative rule passes None for a tangent that is 0.
        return None
    return pad(column if column.dtype == float else column.astype(float), plan.row_place.shape[-1])


def pad_scan(plan: Plan, scan: Measurements | Readings) -> Readings:
    rows = pad_rows(plan, scan.value), pad_rows(plan, scan.sigma)
    return Readings(*rows, scan.parameters, scan.common_sigma)


def pad_inputs(plan: Plan, inputs: Inputs) -> Inputs:
    return inputs._replace(readings=pad_scan(plan, inputs.readings))


def pad_plan(
    circuit: Circuit,
    layout: Layout,
    options: Options,
    settings: Settings,
    found: Arrangement,
    is_balanced_flow: bool,
) -> Plan:
    """A small plan takes all its sizes from one of the `SIZE_CLASSES`, and so shares its programs
    with many other plans."""
    groups, symbolic = found.groups[:-1], found.symbolic
    needed = max(symbolic.nodes, len(groups[0].meters) / 2)
    least = next((size for size in SIZE_CLASSES if needed <= size), SIZE_CLASSES[-1])
    nodes, (*patterns, flows), sizes = standard_size(symbolic.nodes, least), symbolic.groups, []
    alone = sum(group.function is None for group in groups) == 1
    for group, pattern in zip(groups, patterns, strict=True):
        fewest = 16 if group.function else 2 * least if alone else 256
        count = standard_size(pattern.elements, fewest)
        sizes.append((count, standard_size(len(pattern.node), 4 * min(count, 2 * least))))
    count = standard_size(flows.elements, circuit.capacity)
    of_flows = count, standard_size(len(flows.node), 2 * count)

    # Under "auto" the plan has the kernel. On an accelerator the array code stands in for that.
    in_jax = options.backend == "jax" or (options.backend == "auto" and not native.is_available())
    path = "jax" if in_jax else native.chosen_path()
    solver = make_solver(found.patterns[: 1 if in_jax else 2], nodes, [*sizes, of_flows], path)
    solver = solver.in_jax(make_schedule(symbolic)) if in_jax else solver

    tables = tuple(_pad_group(circuit, *each) for each in zip(groups, sizes, strict=True))
    rows = np.concatenate([part for table in tables for part in table.rows])
    row_place = np.zeros(standard_size(len(layout), 4 * least), np.int32)
    row_place[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
    return Plan(
        solver, tables, settings, constant(row_place), padded(found.node, nodes),
        **_by_node(circuit, found, nodes, [count for count, _ in sizes]),
        history_length=standard_size(options.max_iterations, 128),
        robust=options.loss == "huber",
        polar_steps=options.method == "rec",
        has_mirrors=any(table.has_mirror.any() for table in tables),
        is_large_flow=is_balanced_flow and nodes > SIZE_CLASSES[-1],
    )  # fmt: skip


def _by_node(
    circuit: Circuit, found: Arrangement, nodes: int, sizes: list[int]
) -> dict[str, Array]:
    """The fields of `Plan` that go by node. `sizes` has each group's padded number of meters."""
    role, scale = np.zeros(nodes, np.int8), np.ones(nodes)
    bus, meter, branch = (np.full(nodes, fill, np.int32) for fill in (0, 0, -1))
    buses, couplers, _ = np.split(found.node, np.cumsum([circuit.n_buses, len(circuit.couplers)]))
    role[buses], bus[buses] = Role.VOLTAGE, np.arange(circuit.n_buses)
    role[couplers], branch[couplers] = Role.COUPLER_CURRENT, circuit.couplers
    bus[couplers] = circuit.from_bus[circuit.couplers]

    unknowns, sums = circuit.unknowns, found.node[circuit.busbars.states]
    own, products = found.node[unknowns.states], found.node[unknowns.products]
    conductor, branch[products] = product_places(circuit)
    role[own], role[products], role[sums] = Role.UNKNOWN, Role.PRODUCT, Role.PRODUCT
    bus[products], bus[sums] = circuit.topology.conductor_bus[conductor], circuit.busbars.bus
    is_state = role != Role.PADDING
    disturbance = np.exp(2j * np.pi * np.random.default_rng(0).random(nodes)) * is_state

    first = 0
    for group, pattern, count in zip(found.groups, found.symbolic.groups, sizes, strict=False):
        if group.constrained:
            which = np.flatnonzero(group.meters.constrained)
            own, at = group.meters[which], pattern.direct[which, -1]
            role[at] = Role.EXACT_READING + own.source - Source.SCAN
            scale[at] = 1 / own.scale.max(axis=1)
            meter[at], first = first + which, first + count
    places = {"role": role, "bus": bus, "branch": branch, "meter": meter}
    places["lowest"] = lowest_share(circuit.topology)[bus]
    return jax.tree.map(constant, places | {"constraint_weight": scale, "disturbance": disturbance})


def _pad_group(circuit: Circuit, group: Group, size: tuple[int, int]) -> MeterGroup:
    own, count, custom = group.meters, size[0], group.function
    topology = circuit.topology

    # A circuit's first ports are the buses' voltages, which have the place 0 here, and its next are
    # their injections, which have the place 1. A custom function counts as reading neither.
    place = own.ports[:, 0] // circuit.n_buses if custom is None else np.full(len(own), 2)
    injects = (place == 1) & (own.source == Source.SCAN)
    reads_voltage = circuit.is_voltage(own.ports[:, 0]) & (custom is None)
    is_near_flat = (place == 0) | (reads_voltage & own.has(MAGNITUDE))
    is_near_flat &= ~grounding.needs_neutral(topology.grounding, own)
    injects &= ~grounding.is_blind_to_current(topology.grounding, own)
    return MeterGroup(
        model=padded(own.model, count, own.model.min()),
        source=padded(own.source, count),
        rows=(padded(own.rows[:, 0], count, -1), padded(own.rows[:, 1], count, -1)),
        bus=padded(own.bus, count),
        branch=padded(own.branch, count, -1),
        reads_voltage=padded(reads_voltage, count),
        is_near_flat=padded(is_near_flat, count),
        reads_injection=padded(injects, count),
        scale=padded(own.scale @ [1, 1j], count) if group.constrained else None,
        site=padded(own.site, count),
        models=group.models,
        custom=custom,
        bordering=group.bordering,
    )


def pad_ports(circuit: Circuit) -> PortMatrix:
    (port, state, source), bus = circuit.entries, circuit.port_bus
    size = standard_size(len(port), 10 * circuit.capacity, fine=True)
    entries = padded(port, size, NOWHERE), padded(state, size), padded(source, size)
    bus = padded(bus, standard_size(len(bus), 4 * circuit.capacity))
    return PortMatrix(*entries, *map(constant, (bus, circuit.is_coupler, 1 / circuit.ohms)))


def pad_network_plan(
    circuit: Circuit,
    islands: Islands,
    switching: Switching,
    plan: Plan,
    coefficients: list[Coefficients],
) -> NetworkPlan:
    size, by_group = circuit.capacity, []
    for own, group in zip(coefficients, plan.solver.groups, strict=True):
        count = standard_size(len(own.source), 2 * len(group.node))
        places = padded(own.source, count), padded(own.destination, count, NOWHERE)
        by_group.append(Coefficients(*places, own.ports))
    alone = np.arange(circuit.n_buses, size)  # Each bus of the padding is an island of its own.
    return NetworkPlan(
        ports=pad_ports(circuit),
        coefficients=tuple(by_group),
        islands=Islands(*map(padded, islands, [size] * 6, (False, alone, alone, alone, 0, 0))),
        in_service=switching.in_service,
        from_bus=padded(circuit.from_bus, size),
        to_bus=padded(circuit.topology.links[1], size),
        flat_start=jax.tree.map(lambda array: padded(array, size), circuit.flat_start),
    )
