"""The columns of a scan, and how to recognise them among a table's headings."""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcse.errors import InputError, JaxcseError, listing, warn
from jaxcse.measurements.parsing.cells import as_array, as_labels
from jaxcse.measurements.parsing.flags import FLAG_COLUMNS
from jaxcse.measurements.parsing.places import PLACE_COLUMNS
from jaxcse.measurements.parsing.row_errors import RowErrors, about, quoted
from jaxcse.measurements.parsing.screening import BRANCH_COLUMNS, near_miss, screen

COLUMNS = ("kind", *PLACE_COLUMNS, "value", "sigma", "unit", "device", "name", "date", "time")
NUMBER_COLUMNS = ("value", "sigma")
REQUIRED = ("kind", *NUMBER_COLUMNS)

# A table reads without these, so a near miss gets a warning. `screen` refuses one that matters.
_WEIGHTY = (*BRANCH_COLUMNS, "unit", "device", "time")

_SPACING = re.compile(r"[\s_\-#'/\ufeff\u200b]+")
_SPELLINGS = {_SPACING.sub("", column): column for column in (*COLUMNS, *FLAG_COLUMNS)}

# Other usual headings. One of these counts only if the table has no column of the proper name.
_ALIASES = {
    **dict.fromkeys(("timestamp", "datetime"), "time"),
    **dict.fromkeys(("units", "uom", "unitofmeasure", "engunits"), "unit"),
}


def _plain(heading: object) -> str:
    return _SPACING.sub("", str(heading)).lower()


def column_of(heading: object) -> str | None:
    """The column that a heading names, in any letter case and spacing: "To Bus" is `to_bus`."""
    return _SPELLINGS.get(text := _plain(heading)) or _ALIASES.get(text)


def find_columns(
    headings: Sequence[object], source: str = "", required: Sequence[str] = REQUIRED
) -> dict[str, int]:
    """The position of each of a scan's columns and flags among `headings`."""
    found: dict[str, int] = {}
    texts = list(map(_plain, headings))
    for position, column in enumerate(map(_SPELLINGS.get, texts)):
        if column in found:
            raise InputError(about(source, f"more than one column is called {column!r}"))
        if column:
            found[column] = position
    for position, text in enumerate(texts):
        if text in _ALIASES:
            found.setdefault(_ALIASES[text], position)
    check_required(found, source, headings, required)

    lacking = [name for name in _WEIGHTY if name not in found]
    for heading in headings:
        if not column_of(heading) and (meant := near_miss(heading, lacking)):
            cause = f"the column {quoted(heading)} is not used. Rename it if it is the {meant!r}"
            if meant in BRANCH_COLUMNS and not found.keys() & BRANCH_COLUMNS:
                raise InputError(about(source, f"{cause}, and otherwise remove it"))
            warn(about(source, cause))
    return found


def known_columns(table: Mapping[Any, Any], source: str = "") -> dict[str, Any]:
    """A scan's columns by their usual names, from a data frame or a mapping with any others.

    The rows that are flagged as bad have no value. See `screen` for what is refused.
    """
    headings = list(table)
    positions = find_columns(headings, source)
    columns = {column: table[headings[k]] for column, k in positions.items()}
    cells = {name: as_array(name, columns[name]) for name in columns if name not in NUMBER_COLUMNS}
    others = []
    for position in sorted(set(range(len(headings))) - set(positions.values())):
        with suppress(JaxcseError):  # A mapping may hold things that are not columns
            others.append((str(headings[position]), as_array("", table[headings[position]])))
    lengths = {name: len(array) for name, array in cells.items() if array.ndim}
    if len(set(lengths.values())) > 1:
        sizes = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(about(source, f"the columns differ in length: {sizes}"))
    count = max(lengths.values() or [array.size for _, array in others], default=1)

    labels = {name: as_labels(np.broadcast_to(array, count)) for name, array in cells.items()}
    unused = [(name, np.broadcast_to(a, count)) for name, a in others if a.size in (1, count)]
    errors = RowErrors(source, np.arange(1, count + 1))
    is_bad = screen(labels, unused, errors)
    errors.check()
    if is_bad.any():
        columns["value"] = _without(columns["value"], is_bad, source)
    return {name: column for name, column in columns.items() if name not in FLAG_COLUMNS}


def _without(value: Any, is_bad: np.ndarray, source: str) -> Any:
    """A column of values, with NaN in the bad rows. Traced numbers keep their derivatives."""
    cells = value
    if isinstance(value, list | tuple):
        cells = np.fromiter(value, object)
    elif not isinstance(value, jax.Array) and getattr(value, "dtype", None) != np.dtype(object):
        cells = as_array("value", value).astype(object)
    if len(is_bad) > 1 and cells.size not in (1, len(is_bad)):
        cause = f"value has {cells.size} rows, and the others {len(is_bad)}"
        raise InputError(about(source, cause))
    return (jnp if isinstance(cells, jax.Array) else np).where(is_bad, np.nan, cells)


def check_required(
    columns: Collection[str],
    source: str,
    headings: Sequence[object],
    required: Sequence[str] = REQUIRED,
) -> None:
    """Refuse a table that lacks a column which every scan needs."""
    missing = [repr(column) for column in required if column not in columns]
    if "bus" not in columns and "branch" not in columns:
        missing.append("'bus' or 'branch'")
    if missing:
        given = listing(map(quoted, headings)) or "none"
        cause = f"the scan needs a column {' and a column '.join(missing)}. It has {given}"
        if "value" in required and {"kind", "sigma"}.isdisjoint(columns):
            cause += ". A historian's export needs a table of tags, by --tags or tags="
        raise InputError(about(source, cause))
