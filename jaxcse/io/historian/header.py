"""Find what each column of an export holds.

A wide export has a column of values for each tag. A long one has one column of values, and one of
names. Both become a list of value columns, each with its columns of time and of quality.
"""

import re
from collections.abc import Container, Iterator, Sequence
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxcse.errors import InputError, listing
from jaxcse.io.historian.tags import name_position
from jaxcse.io.sheet import Form
from jaxcse.io.tables import unguard
from jaxcse.measurements.parsing.cells import as_text
from jaxcse.measurements.parsing.flags import is_heeded, is_suggestive, words
from jaxcse.measurements.parsing.headings import column_of
from jaxcse.measurements.parsing.places import Directory
from jaxcse.measurements.parsing.row_errors import about, quoted
from jaxcse.measurements.parsing.units import unit_named

ALL = -1  # In place of a tag or of a value column: every one of the row


class Role(Enum):
    TIME = auto()
    DATE = auto()
    ZONE = auto()
    VALUE = auto()
    QUALITY = auto()
    OTHER = auto()


class Heading(NamedTuple):
    role: Role
    tag: int = ALL  # The position of the tag that the heading names
    unit: str = ""  # The unit that it gives in brackets
    rest: str = ""  # What it says besides the tag's name


class Flags(NamedTuple):
    """A column of quality flags."""

    position: int
    of: int  # The value column that it speaks of, or `ALL`
    heading: str  # Without the name of its tag


class Columns(NamedTuple):
    """The positions of an export's columns."""

    header: list[str]
    values: np.ndarray  # (value columns,)
    tags: np.ndarray  # (value columns,) The tag of each, or `ALL` in a long export
    units: list[str]  # What the heading of each value column says, or ""
    times: list[list[int]]  # The columns whose cells are joined to make each stamp
    time_of: np.ndarray  # (value columns,) Which of `times` each has
    qualities: list[Flags]
    others: list[int]
    name: int | None  # Only a long export has a column of names, or one of units.
    unit: int | None
    zone: str  # What the heading of the times says of stamps that have no offset, or ""
    in_seconds: bool  # Whether that heading says so
    is_time_guessed: bool  # Whether the first column stands in for a heading of times


_TIMELY = Role.DATE, Role.TIME, Role.ZONE

# These match the words of a heading, in lower case and with one space between them.
_SECONDS = r"seconds?|secs?|(t|time|elapsed)( in)? (s|secs?|seconds)"
_ZONE = r"(utc|gmt)( \d\d?( ?\d\d)?)?"
_FLAG = (
    r"((opc|opc ua|data|tag|row) ?)?(quality|status)( ?(code|detail|flags?))?|flags?"
    r"|(is ?)?(good|valid|questionable)"
)
_BARE = {
    Role.TIME: re.compile(
        rf"((local|{_ZONE}|event|sample|reading|source|unix|epoch) )?"
        rf"(time ?stamp|date ?(and )?time|time|epoch|t stamp|zeit|zeitstempel|uhrzeit)"
        rf"( (local|{_ZONE}))?( \d+)?|{_SECONDS}|utc|ts?"
    ),
    Role.DATE: re.compile(r"(local |utc )?(date|datum)( local| utc)?"),
    Role.ZONE: re.compile(r"(utc|time ?zone|tz) offset|time ?zone|tz"),
    Role.VALUE: re.compile(r"(tag ?|point ?)?(value|val)|reading|wert"),
    Role.QUALITY: re.compile(rf"({_FLAG})( \d+)?"),
}
# These may follow a tag's name.
_OF_TAG = {
    Role.TIME: re.compile(r"time ?stamp|time"),
    Role.VALUE: re.compile(r"value|val"),
    Role.QUALITY: re.compile(rf"{_FLAG}|q|q[cf]|qual|qlty"),
}
_GAP = re.compile(r"[\s._:|/(\[-]+")
_QUALITY_PREFIX = re.compile(rf"(?i)(quality|status|q){_GAP.pattern}(.*)")
_BRACKETS = re.compile(r"(.*?) ?[(\[]([^(\[]{1,12})[)\]]")
_STATED_ZONE = re.compile(r"(?i)(?<![a-z])(utc|gmt)( ?[-+]\d\d?(:?\d\d)?)?")
_UNIT_WORDS = {"volt": "V", "amp": "A", "ampere": "A", "watt": "W"}
_LONGEST = 1000  # Characters in a heading that is looked into


def export_form(names: Directory) -> Form:
    advice = (
        "An export has columns such as time,name,value, or a column of times and one for each of "
        f"the tags' names: {listing(map(quoted, names.ids), 3)}."
    )
    return Form("an export", advice, partial(_score, names))


