"""Meters and customers of a feeder that are on other phases than the scan and the model say.

A *metering point* is all the rows of one site that read single phases: either those at its buses,
or those on one branch. A *wiring* of the point sends its phases to others of that site. If the
point reads an injection, it is a customer's, and the loads go along. A balanced network has no
phases, and so no such points.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from jaxcse.grid.network import Network
from jaxcse.grid.topology import Topology
from jaxcse.measurements.kinds import VOLTAGE_KINDS, Kind
from jaxcse.measurements.layout import Layout, Side, Span


class Wiring(NamedTuple):
    """One way in which a metering point may be connected. All are positions."""

    rows: np.ndarray  # (rows of the point,)
    row_buses: np.ndarray  # (rows of the point,) The bus at which each row really reads
    loads: np.ndarray  # (phases,) The buses whose loads go along, or none
    load_buses: np.ndarray  # (phases,) The bus at which each of those loads really is


def wirings(topology: Topology, layout: Layout, count: int) -> Iterator[list[Wiring]]:
    """For each metering point among the first so many rows, its wirings. The first is as given."""
    is_phase = np.isin(topology.phase_names, list("abc")) & ~topology.grounding.is_neutral
    bus, branch = layout.bus(topology), np.where(layout.side == Side.BUS, -1, layout.index)
    is_movable = is_phase[bus] & (layout.span == Span.ONE) & (layout.kind != Kind.CUSTOM)
    points, phases = defaultdict(list), defaultdict(list)
    for row in np.flatnonzero(is_movable[:count]).tolist():
        points[topology.site[bus[row]], branch[row]].append(row)
    for k in np.flatnonzero(is_phase).tolist():
        phases[topology.site[k]].append(k)

    for (site, link), listed in points.items():
        rows, buses = np.array(listed), np.array(phases[site])
        if link >= 0:
            buses = np.intersect1d(buses, topology.conductor_bus[topology.conductor_branch == link])
        loads = slice(None if link < 0 and reads_current(layout)[rows].any() else 0)
        # Of two wirings that move the rows alike, the one that moves fewer phases is kept.
        orders = sorted(map(np.array, permutations(buses)), key=lambda new: np.sum(new != buses))
        found: dict[bytes, Wiring] = {}
        for new in orders:
            row_buses = new[np.searchsorted(buses, bus[rows])]
            found.setdefault(row_buses.tobytes(), Wiring(rows, row_buses, buses[loads], new[loads]))
        if len(found) > 1:
            yield list(found.values())


def reads_current(layout: Layout) -> np.ndarray:
    """(rows,) Whether each row reads a current or a power."""
    return ~np.isin(layout.kind, VOLTAGE_KINDS)


def moved_rows(topology: Topology, layout: Layout, rows: np.ndarray, buses: np.ndarray) -> Layout:
    """The layout in which some rows read at other buses, each still on its own branch or none."""
    link, on_branch = layout.link.copy(), layout.side[rows] != Side.BUS
    link[rows] = np.where(on_branch, topology.find_links(layout.index[rows], buses)[0], buses)
    side, index, conductor = topology.row_places(layout.side, link)
    places = {"side": side.astype(np.int8), "index": index.astype(np.int32)}
    return dataclasses.replace(layout, **places, conductor=conductor)  # type: ignore[arg-type]


def moved_loads(network: Network, connection: np.ndarray) -> Network:
    """The feeder in which the load of each bus is at the bus `connection`, (buses,). A load whose
    current returns through a neutral keeps that neutral."""
    topology: Any = network.topology
    origin, grounding = np.argsort(connection), topology.grounding
    returns = dataclasses.replace(grounding.returns, bus=connection[grounding.returns.bus])
    of_loads = "may_inject", "case_has_load", "case_load"
    topology = dataclasses.replace(
        topology,
        grounding=dataclasses.replace(grounding, returns=returns),
        **{name: getattr(topology, name)[origin] for name in of_loads},
    )
    moved = network.replace(load=np.asarray(network.load)[origin])
    return dataclasses.replace(moved, topology=topology)
