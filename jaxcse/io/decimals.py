"""Rewrite numbers with a decimal point, and without marks between the thousands.

Most cells can be read in one way only: 0,5 and 1.234,5 and 1,234.5. But 1,234 and 1.234 can be
read in two, and are read only if the file's other numbers, or the user, say how.
"""

import re
from functools import partial

from jaxcse.errors import InputError
from jaxcse.io.sheet import Sheet
from jaxcse.measurements.parsing.cells import Labels
from jaxcse.measurements.parsing.headings import NUMBER_COLUMNS
from jaxcse.measurements.parsing.row_errors import quoted

_OTHER = {".": ",", ",": "."}
_SPACERS = (
    " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
)
_SIGN = "[-+\N{MINUS SIGN}]?"

# For each decimal mark: a number written with it, and the translation to Python's form.
_PATTERN = {
    mark: re.compile(
        rf"{_SIGN}(?:[0-9]*|[1-9][0-9]{{0,2}}([{other}{_SPACERS}])[0-9]{{3}}(?:\1[0-9]{{3}})*)"
        rf"(?:[{mark}][0-9]*)?(?:[eE][-+]?[0-9]+)?"
    )
    for mark, other in _OTHER.items()
}
_PLAIN = {mark: str.maketrans(mark, ".", other + _SPACERS) for mark, other in _OTHER.items()}


def check_decimal(decimal: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")


def use_decimal_points(sheet: Sheet, decimal: str | None) -> None:
    """Rewrite the values and sigmas of `sheet`, and blame the rows that leave a doubt."""
    texts = [text for name in NUMBER_COLUMNS for text in sheet.columns[name].texts]
    usual = decimal == "." or (decimal is None and sheet.decimal_point)
    if usual and not any(map("".join(texts).__contains__, f",{_SPACERS}")):
        return

    readings = {text: _readings(text) for text in texts}
    plain = _settle(readings, decimal, sheet.decimal_point)
    for name in NUMBER_COLUMNS:
        column = sheet.columns[name]
        doubtful = column.map(lambda text: plain.get(text, text) is None, bool)
        sheet.errors.add(doubtful, partial(_doubt, name, column, decimal))
        sheet.columns[name] = column.merged(lambda text: plain.get(text) or text)


def _readings(text: str) -> dict[str, str]:
    """The number that `text` is under each decimal mark with which it is one."""
    return {mark: text.translate(_PLAIN[mark]) for mark in _OTHER if _PATTERN[mark].fullmatch(text)}


def _settle(
    readings: dict[str, dict[str, str]], decimal: str | None, decimal_point: bool
) -> dict[str, str | None]:
    """Each text in Python's form, or None if it is in doubt. Text that is no number is left out."""
    if decimal:
        return {text: ways.get(decimal) for text, ways in readings.items() if ways}

    # The cells with one reading show the decimal mark, and whether the thousands are marked.
    clear = [(mark, text) for text, ways in readings.items() if len(ways) == 1 for mark in ways]
    marks = {mark for mark, _ in clear} or ({"."} if decimal_point else set())
    grouped = any(_OTHER[mark] in text for mark, text in clear)
    mark = marks.pop() if len(marks) == 1 else None

    def choose(text: str, ways: dict[str, str]) -> str | None:
        if len(set(ways.values())) == 1:
            return next(iter(ways.values()))
        return ways[mark] if mark and (mark in text or grouped) else None

    return {text: choose(text, ways) for text, ways in readings.items() if ways}


def _doubt(name: str, column: Labels, decimal: str | None, row: int) -> str:
    cell = f"the {name} {quoted(column[row])}"
    if decimal:
        return f"{cell} is not a number with the decimal mark {decimal!r}"
    ways = [f"{way} (decimal={mark!r})" for mark, way in _readings(column[row]).items()]
    return f"{cell} could be {' or '.join(ways)}: give the option decimal"
