"""PSS/E files, whose buses keep their numbers."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from jaxcse.errors import InputError, listing, warn
from jaxcse.grid.network import Identifier, Network
from jaxcse.io.powsybl.branches import Branches, switches
from jaxcse.io.powsybl.buses import Buses
from jaxcse.io.powsybl.convert import to_network
from jaxcse.io.powsybl.library import Iidm, Table, load_grid
from jaxcse.io.powsybl.records import Record, Records, find_misprint, raw_records, rawx_records
from jaxcse.io.text import read_text

# Each section that pypowsybl converts: its name in a message, how pypowsybl's identifiers begin,
# and the field that ends them.
_EQUIPMENT = {
    "load": ("load", "B{}-L", "loadid"),
    "fixshunt": ("fixed shunt", "B{}-SH", "shntid"),
    "swshunt": ("switched shunt", "B{}-SwSH", "shntid"),
    "generator": ("generator", "B{}-G", "machid"),
    "acline": ("branch", "L-{}-", "ckt"),
    "transformer": ("transformer", "T-{}-", "ckt"),
}

# The sections whose buses inject, whatever pypowsybl makes of them, unless this field is 0:
# induction machines, FACTS devices, and the converters of three kinds of DC line.
_INJECTIONS = {
    "indmach": "stat",
    "facts": "mode",
    "twotermdc": "mdc",
    "vscdc": "mdc",
    "ntermdcconv": "stat",
}
_SIDES: dict[str, int | str] = {"": "", "ONE": 1, "TWO": 2, "THREE": 3}
_OPEN_SIDES = {0: ("", 1, 2, 3), 2: (2,), 3: (3,), 4: (1,)}  # By STAT. From 2, of three windings
_ISOLATED = 4  # A bus's type
_ROUNDING_MVAR = 0.05  # A file gives a switched shunt's blocks and their sum to two decimals


def read_raw(path: Path, name: str) -> Network:
    """The network of a case in PSS/E's text form."""
    text = read_text(path)
    records = raw_records(path, text)
    try:
        grid = load_grid(path, "PSS/E", {"case.raw": text})
    except InputError as error:
        misprint = "Parsing error" in str(error) and find_misprint(path, text)
        raise InputError(misprint or str(error)) from None
    return _network(path, name, records, grid)


def read_rawx(path: Path, name: str) -> Network:
    """The network of a case in PSS/E's JSON form."""
    text = read_text(path)
    records = rawx_records(path, text)
    return _network(path, name, records, load_grid(path, "PSS/E", {"case.rawx": text}))


def _network(path: Path, name: str, records: Records, grid: Iidm) -> Network:
    _check(records)
    record_of = _match(records, grid)
    levels = grid.get_voltage_levels(attributes=["topology_kind"]).topology_kind
    detailed = levels.index[levels == "NODE_BREAKER"]
    terminals = grid.get_terminals()
    at_nodes = terminals[
        terminals.voltage_level_id.isin(detailed) & terminals.index.isin(list(record_of))
    ]

    names = _bus_names(path, grid, detailed, at_nodes, record_of)
    row: dict[Any, int] = {bus.buses[0]: k for k, bus in enumerate(records["bus"])}
    in_order = dict(sorted(names.items(), key=lambda pair: row.get(pair[1], len(row))))
    buses = Buses(grid, in_order, opened=_out_of_service(at_nodes, record_of))
    base_mva = records["caseid"][0].number("sbase", 100)
    network = to_network(
        grid,
        name,
        buses,
        base_mva,
        branches=[_switching_devices(records["sysswd"], buses, base_mva)],
        injecting=_injecting(records),
        without_kv={bus.buses[0] for bus in records["bus"] if not bus.number("baskv")},
    )
    for what, elements in _departures(records, record_of, grid, network).items():
        if elements:
            warn(f"{path}: pypowsybl {what} {listing(elements)}.")
    return network


def _check(records: Records) -> None:
    """Refuse the records that pypowsybl would skip for a reason that shows in the file."""
    for device in records["gne"][:1]:
        raise InputError(f"{device.place}: jaxcse does not model GNE {device.text('name')!r}.")
    known = set()
    for bus in records["bus"]:
        if bus.buses[0] in known:
            raise InputError(f"{bus.place}: bus {bus.buses[0]} is defined twice.")
        known.add(bus.buses[0])
    for section in (*_EQUIPMENT, *_INJECTIONS, "sysswd"):
        for record in records[section]:
            if unknown := [bus for bus in record.buses if bus not in known]:
                raise InputError(f"{record.place}: there is no bus {listing(unknown)}.")


