"""Read time stamps as instants, which are whole microseconds, and write them in one spelling."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from decimal import Decimal
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxcse.errors import InputError
from jaxcse.measurements.parsing.cells import folded
from jaxcse.measurements.parsing.row_errors import RowErrors, quoted

SECOND = 1_000_000
HOUR, DAY = 3600 * SECOND, 86_400 * SECOND
DATE_ORDERS = "dmy", "mdy", "ymd"


class Clock(IntEnum):
    """What a stamp counts from. Stamps of different clocks cannot be put in order."""

    UNREAD = 0  # The text is no stamp that we can read.
    SECONDS = 1  # From any start
    TIME_OF_DAY = 2  # From midnight
    LOCAL = 3  # From 1970, in a zone that is not given
    UTC = 4  # From 1970 in UTC


class Stamps(NamedTuple):
    clock: Clock
    instant: np.ndarray  # (stamps,) int64


_HAS = "", "is a number", "has no date", "has no offset from UTC", "has an offset from UTC"
_LONGEST = 80  # Characters
_NEVER = np.iinfo(np.int64).min  # The instant of a date that does not exist
_UNREAD = Clock.UNREAD, _NEVER, _NEVER, _NEVER
_YEARS = range(1901, 2200)  # Dates outside these stand for none, as 1899-12-30 and 0001-01-01 do.
_EPOCH, _MICROSECOND = datetime(1970, 1, 1), timedelta(microseconds=1)

# A number in this range of seconds since 1970 is a date, from 1990 to 2100. So is one that is a
# thousand, a million or a billion times as large, or one that counts .NET's ticks from the year 1.
_UNIX = 631_152_000, 4_102_444_800
_TICKS_IN_1970 = 621_355_968_000_000_000
_SERIALS = 36_526, 54_789  # A spreadsheet's numbers for the days from 2000 to 2050

_NUMBER = re.compile(r"[-+]?(\d{1,20}(\.\d*)?|\.\d+)(e[-+]?\d\d?)?")
_DECIMAL_COMMA = re.compile(r"(?![1-9]\d{0,2},\d{3}$)(\d+),(\d+)$")  # Not 1,800
_COMPACT = re.compile(r"(?:19|20)\d{6}(?=\d{4}(\d\d)?$)")  # The date in 20250301120000
# `fromisoformat` takes more than this, and would read 12.30 as 0.3 seconds past noon.
_ISO = re.compile(r"\d{4}-?\d\d-?\d\d[t ]\d\d:?\d\d(:?\d\d([.,]\d+)?)?(z|[-+][\d:]+)?")
_STAMP = re.compile(
    r"(?P<date>.*?)(?: 00:00:00(?= \d))?[ t,_]*"  # A workbook's column of dates has midnights.
    r"(?<![\d:])(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r" ?(?:(?P<half>[ap])\.? ?m\.?)? ?(?P<zone>.*)"
)
_OFFSET = re.compile(r"(?:utc|gmt)? ?([-+])([01]?\d)(?::?([0-5]\d))?")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[,. ]+")
_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:k]: n for n, name in enumerate(_MONTHS.split(), 1) for k in (3, 4, None)}

# Hours east of UTC. Names that several zones share, such as CST, BST and IST, are left out.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONES |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}


def check_date_order(order: str | None) -> None:
    if order is not None and order not in DATE_ORDERS:
        raise InputError(f"date_order must be 'dmy', 'mdy' or 'ymd', not {order!r}.")


def is_stamp(text: str) -> bool:
    return _read(text)[0] != Clock.UNREAD


def read_stamps(
    texts: Sequence[str],
    errors: RowErrors,
    order: str | None = None,
    *,
    in_seconds: bool = False,
    zone: str = "",
) -> Stamps:
    """The instants of one table's stamps. `errors` has a row for each, and is raised.

    `order` is that of dates such as 01/02/2025. Without it, the stamps must leave no doubt.
    `in_seconds` says that a number is no spreadsheet's date, and `zone` is that of stamps that
    have none, such as "utc+1".
    """
    read = np.fromiter(map(_read, texts), np.dtype((np.int64, 4)), len(texts))
    clock, instants = read[:, 0], read[:, 1:]
    errors.add(
        clock == Clock.UNREAD,
        lambda k: (
            f"{quoted(texts[k])} is not a time. Write it as 2025-03-01 12:00:00, with any offset "
            "from UTC as +01:00, or in seconds"
        ),
    )
    errors.check()
    errors.add(
        clock != clock[0],
        lambda k: (
            f"the time {quoted(texts[k])} {_HAS[clock[k]]}, but {quoted(texts[0])} in row "
            f"{errors.lines[0]} {_HAS[clock[0]]}"
        ),
    )
    errors.check()
    stamps = Stamps(Clock(clock[0]), _settle_order(instants, texts, errors, order))
    if stamps.clock == Clock.LOCAL and zone and (east := _east(zone)) is not None:
        stamps = Stamps(Clock.UTC, stamps.instant - east)
    if stamps.clock == Clock.TIME_OF_DAY:
        is_next_day = np.diff(stamps.instant, prepend=0) < -DAY // 2
        errors.add(is_next_day, "the times pass midnight, so they need a date")
    if stamps.clock == Clock.SECONDS and not in_seconds:
        first, last = stamps.instant.min() / SECOND, stamps.instant.max() / SECOND
        errors.add(
            (np.arange(len(texts)) == 0) & (_SERIALS[0] <= first <= last <= _SERIALS[1]),
            f"the time {quoted(texts[0])} could be seconds or a spreadsheet's number for a date. "
            "Format the column as dates, or give seconds that start from 0",
        )
    errors.check()
    return stamps


def spelled(stamps: Stamps) -> tuple[str, ...]:
    """The stamps as numbers of seconds or as ISO 8601, with no more decimals than they need."""
    clock, instant = stamps
    if clock == Clock.SECONDS:
        return tuple(f"{Decimal(each).scaleb(-6).normalize():f}" for each in instant.tolist())
    length = 19 if not (instant % SECOND).any() else 26 if (instant % 1000).any() else 23
    first, zone = 11 * (clock == Clock.TIME_OF_DAY), "+00:00" * (clock == Clock.UTC)
    moments = instant.astype("datetime64[us]").tolist()
    return tuple(each.isoformat(" ", "microseconds")[first:length] + zone for each in moments)


def _settle_order(
    instants: np.ndarray, texts: Sequence[str], errors: RowErrors, order: str | None
) -> np.ndarray:
    """The column of `instants`, which is (stamps, `DATE_ORDERS`), in which every date exists."""
    exists = instants != _NEVER
    best = DATE_ORDERS.index(order) if order else int(exists.sum(axis=0).argmax())
    whose = "that was given" if order else "of the other rows"
    errors.add(
        ~exists[:, best],
        lambda k: f"{quoted(texts[k])} is no date in the order {whose}, {DATE_ORDERS[best]}",
    )
    errors.check()
    possible = np.flatnonzero(exists.all(axis=0))
    differs = (instants[:, possible] != instants[:, [best]]).any(axis=1)
    if not order and differs.any():
        k = int(differs.argmax())
        days = (instants[k, possible] // DAY).astype("datetime64[D]")
        ways = [f"{day} ({DATE_ORDERS[n]})" for day, n in zip(days, possible, strict=True)]
        errors.add(
            np.arange(len(texts)) == k,
            f"the day and the month in {quoted(texts[k])} are ambiguous: the date could be "
            f"{' or '.join(ways)}. Give the option date_order",
        )
    return instants[:, best]


def _read(text: str) -> tuple[int, ...]:
    """A stamp's `Clock`, and its instant under each of `DATE_ORDERS`."""
    if len(text) > _LONGEST:
        return _UNREAD
    text = _COMPACT.sub(r"\g<0>t", folded(text).replace("\N{MINUS SIGN}", "-"))
    if _NUMBER.fullmatch(number := _DECIMAL_COMMA.sub(r"\1.\2", text)):
        return _from_number(Decimal(number))
    return _from_iso(text) if _ISO.fullmatch(text) else _from_parts(text)


