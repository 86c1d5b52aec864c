"""Read a column of cells, from a file, an array or a data frame, as labels or as numbers."""

import dataclasses
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcse._traced import concrete
from jaxcse.errors import InputError
from jaxcse.measurements.parsing.row_errors import RowErrors, quoted

# How R, pandas, databases and people write an empty cell.
BLANKS = frozenset({"", "-", "na", "n/a", "nan", "null", "none", "<na>"})

# A spreadsheet's #N/A, in several languages. It makes a number absent. Anywhere else it is a
# failed look-up, and to take it for a blank could turn a flow into an injection.
_NOT_AVAILABLE = frozenset({"#n/a", "#nv", "#n/d", "#n/b"})

# What a historian stores in place of a number. PI puts the code of an error in brackets before its
# text, and OPC adds a reason to its words, as in BadSensorFailure.
_STATE = re.compile(
    r"bad( input| total| data)?|uncertain|invalid|suspect|questionable|unreliable|doubtful|stale"
    r"|(comm?s?|communications?|calc|equip|sensor|device|i/?o|scan) ?(fail(ed|ure)?|error|timeout)"
    r"|no (good )?(data|value|result|sample)|not connect(ed)?|(over|under) ?range|scan off"
    r"|(intf )?shut(down)?|pt created|configure|(arc )?off-?line|out of serv(ice)?|timeout|error"
    r"|failed|missing|unit down|set to bad|tag not found|\[-\d+\] .*"
)
BAD_WITH_REASON = re.compile(r"(?i:bad|uncertain)(_|[A-Z][a-z]| ?[(:\[]| - )")  # Not "Bad Ems"


def as_array(name: str, column: Any) -> np.ndarray:
    """A scalar or a column of any type, as a NumPy array of no or one dimension."""
    if isinstance(column, jax.Array):
        column = concrete(column, "Building a scan")
    elif isinstance(column, np.ma.MaskedArray):
        column = column.filled(np.nan) if column.dtype.kind == "f" else column.tolist()
    try:
        # As objects, so that one piece of text does not turn a list's NaNs into "nan".
        array = np.asarray(column, None if hasattr(column, "dtype") else object)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a column of numbers or text: {error}") from None
    if array.ndim > 1:
        raise InputError(f"{name} needs one entry a row, but has shape {array.shape}.")
    return array


def as_text(cell: Any) -> str:
    """A cell without the spaces around it. A blank is "", and the number 5.0 is "5"."""
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, np.number | np.ndarray | jax.Array) and cell.ndim == 0:
        cell = cell.item()
    if isinstance(cell, float):
        return "" if math.isnan(cell) else str(int(cell) if cell.is_integer() else cell)
    if isinstance(cell, bytes):
        return as_text(cell.decode(errors="backslashreplace"))
    return "" if cell is None or type(cell).__name__ in ("NAType", "NaTType") else str(cell)


def folded(text: str) -> str:
    """A form of `text` that is the same in any letter case, spacing and storage of accents."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


@dataclasses.dataclass(frozen=True)
class Labels:
    """A column of text that repeats itself, so that each distinct text is looked at once."""

    texts: list[str]  # In order of first appearance
    code: np.ndarray  # Of each row: its position in `texts`

    def __getitem__(self, row: int) -> str:
        return self.texts[self.code[row]]

    def map(self, function: Callable[[str], Any], dtype: type = np.int64) -> np.ndarray:
        """The function's result for each row."""
        return np.array(list(map(function, self.texts)), dtype)[self.code]

    def merged(self, function: Callable[[str], str]) -> "Labels":
        """The labels after a change of spelling, which may make some of them equal."""
        if (texts := list(map(function, self.texts))) == self.texts:
            return self
        changed = Encoder(texts).labels()
        return Labels(changed.texts, changed.code[self.code])

    def blanked(self, rows: np.ndarray) -> "Labels":
        """The labels with nothing in the rows marked."""
        return Encoder(np.where(rows, "", self.map(str, object))).labels() if rows.any() else self

    def select(self, keep: np.ndarray) -> "Labels":
        """The rows marked, and only their texts."""
        return self if keep.all() else Encoder(self.map(str, object)[keep]).labels()


