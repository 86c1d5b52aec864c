"""A grid's lines, transformers and switches, as MATPOWER's branches.

pypowsybl has one model for them all. From side 1 to side 2 it is an ideal transformer that
multiplies the voltage by `rho exp(j alpha)`, a shunt `y1`, the impedance `z`, and a shunt `y2`.
That is MATPOWER's order too, so only the units change.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcse.io.powsybl.buses import NO_BUS, Buses, complex_column, located
from jaxcse.io.powsybl.library import Iidm, Table


class End(NamedTuple):
    bus: np.ndarray  # That it can be connected to, or NO_BUS
    connected: np.ndarray
    kv: np.ndarray


class Branches(NamedTuple):
    """Several of one kind, in ohms, siemens and degrees."""

    ids: list[str]
    start: End
    end: End
    z: Any
    y1: Any = 0j
    y2: Any = 0j
    rho: Any = 1.0
    alpha_deg: Any = 0.0


def branch_columns(
    grid: Iidm, buses: Buses, base_mva: float, ties: Sequence[Branches]
) -> dict[str, Any]:
    """The branches' arguments of `build_network`. Star points and open ends join `buses`."""
    kinds = [*_lines_and_transformers(grid, buses), *ties, *_switches(grid, buses)]
    parts = [_in_per_unit(kind, buses, base_mva) for kind in kinds]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return columns | {"branch_ids": [branch for kind in kinds for branch in kind.ids]}


def end_of(table: Table, buses: Buses, side: object = "") -> End:
    kv = buses.nominal_kv[table[f"voltage_level{side}_id"]].to_numpy(float)
    return End(*buses.of(table, side), kv)


def winding_columns(leg: object = "") -> list[str]:
    """Those that `winding` reads."""
    return [*(f"{part}{leg}_at_current_tap" for part in "rxgb"), f"rho{leg}", f"alpha{leg}"]


def winding(table: Table, leg: object, ids: list[str], start: End, end: End) -> Branches:
    """Transformers of two windings, whose `leg` is "", or one leg of those of three."""
    r, x, g, b, rho, alpha = winding_columns(leg)
    z, y1 = complex_column(table, r, x), complex_column(table, g, b)
    return Branches(ids, start, end, z, y1, 0j, *table[[rho, alpha]].to_numpy(float).T)


def _lines_and_transformers(grid: Iidm, buses: Buses) -> Iterator[Branches]:
    def end(table: Table, side: int) -> End:
        return end_of(table, buses, side)

    both_sides = [*located(1), *located(2)]
    lines = grid.get_lines(attributes=["r", "x", "g1", "b1", "g2", "b2", *both_sides])
    z, y1, y2 = (complex_column(lines, *pair) for pair in (("r", "x"), ("g1", "b1"), ("g2", "b2")))
    yield Branches(list(lines.index), end(lines, 1), end(lines, 2), z, y1, y2)

    two = grid.get_2_windings_transformers(attributes=[*winding_columns(), *both_sides])
    yield winding(two, "", list(two.index), end(two, 1), end(two, 2))

    columns = [column for leg in (1, 2, 3) for column in (*winding_columns(leg), *located(leg))]
    three = grid.get_3_windings_transformers(attributes=["rated_u0", *columns])
    legs = [end(three, leg) for leg in (1, 2, 3)]
    beside = np.select([leg.connected for leg in legs], [leg.bus for leg in legs], NO_BUS)
    kv = three.rated_u0.to_numpy(float)
    star = End(buses.add(_parts(three.index, "Star-Bus"), kv, beside), beside != NO_BUS, kv)
    for number, leg in enumerate(legs, 1):
        yield winding(three, number, _parts(three.index, f"Leg{number}"), leg, star)


def _switches(grid: Iidm, buses: Buses) -> Iterator[Branches]:
    """An open switch is a branch out of service."""
    if buses.keeps_switches:
        sides = ["bus_breaker_bus1_id", "bus_breaker_bus2_id"]
        table = grid.get_switches(attributes=["open", *sides])
        table = table[table.bus_breaker_bus1_id != ""]  # The others lie within one bus
        closed, at = ~table.open.to_numpy(bool), (buses.find(table[side]) for side in sides)
        start, end = (End(bus, closed, buses.kv[bus]) for bus in at)
        yield Branches(list(table.index), start, end, 0j)


def _parts(ids: Iterable[str], part: str) -> list[str]:
    """The names of what we add for each element, whose own name may be padded."""
    return [f"{element.rstrip()}-{part}" for element in ids]


@np.errstate(all="ignore")  # `build_network` names a number that is not finite
def _in_per_unit(kind: Branches, buses: Buses, base_mva: float) -> dict[str, np.ndarray]:
    ohms = kind.end.kv**2 / base_mva
    z, y1, y2 = kind.z / ohms, kind.y1 * ohms, kind.y2 * ohms
    return {
        "from_bus": _bus(kind.ids, 1, kind.start, kind.end, buses),
        "to_bus": _bus(kind.ids, 2, kind.end, kind.start, buses),
        "r": z.real,
        "x": z.imag,
        "g": 2 * y1.real,
        "b": 2 * y1.imag,
        "shunt_asymmetry": 2 * (y2 - y1),
        "tap": kind.end.kv / (kind.rho * kind.start.kv),
        "shift": np.zeros(len(ohms)) - np.deg2rad(kind.alpha_deg),
        "in_service": kind.start.connected | kind.end.connected,
    }


def _bus(ids: list[str], side: int, near: End, far: End, buses: Buses) -> np.ndarray:
    """A branch that is open at this end alone still charges, so the end becomes a bus. A branch
    that is open at both stays between its buses, if it has any, where it can be switched in."""
    bus = near.bus.copy()
    loose = np.flatnonzero(~near.connected & (far.connected | (bus == NO_BUS)))
    beside = np.where(far.connected, far.bus, NO_BUS)[loose]
    bus[loose] = buses.add(_parts([ids[k] for k in loose], f"Open{side}"), near.kv[loose], beside)
    return bus