def _score(names: Directory, cells: Sequence[object]) -> tuple[bool, int]:
    texts = list(filter(None, map(as_text, cells)))
    headings = [_heading(text, names) for text in texts]
    has_time = any(each.role in (Role.TIME, Role.DATE) for each in headings)
    tags = len({each.tag for each in headings} - {ALL})
    if not tags and _having(Role.VALUE, headings) and name_position(texts) is not None:
        return has_time, 4 if has_time else 2  # Four is enough to end the search.
    return has_time and tags > 0, tags + has_time


def _heading(text: str, names: Directory) -> Heading:
    if (tag := names.position(text := unguard(text))) >= 0:
        return Heading(Role.VALUE, tag)
    if len(text) > _LONGEST or not any(map(str.isalpha, text)):
        return Heading(Role.OTHER)
    for role, name, rest in _splits(text):
        if (tag := names.position(name)) >= 0:
            return Heading(role, tag, rest=rest)
    if (parts := _BRACKETS.fullmatch(text)) and stated_unit(parts[2]):
        return _heading(parts[1], names)._replace(unit=parts[2])
    plain = words(text)
    return Heading(next((r for r, each in _BARE.items() if each.fullmatch(plain)), Role.OTHER))


def _splits(text: str) -> Iterator[tuple[Role, str, str]]:
    """The ways to read a heading as a name and a word such as Quality, the longest name first."""
    for gap in list(_GAP.finditer(text))[:-4:-1]:
        plain = words(rest := text[gap.end() :])
        for role, pattern in _OF_TAG.items():
            if pattern.fullmatch(plain):
                yield role, text[: gap.start()], rest
    if parts := _QUALITY_PREFIX.fullmatch(text):
        yield Role.QUALITY, parts[2], parts[1]


def with_second_row(header: list[str], row: Sequence[object], names: Directory) -> list[str] | None:
    """One header in place of two rows, if the second has words such as Value and Quality below
    each name. A name may stand over several columns."""
    below = list(map(as_text, row))
    roles = [_heading(text, names) for text in below if text]
    if Heading(Role.VALUE) not in roles or any(each.role == Role.OTHER for each in roles):
        return None
    joined, name = [], ""
    for top, text in zip(header, below, strict=True):
        name = top or name
        is_time = _heading(text, names).role in (Role.TIME, Role.DATE)
        joined.append(text if is_time else f"{name} {text}" if text else top)
    return joined


def find_columns(header: list[str], names: Directory, source: str) -> Columns:
    headings = [_heading(text, names) for text in header]
    if any(len(header[k]) > 2 for k in _having(Role.TIME, headings)):  # T is then a temperature.
        for k in _having(Role.TIME, headings):
            headings[k] = headings[k] if len(header[k]) > 2 else Heading(Role.OTHER)
    if any(each.tag != ALL for each in headings):
        values = [k for k, h in enumerate(headings) if h.role == Role.VALUE and h.tag != ALL]
        name = unit = None
        _refuse_doubles([header[k] for k in values], [headings[k].tag for k in values], source)
        qualities = _wide_qualities(header, headings, values, source)
    else:
        values, name = _having(Role.VALUE, headings), name_position(header)
        if not values or name is None:
            given = listing(map(quoted, header))
            raise InputError(f"{source}: its columns are {given}. {export_form(names).advice}")
        _refuse_doubles([header[k] for k in values], [ALL] * len(values), source)
        unit = next((k for k, text in enumerate(header) if column_of(text) == "unit"), None)
        flags = (k for k, text in enumerate(header) if is_heeded(text) or is_suggestive(text))
        qualities = dict.fromkeys(flags, ALL)
    if not values:
        raise InputError(about(source, "no column holds the values of a tag"))

    is_guessed = not any(each.role in (Role.TIME, Role.DATE) for each in headings)
    if is_guessed and 0 in (*values, *qualities, name):
        raise InputError(about(source, "the export needs a column 'time'"))
    times = [[0]] if is_guessed else _times(header, headings, values, source)
    time_of = np.maximum(np.searchsorted(list(map(min, times)), values) - 1, 0)  # The nearest left
    for value, time in zip(values, time_of.tolist(), strict=True):
        if any(headings[k].tag not in (ALL, headings[value].tag) for k in times[time]):
            raise _no_time_on_left(header[value], source)
    stamps = [k for time in times for k in time if headings[k].role != Role.ZONE]
    zones = {max(_stated_zone(header[k]) for k in times[time]) for time in set(time_of.tolist())}
    if len(zones) > 1:
        raise InputError(about(source, "the headings of the times name different zones"))
    taken = {*values, *qualities, *stamps, name, unit}
    return Columns(
        header,
        np.array(values),
        np.array([headings[k].tag for k in values]),
        [headings[k].unit for k in values],
        times,
        time_of,
        [Flags(k, of, headings[k].rest or header[k]) for k, of in qualities.items()],
        [k for k, h in enumerate(headings) if k not in taken and h.role not in _TIMELY],
        name,
        unit,
        zones.pop(),
        all(re.fullmatch(_SECONDS, words(header[k])) for k in stamps),
        is_guessed,
    )


