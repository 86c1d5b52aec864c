"""Read and write scans."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxcse._traced import concrete
from jaxcse.errors import InputError, listing
from jaxcse.grid.network import Network, Topology
from jaxcse.io import pgm
from jaxcse.io.decimals import check_decimal, use_decimal_points
from jaxcse.io.forms import read_sheet, warn_of_code_page
from jaxcse.io.historian import open_export
from jaxcse.io.historian.joining import check_within, join_rows
from jaxcse.io.sheet import SCAN
from jaxcse.io.tables import write_table
from jaxcse.io.text import FilePath
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Layout, Side
from jaxcse.measurements.parsing.cells import as_labels, as_text
from jaxcse.measurements.parsing.columns import Rows, parse_rows
from jaxcse.measurements.parsing.pairing import pair
from jaxcse.measurements.parsing.row_errors import RowErrors
from jaxcse.measurements.parsing.screening import screen
from jaxcse.measurements.parsing.series import Series, stack
from jaxcse.measurements.parsing.units import unit_scale
from jaxcse.measurements.scan import Measurements, new_scan
from jaxcse.measurements.stamps import check_date_order


def read_measurements(
    path: pgm.Source,
    network: Network,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Measurements:
    """Read one scan from a CSV file, which may be gzipped, an .xlsx workbook or Parquet.

    `value` and `sigma` have one entry a row, in per unit and radians. The options settle what a
    file leaves open: its `decimal` mark ("." or ","), its text `encoding`, and a workbook's
    `sheet`. An `InputError` lists the bad rows. The manual's page on scans has the columns.

    With the `pgm` extra, `path` may be power-grid-model's input dataset, or a file of one.
    """
    if pgm.is_dataset(path):
        _refuse_file_form(decimal=decimal, encoding=encoding, sheet=sheet)
        return pgm.read_scan(path, network)
    path = _checked_path(path, network, decimal)
    return new_scan(*_read_rows(path, network, decimal, encoding, sheet).one_scan())


def read_series(
    path: pgm.Source,
    network: Network,
    *,
    tags: Any = None,
    within: float | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> tuple[tuple[str, ...] | None, Measurements]:
    """Read a file that may hold the scans of many times. Returns the times and the scans.

    The times are in order of first appearance. The scans share one layout, the union of their
    readings: `value` and `sigma` have shape (times, readings), and are NaN and infinite where a
    scan lacks a reading. A file with no times gives None, and what `read_measurements` gives.

    `tags` makes the file a historian's export. It is a file or a frame with the columns of a scan
    but `value`, and a `name` for each meter. The export is wide (a time column, and a column for
    each name) or long (time, name, value), and the readings are in the order of `tags`.

    `within` joins stamps that are at most so many seconds apart. `date_order`, such as "dmy" or
    "mdy", settles dates such as 01/02/2025. With any of these three options the times are sorted,
    and are spelled as ISO 8601 or as numbers of seconds.

    `path` may also be a batch update of power-grid-model, with its input dataset as `tags`. The
    times are then the scenarios' numbers, from "0".
    """
    form = {"date_order": date_order, "decimal": decimal, "encoding": encoding, "sheet": sheet}
    with open_series(path, network, tags=tags, within=within, **form) as found:
        if isinstance(found, Series):
            return found.times, new_scan(*found.whole())
        return None, found


@contextmanager
def open_series(
    path: pgm.Source,
    network: Network,
    *,
    tags: Any = None,
    within: float | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Iterator[Series | Measurements]:
    """As `read_series`, but for a series to take in pieces. A file with no times gives its scan."""
    form = {"date_order": date_order, "decimal": decimal, "encoding": encoding, "sheet": sheet}
    if tags is not None and pgm.is_dataset(path) != pgm.is_dataset(tags):
        raise InputError(
            "tags must be a table of tags for a historian's export, or power-grid-model's input "
            "dataset for an update of it."
        )
    if pgm.is_dataset(path):
        _refuse_file_form(within=within, **form)
        times, scans = pgm.read_scans(path, network, tags)
        yield scans if times is None else Series.of(times, scans.layout, scans.value, scans.sigma)
        return
    path = _checked_path(path, network, decimal)
    check_within(within)
    check_date_order(date_order)
    if tags is not None:
        with open_export(path, network, tags, within=within, **form) as series:
            yield series
        return
    rows = _read_rows(path, network, within=within, **form)
    yield stack(rows) if any(rows.time.texts) else new_scan(*rows.one_scan())


def _refuse_file_form(**options: object) -> None:
    if given := [name for name, option in options.items() if option is not None]:
        raise InputError(f"These do not apply to a power-grid-model dataset: {listing(given)}.")


def _checked_path(path: object, network: Network, decimal: str | None) -> FilePath:
    if not isinstance(path, str | os.PathLike) or not isinstance(network, Network):
        given = f"{type(path).__name__} and {type(network).__name__}"
        raise InputError(f"Reading a scan takes a path and a Network, not {given}.")
    check_decimal(decimal)
    return path


def _read_rows(
    path: FilePath,
    network: Network,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
    within: float | None = None,
    date_order: str | None = None,
) -> Rows:
    table, guessed = read_sheet(path, SCAN, encoding, sheet)
    if within is not None or date_order is not None:
        join_rows(table, within, date_order)
    is_bad = screen(table.columns, table.unused, table.errors)
    table.columns["value"] = table.columns["value"].blanked(is_bad)
    use_decimal_points(table, decimal)
    rows = parse_rows(network, table.columns, table.errors)
    if guessed:
        warn_of_code_page(rows)
    return rows


def write_measurements(
    path: FilePath, scan: Measurements, network: Network, *, times: Sequence[Any] | None = None
) -> None:
    """Write a scan as a .csv or .csv.gz file that reads back to it, each row in its own unit.

    With `times`, one for each of a batch of scans, write a series. A failure leaves any earlier
    file whole.
    """
    layout, topology = scan.layout, network.topology
    if not os.fspath(path).lower().endswith((".csv", ".csv.gz")):
        raise InputError(f"{path}: a scan is written as a .csv or a .csv.gz file.")
    layout.check_network(topology)
    if (layout.kind == Kind.CUSTOM).any():
        raise InputError("A file cannot hold the readings of a custom measurement function.")
    if len(layout.common):
        raise InputError(
            "A file cannot hold a scan's common errors. Write the scan as it was before "
            "with_common_error, and add them again after reading it."
        )
    labels = [""] if times is None else list(map(as_text, times))
    if times is not None and len(set(labels) - {""}) < max(len(labels), 1):
        raise InputError("Each scan of a series needs a time of its own.")
    errors = RowErrors(layout.source, layout.line)
    scale = unit_scale(topology, layout.unit, layout.bus(topology), layout.span, errors)
    errors.check()

    def numbers(array: jax.Array, is_value: bool) -> np.ndarray:
        if array.shape[:-1] not in ((), None if times is None else (len(labels),)):
            raise InputError(f"A batch of shape {array.shape} needs one of `times` for each scan.")
        batch = np.broadcast_to(concrete(array, "Writing a scan"), (len(labels), len(layout)))
        found = _in_units(batch, scale)
        if is_value:  # A sigma that overflows marks its row as absent, which it already was
            overflows = (np.isinf(found) & np.isfinite(batch)).any(axis=0)
            errors.add(overflows, lambda row: f"the value is too large for {layout.unit[row]}")
            errors.check()
        return found.ravel()

    columns = {} if times is None else {"time": np.repeat(labels, len(layout))}
    columns |= {
        name: np.tile(cells, len(labels)) for name, cells in _places(layout, topology).items()
    }
    columns |= {"value": numbers(scan.value, True), "sigma": numbers(scan.sigma, False)}
    for name, cells in ("unit", layout.unit), ("device", _devices(layout)), ("name", layout.name):
        if any(cells):
            columns[name] = np.tile(cells, len(labels))
    write_table(path, columns)


def _places(layout: Layout, topology: Topology) -> dict[str, np.ndarray]:
    """The columns that say what each row reads, and where."""
    at_bus = layout.side == Side.BUS
    bus, branch = np.full((2, len(layout)), "", object)
    bus[at_bus] = np.array(topology.bus_ids, object)[layout.index[at_bus]]
    branch[~at_bus] = np.array(topology.branch_ids, object)[layout.index[~at_bus]]
    kind = np.array([kind.name.lower() for kind in Kind])[layout.kind]
    side = np.array(["" if side == Side.BUS else side.name.lower() for side in Side])[layout.side]
    columns = {"kind": kind, "bus": bus, "branch": branch, "side": side}
    if any(phase := layout.phase(topology)):  # A side would not tell two secondaries apart.
        del columns["side"]
        sites = np.array(topology.site_ids, object)[topology.site[layout.bus(topology)]]
        columns |= {"bus": sites, "phase": phase}
    return columns


def _devices(layout: Layout) -> np.ndarray:
    """The scan's devices, numbered where they would not give back its phasors."""
    partner, clash = pair(layout.kind, layout.side, layout.place, as_labels(layout.device))
    device = layout.device.copy()
    for row in np.flatnonzero((partner != layout.partner) | (clash >= 0)):
        number = max(row, layout.partner[row]) + 1
        device[row] = f"meter {number}" if not device[row] else f"{device[row]} ({number})"
    return device


@np.errstate(over="ignore")
def _in_units(per_unit: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """`per_unit * scale`, but 0.3 for 0.30000000000000004 where that reads back the same."""
    full = per_unit * scale
    short = np.reshape([float(f"{number:.15g}") for number in full.ravel().tolist()], full.shape)
    return np.where(short / scale == per_unit, short, full)
