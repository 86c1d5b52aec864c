"""Rewrite numbers with a decimal point, and without marks between the thousands.

Most cells can be read in one way only: 0,5 and 1.234,5 and 1,234.5. But 1,234 and 1.234 can be
read in two, and are read only if the file's other numbers, or the user, say how.
"""

import math
import re
from collections.abc import Iterable
from decimal import Decimal
from functools import partial

from jaxcse.errors import InputError
from jaxcse.io.sheet import Sheet
from jaxcse.measurements.parsing.cells import Labels, as_text
from jaxcse.measurements.parsing.headings import NUMBER_COLUMNS
from jaxcse.measurements.parsing.row_errors import quoted

_OTHER = {".": ",", ",": "."}
_SPACERS = (
    " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
)
_SIGN = "[-+\N{MINUS SIGN}]?"
_REMEDY = "give the option decimal"

# For each decimal mark: a number written with it, and the translation to Python's form.
_PATTERN = {
    mark: re.compile(
        rf"{_SIGN}(?:[0-9]*|[1-9][0-9]{{0,2}}([{other}{_SPACERS}])[0-9]{{3}}(?:\1[0-9]{{3}})*)"
        rf"(?:[{mark}][0-9]*)?(?:[eE][-+]?[0-9]+)?"
    )
    for mark, other in _OTHER.items()
}
_UNUSUAL = re.compile(f",|[{_SPACERS}][0-9]")  # The space in "Comm Fail" is no mark.
_PLAIN = {mark: str.maketrans(mark, ".", other + _SPACERS) for mark, other in _OTHER.items()}


def check_decimal(decimal: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")


def exact_text(cell: str | float) -> str:
    """The text of a value or a sigma. A true number gets no decimal mark: 1.234 is 1234e-3."""
    if isinstance(cell, str) or not math.isfinite(cell):
        return as_text(cell)
    sign, digits, exponent = Decimal(repr(cell)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


class Marks:
    """What a file's numbers have shown so far of its decimal mark and of its thousands."""

    def __init__(self, decimal: str | None, decimal_point: bool) -> None:
        self.decimal = decimal  # The user's word
        self._decimal_point = decimal_point  # Whether the form of the file speaks for a point
        self._marks: set[str] = set()
        self._grouped = False

    def settle(self, texts: Iterable[str]) -> dict[str, str | None]:
        """Each text in Python's form, or None if it is in doubt. Text that is no number, or that
        needs no change, may be left out."""
        texts, decimal = list(texts), self.decimal
        if self._is_usual() and not _UNUSUAL.search("\n".join(texts)):
            return {}
        readings = {text: ways for text in texts if (ways := _readings(text))}
        if decimal:
            return {text: ways.get(decimal) for text, ways in readings.items()}

        # The cells with one reading show the decimal mark, and whether the thousands are marked.
        clear = [(mark, text) for text, ways in readings.items() if len(ways) == 1 for mark in ways]
        self._marks |= {mark for mark, _ in clear}
        self._grouped |= any(_OTHER[mark] in text for mark, text in clear)
        marks = self._marks or ({"."} if self._decimal_point else set())
        mark = next(iter(marks)) if len(marks) == 1 else None

        def choose(text: str, ways: dict[str, str]) -> str | None:
            if len(set(ways.values())) == 1:
                return next(iter(ways.values()))
            return ways[mark] if mark and (mark in text or self._grouped) else None

        return {text: choose(text, ways) for text, ways in readings.items()}

    def _is_usual(self) -> bool:
        if self.decimal:
            return self.decimal == "."
        return self._marks == {"."} if self._marks else self._decimal_point


def use_decimal_points(sheet: Sheet, decimal: str | None, remedy: str = _REMEDY) -> None:
    """Rewrite the values and sigmas of `sheet`, and blame the rows that leave a doubt."""
    names = [name for name in NUMBER_COLUMNS if name in sheet.columns]
    texts = [text for name in names for text in sheet.columns[name].texts]
    if not (plain := Marks(decimal, sheet.decimal_point).settle(texts)):
        return
    for name in names:
        column = sheet.columns[name]
        doubtful = column.map(lambda text: plain.get(text, text) is None, bool)
        sheet.errors.add(doubtful, partial(_row_doubt, name, column, decimal, remedy))
        sheet.columns[name] = column.merged(lambda text: plain.get(text) or text)


def _readings(text: str) -> dict[str, str]:
    """The number that `text` is under each decimal mark with which it is one."""
    return {mark: text.translate(_PLAIN[mark]) for mark in _OTHER if _PATTERN[mark].fullmatch(text)}


def doubt(cell: str, text: str, decimal: str | None, remedy: str = _REMEDY) -> str:
    """Why `text` was left in doubt. `cell` names it."""
    if decimal:
        return f"{cell} is not a number with the decimal mark {decimal!r}"
    ways = [f"{way} (decimal={mark!r})" for mark, way in _readings(text).items()]
    return f"{cell} could be {' or '.join(ways)}: {remedy}"


def _row_doubt(name: str, column: Labels, decimal: str | None, remedy: str, row: int) -> str:
    return doubt(f"the {name} {quoted(column[row])}", column[row], decimal, remedy)
