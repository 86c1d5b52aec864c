"""Collect what is wrong with the rows of a table, to report it all at once."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from jaxcse.errors import InputError

SCREENFUL = 20


class RowErrors:
    """The first error found in each row. Later ones are dropped, as they tend to follow from it."""

    def __init__(self, source: str, lines: ArrayLike) -> None:
        self.source = source
        self.lines = np.asarray(lines, np.int64)  # Each row as the user counts it
        self.sound = np.ones(len(self.lines), bool)
        self._causes: dict[int, str] = {}

    def add(self, wrong: ArrayLike, cause: str | Callable[[int], str]) -> None:
        """Blame the rows where `wrong` is true. `cause` may be a function of the row's position."""
        rows = np.flatnonzero(self.sound & np.asarray(wrong, bool))
        self.sound[rows] = False
        for row in rows[:SCREENFUL].tolist():
            self._causes[row] = cause if isinstance(cause, str) else cause(row)

    def check(self) -> None:
        """Raise one `InputError` for all the errors so far."""
        if not self._causes:
            return
        shown = sorted(self._causes)[:SCREENFUL]
        prefix = f"{self.source}, row" if self.source else "Row"
        report = [f"{prefix} {self.lines[row]}: {self._causes[row]}." for row in shown]
        if (count := np.count_nonzero(~self.sound)) > 1:
            cut = f"; the first {SCREENFUL} are" if count > SCREENFUL else ""
            report.insert(0, f"{count} rows are wrong{cut}:")
        raise InputError("\n  ".join(report))


def about(source: str, cause: str) -> str:
    """A sentence on a whole table, which may have no file."""
    return f"{source}: {cause}." if source else f"{cause[0].upper()}{cause[1:]}."


def quoted(text: object) -> str:
    """A cell as it is shown in a message: in quotes, on one line, and short."""
    text = str(text)
    return repr(text if len(text) <= 40 else text[:37] + "...")
