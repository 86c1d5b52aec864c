"""Read a table's cells from text that is separated by commas, semicolons, tabs or bars."""

import csv
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from jaxcse.errors import InputError, warn
from jaxcse.io.sheet import MAX_TITLE_ROWS, SCAN, Collector, Form, Sheet, check_rows
from jaxcse.io.tables import unguard
from jaxcse.measurements.parsing.row_errors import quoted

MAX_LINE = 100_000  # Characters

_DELIMITERS = ",;\t|"


def read_delimited(text: str, source: str, form: Form = SCAN) -> Sheet:
    """The cells of a scan's columns. The delimiter is the one that makes sense of the header."""
    if not text.strip():
        raise InputError(f"{source}: the file is empty.")
    check_rows(source, text.count("\n") - 1)
    lines = visible(text).split("\n")
    if max(map(len, lines)) > MAX_LINE:
        raise InputError(f"{source}: a line is over the limit of {MAX_LINE:,} characters.")
    start, delimiter = find_header(lines[: MAX_TITLE_ROWS + 1], source, form)
    rows = split_rows(lines[start:], start + 1, delimiter, source)
    _, header = next(rows)
    collector = Collector(source, header, form)
    _add_rows(collector, rows, lines, delimiter)
    sheet = collector.sheet()
    sheet.decimal_point = delimiter == ","
    if len(lines) in sheet.errors.lines[-1:] and sheet.errors.sound[-1]:
        _warn_if_cut(sheet, collector.positions, len(header) - 1)
    return sheet


def visible(text: str) -> str:
    """The text without byte-order marks and spaces that have no width."""
    return text.replace("\ufeff", "").replace("\u200b", "")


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
            collector.causes[line] = too_long(len(row), width, delimiter)
        collector.add(line, list(map(unguard, row)) if "'" in lines[line - 1] else row)

    # Empty cells beyond the header are harmless if all rows have them. If only some do, a stray
    # comma may have pushed their cells along.
    if delimiter == "," and len(set(widths.values())) > 1:
        collector.causes |= {k: too_long(n, width, ",") for k, n in widths.items() if n > width}
    last = widths.pop(len(lines), width)  # Of a last row that has no line break
    if last < min([width, *widths.values()]):
        collector.causes[len(lines)] = cut_off(last, width)


def _split(lines: Iterable[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def find_header(lines: Iterable[str], source: str, form: Form) -> tuple[int, str]:
    """The header's position and delimiter. Failing that, those of the row most like a header."""
    best, place = (False, 1), None
    for start, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            with suppress(csv.Error):  # A wrong delimiter makes one overlong cell of a long line.
                if (score := form.score(next(_split([line], delimiter)))) > best:
                    best, place = score, (start, delimiter)
        if best[0] and best[1] > 3:
            break
    if place is None:
        raise form.no_header(source)
    return place


def split_rows(
    lines: Iterable[str], first: int, delimiter: str, source: str
) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not empty, each with the number of its first line, from `first`."""
    is_past_end = False

    def ended() -> Iterator[str]:
        nonlocal is_past_end
        yield from (f"{line}\n" for line in lines)
        is_past_end = True
        yield "\n"  # Only a quotation that is still open swallows this line of our own.

    reader, line = _split(ended(), delimiter), first
    try:
        for row in reader:
            end = first - 1 + reader.line_num
            if end > line and (is_past_end or _swallows_rows(row, delimiter)):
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


def too_long(cells: int, headings: int, delimiter: str) -> str:
    hint = ". Put quotes around a cell that holds a comma, such as a decimal comma"
    return f"the row has {cells} cells, but the header {headings}{hint if delimiter == ',' else ''}"


def cut_off(cells: int, headings: int) -> str:
    return (
        f"the file ends after {cells} of the row's {headings} cells, so it looks cut off. If it "
        "is whole, end the row with a line break"
    )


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
