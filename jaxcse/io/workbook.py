"""Read a scan's cells from an Excel workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from itertools import islice, repeat
from typing import Any

from jaxcse.errors import InputError, JaxcseError, listing
from jaxcse.io.sheet import (
    MAX_COLUMNS,
    MAX_TITLE_ROWS,
    Collector,
    Sheet,
    check_rows,
    header_score,
    no_header,
)
from jaxcse.io.text import check_size
from jaxcse.measurements.cells import as_text
from jaxcse.measurements.faults import quoted
from jaxcse.measurements.headings import NUMBER_COLUMNS
from jaxcse.measurements.places import PLACE_COLUMNS

_ZIP = b"PK\x03\x04"
_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"
_DIGITS = 15  # A spreadsheet turns any further digits of a number into zeros

# A program that writes formulas but cannot compute them asks for this, and may store zeros.
_RECALCULATE = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+[0-9]+:[A-Z]+[0-9]+)"')


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _COMPOUND_FILE))


def read_workbook(data: bytes, source: str, name: str | None) -> Sheet:
    """The cells of the sheet called `name`, or else of the only sheet that holds a scan."""
    if data.startswith(_COMPOUND_FILE):
        raise InputError(
            f"{source}: this is an old .xls workbook, or one with a password. Save it as a plain "
            ".xlsx or .csv file."
        )
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # Of styles and the like
            return _read(data, source, name)
    except ImportError:
        raise InputError(
            f"{source}: reading a workbook needs openpyxl. Install jaxcse[xlsx], or save the sheet "
            "as a .csv file."
        ) from None
    except (JaxcseError, Warning, MemoryError):
        raise
    except Exception as error:  # openpyxl has no error of its own for a damaged file
        raise InputError(
            f"{source}: the file is cut off, damaged, or not an .xlsx workbook ({error})."
        ) from error


def _read(data: bytes, source: str, name: str | None) -> Sheet:
    archive = zipfile.ZipFile(io.BytesIO(data))
    check_size(source, sum(member.file_size for member in archive.infolist()))
    sheet, start, header = _choose(_worksheets(data, data_only=False), source, name)
    collector = Collector(source, header)
    stale = bool(_RECALCULATE.search(archive.read("xl/workbook.xml")))

    def rows(worksheet: Any) -> Iterator[Any]:
        return worksheet.iter_rows(min_row=start + 1, max_col=len(header))

    # openpyxl gives either the formulas or their stored results, so formulas take a second pass.
    markup = archive.read(sheet._worksheet_path)
    has_formulas = re.search(rb"<(?:\w+:)?f[\s/>]", markup)
    results = rows(_worksheets(data, data_only=True)[sheet.title]) if has_formulas else repeat(None)
    for line, (row, computed) in enumerate(zip(rows(sheet), results, strict=False), start + 1):
        check_rows(source, line - start)
        cells = [""] * len(header)
        for column, position in collector.positions.items():
            cell = row[position]
            if computed and cell.data_type == "f":
                cell = computed[position]
                if (cell.value is None and cell.data_type == "n") or (stale and cell.value == 0):
                    collector.causes[line] = (
                        f"the {column} is a formula with no stored result. Recalculate the "
                        "workbook in a spreadsheet program, and save it"
                    )
            if column in PLACE_COLUMNS and _may_be_rounded(cell.value):
                collector.causes[line] = (
                    f"the {column} {as_text(cell.value)} may have been rounded, as a spreadsheet "
                    f"keeps {_DIGITS} digits of a number. Enter it as text"
                )
            cells[position] = _number(cell) if column in NUMBER_COLUMNS else as_text(cell.value)
        collector.add(line, cells)
    _blame_merged(markup, collector, start)
    return collector.sheet()


def _worksheets(data: bytes, *, data_only: bool) -> dict[str, Any]:
    import openpyxl

    book = openpyxl.load_workbook(
        io.BytesIO(data), read_only=True, data_only=data_only, keep_links=False
    )
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # The stated ones may be too small, which would drop rows
    return {sheet.title: sheet for sheet in book.worksheets}


def _choose(sheets: dict[str, Any], source: str, name: str | None) -> tuple[Any, int, list[str]]:
    """The sheet to read, the number of its header's row, and that row."""
    if name is not None and name not in sheets:
        titles = listing(map(quoted, sheets))
        raise InputError(f"{source}: there is no sheet {quoted(name)}, only {titles}.")
    headers = {title: _header(sheets[title]) for title in (sheets if name is None else [name])}
    scores = {title: header_score(header) for title, (_, header) in headers.items()}
    if len(scans := [title for title, (complete, _) in scores.items() if complete]) > 1:
        raise InputError(
            f"{source}: the sheets {listing(map(quoted, scans))} each hold a scan. Name one with "
            "the option sheet."
        )
    title = max(scores, key=scores.__getitem__)
    if scores[title][1] < 2:
        raise no_header(source)
    return sheets[title], *headers[title]


def _header(sheet: Any) -> tuple[int, list[str]]:
    """The number and the cells of the row most like a header."""
    top = enumerate(islice(sheet.iter_rows(values_only=True), MAX_TITLE_ROWS + 1), 1)
    line, row = max(top, key=lambda item: header_score(item[1][:MAX_COLUMNS]), default=(1, ()))
    header = list(map(as_text, row))
    while header and not header[-1]:
        header.pop()
    return line, header


def _number(cell: Any) -> str:
    """The text of a value or a sigma. A true number gets no decimal mark: 1.234 is 1234e-3."""
    if type(cell.value) not in (int, float):
        return as_text(cell.value)
    if "%" in cell.number_format:  # A sigma of 1% is stored as 0.01, which is not what it means
        return f"{100 * cell.value:g}%"
    sign, digits, exponent = Decimal(repr(cell.value)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


def _may_be_rounded(value: Any) -> bool:
    """Whether a cell is a number that could have been another whole number when it was typed."""
    if type(value) not in (int, float):
        return False
    return abs(value) >= 2**53 or (abs(value) >= 10**_DIGITS and value % 10 == 0)


def _blame_merged(markup: bytes, collector: Collector, start: int) -> None:
    """All but the first of some merged cells are stored empty, which would mean a default."""
    from openpyxl.utils import range_boundaries

    for cells in map(bytes.decode, _MERGED.findall(markup)):
        left, top, right, bottom = range_boundaries(cells)
        used = any(left <= position + 1 <= right for position in collector.positions.values())
        if used and start < top < bottom:
            collector.causes[top] = f"the cells {cells} are merged. Give each row its own"
