"""The public element tables of a pandapower net: which there are, and whether they make sense."""

from collections import defaultdict
from numbers import Real
from types import ModuleType
from typing import Any

import numpy as np

from jaxcse.errors import InputError, check_type, listing

Net = Any  # A pandapowerNet. pandapower is optional, so its types cannot be named here.
Element = tuple[str, int]  # A table and an index label

# The sides of each kind of branch. The table has a column "<side>_bus" for each.
SIDES = {
    "line": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": ("hv", "mv", "lv"),
    "impedance": ("from", "to"),
    "tcsc": ("from", "to"),
}

CONVERTERS = ("svc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar")  # Each is an unknown injection

# The elements that make up a bus's injection, and the sign of their power as an injection.
INJECTORS = {
    **dict.fromkeys(("ext_grid", "gen", "sgen", "asymmetric_sgen"), 1),
    **dict.fromkeys(("load", "motor", "storage", "asymmetric_load", "ward", "xward", "dcline"), -1),
    **dict.fromkeys(CONVERTERS, -1),
}

TABLES = ("bus", "switch", "shunt", *SIDES, *INJECTORS)

# With those tables, all that the conversion reads.
CHARACTERISTICS = ("trafo_characteristic_table", "shunt_characteristic_table")
SETTINGS = ("sn_mva", "f_hz", "user_pf_options")

MAX_BUS_LABEL = 10**8  # pandapower makes arrays as long as the largest label

_POWERS = ["p_mw", "q_mvar", "scaling"]
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}  # By a switch's `et`


class Snapshot:
    """A copy of all in a net that bears on an estimate, but the readings. The powers of loads and
    generators do so only under one rule for zero injections."""

    def __init__(self, net: Net, with_powers: bool) -> None:
        self.settings = repr([net.get(key) for key in SETTINGS])
        results = ("res_tcsc", *(f"res_{table}" for table in CONVERTERS if with_powers))
        self.tables = {
            key: table.drop(columns=[] if keeps_powers else _POWERS, errors="ignore").copy()
            for key in (*TABLES, *CHARACTERISTICS, *results)
            if (table := net.get(key)) is not None and len(table)
            for keeps_powers in [with_powers or key not in INJECTORS]
        }

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Snapshot)
            and (self.settings, self.tables.keys()) == (other.settings, other.tables.keys())
            and all(table.equals(other.tables[key]) for key, table in self.tables.items())
        )


def import_pandapower() -> ModuleType:
    try:
        import pandapower
    except ImportError as error:
        raise InputError(
            f"This needs pandapower, which cannot be imported ({error}). Install the `pandapower` "
            "extra, or run `pip install pandapower`."
        ) from None
    return pandapower


def check_is_net(net: Net) -> None:
    check_type("net", net, import_pandapower().pandapowerNet)


def check_tables(net: Net, name: str) -> None:
    """Refuse what pandapower's conversion would turn into another network without a word."""
    if not len(net.bus):
        raise InputError(f"{name}: the network has no bus.")
    for key in ("sn_mva", "f_hz"):
        if not (isinstance(net[key], Real) and 0 <= net[key] < np.inf):
            raise InputError(f"{name}: {key} must be a finite number from 0, not {net[key]!r}.")
    for table in (table for table in TABLES if len(net[table])):
        index = net[table].index
        if index.dtype.kind not in "iu" or index.min() < 0 or not index.is_unique:
            raise InputError(f"{name}: the index of {table} must be distinct whole numbers from 0.")
        for column in bus_columns(table):
            _check_buses(net, name, table, net[table][column])
    if len(net.switch):
        _check_buses(net, name, "switch", net.switch.element[net.switch.et.values == "b"])
        _check_switched_branches(net, name)
    if net.bus.index.max() > MAX_BUS_LABEL:
        raise InputError(f"{name}: bus {net.bus.index.max()} is over the limit of {MAX_BUS_LABEL}.")


def _check_buses(net: Net, name: str, table: str, buses: Any) -> None:
    if (is_lost := ~np.isin(buses.to_numpy(), net.bus.index.values)).any():
        lost = buses[is_lost]
        raise InputError(
            f"{name}: {table} {listing(lost.index)}: there is no bus {listing(np.unique(lost))}."
        )


def _check_switched_branches(net: Net, name: str) -> None:
    switch = net.switch
    for code, table in _SWITCHED.items():
        if lost := lost_labels(net[table].index.values, switch.element.dtype):
            for label, element in switch.element[switch.et == code].items():
                if element in lost:
                    raise InputError(
                        f"{name}: switch {label}: its element may be {table} {lost[element]}, "
                        f"which a column of type {switch.element.dtype} cannot hold."
                    )


def lost_labels(labels: np.ndarray, dtype: Any) -> dict[Any, int]:
    """The labels that a column of this type cannot hold, by what it holds in their place."""
    stored = np.dtype(getattr(dtype, "numpy_dtype", dtype) if dtype.kind in "iuf" else object)
    pairs = zip(labels.astype(stored).tolist(), labels.tolist(), strict=True)
    return {kept: label for kept, label in pairs if kept != label}


def bus_columns(table: str) -> list[str]:
    """The columns that name the buses of a table's elements."""
    if sides := SIDES.get("line" if table == "dcline" else table):
        return [f"{side}_bus" for side in sides]
    return [] if table == "bus" else ["bus"]


def injectors(net: Net) -> dict[int, list[Element]]:
    """The elements in service that inject at each bus, by its label, if there are any."""
    found = defaultdict(list)
    for table in (table for table in INJECTORS if len(net[table])):
        running = net[table].in_service.to_numpy(bool)
        for (label, buses), on in zip(element_buses(net, table).items(), running, strict=True):
            for bus in buses if on else ():
                found[bus].append((table, label))
    return dict(found)


def element_buses(net: Net, table: str) -> dict[int, tuple[int, ...]]:
    """The buses of each element of a table, by its label, in the order of `bus_columns`."""
    if not len(rows := net[table]):
        return {}
    columns = [rows[column].to_numpy(int).tolist() for column in bus_columns(table)]
    return dict(zip(rows.index.tolist(), zip(*columns, strict=True), strict=True))
