"""From the rows of `net.measurement` to readings in jaxcse's signs and places."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcse.errors import InputError, listing, warn
from jaxcse.grid.network import Identifier, Network
from jaxcse.io.pandapower.model import Model, branch_id, typed_errors
from jaxcse.io.pandapower.tables import (
    INJECTORS,
    SIDES,
    Element,
    Net,
    element_buses,
    lost_labels,
)
from jaxcse.measurements.layout import is_present
from jaxcse.measurements.parsing.columns import parse_columns
from jaxcse.measurements.parsing.row_errors import RowErrors
from jaxcse.measurements.scan import Measurements, new_scan
from jaxcse.reporting.energisation import shows_flow, shows_voltage

SOURCE = "net.measurement"
ADDED = -1  # The label of a reading that is no row of the table

_KINDS = {"v": "vm", "va": "va", "p": "p", "q": "q", "i": "im", "ia": "ia"}
_UNITS = {"vm": "pu", "va": "deg", "p": "MW", "q": "Mvar", "im": "kA", "ia": "deg"}
_WITH_ADMITTANCE = ("shunt", "ward", "xward")
_ELEMENT_TABLES = ("shunt", *SIDES, *INJECTORS)


class Reading(NamedTuple):
    """One row of a scan, in pandapower's units. `bus` is where the meter sits."""

    kind: str
    bus: Identifier
    value: float
    sigma: float
    name: str
    label: int = ADDED
    branch: str = ""
    side: str = ""
    element: Element | None = None  # If it reads a shunt, or one of several elements at the bus
    terminal: str = ""  # "shunt", "ward" or "xward", if it includes such an element's admittance
    rows: tuple[int, ...] = ()  # The positions in the table of those that make it up

    @property
    def present(self) -> bool:
        return bool(is_present(self.value, self.sigma))

    @property
    def is_live(self) -> bool:
        """Whether it is too large for a meter on a dead element."""
        shows = shows_voltage if self.kind == "vm" else shows_flow
        return self.kind not in ("va", "ia") and bool(shows(self.value, self.sigma))

    @property
    def reads_injection(self) -> bool:
        return not self.branch and self.kind not in ("vm", "va") and self.terminal != "shunt"


class _Unusable(Exception):
    """A row cannot be used, for the reason given."""


class _Refuted(Exception):
    """A row shows that the net is wrong, and no row of a scan could count that against it."""


def read_table(net: Net, model: Model) -> list[Reading]:
    """The usable rows, in the table's order. A warning names the others."""
    table = net.measurement
    if not len(table):
        raise InputError(f"{SOURCE} has no rows. Add some with pandapower.create_measurement.")
    with typed_errors(f"Cannot read {SOURCE}"):
        labels = _row_labels(table.index)
        value, sigma = (table[key].to_numpy(float, na_value=np.nan) for key in ("value", "std_dev"))
        names = list(map(str, table["name"].to_numpy(object, na_value="")))
        keys = "measurement_type", "element_type", "element", "side"
        places = zip(*(table[key].tolist() for key in keys), strict=True)
    errors = RowErrors(SOURCE, labels)
    errors.add(~np.isnan(value) & ~(sigma >= 0), "std_dev is negative or missing")
    errors.add(np.isinf(value), "the value is infinite; make it NaN if it is absent")
    _blame_lost_elements(net, errors)
    errors.check()

    locator, readings, left_out = _Locator(net, model), [], defaultdict(list)
    refuted = defaultdict(list)
    numbers = zip(value.tolist(), sigma.tolist(), names, labels.tolist(), strict=True)
    for position, (place, row) in enumerate(zip(places, numbers, strict=True)):
        reading = Reading("", "", *row, rows=(position,))
        try:
            readings.append(locator.place(reading, *place))
        except _Unusable as cause:
            left_out[str(cause)].append(reading)
        except _Refuted as cause:
            refuted[str(cause)].append(position)
    for reason, positions in refuted.items():
        advice = "Correct what is in service, or make the value NaN"
        errors.add(np.isin(np.arange(len(table)), positions), f"{reason}. {advice}")
    errors.check()
    readings = list(_add_up_elements(readings, model, left_out))
    for reason, rows in left_out.items():
        warn_of(rows, f"left out, because {reason}")
    if all(reading.terminal for reading in readings):
        but = ", but those on shunts and wards, which need others" if readings else ""
        raise InputError(f"No row of {SOURCE} can be used{but}.")
    return readings


