"""Read a scan's cells from text that is separated by commas, semicolons, tabs or bars."""

import csv
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from jaxcse.errors import InputError, warn
from jaxcse.io.sheet import (
    MAX_TITLE_ROWS,
    Collector,
    Sheet,
    check_rows,
    header_score,
    no_header,
)
from jaxcse.io.tables import unguard
from jaxcse.measurements.parsing.row_errors import quoted

MAX_LINE = 100_000  # Characters

_DELIMITERS = ",;\t|"


def read_delimited(text: str, source: str) -> Sheet:
    """The cells of a scan's columns. The delimiter is the one that makes sense of the header."""
    if not text.strip():
        raise InputError(f"{source}: the file is empty.")
    check_rows(source, text.count("\n") - 1)
    lines = text.replace("\ufeff", "").replace("\u200b", "").split("\n")  # They have no width
    if max(map(len, lines)) > MAX_LINE:
        raise InputError(f"{source}: a line is over the limit of {MAX_LINE:,} characters.")
    start, delimiter = _find_header(lines, source)
    rows = _rows(lines, start, delimiter, source)
    _, header = next(rows)
    collector = Collector(source, header)
    _add_rows(collector, rows, lines, delimiter)
    sheet = collector.sheet()
    sheet.decimal_point = delimiter == ","
    if len(lines) in sheet.errors.lines[-1:] and sheet.errors.sound[-1]:
        _warn_if_cut(sheet, collector.positions, len(header) - 1)
    return sheet


def _add_rows(
    collector: Collector,
    rows: Iterable[tuple[int, list[str]]],
    lines: list[str],
    delimiter: str,
) -> None:
    """Add rows of any width, and blame those whose width shows that they are damaged."""
    width = collector.width
    widths: dict[int, int] = {}  # Of the row on each line
    for line, row in rows:
        widths[line] = len(row)
        if len(row) > width and any(map(str.strip, row[width:])):
            collector.causes[line] = _too_long(len(row), width, delimiter)
        collector.add(line, list(map(unguard, row)) if "'" in lines[line - 1] else row)

    # Empty cells beyond the header are harmless if all rows have them. If only some do, a stray
    # comma may have pushed their cells along.
    if delimiter == "," and len(set(widths.values())) > 1:
        collector.causes |= {k: _too_long(n, width, ",") for k, n in widths.items() if n > width}
    last = widths.pop(len(lines), width)  # Of a last row that has no line break
    if last < min([width, *widths.values()]):
        collector.causes[len(lines)] = (
            f"the file ends after {last} of the row's {width} cells, so it looks cut off. If it "
            "is whole, end the row with a line break"
        )


def _split(lines: Iterable[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _find_header(lines: list[str], source: str) -> tuple[int, str]:
    """The header's position and delimiter. Failing that, those of the row most like a header."""
    best, place = (False, 1), None
    for start, line in enumerate(lines[: MAX_TITLE_ROWS + 1]):
        for delimiter in _DELIMITERS:
            if (score := header_score(next(_split([line], delimiter)))) > best:
                best, place = score, (start, delimiter)
        if best[0] and best[1] > 3:
            break
    if place is None:
        raise no_header(source)
    return place


def _rows(
    lines: list[str], start: int, delimiter: str, source: str
) -> Iterator[tuple[int, list[str]]]:
    """The header and the rows below it, each with its first line's number, but no empty ones."""
    # A last line of our own is swallowed only by a quotation that is still open.
    reader = _split((f"{line}\n" for line in chain(lines[start:], [""])), delimiter)
    line = start + 1
    try:
        for row in reader:
            end = start + reader.line_num
            if end > line and (end > len(lines) or _swallows_rows(row, delimiter)):
                raise csv.Error
            if "".join(row).strip() and not (row[0].startswith("#") and _is_comment(row)):
                yield line, row
            line = end + 1
    except csv.Error:
        raise InputError(
            f"{source}, row {line}: a quotation mark is not closed, or the file is cut off."
        ) from None


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines holds a row's worth of cells, as after a stray quote."""
    return any("\n" in cell and cell.count(delimiter) >= max(len(row) - 1, 3) for cell in row)


def _is_comment(row: list[str]) -> bool:
    return row[0].startswith("# ") or not "".join(row[1:]).strip()


def _too_long(cells: int, headings: int, delimiter: str) -> str:
    hint = ". Put quotes around a cell that holds a comma, such as a decimal comma"
    return f"the row has {cells} cells, but the header {headings}{hint if delimiter == ',' else ''}"


def _warn_if_cut(sheet: Sheet, positions: dict[str, int], last: int) -> None:
    """A cut inside the last cell leaves a whole row, but often the stump of a cell seen above."""
    for column, position in positions.items():
        if position == last and column != "name":
            *above, cell = sheet.columns[column].map(str, object)
            whole = next((other for other in above if other.startswith(cell)), None)
            if whole and cell not in above:
                warn(
                    f"{sheet.errors.source}, row {sheet.errors.lines[-1]}: the file may be cut "
                    f"off. It ends, with no line break, in the {column} {quoted(cell)}, where "
                    f"another row has {quoted(whole)}."
                )
