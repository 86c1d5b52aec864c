"""Join stamps that are close together into scans."""

import math
from numbers import Real

import numpy as np

from jaxcse.errors import InputError
from jaxcse.io.historian.local_time import Steps
from jaxcse.io.historian.spool import RECORD, stamps_before
from jaxcse.io.sheet import Sheet
from jaxcse.measurements.parsing.cells import Labels, as_labels
from jaxcse.measurements.parsing.columns import row_times
from jaxcse.measurements.parsing.row_errors import RowErrors
from jaxcse.measurements.parsing.screening import meters
from jaxcse.measurements.stamps import SECOND, read_stamps, spelled


def check_within(within: float | None) -> None:
    if within is None:
        return
    if isinstance(within, bool) or not isinstance(within, Real) or not 0 <= within < math.inf:
        raise InputError(f"within must be a number of seconds, 0 or more, not {within!r}.")


def first_stamps(instant: np.ndarray, previous: np.ndarray, within: float | None) -> np.ndarray:
    """The position of each scan's first stamp, among instants that are distinct and in order.

    The nearest neighbours are joined first. A scan spans at most `within` seconds, and has no meter
    twice, so that no reading is lost. `previous` has, for each stamp, the position of the latest
    earlier one that shares a meter with it, or -1.
    """
    span, gaps = round(min(within or 0, 1e12) * SECOND), np.diff(instant)
    near = np.flatnonzero((gaps <= span) & (previous[1:] < np.arange(len(gaps))))
    is_first = np.ones(len(instant), bool)
    # The stamps at the two ends of a scan point at each other, and its first has its `previous`.
    other_end, previous = np.arange(len(instant)), previous.copy()
    for left in near[np.argsort(gaps[near], kind="stable")].tolist():
        first, last = other_end[left], other_end[left + 1]
        if instant[last] - instant[first] <= span and previous[left + 1] < first:
            other_end[first], other_end[last], is_first[left + 1] = last, first, False
            previous[first] = max(previous[first], previous[left + 1])
    return np.flatnonzero(is_first)


def join_rows(sheet: Sheet, within: float | None, date_order: str | None) -> None:
    """Give each row of a table of scans the time of its scan, with the times in order."""
    columns, lines = sheet.columns, sheet.errors.lines
    blank = as_labels(np.broadcast_to("", lines.shape))
    given = row_times(columns.pop("date", blank), columns.get("time", blank), sheet.errors)
    sheet.errors.check()
    if not any(given.texts):
        raise InputError(f"{sheet.errors.source}: within and date_order need a column of times.")
    errors = RowErrors(sheet.errors.source, lines[np.unique(given.code, return_index=True)[1]])
    stamps = read_stamps(given.texts, errors, date_order)
    instant, rank = np.unique(stamps.instant, return_inverse=True)
    stamps = stamps._replace(instant=instant)
    stamp, meter = rank[given.code], meters(columns, len(lines))
    records = np.zeros(len(lines), RECORD)
    records["stamp"], records["tag"], records["line"] = stamp, meter, lines
    steps = Steps(stamps, len(lines))
    steps.add(records)
    steps.refuse_repeated_hour(sheet.errors.source)

    records = records[np.unique(meter * len(instant) + stamp, return_index=True)[1]]
    previous = np.full(len(instant), -1)
    np.maximum.at(previous, records["stamp"], stamps_before(records, np.full(len(lines), -1)))
    first = first_stamps(instant, previous, within)
    times = spelled(stamps._replace(instant=instant[first]))
    columns["time"] = Labels(list(times), np.searchsorted(first, stamp, "right") - 1)
