"""From the engine's nodes and elements to a `Feeder`, in per unit."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csgraph

from jaxcse.errors import InputError, listing
from jaxcse.grid.feeder import Feeder
from jaxcse.grid.feeder_topology import FeederTopology
from jaxcse.grid.grounding import (
    GROUND,
    NEAR_GROUND,
    Elements,
    find_grounding,
    is_grounded,
    section_levels,
)
from jaxcse.grid.network import PQ, SLACK
from jaxcse.grid.unknowns.controls import NOT_MOVED, TO_GROUND, Controls
from jaxcse.io.opendss.circuit import BASE_MVA, Branch, Device, Solved, drawn_power, wired
from jaxcse.io.opendss.doubts import warn_of_doubts
from jaxcse.io.opendss.sources import live_buses, star_points, to_sources, without_floating_stars
from jaxcse.io.opendss.windings import moved_nodes

OPEN = 1e-11  # Siemens. The engine leaves 1e-12 at a conductor that is open
NO_POWER = 1e-12  # Per unit: what rounding leaves of a load of 0
_WOUND = "transformer.", "autotrans."


class _Block(NamedTuple):
    """A branch over its distinct nodes, without the ground, in per unit."""

    branch: Branch
    bus: np.ndarray
    terminal: np.ndarray
    hub: np.ndarray
    admittance: np.ndarray


def to_feeder(solved: Solved) -> Feeder:
    solved = without_floating_stars(solved)
    kv, n = solved.base_kv, len(solved.node_names)
    voltage = solved.voltage / (1e3 * kv)
    blocks = [block for branch in solved.branches if len((block := _block(branch, kv)).bus)]
    if not blocks:
        raise InputError(f"{solved.path}: the circuit has no line and no transformer.")
    if wrong := [b.branch.name for b in blocks if not np.isfinite(b.admittance).all()]:
        raise InputError(f"{solved.path}: the admittance of {listing(wrong)} is not finite.")

    sources, loads = solved.sources, solved.loads
    if not len(slack := live_buses(sources, voltage)):
        raise InputError(f"{solved.path}: no source has a voltage near its bus's base voltage.")
    load = drawn_power(loads, solved.voltage)
    load[abs(load) < NO_POWER] = 0

    sites, phases = zip(*(name.rsplit(".", 1) for name in solved.node_names), strict=True)
    site_ids = {name: k for k, name in enumerate(dict.fromkeys(sites))}
    site = np.array([site_ids[name] for name in sites])
    stars = star_points(solved)
    blocks = [_in_island(block, stars) for block in blocks]
    elements = _elements(blocks, solved.devices, stars, n)
    grounding = find_grounding(elements, slack, voltage, kv, site)
    controls = _controls(solved, blocks)
    warn_of_doubts(solved, elements, grounding, site)

    # The case's load says nothing of a neutral, of a dead bus, or of a device that is idle.
    is_low = abs(voltage) < NEAR_GROUND * section_levels(elements.ties, voltage, site)
    may_inject = np.isin(np.arange(n), wired(solved.devices)) & (is_low | grounding.is_neutral)
    may_inject[wired(loads)] = True
    first = np.array([(b.bus[0], b.bus[np.argmax(b.terminal > 0)]) for b in blocks], np.int32)
    in_service = np.array([block.branch.in_service for block in blocks])
    topology = FeederTopology(
        name=solved.name,
        base_mva=BASE_MVA,
        bus_ids=tuple(solved.node_names),
        bus_type=np.where(np.isin(np.arange(n), slack), SLACK, PQ).astype(np.int8),
        base_kv=kv,
        case_vm=abs(voltage),
        case_va=np.angle(voltage),
        may_inject=may_inject,
        branch_ids=tuple(block.branch.name for block in blocks),
        from_bus=first[:, 0],
        to_bus=first[:, 1],
        generator_bus=slack.astype(np.int32),
        generator_in_service=np.ones(len(slack), bool),
        generator_capacity=-np.arange(len(slack), dtype=float),  # The first source ranks first
        case_in_service=in_service,
        case_has_load=load != 0,
        case_is_short=np.zeros(len(blocks), bool),
        site_ids=tuple(site_ids),
        site=site,
        phase=np.array(phases, int),
        distance_km=_distances(blocks, site, slack),
        conductor_branch=np.repeat(np.arange(len(blocks)), [len(block.bus) for block in blocks]),
        conductor_bus=np.concatenate([block.bus for block in blocks], dtype=np.int32),
        conductor_terminal=np.concatenate([block.terminal for block in blocks]),
        conductor_hub=np.concatenate([block.hub for block in blocks], dtype=np.int32),
        grounding=grounding,
        sources=to_sources(solved, slack, grounding.is_neutral, is_grounded(elements)),
        controls=controls,
        case_admittance=np.concatenate([block.admittance.ravel() for block in blocks]),
        case_load=load,
    )
    arrays = {
        "admittance": topology.case_admittance,
        "in_service": in_service,
        "shunt": np.zeros(n, complex),
        "load": load,
        "generation": -drawn_power(sources, solved.voltage)[slack],
        "setpoint": abs(voltage[slack]),
    }
    return Feeder(topology=topology, **jax.device_put(arrays))


def _controls(solved: Solved, blocks: list[_Block]) -> Controls:
    first = np.cumsum([0, *(len(block.bus) for block in blocks)])
    leader, far_end = np.full(first[-1], NOT_MOVED), np.full(first[-1], TO_GROUND)
    has_tap, numbers = np.zeros(len(blocks), bool), np.full((4, len(blocks)), np.nan)
    tap, lowest, highest, step = numbers
    changers, regulators, capacitors = solved.controls
    flags = ([block.branch.name in own for block in blocks] for own in (regulators, capacitors))
    is_regulator, is_switched = map(np.array, flags)
    for k, (branch, bus, *_) in enumerate(blocks):
        if is_switched[k]:
            highest[k] = capacitors[branch.name]
            leader[first[k] : first[k + 1]] = np.arange(first[k], first[k + 1])
        if (changer := changers.get(branch.name)) is None:
            continue
        if (moved := moved_nodes(branch, changer.winding)) is not None:
            conductor = first[k] + (moved[..., None] == bus).argmax(axis=-1)
            own, *ends = np.where(moved == GROUND, TO_GROUND, conductor).T
            leader[own], far_end[own] = ends
            has_tap[k], numbers[:, k] = True, changer[1:]
    return Controls(has_tap, tap, lowest, highest, step, is_regulator, is_switched, leader, far_end)


def _conducts(branch: Branch) -> np.ndarray:
    return (abs(branch.admittance).max(axis=1) > OPEN).reshape(branch.nodes.shape)


def _block(branch: Branch, kv: np.ndarray) -> _Block:
    nodes, conducts = branch.nodes.ravel(), _conducts(branch).ravel()
    place = {k: nodes.tolist().index(k) for k in nodes.tolist() if k != GROUND}
    bus, first = np.array(list(place), int), np.array(list(place.values()), int)
    gather = (nodes[:, None] == bus) * conducts[:, None] * kv[bus]
    is_closed = gather.any(axis=0)
    hub = np.where(is_closed, bus[is_closed][:1] if is_closed.any() else 0, bus)
    admittance = gather.T @ branch.admittance @ gather / BASE_MVA
    return _Block(branch, bus, first // branch.nodes.shape[1], hub, admittance)


def _in_island(block: _Block, stars: dict[int, int]) -> _Block:
    """A branch at one of these star points leads to that star's phase, and so joins its island."""
    phase = next((stars[bus] for bus in block.bus.tolist() if bus in stars), None)
    return block if phase is None else block._replace(hub=np.full_like(block.hub, phase))


