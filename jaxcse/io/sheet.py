"""What text files and workbooks share: a header somewhere near the top, and rows below it."""

import dataclasses
from collections.abc import Iterable, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from jaxcse.errors import InputError
from jaxcse.measurements.cells import as_labels
from jaxcse.measurements.faults import Faults
from jaxcse.measurements.headings import REQUIRED, column_of, find_columns

MAX_ROWS = 5_000_000
MAX_COLUMNS = 1_000
MAX_TITLE_ROWS = 100  # Above the header


@dataclasses.dataclass
class Sheet:
    """The cells of a scan's columns, as they stand in a file."""

    columns: dict[str, np.ndarray]  # Of objects: text, or a workbook's numbers
    faults: Faults
    decimal_point: bool = False  # Whether the form of the file speaks for a decimal point


def header_score(cells: Iterable[object]) -> tuple[bool, int]:
    """Orders rows by how much they look like the header: has it all it needs, and how much?"""
    columns = set(map(column_of, cells)) - {None}
    return columns.issuperset(REQUIRED), len(columns)


def no_header(source: str) -> InputError:
    return InputError(
        f"{source}: found no header in the first {MAX_TITLE_ROWS} rows. A scan starts with a row "
        "such as kind,bus,branch,side,value,sigma,unit."
    )


def check_rows(source: str, count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"{source}: the table is over the limit of {MAX_ROWS:,} rows.")


class Collector:
    """Gathers a scan's columns from the rows below a header."""

    def __init__(self, source: str, header: Sequence[object]) -> None:
        if len(header) > MAX_COLUMNS:
            raise InputError(f"{source}: the table is over the limit of {MAX_COLUMNS:,} columns.")
        self.source = source
        self.positions = find_columns(header, source)
        self.causes: dict[int, str] = {}  # What is wrong with the form of a row, by its line
        self._pick = itemgetter(*self.positions.values())
        self._width = max(self.positions.values()) + 1
        self._lines: list[int] = []
        self._cells: list[Any] = []  # Flat: a list a row would keep the garbage collector busy

    def add(self, line: int, row: list[Any]) -> None:
        if len(row) < self._width:
            row = row + [""] * (self._width - len(row))
        self._lines.append(line)
        self._cells.extend(self._pick(row))

    def sheet(self) -> Sheet:
        """The columns, without empty rows and repeats of the header."""
        table = np.array(self._cells, object).reshape(-1, len(self.positions))
        lines = np.array(self._lines, np.int32)
        kind = as_labels(table[:, list(self.positions).index("kind")].copy())
        keep = kind.map(lambda text: bool(text) and column_of(text) != "kind", bool)
        for row in np.flatnonzero(~keep):
            keep[row] = self._says_something(table[row])
        misshapen = np.isin(lines, list(self.causes))
        keep |= misshapen

        faults = Faults(self.source, lines[keep])
        faults.add(misshapen[keep], lambda row: self.causes[faults.lines[row]])
        return Sheet(dict(zip(self.positions, table[keep].T, strict=True)), faults)

    def _says_something(self, row: np.ndarray) -> bool:
        is_empty = not any(str(cell).strip() for cell in row)
        return not is_empty and list(map(column_of, row)) != list(self.positions)