def _row_labels(index: Any) -> np.ndarray:
    """Each row's label as a 64-bit integer. That of a time stamp is its count since 1970."""
    if index.dtype.kind in "mM":
        return index.asi8
    if index.dtype.kind == "i":
        return index.to_numpy(np.int64)
    labels = [_whole_number(label) for label in index.tolist()]
    if wrong := [label for label, whole in zip(index, labels, strict=True) if whole is None]:
        raise InputError(
            f"{SOURCE}, row {listing(wrong)}: the index must be time stamps, or whole numbers "
            "below 2^63 (2^53 if they are floats). Move such labels to the column name."
        )
    return np.array(labels, np.int64)


def _whole_number(label: Any) -> int | None:
    if isinstance(label, float | np.floating):
        return int(label) if label.is_integer() and abs(float(label)) < 2**53 else None
    try:
        whole = int(label)
    except (TypeError, ValueError):
        return None
    return whole if -(2**63) <= whole < 2**63 else None


def _blame_lost_elements(net: Net, errors: RowErrors) -> None:
    """`create_measurement` keeps 32 bits of an element's label, which may be another's label."""
    tables, elements = net.measurement.element_type.values, net.measurement.element
    for table in (table for table in _ELEMENT_TABLES if len(net[table])):
        lost = lost_labels(net[table].index.values, elements.dtype)
        for kept, label in lost.items():
            errors.add(
                (tables == table) & (elements.values == kept),
                f"the element {kept:.0f} may be {table} {label}, which a column of type "
                f"{elements.dtype} cannot hold. Make the column int64 before you add the rows",
            )


def warn_of(readings: Iterable[Reading], what: str) -> None:
    """Name every one of the readings that has a value."""
    rows = [f"{r.label} ({r.name!r})" if r.name else str(r.label) for r in readings if r.present]
    if rows:
        which = f"row{'s' * (len(rows) > 1)} {listing(rows, len(rows))}"
        warn(f"{SOURCE}, {which}: {what}.")


def to_scan(network: Network, readings: list[Reading]) -> Measurements:
    """A voltage's magnitude and angle stay two readings, as they are in pandapower. The k-th
    magnitude and the k-th angle of one current make a phasor."""
    seen: Counter[tuple[Any, ...]] = Counter()

    def device(row: int, reading: Reading) -> str:
        if reading.kind in ("im", "ia") and reading.present:
            seen[key := (reading.kind, reading.bus, reading.branch, reading.side)] += 1
            return f"current {seen[key]}"
        return f"angle {row}" if reading.kind in ("va", "ia") else ""

    given = dict(zip(Reading._fields, zip(*readings, strict=True), strict=True))
    columns: dict[str, Any] = {key: list(given[key]) for key in ("kind", "name", "branch", "side")}
    columns |= {key: np.array(given[key], float) for key in ("value", "sigma")}
    columns["bus"] = [str(bus) for bus in given["bus"]]
    columns["unit"] = [_UNITS[kind] for kind in given["kind"]]
    columns["device"] = [device(*item) for item in enumerate(readings)]
    return new_scan(*parse_columns(network, columns, source=SOURCE, lines=given["label"]))


