"""What text files and workbooks share: a header somewhere near the top, and rows below it."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxcse.errors import InputError
from jaxcse.measurements.parsing.cells import Encoder, Labels
from jaxcse.measurements.parsing.headings import REQUIRED, column_of, find_columns
from jaxcse.measurements.parsing.row_errors import RowErrors

MAX_ROWS = 5_000_000
MAX_COLUMNS = 1_000
MAX_TITLE_ROWS = 100  # Above the header

BATCH = 512  # Rows that go from text to codes together, while they are in the processor's cache


@dataclasses.dataclass
class Sheet:
    """The cells of a scan's columns, as they stand in a file."""

    columns: dict[str, Labels]
    unused: list[tuple[str, Labels]]  # The other columns, with their headings
    errors: RowErrors
    decimal_point: bool = False  # Whether the form of the file speaks for a decimal point


class Form(NamedTuple):
    """A sort of table, and how to know its header."""

    noun: str
    advice: str  # What its header looks like, for a user whose table has none
    # This orders rows by how much they look like the header: has it all it needs, and how much?
    score: Callable[[Sequence[object]], tuple[bool, int]]
    find: Callable[[Sequence[object], str], dict[str, int]] = find_columns

    def no_header(self, source: str) -> InputError:
        return InputError(
            f"{source}: found no header in the first {MAX_TITLE_ROWS} rows. {self.advice}"
        )


def _scan_score(cells: Iterable[object]) -> tuple[bool, int]:
    columns = set(map(column_of, cells)) - {None}
    return columns.issuperset(REQUIRED), len(columns)


SCAN = Form(
    "a scan",
    "A scan starts with a row such as kind,bus,branch,side,value,sigma,unit. A historian's export "
    "needs the option tags.",
    _scan_score,
)


def check_rows(source: str, count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"{source}: the table is over the limit of {MAX_ROWS:,} rows.")


class Collector:
    """Gathers the columns from the rows below a header."""

    def __init__(self, source: str, header: Sequence[object], form: Form = SCAN) -> None:
        if len(header) > MAX_COLUMNS:
            raise InputError(f"{source}: the table is over the limit of {MAX_COLUMNS:,} columns.")
        self.source = source
        self.positions = form.find(header, source)
        self.causes: dict[int, str] = {}  # What is wrong with the form of a row, by its line
        self.width = len(header)
        self._headings = list(map(str, header))
        self._encoders = [Encoder() for _ in header]
        self._lines: list[int] = []
        self._pending: list[str] = []  # The cells of the latest rows, end to end

    def add(self, line: int, row: list[str]) -> None:
        """Add a row of any width."""
        self._lines.append(line)
        self._pending += row if len(row) == self.width else (row + [""] * self.width)[: self.width]
        if len(self._pending) >= BATCH * self.width:
            self._encode()

    def _encode(self) -> None:
        for position, encoder in enumerate(self._encoders):
            encoder.extend(self._pending[position :: self.width])
        self._pending.clear()

    def sheet(self) -> Sheet:
        """The columns, without empty rows, repeats of the header, and spaces around cells."""
        self._encode()
        labels = [encoder.labels().merged(str.strip) for encoder in self._encoders]
        columns = {name: labels[position] for name, position in self.positions.items()}
        lines = np.array(self._lines, np.int64)
        keep = columns["kind"].map(lambda text: bool(text) and column_of(text) != "kind", bool)
        headings = [column_of(self._headings[k]) for k in self.positions.values()]
        for row in np.flatnonzero(~keep).tolist():
            cells = [column[row] for column in columns.values()]
            keep[row] = any(cells) and list(map(column_of, cells)) != headings
        misshapen = np.isin(lines, list(self.causes))
        keep |= misshapen

        errors = RowErrors(self.source, lines[keep])
        errors.add(misshapen[keep], lambda row: self.causes[errors.lines[row]])
        others = sorted(set(range(self.width)) - set(self.positions.values()))
        unused = [(self._headings[k].strip(), labels[k].select(keep)) for k in others]
        return Sheet({name: each.select(keep) for name, each in columns.items()}, unused, errors)
