"""From the columns of a table to a scan's layout and numbers."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxcse.errors import InputError, listing
from jaxcse.grid.feeder_topology import FeederTopology
from jaxcse.grid.network import Network
from jaxcse.measurements.kinds import KINDS, VOLTAGE_KINDS, Kind
from jaxcse.measurements.layout import Layout, Side
from jaxcse.measurements.parsing.cells import (
    Labels,
    as_array,
    as_labels,
    as_numbers,
    refuse_rounded,
)
from jaxcse.measurements.parsing.headings import COLUMNS, NUMBER_COLUMNS, check_required
from jaxcse.measurements.parsing.pairing import pair
from jaxcse.measurements.parsing.phases import locate_phases, refuse_phases
from jaxcse.measurements.parsing.places import PLACE_COLUMNS, locate
from jaxcse.measurements.parsing.row_errors import RowErrors, about, quoted
from jaxcse.measurements.parsing.units import UNITS, parse_units, unit_scale

_KINDS = {kind.name.lower(): kind for kind in sorted(UNITS)}


class Rows(NamedTuple):
    """A table's rows, of one time or of many, in per unit and radians."""

    layout: Layout
    value: np.ndarray
    sigma: np.ndarray
    time: Labels  # All "" if the table gives no time

    def one_scan(self) -> tuple[Layout, np.ndarray, np.ndarray]:
        """The layout, the values and the sigmas, if all rows are of one time."""
        if len(times := self.time.texts) > 1:
            cause = (
                f"the table holds scans of {len(times)} times ({listing(map(quoted, times), 3)}). "
                "Keep the rows of one time, or read the file with read_series"
            )
            raise InputError(about(self.layout.source, cause))
        return self.layout, self.value, self.sigma


def parse_columns(
    network: Network,
    columns: Mapping[str, Any],
    *,
    source: str = "",
    lines: ArrayLike | None = None,
) -> tuple[Layout, np.ndarray, np.ndarray]:
    """The layout of a scan, and its values and sigmas in per unit and radians.

    Each column is a list, an array or a pandas column, of numbers or text, or a scalar for all
    rows. Its name is one of `COLUMNS`; `known_columns` picks those out of a user's table.
    `source` and `lines` are how messages refer to the table and to its rows, by default from 1.
    """
    if unknown := [quoted(name) for name in columns if name not in COLUMNS]:
        cause = f"a scan has no column {listing(unknown)}: choose from {', '.join(COLUMNS)}"
        raise InputError(about(source, cause))
    check_required(columns, source, list(columns))
    arrays = {name: as_array(name, column) for name, column in columns.items()}
    lengths = {name: len(array) for name, array in arrays.items() if array.ndim}
    if len(set(lengths.values())) > 1:
        sizes = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(about(source, f"the columns differ in length: {sizes}"))
    count = max(lengths.values(), default=1)
    errors = RowErrors(source, np.arange(1, count + 1) if lines is None else lines)
    arrays = {name: np.broadcast_to(array, count) for name, array in arrays.items()}
    return parse_rows(network, arrays, errors).one_scan()


def parse_rows(
    network: Network, columns: Mapping[str, np.ndarray | Labels], errors: RowErrors
) -> Rows:
    """Check and convert columns of one length, and raise for their errors and any in `errors`."""
    if not len(errors.lines):
        raise InputError(about(errors.source, "the table has no readings"))
    topology = network.topology
    blank = np.broadcast_to("", errors.lines.shape)
    cells = {name: columns.get(name, blank) for name in COLUMNS}
    labels = {name: as_labels(cells[name]) for name in COLUMNS if name not in NUMBER_COLUMNS}

    kind = _kinds(labels["kind"], errors)
    for name in PLACE_COLUMNS:
        refuse_rounded(name, cells[name], errors)
    if isinstance(topology, FeederTopology):
        bus, conductor, span = locate_phases(topology, labels, kind, errors)
        side = np.where(conductor < 0, Side.BUS, Side.FROM)
        side, index, _ = topology.row_places(side, np.where(conductor < 0, bus, conductor))
    else:
        refuse_phases(labels["phase"], errors)
        side, index, bus = locate(topology, labels, errors)
        conductor, span = np.full(len(kind), -1), np.zeros(len(kind), int)
    errors.add(
        np.isin(kind, VOLTAGE_KINDS) & (side != Side.BUS),
        "a voltage is read at a bus, so the row takes no branch or to_bus",
    )
    value, sigma = (as_numbers(name, cells[name], errors) for name in NUMBER_COLUMNS)
    unit = parse_units(labels["unit"], kind, np.isnan(value) & np.isnan(sigma), errors)
    scale = unit_scale(topology, unit, bus, span, errors)
    value, sigma = _per_unit(value, sigma, scale, errors)
    largest = np.array([KINDS[k].largest if k in KINDS else np.inf for k in Kind])[kind]
    errors.add(abs(value) > largest, "the value is too large for its kind: check its unit")
    time = row_times(labels["date"], labels["time"], errors)

    scopes = conductor, span, time.code, errors.sound
    partner, clash = pair(kind, side, index, labels["device"], *scopes)
    errors.add(
        clash >= 0,
        lambda row: (
            f"rows {listing(errors.lines[clash == clash[row]])} can form a phasor in more than "
            "one way: give each magnitude and its angle a device of their own"
        ),
    )
    errors.check()

    layout = Layout(
        connectivity_digest=topology.connectivity_digest,
        topology=topology,
        kind=kind,
        side=side.astype(np.int8),
        index=index.astype(np.int32),
        partner=partner.astype(np.int32),
        unit=unit,
        scale=scale,
        name=labels["name"].map(str, object),
        device=labels["device"].map(str, object),
        line=errors.lines,
        source=errors.source,
        conductor=conductor,
        span=span,
    )
    return Rows(layout, value, sigma, time)


def _kinds(given: Labels, errors: RowErrors) -> np.ndarray:
    kind = given.map(lambda text: _KINDS.get(text.lower(), -1), np.int8)
    errors.add(
        kind < 0,
        lambda row: (
            (f"{quoted(given[row])} is not a kind" if given[row] else "the row has no kind")
            + f": choose from {', '.join(_KINDS)}"
        ),
    )
    return np.where(kind < 0, np.int8(Kind.P), kind)


def _per_unit(
    value: np.ndarray, sigma: np.ndarray, scale: np.ndarray, errors: RowErrors
) -> tuple[np.ndarray, np.ndarray]:
    errors.add(sigma < 0, lambda row: f"the sigma {sigma[row]:g} is negative")
    errors.add(np.isnan(sigma) & ~np.isnan(value), "the value has no sigma")
    with np.errstate(over="ignore"):
        converted = value / scale, np.where(np.isnan(sigma), np.inf, np.abs(sigma) / scale)
    errors.add(np.isinf(converted[0]), "the value is infinite; leave it empty if it is absent")
    return converted


def row_times(date: Labels, time: Labels, errors: RowErrors) -> Labels:
    """Each row's date and time as one text. A table gives each of them in all rows or in none."""
    for name, given in (("date", date), ("time", time)):
        if any(given.texts):
            errors.add(~given.map(bool, bool), f"the row has no {name}, but other rows have one")
    if not any(date.texts):
        return time
    return as_labels(date.map(str, object) + " " + time.map(str, object))