class _Locator:
    """Finds the place in the network of each row's meter."""

    def __init__(self, net: Net, model: Model) -> None:
        self.model, self.topology = model, model.network.topology
        self.buses = {table: element_buses(net, table) for table in _ELEMENT_TABLES}
        self.buses["bus"] = {label: (label,) for label in net.bus.index.tolist()}
        self.connected = {*self.topology.from_bus.tolist(), *self.topology.to_bus.tolist()}

    def place(self, reading: Reading, kind: Any, table: Any, label: Any, side: Any) -> Reading:
        if kind not in _KINDS:
            raise _Unusable(f"the measurement_type is none of {', '.join(_KINDS)}")
        if table not in self.buses or table == "dcline":
            raise _Unusable(f"a reading cannot be placed on the element_type {table!r}")
        if label not in self.buses[table]:
            raise _Unusable(f"the net has no such {table}")
        element, buses = (table, int(label)), self.buses[table][label]
        reading = reading._replace(kind=_KINDS[kind], bus=buses[0])

        if reading.kind in ("vm", "va"):
            if table != "bus":
                raise _Unusable("a voltage must be read at a bus")
        elif table in SIDES:
            reading = self._on_branch(reading, element, buses, side)
        elif table == "bus":
            reading = _reversed(reading)
        elif self._is_supplied(reading) or not reading.is_live:
            reading = self._on_element(reading, element, buses[0])
        elif INJECTORS.get(table, -1) < 0:  # At a dead bus, any one element stands for the bus.
            reading = _reversed(reading)

        if self._is_supplied(reading):
            return reading
        dead = "the place is out of service, or no external grid supplies it"
        if not reading.is_live:
            raise _Unusable(dead)
        if reading.kind == "vm":
            raise _Refuted(f"a voltage is read, but {dead}")
        return reading  # An estimate ignores this flow too, but counts it against the network.

    def _is_supplied(self, reading: Reading) -> bool:
        return bool(self.model.live[self.topology.bus_position[reading.bus]])

    def _on_branch(
        self, reading: Reading, element: Element, buses: tuple[int, ...], side: Any
    ) -> Reading:
        sides, topology = SIDES[element[0]], self.topology
        name = str(side).strip().lower().removesuffix(".0")
        if name not in sides:
            fits = [each for each, bus in zip(sides, buses, strict=True) if str(bus) == name]
            if len(fits) != 1:
                raise _Unusable(f"the side is not {' or '.join(sides)}, nor the bus at one of them")
            name = fits[0]
        branch = branch_id(*element, name)
        end, at = ("from", topology.from_bus) if name == sides[0] else ("to", topology.to_bus)
        bus = topology.bus_ids[at[topology.branch_position[branch]]]  # It may be an open end
        return reading._replace(bus=bus, branch=branch, side=end)

    def _on_element(self, reading: Reading, element: Element, bus: int) -> Reading:
        table, together = element[0], self.model.injectors.get(bus, [])
        if not (element[1] in self.model.shunts if table == "shunt" else element in together):
            if reading.is_live:
                raise _Refuted(f"the reading is far from 0, but the {table} is out of service")
            raise _Unusable(f"the {table} is out of service")
        if table in _WITH_ADMITTANCE:
            if reading.kind == "ia":
                raise _Unusable(f"the angle of a {table}'s current cannot be read")
            if self.topology.bus_position[bus] not in self.connected:
                raise _Unusable(f"no branch ends at the {table}'s bus")
            reading = reading._replace(terminal=table)
        if table == "shunt":
            return _reversed(reading._replace(element=element))
        if len(together) > 1:
            if reading.kind not in ("p", "q"):
                raise _Unusable("an element's current is not that of a bus that has several")
            reading = reading._replace(element=element)
        return reading if INJECTORS[table] > 0 else _reversed(reading)


def _reversed(reading: Reading) -> Reading:
    """A reading of what is consumed, as one of what is injected."""
    turned = {"im": reading.value, "ia": reading.value % 360 - 180}
    return reading._replace(value=turned.get(reading.kind, -reading.value))


def _add_up_elements(
    readings: list[Reading], model: Model, left_out: dict[str, list[Reading]]
) -> Iterator[Reading]:
    """The readings of elements that share a bus become one, in the place of the first."""
    groups = defaultdict(list)
    for reading in readings:
        if reading.element and reading.reads_injection and reading.present:
            groups[reading.kind, reading.bus].append(reading)

    for reading in readings:
        if not (reading.element and reading.reads_injection):
            yield reading
        elif reading.present and reading is (group := groups[reading.kind, reading.bus])[0]:
            elements = model.injectors[int(reading.bus)]
            parts = [[row for row in group if row.element == element] for element in elements]
            if not all(parts):
                left_out["another element at the same bus has no such reading"] += group
                continue
            values, sigmas = zip(*map(_mean, parts), strict=True)
            name = " + ".join(row.name or f"row {row.label}" for row in group)
            value, sigma = sum(values), math.hypot(*sigmas)
            terminal = max(row.terminal for row in group)  # "xward" before "ward"
            rows = tuple(position for row in group for position in row.rows)
            yield reading._replace(
                value=value, sigma=sigma, name=name, element=None, terminal=terminal, rows=rows
            )


def _mean(readings: list[Reading]) -> tuple[float, float]:
    """The best value from several readings of one quantity, and its sigma."""
    if exact := [reading.value for reading in readings if reading.sigma == 0]:
        if len(set(exact)) > 1:
            rows = listing(reading.label for reading in readings)
            raise InputError(f"{SOURCE}, rows {rows}: readings with a std_dev of 0 disagree.")
        return exact[0], 0.0
    least = min(reading.sigma for reading in readings)
    weights = [(least / reading.sigma) ** 2 for reading in readings]  # 1 / sigma^2 may overflow
    total = sum(weights)
    mean = sum(w / total * reading.value for w, reading in zip(weights, readings, strict=True))
    return mean, least / math.sqrt(total)