def _elements(
    blocks: list[_Block], devices: list[Device], stars: dict[int, int], n: int
) -> Elements:
    closed = [block for block in blocks if block.branch.in_service]
    wound = [block for block in closed if block.branch.name.startswith(_WOUND)]
    ties = [_ties(block.branch) for block in closed if not block.branch.name.startswith(_WOUND)]
    wires = [_ties(block.branch) for block in closed if block.branch.name.startswith("line.")]
    unit = [b._replace(admittance=b.admittance / abs(b.admittance).max()) for b in wound]
    loops = [_star(each.nodes.ravel()) for each in devices]
    coils = [_star(a[b]) for block in wound for a, b in _terminals(block.branch)]
    none = np.zeros((0, 2), int)
    matrices = _bus_matrix(closed, n), _bus_matrix(blocks, n)
    pairs = (np.vstack([none, *each]) for each in (ties, wires, loops, coils, stars.items()))
    return Elements(*matrices, _rows(unit, n), *pairs)


def _terminals(branch: Branch) -> Iterable[tuple[np.ndarray, np.ndarray]]:
    return zip(branch.wiring, _conducts(branch), strict=True)


def _ties(branch: Branch) -> np.ndarray:
    """A line joins its two ends conductor by conductor. A delta of capacitors joins all three."""
    if len(branch.nodes) == 1:
        return _star(branch.nodes[_conducts(branch)])
    return branch.nodes[:2].T[_conducts(branch)[:2].all(axis=0)]


def _star(nodes: np.ndarray) -> np.ndarray:
    return np.stack([nodes, np.full_like(nodes, nodes[0] if len(nodes) else GROUND)], 1)


def _rows(blocks: list[_Block], n: int) -> sparse.csr_array:
    """From the buses' voltages to the conductors' currents."""
    if not blocks:
        return sparse.csr_array((0, n), dtype=complex)
    count = np.array([len(block.bus) for block in blocks])
    column = np.concatenate([np.tile(block.bus, len(block.bus)) for block in blocks])
    values = np.concatenate([block.admittance.ravel() for block in blocks])
    start = np.append(0, np.cumsum(count.repeat(count)))
    return sparse.csr_array((values, column, start), (count.sum(), n))


def _bus_matrix(blocks: list[_Block], n: int) -> sparse.csr_array:
    rows, bus = _rows(blocks, n).tocoo(), np.concatenate([[], *(block.bus for block in blocks)])
    return sparse.csr_array((rows.data, (bus.astype(int)[rows.row], rows.col)), (n, n))


def _distances(blocks: list[_Block], site: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Of each bus from the nearest source, by the branches in service; NaN if there is no way."""
    shortest: dict[tuple[int, int], float] = {}
    for block in blocks:
        first, *others = site[block.bus].tolist()
        for other in set(others) - {first} if block.branch.in_service else ():
            length = max(block.branch.length_km, 1e-300)  # An edge of 0 would be none
            shortest[first, other] = min(length, shortest.get((first, other), np.inf))
    ends, count = np.array(list(shortest), np.int32).reshape(-1, 2).T, site.max() + 1
    graph = sparse.csr_matrix((list(shortest.values()), tuple(ends)), (count, count))
    found = csgraph.dijkstra(graph, False, np.unique(site[slack]), min_only=True)[site]
    return np.where(np.isfinite(found), found.round(9), np.nan)