class Encoder:
    """Builds `Labels` piece by piece, keeping one copy of each text."""

    def __init__(self, texts: Iterable[str] = ()) -> None:
        self._code: dict[str, int] = defaultdict(count().__next__)  # Numbers each new text
        self._codes: list[int] = []
        self.extend(texts)

    def extend(self, texts: Iterable[str]) -> None:
        self._codes.extend(map(self._code.__getitem__, texts))

    def labels(self) -> Labels:
        return Labels(list(self._code), np.fromiter(self._codes, np.int64, len(self._codes)))


def as_labels(column: np.ndarray | Labels) -> Labels:
    """The text of each cell."""
    if isinstance(column, Labels):
        return column
    if column.strides == (0,) and len(column):  # A scalar, or a column that was left out
        return Labels([as_text(column[0])], np.zeros(len(column), np.int64))
    return Encoder(map(as_text, column.tolist())).labels()


def refuse_rounded(name: str, column: np.ndarray | Labels, errors: RowErrors) -> None:
    """Blame the identifiers that are floats too large for their type to hold every whole number."""
    if isinstance(column, Labels):
        return
    if column.dtype == object:
        types: list[Any] = [getattr(cell, "dtype", type(cell)) for cell in column]
        limit = np.array(list(map(_exact_below, types)))
        size = np.array([x if k < np.inf else 0 for x, k in zip(column, limit, strict=True)], float)
    elif (bound := _exact_below(column.dtype)) < np.inf:
        limit, size = np.full(len(column), bound), column.astype(float)
    else:
        return
    errors.add(
        np.isfinite(size) & (abs(size) >= limit),
        lambda row: (
            f"the {name} {size[row]:.0f} may have been rounded, as its type of float holds every "
            f"whole number only below {limit[row]:.0f}. Give it as an integer or as text"
        ),
    )


@cache
def _exact_below(kind: Any) -> float:
    is_float = kind is float or (isinstance(kind, np.dtype) and jnp.issubdtype(kind, jnp.floating))
    return 2.0 ** min(jnp.finfo(kind).nmant + 1, 53) if is_float else np.inf


def as_numbers(name: str, column: np.ndarray | Labels, errors: RowErrors) -> np.ndarray:
    """The number in each cell, or NaN for a blank. Text has a decimal point."""
    if isinstance(column, np.ndarray) and column.dtype.kind in "iuf":
        return column.astype(float)
    labels = as_labels(column)
    with suppress(ValueError):  # Some cell is blank or wrong
        if "_" not in "".join(labels.texts):  # Python reads 1_5 as 15
            return labels.map(float, float)
    errors.add(
        labels.map(lambda text: number_in(text) is None, bool),
        lambda row: f"the {name} {quoted(labels[row])} is not a number",
    )
    return labels.map(number_in, float)


def is_state(text: str) -> bool:
    """Whether this is a historian's word for a reading that it lacks, such as "Comm Fail"."""
    return bool(_STATE.fullmatch(folded(text.replace("_", " "))) or BAD_WITH_REASON.match(text))


def number_in(text: str) -> float | None:
    """The number in a cell, NaN if the cell says that there is none, and otherwise None."""
    try:
        if "_" not in text:
            return float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        pass
    is_absent = text.lower() in BLANKS or text.lower() in _NOT_AVAILABLE or is_state(text)
    return math.nan if is_absent else None


def group(*keys: np.ndarray) -> np.ndarray:
    """Number the distinct combinations of some integer columns, in order of first appearance."""
    order = np.lexsort(keys)
    starts = np.arange(len(order)) == 0
    for key in keys:
        starts[1:] |= np.diff(key[order]) != 0
    number = np.empty(len(order), np.int64)
    number[order] = np.argsort(np.argsort(order[starts]))[np.cumsum(starts) - 1]
    return number


def occurrence(groups: np.ndarray) -> np.ndarray:
    """For each row, how many earlier rows are of the same group."""
    order = np.argsort(groups, kind="stable")
    earlier = np.empty(len(order), np.int64)
    earlier[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return earlier