def _from_iso(text: str) -> tuple[int, ...]:
    try:
        moment = datetime.fromisoformat(text.upper())
    except ValueError:
        return _from_parts(text)
    if moment.year not in _YEARS:
        return _UNREAD
    offset = moment.utcoffset()
    instant = (moment.replace(tzinfo=None) - (offset or timedelta()) - _EPOCH) // _MICROSECOND
    return Clock.LOCAL if offset is None else Clock.UTC, instant, instant, instant


def _from_parts(text: str) -> tuple[int, ...]:
    if not (parts := _STAMP.fullmatch(text if ":" in text else f"{text} 0:00")):
        return _UNREAD
    hour, east = int(parts["hour"]), _east(parts["zone"])
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"] == "p") if hour <= 12 else 99
    seconds = 3600 * hour + 60 * int(parts["minute"])
    time = seconds * SECOND + int(Decimal((parts["second"] or "0").replace(",", ".")) * SECOND)
    if east is None or time > DAY:  # Meters for billing end a day at 24:00.
        return _UNREAD
    if not parts["date"]:
        return (Clock.TIME_OF_DAY, time, time, time) if time < DAY and not east else _UNREAD
    if (days := _days(parts["date"])) == (None, None, None):
        return _UNREAD
    instants = (_NEVER if day is None else day * DAY + time - east for day in days)
    return Clock.UTC if parts["zone"] else Clock.LOCAL, *instants


