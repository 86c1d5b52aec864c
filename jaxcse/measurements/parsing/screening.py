"""Heed a table's quality flags, and refuse a table that would mean something else as a scan.

This works on the cells alone, before they are looked up in a network.
"""

import difflib
import re
from collections.abc import Mapping, Sequence
from typing import NoReturn

import numpy as np

from jaxcse.errors import InputError
from jaxcse.measurements.parsing import flags
from jaxcse.measurements.parsing.cells import BLANKS, Labels, as_labels, folded, group
from jaxcse.measurements.parsing.flags import FLAG_COLUMNS
from jaxcse.measurements.parsing.places import PLACE_COLUMNS
from jaxcse.measurements.parsing.row_errors import RowErrors, about, quoted
from jaxcse.measurements.parsing.units import is_unit_of

# A row that fills neither of these is read at a bus.
BRANCH_COLUMNS = ("branch", "to_bus")

# A column that a scan does not use, and its heading.
Unused = tuple[str, np.ndarray | Labels]

_METER_COLUMNS = ("kind", *PLACE_COLUMNS, "device", "name")

# A time of day with no offset from UTC, in one of the hours in which some country's clocks go back.
_LOCAL_NIGHT = re.compile(r"(?i)(?<![\d:+-])(0?[0-3]|23):\d\d(:\d\d([.,]\d+)?)?( ?am)?$")


def screen(
    columns: Mapping[str, Labels], unused: Sequence[Unused], errors: RowErrors
) -> np.ndarray:
    """Returns which rows are flagged as bad, and blames those with an unknown flag.

    Raises `InputError` if an unused column changes what the rows mean, or a time holds two scans.
    """
    is_bad = np.zeros(len(errors.lines), bool)
    for heading, cells in [*((k, columns[k]) for k in FLAG_COLUMNS if k in columns), *unused]:
        is_text = isinstance(cells, Labels) or cells.dtype.kind in "OUS"
        if flags.is_heeded(heading):
            is_bad |= flags.flagged(heading, as_labels(cells), errors)
        elif is_text or flags.is_suggestive(heading):
            if flags.may_mark_rows(heading, labels := as_labels(cells)):
                _refuse_column(heading, "quality flags", "quality", errors.source)
            if _holds_units(labels, columns):
                _refuse_column(heading, "units", "unit", errors.source)
    unused = [each for each in unused if not flags.is_heeded(each[0])]
    for heading, cells in unused:
        _refuse_if_placing(heading, cells, columns, errors)

    stamps = [columns[name] for name in ("date", "time") if name in columns]
    if len(is_bad) > 1 and (unused or stamps):
        meter, time = meters(columns, len(is_bad)), _groups(stamps, len(is_bad))
        reading = group(meter, time)
        if reading.max() + 1 < len(reading):
            for heading, cells in unused:
                _refuse_if_telling(heading, as_labels(cells), reading, ~is_bad, errors)
            if any(any(each.texts) for each in stamps):
                _refuse_doubled_time(stamps, meter, time, reading, ~is_bad, errors)
    return is_bad


def meters(columns: Mapping[str, Labels], count: int) -> np.ndarray:
    """A number for each row, shared by the rows of one kind, place, device and name."""
    return _groups([columns[k].merged(folded) for k in _METER_COLUMNS if k in columns], count)


def _groups(columns: Sequence[Labels], count: int) -> np.ndarray:
    varying = [column.code for column in columns if len(column.texts) > 1]
    return group(*varying) if varying else np.zeros(count, np.int64)


def _refuse_column(heading: str, what: str, name: str, source: str) -> NoReturn:
    cause = f"the column {quoted(heading)} holds {what}. Rename it to {name!r}, or remove it"
    raise InputError(about(source, cause))


def _holds_units(cells: Labels, columns: Mapping[str, Labels]) -> bool:
    """Whether half or more of the distinct cells are units of their rows' kinds, in a table that
    has no other units."""
    if "unit" in columns and any(columns["unit"].texts):
        return False
    kinds = columns["kind"]
    rows = np.unique(cells.code * len(kinds.texts) + kinds.code, return_index=True)[1]
    fits = [is_unit_of(kinds[k], cells[k]) for k in rows if _is_filled(cells[k])]
    return any(fits) and 2 * sum(fits) >= len(fits)