def is_part_of(text: str, names: Container[str]) -> bool:
    """Whether a heading is one of these names with a word such as Quality."""
    return any(name in names for _, name, _ in _splits(text[:_LONGEST]))


def names_flags(text: str, names: Directory) -> bool:
    """Whether this is a tag's name with a word such as Quality."""
    heading = _heading(text, names)
    return heading.role == Role.QUALITY and heading.tag != ALL


def stated_unit(text: str) -> str:
    """The usual spelling of a unit, or "" if it is not known. An energy's unit is known too, so
    that it is not taken for a power's."""
    if text[-1:].lower() == "h" and (power := unit_named(text[:-1])):
        return f"{power}h"
    return unit_named(text) or _UNIT_WORDS.get(text.lower().removesuffix("s"), "")


def _having(role: Role, headings: Sequence[Heading]) -> list[int]:
    return [k for k, each in enumerate(headings) if each.role == role]


def _refuse_doubles(texts: list[str], tags: list[int], source: str) -> None:
    first: dict[int, int] = {}
    for k, tag in enumerate(tags):
        if first.setdefault(tag, k) != k:
            both = f"{quoted(texts[first[tag]])} and {quoted(texts[k])}"
            raise InputError(about(source, f"the columns {both} hold the same readings"))


def _wide_qualities(
    header: list[str], headings: list[Heading], values: list[int], source: str
) -> dict[int, int]:
    """A column of flags that names no tag is of the whole row if it is the only one, and else of
    the column on its left."""
    of_tag = {headings[k].tag: n for n, k in enumerate(values)}
    flags = _having(Role.QUALITY, headings)
    found = {k: of_tag[headings[k].tag] for k in flags if headings[k].tag in of_tag}
    bare = [k for k in flags if headings[k].tag == ALL]
    if len(bare) == 1 and values and values[0] < bare[0] < values[-1]:
        cause = (
            f"the column {quoted(header[bare[0]])} could be of one tag or of the whole row. Put "
            "the name of its tag in front of its heading, or make it the last column"
        )
        raise InputError(about(source, cause))
    if len(bare) == 1:
        return found | {bare[0]: ALL}
    for k in bare:
        if k == 0 or headings[k - 1].role not in (Role.VALUE, Role.OTHER):
            cause = (
                f"column {k + 1}, {quoted(header[k])}, does not follow a column of values. Put the "
                "name of its tag in front of its heading"
            )
            raise InputError(about(source, cause))
        if headings[k - 1].tag in of_tag:
            found[k] = of_tag[headings[k - 1].tag]
    return found


def _times(
    header: list[str], headings: list[Heading], values: list[int], source: str
) -> list[list[int]]:
    """The columns that make each stamp. A wide export may have a stamp before each value."""
    groups: list[list[int]] = [[]]
    is_single = len(values) == 1 or len(_having(Role.TIME, headings)) <= 1
    for k, each in enumerate(headings):
        if each.role in _TIMELY:
            groups[-1].append(k)
        elif groups[-1] and not is_single and each.role != Role.QUALITY:
            groups.append([])
    groups = list(filter(None, groups))
    if len(groups) > 1 and values[0] < groups[0][0]:
        raise _no_time_on_left(header[values[0]], source)
    return [_stamp(header, headings, group, source) for group in groups]


def _no_time_on_left(heading: str, source: str) -> InputError:
    return InputError(about(source, f"the column {quoted(heading)} needs its times on its left"))


def _stamp(header: list[str], headings: list[Heading], group: list[int], source: str) -> list[int]:
    """A date, a time and a zone, as far as there are any. UTC is preferred to a local time."""
    parts = []
    for role in Role.DATE, Role.TIME, Role.ZONE:
        found = [k for k in group if headings[k].role == role]
        if len(found := [k for k in found if _stated_zone(header[k])] or found) > 1:
            both = " and ".join(quoted(header[k]) for k in found[:2])
            raise InputError(about(source, f"the columns {both} both hold times. Remove one"))
        parts += found
    return parts


def _stated_zone(heading: str) -> str:
    return zone[0].lower() if (zone := _STATED_ZONE.search(heading)) else ""
