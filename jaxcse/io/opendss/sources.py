"""The engine's sources and loads: their star points, and what the sources hold."""

from collections import defaultdict

import numpy as np

from jaxcse.grid.graph import components
from jaxcse.grid.grounding import GROUND, NEAR_GROUND
from jaxcse.grid.unknowns.sources import Source, Sources, find_sources
from jaxcse.io.opendss.circuit import BASE_MVA, Device, Solved, drawn_power, wired

SINGULAR = 1e-10  # A source's admittance has rounding errors below this share of its size


def star_points(solved: Solved) -> dict[int, int]:
    """The star points that no branch joins to a source, each with one of its phases. Such a point
    is a node that ungrounded loads or sources join to two nodes or more which branches do reach."""
    count, pairs = len(solved.node_names), [np.zeros((0, 2), int)]
    for branch in solved.branches:
        nodes = branch.nodes[branch.nodes != GROUND]
        pairs.append(np.column_stack([nodes[1:], nodes[:-1]]))
    label = components(count, *np.vstack(pairs).T)
    fed = [source._replace(nodes=source.nodes[:1]) for source in solved.sources]
    is_reached = np.isin(label, label[wired(fed)])

    phases, grounded = defaultdict(set), set()
    for nodes in (device.nodes.ravel() for device in solved.devices):
        for node in nodes[(nodes != GROUND) & ~is_reached[nodes]].tolist():
            phases[node].update(nodes[is_reached[nodes]].tolist())
            if GROUND in nodes:
                grounded.add(node)
    return {k: min(own) for k, own in phases.items() if len(own) > 1 and k not in grounded}


def without_floating_stars(solved: Solved) -> Solved:
    """A star point that has no branch at all lies inside its loads or its source, where no current
    of the feeder's reaches it. It is left out, and its conductors go to one of its phases."""
    stars, count = star_points(solved), len(solved.node_names)
    on_branches = {k for branch in solved.branches for k in branch.nodes.ravel().tolist()}
    if not (inner := sorted(stars.keys() - on_branches)):
        return solved
    kept = np.setdiff1d(np.arange(count), inner)
    new = np.append(np.searchsorted(kept, np.arange(count)), GROUND)
    new[inner] = new[[stars[k] for k in inner]]

    def renumbered(device: Device) -> Device:
        is_inner, admittance = np.isin(device.nodes, inner), device.admittance
        if admittance.size and is_inner.any():  # Kron's reduction takes out a source's star point.
            column, row = admittance @ is_inner[1], is_inner[1] @ admittance
            admittance = admittance - np.outer(column, row) / (row @ is_inner[1])
        current = np.where(is_inner, 0, device.current)
        return device._replace(nodes=new[device.nodes], current=current, admittance=admittance)

    return solved._replace(
        node_names=[solved.node_names[k] for k in kept],
        base_kv=solved.base_kv[kept],
        voltage=solved.voltage[kept],
        branches=[b._replace(nodes=new[b.nodes], wiring=new[b.wiring]) for b in solved.branches],
        sources=[*map(renumbered, solved.sources)],
        loads=[*map(renumbered, solved.loads)],
    )


def live_buses(sources: list[Device], voltage: np.ndarray) -> np.ndarray:
    """The buses at which the sources have a voltage. A star point is none, however high it is."""
    is_star = [each.nodes.shape[1] > 1 and np.ptp(each.nodes[1]) == 0 for each in sources]
    ends = [s._replace(nodes=s.nodes[: 2 - star]) for s, star in zip(sources, is_star, strict=True)]
    return np.array([k for k in dict.fromkeys(wired(ends)) if abs(voltage[k]) > NEAR_GROUND])


def to_sources(
    solved: Solved, slack: np.ndarray, is_neutral: np.ndarray, is_grounded: np.ndarray
) -> Sources:
    """`slack` lists the sources' live buses. `is_grounded` tells for each bus whether a current can
    flow from its section into the ground."""
    kv = solved.base_kv
    voltage = solved.voltage / (1e3 * kv)
    admittance, returns = np.zeros((len(slack), len(slack)), complex), np.full(len(slack), GROUND)
    for source in solved.sources:
        starts, ends = (terminal[:, None] == slack for terminal in source.nodes)
        across = (1.0 * starts - ends) * kv[slack]
        admittance += across.T @ source.admittance @ across / BASE_MVA
        phase, place = np.nonzero(starts)
        back = source.nodes[1, phase]
        returns[place] = np.where((back != GROUND) & is_neutral[back], back, GROUND)

    found, label = [], components(len(slack), *np.nonzero(admittance))
    for own in (np.flatnonzero(label == k) for k in np.unique(label)):
        matrix, buses = admittance[np.ix_(own, own)], slack[own]
        impedance = np.linalg.pinv(matrix, SINGULAR)

        # A source in delta, or in a floating star, sets only the voltages between its phases. If
        # nothing can move their common mode, that mode stays as it is in the solved case.
        seen = impedance @ matrix if is_grounded[buses].any() else np.eye(len(own))
        found.append(Source(buses, returns[own], seen * (abs(seen) > 1e-6), impedance))
    power = -drawn_power(solved.sources, solved.voltage)
    current = (power / np.where(voltage == 0, 1, voltage)).conj()
    return find_sources(found, voltage, current, _ratings(solved.loads, slack, kv))


def _ratings(loads: list[Device], slack: np.ndarray, kv: np.ndarray) -> dict[int, float]:
    """The rated current, in per unit, at each of the `slack` buses that has a load. A device that
    draws more in the solved case counts with that. One of 0 kW may draw as much as all the
    feeder's loads together."""
    found: dict[int, float] = defaultdict(float)
    buses = set(slack.tolist())
    whole = sum(load.rated_kva * np.sum(load.nodes != GROUND) for load in loads) / len(buses)
    for load in loads:
        for bus, amperes in zip(load.nodes.ravel().tolist(), load.current.flat, strict=True):
            if bus in buses:
                kva = max(load.rated_kva, abs(amperes) * kv[bus]) if load.rated_kva else whole
                found[bus] += kva / (1e3 * BASE_MVA)
    return dict(found)