def _refuse_if_placing(
    heading: str, cells: np.ndarray | Labels, columns: Mapping[str, Labels], errors: RowErrors
) -> None:
    """Refuse a near miss of `branch` or `to_bus` that is filled in a row which has neither. That
    row's flow would be read as an injection."""
    if not (meant := near_miss(heading, [k for k in BRANCH_COLUMNS if k not in columns])):
        return
    is_lost = as_labels(cells).map(_is_filled, bool)
    for name in columns.keys() & BRANCH_COLUMNS:
        is_lost &= ~columns[name].map(_is_filled, bool)
    if is_lost.any():
        cause = (
            f"the column {quoted(heading)} is not used, so row {errors.lines[is_lost][0]} would be "
            f"read at a bus. Rename it if it is the {meant!r}, and otherwise remove it"
        )
        raise InputError(about(errors.source, cause))


def _is_filled(text: str) -> bool:
    return text.lower() not in BLANKS


def near_miss(heading: object, names: Sequence[str]) -> str | None:
    """The one of these columns' names that a heading begins with, or nearly spells."""
    text = re.sub(r"[\W_]", "", str(heading)).lower()
    near = [name for name in names if text.startswith(name.replace("_", ""))]
    return next(iter(near + difflib.get_close_matches(text, names, cutoff=0.75)), None)


def _refuse_if_telling(
    heading: str, cells: Labels, reading: np.ndarray, is_used: np.ndarray, errors: RowErrors
) -> None:
    """Refuse a column that differs between rows of one meter and time. It may be the true time."""
    if _counts_rows(cells) and reading.any():
        return
    rows = np.flatnonzero(is_used)
    _, first, which = np.unique(reading[rows], return_index=True, return_inverse=True)
    earliest = rows[first][which]
    if (differs := cells.code[rows] != cells.code[earliest]).any():
        one, other = errors.lines[[earliest[differs][0], rows[differs][0]]]
        cause = (
            f"only the column {quoted(heading)} tells apart the readings in rows {one} and "
            f"{other}. Rename it to 'time' if it says which scan a row is of, or to 'name' if it "
            "says which meter. Otherwise remove it"
        )
        raise InputError(about(errors.source, cause))


def _counts_rows(cells: Labels) -> bool:
    """Whether a column only numbers the rows, as the index of a data frame does."""
    count = len(cells.code)
    return any(cells.texts == list(map(str, range(k, k + count))) for k in (0, 1))


def _refuse_doubled_time(
    stamps: Sequence[Labels],
    meter: np.ndarray,
    time: np.ndarray,
    reading: np.ndarray,
    is_used: np.ndarray,
    errors: RowErrors,
) -> None:
    """Refuse a time that holds two scans, but not two like meters that are there at every time.

    A time is doubled if most of its meters have more rows than at some other time. In a local
    night, one such meter is enough. If the table has only that night, it may have no time to
    compare with, and then it is enough that most meters have two rows.
    """
    first = np.unique(reading, return_index=True)[1]
    count = np.bincount(reading, is_used)
    fewest = np.full(meter.max() + 1, len(meter))
    np.minimum.at(fewest, meter[first], np.bincount(reading))

    def share(is_so: np.ndarray) -> np.ndarray:  # Of the meters of each time
        return np.bincount(time[first], is_so) / np.bincount(time[first])

    rows = np.unique(time, return_index=True)[1]
    labels = [" ".join(each[row] for each in stamps).strip() for row in rows]
    is_night = np.array([bool(_LOCAL_NIGHT.search(label)) for label in labels])
    is_extra = count > fewest[meter[first]]
    is_doubled = share(is_extra) > np.where(is_night, 0, 0.5)
    if is_night.all() and not is_doubled.any():
        is_extra = count > 1
        is_doubled = share(is_extra) > 0.5
    if is_doubled.any():
        example = np.flatnonzero(is_extra & is_doubled[time[first]])[0]
        lines = errors.lines[(reading == example) & is_used]
        cause = (
            f"the time {quoted(labels[time[first[example]]])} comes twice: rows {lines[0]} and "
            f"{lines[-1]} are of one meter. If the clocks went back, give the times in UTC or "
            "with their offset. If these are two meters, give each a name"
        )
        raise InputError(about(errors.source, cause))
