"""A grid's lines, transformers, tie lines and switches, as MATPOWER's branches.

pypowsybl has one model for them all. From side 1 to side 2 it is an ideal transformer that
multiplies the voltage by `rho exp(j alpha)`, a shunt `y1`, the impedance `z`, and a shunt `y2`.
That is MATPOWER's order too, so only the units change.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcse.io.powsybl.buses import NO_BUS, Buses, complex_column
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
    grid: Iidm, buses: Buses, base_mva: float, more: Sequence[Branches]
) -> dict[str, Any]:
    """The branches' arguments of `build_network`. Star points and open ends join `buses`."""
    kinds = [*_branches(grid, buses), *more]
    parts = [_in_per_unit(kind, buses, base_mva) for kind in kinds]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return columns | {"branch_ids": [branch for kind in kinds for branch in kind.ids]}


def switches(
    ids: list[str], buses: Buses, ends: Sequence[np.ndarray], closed: np.ndarray, z: Any = 0j
) -> Branches:
    """An open switch is a branch out of service."""
    start, end = (End(bus, closed, buses.kv[bus]) for bus in ends)
    return Branches(ids, start, end, z)


def _branches(grid: Iidm, buses: Buses) -> Iterator[Branches]:
    def end(table: Table, side: object = "") -> End:
        kv = buses.nominal_kv[table[f"voltage_level{side}_id"]].to_numpy(float)
        return End(*buses.of(table, side), kv)

    lines = grid.get_lines(all_attributes=True)
    z, y1, y2 = (complex_column(lines, *pair) for pair in (("r", "x"), ("g1", "b1"), ("g2", "b2")))
    yield Branches(list(lines.index), end(lines, 1), end(lines, 2), z, y1, y2)

    two = grid.get_2_windings_transformers(all_attributes=True)
    yield _winding(two, "", list(two.index), end(two, 1), end(two, 2))

    three = grid.get_3_windings_transformers(all_attributes=True)
    legs = [end(three, leg) for leg in (1, 2, 3)]
    beside = np.select([leg.connected for leg in legs], [leg.bus for leg in legs], NO_BUS)
    kv = three.rated_u0.to_numpy(float)
    star = End(buses.add(_parts(three.index, "Star-Bus"), kv, beside), beside != NO_BUS, kv)
    for number, leg in enumerate(legs, 1):
        yield _winding(three, number, _parts(three.index, f"Leg{number}"), leg, star)

    # Each half has its whole shunt at its own end, and nothing is drawn where the halves meet.
    ties, boundary = grid.get_tie_lines(), grid.get_boundary_lines(all_attributes=True)
    halves = [boundary.loc[ties[f"boundary_line{side}_id"]] for side in (1, 2)]
    z1, z2 = (complex_column(half, "r", "x") for half in halves)
    y1, y2 = (complex_column(half, "g", "b") for half in halves)
    yield Branches(list(ties.index), end(halves[0]), end(halves[1]), z1 + z2, y1, y2)

    if buses.keeps_switches:
        table = grid.get_switches(all_attributes=True)
        table = table[table.bus_breaker_bus1_id != ""]  # The others lie within one bus
        ends = [buses.find(table[f"bus_breaker_bus{side}_id"]) for side in (1, 2)]
        yield switches(list(table.index), buses, ends, ~table.open.to_numpy(bool))


def _parts(ids: Iterable[str], part: str) -> list[str]:
    """The names of what we add for each element, whose own name PSS/E may have padded."""
    return [f"{element.rstrip()}-{part}" for element in ids]


def _winding(table: Table, leg: object, ids: list[str], start: End, end: End) -> Branches:
    r, x, g, b = (f"{part}{leg}_at_current_tap" for part in "rxgb")
    rho, alpha_deg = (table[f"{part}{leg}"].to_numpy(float) for part in ("rho", "alpha"))
    z, y1 = complex_column(table, r, x), complex_column(table, g, b)
    return Branches(ids, start, end, z, y1, rho=rho, alpha_deg=alpha_deg)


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