def _match(records: Records, grid: Iidm) -> dict[str, Record]:
    """The record of each element of the grid. A record that has no element is refused."""
    unmatched = {element.replace(" ", ""): element for element in grid.get_identifiables().index}
    record_of = {}
    for section, (what, start, field) in _EQUIPMENT.items():
        for record in records[section]:
            stem, label = start.format("-".join(map(str, record.buses))), record.text(field)
            spellings = [stem + label.replace(" ", "")] if label else [stem, f"{stem}1"]
            if not (key := next((key for key in spellings if key in unmatched), None)):
                raise InputError(
                    f"{record.place}: pypowsybl skips {what} {label!r} at bus "
                    f"{listing(record.buses)}. See whether it is defined twice."
                )
            record_of[unmatched.pop(key)] = record
    return record_of


def _bus_names(
    path: Path, grid: Iidm, detailed: Any, at_nodes: Table, record_of: dict[str, Record]
) -> dict[str, Identifier]:
    """pypowsybl calls bus 7 B7. In the `detailed` voltage levels, which have substation data, it
    makes buses from the nodes and their switches. Each is numbered as most of its equipment is."""
    closed = at_nodes[at_nodes.bus_id != ""]
    votes = Counter(
        (bus, record_of[element].buses[int(_SIDES[side] or 1) - 1])
        for element, side, bus in zip(closed.index, closed.element_side, closed.bus_id, strict=True)
    )
    number_of: dict[str, int] = {}
    taken, changed = set(), set()
    for bus, number in sorted(votes, key=lambda vote: (-votes[vote], vote)):
        if bus in number_of or number in taken:
            changed.add(number)
        else:
            number_of[bus] = number
            taken.add(number)
    if changed:
        warn(f"{path}: a substation's switches split or merge bus {listing(sorted(changed))}.")

    table = grid.get_bus_breaker_view_buses(attributes=["voltage_level_id", "bus_id"])
    of_nodes = table.voltage_level_id.isin(detailed)
    names: dict[str, Identifier] = {bus: int(bus[1:]) for bus in table.index[~of_nodes]}
    merged = table.bus_id[of_nodes & (table.bus_id != "")]
    return names | {bus: number_of.get(into, into) for bus, into in merged.items()}


def _out_of_service(at_nodes: Table, record_of: dict[str, Record]) -> set[tuple[str, object]]:
    """At a substation's nodes pypowsybl heeds the switches, and not STAT. These are the sides that
    STAT opens, of equipment that no switch has opened."""
    switched = set(at_nodes.index[at_nodes.bus_id == ""])
    return {
        (element, side)
        for element in set(at_nodes.index) - switched
        for side in _OPEN_SIDES.get(int(record_of[element].number("stat", 1)), ())
    }


def _injecting(records: Records) -> set[int]:
    return {
        bus
        for section, status in _INJECTIONS.items()
        for record in records[section]
        if record.number(status, 1)
        for bus in record.buses
    }


def _switching_devices(records: list[Record], buses: Buses, base_mva: float) -> Branches:
    """Those between buses, which pypowsybl does not convert."""
    position = {bus: k for k, bus in enumerate(buses.ids)}
    ids, ends = [], np.zeros((2, len(records)), int)
    for k, record in enumerate(records):
        numbers = record.buses
        if len(numbers) != 2 or not all(number in position for number in numbers):
            raise InputError(f"{record.place}: the switching device does not join two buses.")
        ids.append(f"S-{numbers[0]}-{numbers[1]}-{record.text('ckt') or 1}")
        ends[:, k] = [position[number] for number in numbers]
    x = np.array([record.number("xpu", 1e-4) for record in records])
    closed = np.array([record.number("stat", 1) != 0 for record in records], bool)
    return switches(ids, buses, list(ends), closed, 1j * x * buses.kv[ends[1]] ** 2 / base_mva)


def _departures(
    records: Records, record_of: dict[str, Record], grid: Iidm, network: Network
) -> dict[str, list[Any]]:
    """Each way in which pypowsybl's model is not quite the file's, and where."""
    shunts = grid.get_shunt_compensators()
    shunts = shunts[shunts.index.str.contains("-SwSH") & shunts.connected]
    mvar = shunts.b * grid.get_voltage_levels().nominal_v[shunts.voltage_level_id].to_numpy() ** 2
    on = np.asarray(network.in_service)
    joined = {network.bus_ids[k] for k in np.union1d(network.from_bus[on], network.to_bus[on])}
    isolated = [bus.buses[0] for bus in records["bus"] if bus.number("ide") == _ISOLATED]
    return {
        "does not apply the impedance correction table of": [
            element
            for element, record in record_of.items()
            if element[0] == "T" and any(record.number(f"tab{winding}") for winding in (1, 2, 3))
        ],
        "rounds BINIT to the nearest step of": [
            shunt
            for shunt, size in mvar.items()
            if abs(size - record_of[shunt].number("binit")) > _ROUNDING_MVAR
        ],
        "keeps a branch in service at type 4 bus": [bus for bus in isolated if bus in joined],
    }
