"""The cells of an export of any length, a batch of rows at a time."""

import os
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import chain, islice, tee
from typing import NamedTuple

import numpy as np

from jaxcse.errors import InputError
from jaxcse.io import delimited
from jaxcse.io.forms import refuse_sheet
from jaxcse.io.parquet import BATCH_CELLS, is_parquet, open_parquet
from jaxcse.io.sheet import MAX_TITLE_ROWS, Form
from jaxcse.io.text import FilePath, open_bytes, read_bytes, stream_text
from jaxcse.io.workbook import Worksheet, content, is_workbook, no_result, open_sheet

MAX_TEXT = 2**36  # Characters in a text file
MAX_LINE = 2**24  # Characters
MAX_COLUMNS = 500_000
MAX_CELLS = 4_000_000_000

Row = tuple[int, list]  # Its number as the user counts, and its cells


class Batch(NamedTuple):
    lines: np.ndarray  # (rows,) Each row's number as the user counts
    cells: np.ndarray  # (rows, columns) Objects: text, and numbers where the file has true ones


class Table(NamedTuple):
    header: list[str]
    batches: Iterator[Batch]
    decimal_point: bool = False  # Whether the form of the file speaks for a decimal point


@contextmanager
def open_table(
    path: FilePath, form: Form, encoding: str | None, sheet: str | None
) -> Iterator[Table]:
    """The header and the rows below it, from text, a workbook or Parquet."""
    source = os.fspath(path)
    with open_bytes(path) as stream:
        start = stream.read(8)
    if is_workbook(start):
        with open_sheet(read_bytes(path), source, sheet, form) as found:
            header, rows = _sheet_rows(found, source)
            yield _limited(Table(header, _batches(rows, len(header))), source)
        return
    refuse_sheet(source, sheet)
    if is_parquet(start):
        with open_parquet(path) as (header, batches):
            yield _limited(Table(header, _numbered(batches)), source)
        return
    if not start:
        raise InputError(f"{source}: the file is empty.")
    with closing(stream_text(path, encoding)) as pieces:
        yield _limited(_text_table(_Lines(pieces, source), source, form), source)


def _limited(table: Table, source: str) -> Table:
    def batches() -> Iterator[Batch]:
        for batch in table.batches:
            if int(batch.lines[-1]) * len(table.header) > MAX_CELLS:
                raise InputError(f"{source}: the export is over the limit of {MAX_CELLS:,} cells.")
            yield batch

    if len(table.header) > MAX_COLUMNS:
        raise InputError(f"{source}: the export is over the limit of {MAX_COLUMNS:,} columns.")
    return table._replace(batches=batches())


def _batches(rows: Iterable[Row], width: int) -> Iterator[Batch]:
    lines: list[int] = []
    cells: list[object] = []
    for line, row in chain(rows, [(0, [])]):
        if lines and (not line or len(cells) >= BATCH_CELLS):
            yield Batch(np.array(lines), np.array(cells, object).reshape(-1, width))
            lines, cells = [], []
        lines.append(line)
        cells += row if len(row) == width else (row + [""] * width)[:width]


def _numbered(batches: Iterable[np.ndarray]) -> Iterator[Batch]:
    count = 0
    for cells in filter(len, batches):
        yield Batch(count + 1 + np.arange(len(cells)), cells)
        count += len(cells)


def _sheet_rows(sheet: Worksheet, source: str) -> tuple[list[str], Iterator[Row]]:
    def rows() -> Iterator[Row]:
        for line, cells, uncomputed in sheet.rows():
            if uncomputed:
                raise InputError(f"{source}, row {line}: {no_result('a cell')}.")
            row = list(map(content, cells))
            if any(each != "" for each in row):
                yield line, row

    for line, cause in sheet.merged(range(len(sheet.header))).items():
        raise InputError(f"{source}, row {line}: {cause}.")
    # A header of two rows may be wider in its second.
    below = list(islice(remaining := rows(), 1))
    width = len(below[0][1]) if below else 0
    return sheet.header + [""] * (width - len(sheet.header)), chain(below, remaining)


class _Lines:
    """The lines of a text. `unended` becomes the number of a last line that has no line break."""

    def __init__(self, pieces: Iterable[str], source: str) -> None:
        self._pieces, self._source = pieces, source
        self.unended = 0

    def __iter__(self) -> Iterator[str]:
        rest, size, count = "", 0, 0
        for piece in self._pieces:
            *lines, rest = (rest + delimited.visible(piece)).split("\n")
            size, count = size + len(piece), count + len(lines)
            if size > MAX_TEXT or max(map(len, [rest, *lines])) > MAX_LINE:
                what, limit = ("the file", MAX_TEXT) if size > MAX_TEXT else ("a line", MAX_LINE)
                raise InputError(
                    f"{self._source}: {what} is over the limit of {limit:,} characters."
                )
            yield from lines
        self.unended = count + 1
        yield rest


def _text_table(text: _Lines, source: str, form: Form) -> Table:
    top, lines = tee(text)
    start, delimiter = delimited.find_header(islice(top, MAX_TITLE_ROWS + 1), source, form)
    del top  # Or `tee` would keep every line for it
    split = delimited.split_rows(islice(lines, start, None), start + 1, delimiter, source)
    if (first := next(split, None)) is None:
        raise form.no_header(source)
    header = first[1]

    def rows() -> Iterator[Row]:
        """As in a scan, empty cells beyond the header are harmless if all rows have them."""
        width, usual = len(header), 0
        for line, row in split:
            usual = usual or len(row)
            if len(row) > width:
                is_pushed = delimiter == "," and len(row) != usual
                if is_pushed or any(map(str.strip, row[width:])):
                    cause = delimited.too_long(len(row), width, delimiter)
                    raise InputError(f"{source}, row {line}: {cause}.")
            elif line == text.unended and len(row) < min(width, usual):
                raise InputError(f"{source}, row {line}: {delimited.cut_off(len(row), width)}.")
            yield line, row

    return Table(header, _batches(rows(), len(header)), delimiter == ",")
