"""Heed a table's quality flags, and refuse a table that would mean something else as a scan.

This works on the cells alone, before they are looked up in a network.
"""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxcse.errors import InputError
from jaxcse.measurements.parsing.cells import BLANKS, Labels, as_labels, folded, group
from jaxcse.measurements.parsing.places import PLACE_COLUMNS
from jaxcse.measurements.parsing.row_errors import RowErrors, about, quoted
from jaxcse.measurements.parsing.units import is_unit_of

FLAG_COLUMNS = ("quality", "status")

# A column that a scan does not use, and its heading.
Unused = tuple[str, np.ndarray | Labels]

_METER_COLUMNS = ("kind", *PLACE_COLUMNS, "device", "name")

# OPC UA adds a reason to its three words, as in BadSensorFailure or "Good (Clamped)".
_WITH_REASON = re.compile(r"(?i:good|bad|uncertain)(?![a-z])")
_GOOD = {"good", "ok", "valid", "normal"}
_BAD = {"bad", "uncertain", "invalid", "suspect", "questionable", "stale", "failed", "comm fail"}

# These speak of a reading only under the heading of a flag.
_ON = {"true", "on", "online", "active", "in service"}
_OFF = {"false", "off", "offline", "inactive", "out of service"}

# A time of day with no offset from UTC, in one of the hours in which some country's clocks go back.
_LOCAL_NIGHT = re.compile(r"(?i)(?<![\d:+-])(0?[0-3]|23):\d\d(:\d\d([.,]\d+)?)?( ?am)?$")


def screen(
    columns: Mapping[str, Labels], unused: Sequence[Unused], errors: RowErrors
) -> np.ndarray:
    """Returns which rows are flagged as bad, and blames those with an unknown flag.

    Raises `InputError` if an unused column changes what the rows mean, or a time holds two scans.
    """
    is_bad = np.zeros(len(errors.lines), bool)
    for name in FLAG_COLUMNS:
        if name in columns:
            is_bad |= _flagged(name, columns[name], errors)
    for heading, cells in unused:
        if isinstance(cells, Labels) or cells.dtype.kind in "OUS":
            _refuse_units_or_flags(heading, as_labels(cells), columns, errors.source)

    stamps = [columns[name] for name in ("date", "time") if name in columns]
    if len(is_bad) > 1 and (unused or stamps):
        names = [columns[name].merged(folded) for name in _METER_COLUMNS if name in columns]
        meter, time = _groups(names, len(is_bad)), _groups(stamps, len(is_bad))
        reading = group(meter, time)
        if reading.max() + 1 < len(reading):
            for heading, cells in unused:
                _refuse_if_telling(heading, as_labels(cells), reading, ~is_bad, errors)
            if any(any(each.texts) for each in stamps):
                _refuse_doubled_time(stamps, meter, time, reading, ~is_bad, errors)
    return is_bad


def _groups(columns: Sequence[Labels], count: int) -> np.ndarray:
    varying = [column.code for column in columns if len(column.texts) > 1]
    return group(*varying) if varying else np.zeros(count, np.int64)


def _word(flag: str) -> str:
    """The flag in lower case, without its reason."""
    first = _WITH_REASON.match(flag)
    return first[0].lower() if first else folded(flag.replace("_", " "))


def _flagged(name: str, flags: Labels, errors: RowErrors) -> np.ndarray:
    words = flags.merged(_word)
    errors.add(
        ~words.map((_GOOD | _ON | _BAD | _OFF | BLANKS).__contains__, bool),
        lambda row: (
            f"the {name} {quoted(flags[row])} is not known. Write good or bad, or rename the "
            "column if it does not say whether the reading can be trusted"
        ),
    )
    return words.map((_BAD | _OFF).__contains__, bool)


def _refuse_units_or_flags(
    heading: str, cells: Labels, columns: Mapping[str, Labels], source: str
) -> None:
    """Refuse a column that holds units or bad flags under a heading that we do not know."""
    filled = [text for text in cells.texts if text.lower() not in BLANKS]
    if _holds_bad_flags(filled):
        what, name = "quality flags", "quality"
    elif filled and _holds_units(cells, columns):
        what, name = "units", "unit"
    else:
        return
    cause = f"the column {quoted(heading)} holds {what}. Rename it to {name!r}, or remove it"
    raise InputError(about(source, cause))


def _holds_bad_flags(texts: Sequence[str]) -> bool:
    """One flag at least must be a bare word, since "Bad Ems" may as well be a town."""
    if not all(_word(text) in _GOOD or _word(text) in _BAD for text in texts):
        return False
    return bool(_BAD & set(map(_word, texts))) and bool((_GOOD | _BAD) & set(map(folded, texts)))


def _holds_units(cells: Labels, columns: Mapping[str, Labels]) -> bool:
    """Whether each filled cell is a unit of its row's kind, in a table that has no other units."""
    if "unit" in columns and any(columns["unit"].texts):
        return False
    kinds = columns["kind"]
    rows = np.unique(cells.code * len(kinds.texts) + kinds.code, return_index=True)[1]
    return all(cells[k].lower() in BLANKS or is_unit_of(kinds[k], cells[k]) for k in rows)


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
