"""The columns of a scan, and how to recognise them among a table's headings."""

import difflib
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from jaxcse.errors import InputError, listing, warn
from jaxcse.measurements.parsing.faults import about, quoted
from jaxcse.measurements.parsing.places import PLACE_COLUMNS

COLUMNS = ("kind", *PLACE_COLUMNS, "value", "sigma", "unit", "device", "name", "date", "time")
NUMBER_COLUMNS = ("value", "sigma")
REQUIRED = ("kind", *NUMBER_COLUMNS)

# Without one of these a table still reads, but means something else. So a near miss gets a warning.
_WEIGHTY = ("branch", "to_bus", "unit", "device", "time")

_SPACING = re.compile(r"[\s_\-#'\ufeff\u200b]+")
_SPELLINGS = {_SPACING.sub("", column): column for column in COLUMNS}


def column_of(heading: object) -> str | None:
    """The column that a heading names, in any letter case and spacing: "To Bus" is `to_bus`."""
    return _SPELLINGS.get(_SPACING.sub("", str(heading)).lower())


def find_columns(headings: Sequence[object], source: str = "") -> dict[str, int]:
    """The position of each of a scan's columns among `headings`. Other headings are left out."""
    found: dict[str, int] = {}
    for position, column in enumerate(map(column_of, headings)):
        if column in found:
            raise InputError(about(source, f"more than one column is called {column!r}"))
        if column:
            found[column] = position
    check_required(found, source, headings)

    lacking = [name for name in _WEIGHTY if name not in found]
    for heading in headings:
        text = _SPACING.sub("", str(heading)).lower()
        near = [name for name in lacking if text.startswith(name.replace("_", ""))]
        near += difflib.get_close_matches(text, lacking, cutoff=0.75)
        if near and not column_of(heading):
            cause = f"the column {quoted(heading)} is not used. Rename it if it is the {near[0]!r}"
            warn(about(source, cause))
    return found


def known_columns(table: Mapping[Any, Any], source: str = "") -> dict[str, Any]:
    """A scan's columns by their usual names, from a data frame or a mapping with any others."""
    headings = list(table)
    return {column: table[headings[k]] for column, k in find_columns(headings, source).items()}


def check_required(columns: Collection[str], source: str, headings: Sequence[object]) -> None:
    """Refuse a table that lacks a column which every scan needs."""
    missing = [repr(column) for column in REQUIRED if column not in columns]
    if "bus" not in columns and "branch" not in columns:
        missing.append("'bus' or 'branch'")
    if missing:
        given = listing(map(quoted, headings)) or "none"
        cause = f"the scan needs a column {' and a column '.join(missing)}. It has {given}"
        raise InputError(about(source, cause))