def _from_number(number: Decimal) -> tuple[int, ...]:
    if abs(number) < _UNIX[0]:
        return Clock.SECONDS, *[round(number * SECOND)] * 3
    ticks = (number - _TICKS_IN_1970).scaleb(-7)
    for seconds in ticks, *(number.scaleb(-power) for power in (0, 3, 6, 9)):
        if _UNIX[0] <= seconds < _UNIX[1]:
            return Clock.UTC, *[round(seconds * SECOND)] * 3
    return _UNREAD


def _east(zone: str) -> int | None:
    """How far ahead of UTC a zone is, or None if it is not known."""
    if offset := _OFFSET.fullmatch(zone := zone.strip("()")):
        sign, hours, minutes = offset.groups("0")
        return int(f"{sign}1") * (60 * int(hours) + int(minutes)) * 60 * SECOND
    return HOUR * _ZONES[zone] if zone in _ZONES else None if zone else 0


@lru_cache(4096)
def _days(text: str) -> tuple[int | None, ...]:
    """The days since 1970 under each of `DATE_ORDERS`, or None where there is no such date."""
    parts = re.split(r"[-/., ]+", _WEEKDAY.sub("", text).rstrip(". "))
    if len(parts) != 3:
        return None, None, None
    # A spelling that has only one order means the same under all three.
    if len(parts[0]) == 4 and parts[0].isdecimal():
        orders: Sequence[str] = ["ymd"] * 3
    elif parts[0] in _MONTH:
        orders = ["mdy"] * 3
    elif parts[1] in _MONTH or ("." in text and len(parts[2]) == 4):
        orders = ["dmy"] * 3
    else:
        orders = DATE_ORDERS
    return tuple(_day(**dict(zip(order, parts, strict=True))) for order in orders)


def _day(y: str, m: str, d: str) -> int | None:
    with suppress(ValueError):
        year = int(y) if len(y) == 4 else int(y) + (2000 if int(y) < 70 else 1900)
        if year in _YEARS and len(y) in (2, 4) and len(d) <= 2 and (m in _MONTH or len(m) <= 2):
            return (date(year, _MONTH.get(m) or int(m), int(d)) - _EPOCH.date()).days
    return None
