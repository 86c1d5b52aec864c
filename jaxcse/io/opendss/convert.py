"""From the engine's nodes and elements to a `Feeder`, in per unit."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csgraph

from jaxcse.errors import InputError, listing
from jaxcse.grid.feeder import Feeder
from jaxcse.grid.feeder_topology import FeederTopology
from jaxcse.grid.grounding import GROUND, NEAR_GROUND, Elements, find_grounding, section_levels
from jaxcse.grid.network import PQ, SLACK
from jaxcse.grid.unknowns.controls import NO_TAP, Controls
from jaxcse.grid.unknowns.sources import Sources, find_sources
from jaxcse.io.opendss.circuit import BASE_MVA, Branch, Device, Solved, drawn_power, wired
from jaxcse.io.opendss.doubts import warn_of_doubts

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
    kv, n = solved.base_kv, len(solved.node_names)
    voltage = solved.voltage / (1e3 * kv)
    blocks = [block for branch in solved.branches if len((block := _block(branch, kv)).bus)]
    if not blocks:
        raise InputError(f"{solved.path}: the circuit has no line and no transformer.")
    if wrong := [b.branch.name for b in blocks if not np.isfinite(b.admittance).all()]:
        raise InputError(f"{solved.path}: the admittance of {listing(wrong)} is not finite.")

    sources = [each for each in solved.devices if each.name.startswith("vsource.")]
    loads = [each for each in solved.devices if not each.name.startswith("vsource.")]
    slack = np.array([k for k in dict.fromkeys(wired(sources)) if abs(voltage[k]) > NEAR_GROUND])
    if not len(slack):
        raise InputError(f"{solved.path}: no source has a voltage near its bus's base voltage.")
    load = drawn_power(loads, solved.voltage)
    load[abs(load) < NO_POWER] = 0

    sites, phases = zip(*(name.rsplit(".", 1) for name in solved.node_names), strict=True)
    site_ids = {name: k for k, name in enumerate(dict.fromkeys(sites))}
    site = np.array([site_ids[name] for name in sites])
    elements = _elements(blocks, solved.devices, n)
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
        sources=_sources(solved, sources, slack, grounding.is_neutral),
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


def _sources(
    solved: Solved, sources: list[Device], slack: np.ndarray, is_neutral: np.ndarray
) -> Sources:
    """A source's currents are known only if they are its buses' injections. A source in delta, or
    one that shares a bus with another, counts as having no impedance."""
    kv, found = solved.base_kv, []
    voltage = solved.voltage / (1e3 * kv)
    uses, others = np.bincount(wired(sources)), set(slack.tolist())
    for source in sources:
        buses, returns = source.nodes
        is_star = np.isin(buses, slack).all() and not np.isin(returns, slack).any()
        if is_star and (uses[buses] == 1).all():
            impedance = np.linalg.inv(np.outer(kv[buses], kv[buses]) * source.admittance)
            back = np.where((returns != GROUND) & is_neutral[returns], returns, GROUND)
            found.append((buses, back, impedance * BASE_MVA))
            others -= set(buses.tolist())
    found += [(np.array([bus]), np.array([GROUND]), np.zeros((1, 1))) for bus in sorted(others)]
    power = -drawn_power(solved.devices, solved.voltage)
    return find_sources(found, voltage, (power / np.where(voltage == 0, 1, voltage)).conj())


def _controls(solved: Solved, blocks: list[_Block]) -> Controls:
    terminal, numbers = np.full(len(blocks), NO_TAP), np.full((4, len(blocks)), np.nan)
    for k, block in enumerate(blocks):
        if (changer := solved.tap_changers.get(block.branch.name)) is not None:
            terminal[k], numbers[:, k] = changer.winding, changer[1:]
    is_controlled = np.array([block.branch.name in solved.controlled for block in blocks])
    is_capacitor = np.array([block.branch.name.startswith("capacitor.") for block in blocks])
    tap, lowest, highest, step = numbers
    flags = is_controlled & (terminal != NO_TAP), is_controlled & is_capacitor
    return Controls(terminal, tap, lowest, highest, step, *flags)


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


def _elements(blocks: list[_Block], devices: list[Device], n: int) -> Elements:
    closed = [block for block in blocks if block.branch.in_service]
    wound = [block for block in closed if block.branch.name.startswith(_WOUND)]
    ties = [_ties(block.branch) for block in closed if not block.branch.name.startswith(_WOUND)]
    wires = [_ties(block.branch) for block in closed if block.branch.name.startswith("line.")]
    unit = [b._replace(admittance=b.admittance / abs(b.admittance).max()) for b in wound]
    loops = [_star(each.nodes.ravel()) for each in devices]
    none = np.zeros((0, 2), int)
    matrices = _bus_matrix(closed, n), _bus_matrix(blocks, n)
    pairs = (np.vstack([none, *each]) for each in (ties, wires, loops))
    return Elements(*matrices, _rows(unit, n), *pairs)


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
