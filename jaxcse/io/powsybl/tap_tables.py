"""UCTE's ##TT tables, which give a transformer's numbers at each tap.

pypowsybl skips them. So the row of the present tap is written into the ##T and ##R rows.
"""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from jaxcse.errors import InputError

# The columns of a ##TT row, of a ##T row, and of the two regulations in a ##R row.
_TAP, _OHMS, _PERCENT, _DEGREES = slice(22, 25), slice(26, 39), slice(40, 45), slice(46, 51)
_R, _X = slice(26, 32), slice(33, 39)
_OWN_OHMS = slice(40, 53)
_RATIO_STEP, _RATIO_TAP, _RATIO = slice(20, 25), slice(29, 32), slice(20, 32)
_ANGLE_STEP, _THETA, _ANGLE_TAP, _TYPE = slice(39, 44), slice(45, 50), slice(54, 57), slice(64, 68)


class _Row(NamedTuple):
    path: Path
    line: int
    text: str

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: transformer {self.text[:19]}: {cause}.")

    def has(self, columns: slice) -> bool:
        return bool(self.text[columns].strip())

    def number(self, columns: slice, blank: float = math.nan) -> float:
        try:
            found = float(self.text[columns]) if self.has(columns) else blank
        except ValueError:
            found = math.nan
        if not math.isfinite(found):
            raise self.error(f"columns {columns.start + 1} to {columns.stop} must hold a number")
        return found

    def rounds(self, columns: slice, value: float) -> bool:
        """Whether these columns hold this value, to their last decimal. A blank holds any."""
        decimals = len(self.text[columns].strip().partition(".")[2])
        return abs(self.number(columns, value) - value) <= 0.51 * 10 ** -max(decimals, 1)

    def replaced(self, columns: slice, text: str) -> str:
        start, stop = columns.start, columns.stop
        return self.text[:start].ljust(start) + text.ljust(stop - start) + self.text[stop:]


def apply_tap_tables(path: Path, text: str, elements: Iterable[tuple[int, str, str]]) -> str:
    """The text with its tables applied. `elements` has the line, block and name of each row."""
    lines, rows = text.split("\n"), defaultdict(list)
    for line, block, name in elements:
        rows[block, name].append(_Row(path, line, lines[line - 1].rstrip()))

    for (block, name), table in rows.items():
        if block != "TT":
            continue
        if ("T", name) not in rows:
            raise table[0].error("it has a ##TT table, but no ##T row")
        (own,), (regulation,) = rows["T", name], rows.get(("R", name), [_Row(path, 0, "")])
        if (row := _present_row(table, regulation)) is None:
            continue
        for columns in _R, _X:
            row.number(columns)
        lines[own.line - 1] = own.replaced(_OWN_OHMS, row.text[_OHMS])

        is_ratio = regulation.has(_RATIO_TAP) and not regulation.has(_ANGLE_TAP)
        if is_ratio and row.has(_PERCENT) and row.number(_DEGREES, 0) == 0:
            step, tap = regulation.number(_RATIO_STEP), regulation.number(_RATIO_TAP)
            if not row.rounds(_PERCENT, step * tap):  # One step of the table's size replaces it.
                one_step = f"{row.text[_PERCENT]:5}  1   1"
                lines[regulation.line - 1] = regulation.replaced(_RATIO, one_step)
        elif not _agrees(row, regulation):
            raise row.error(
                "the ratio or the angle in its ##TT table is not what its ##R row gives, and "
                "jaxcse cannot apply a table of angles. Correct the ##R row, and blank columns 41 "
                "to 51 of this one"
            )
    return "\n".join(lines)


def _present_row(table: list[_Row], regulation: _Row) -> _Row | None:
    """The row of the present tap, or None if the ##T row holds, as it does at the tap 0."""
    taps = {regulation.number(each) for each in (_RATIO_TAP, _ANGLE_TAP) if regulation.has(each)}
    if len(taps) > 1:
        raise table[0].error("it has two taps that differ, and its ##TT table may be by either")
    tap = taps.pop() if taps else 0
    found = [row for row in table if row.number(_TAP) == tap]
    if len(found) > 1:
        raise found[1].error(f"its ##TT table has the tap {tap:g} on line {found[0].line} too")
    if tap and not found:
        raise table[0].error(f"its ##TT table has no row for its tap, which is {tap:g}")
    return found[0] if found else None


def _agrees(row: _Row, regulation: _Row) -> bool:
    """Whether a table's ratio and angle only repeat the regulation. The angle may have either sign,
    and the change of voltage may be that of the magnitude or the size of the added voltage."""
    in_phase = regulation.number(_RATIO_STEP, 0) * regulation.number(_RATIO_TAP, 0) / 100
    added = regulation.number(_ANGLE_STEP, 0) * regulation.number(_ANGLE_TAP, 0) / 100
    step = cmath.rect(added, math.radians(regulation.number(_THETA, 0)))
    is_symmetric = regulation.text[_TYPE] == "SYMM"
    turn = (1 + step / 2) / (1 - step / 2) if is_symmetric else 1 + step
    changes, degrees = ((1 + in_phase) * abs(turn) - 1, added), math.degrees(cmath.phase(turn))
    has_ratio = any(row.rounds(_PERCENT, 100 * change) for change in changes)
    return has_ratio and any(row.rounds(_DEGREES, sign * degrees) for sign in (1, -1))
