"""Read a table's cells from an Excel workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import IO, Any, NamedTuple

from jaxcse.errors import InputError, JaxcseError, listing
from jaxcse.io.decimals import exact_text
from jaxcse.io.sheet import MAX_TITLE_ROWS, SCAN, Collector, Form, Sheet, check_rows
from jaxcse.io.text import check_size
from jaxcse.measurements.parsing.cells import as_text
from jaxcse.measurements.parsing.headings import NUMBER_COLUMNS
from jaxcse.measurements.parsing.places import PLACE_COLUMNS
from jaxcse.measurements.parsing.row_errors import quoted

_ZIP = b"PK\x03\x04"
_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"
_DIGITS = 15  # A spreadsheet turns any further digits of a number into zeros

# The parts of a number format that do not change the number: text in quotes, a colour or a currency
# in brackets, and a character that is escaped (\), measured for a space (_) or repeated (*).
_DECORATION = re.compile(r'"[^"]*"|\[[^]]*]|[\\_*].')


class _Book(NamedTuple):
    sheets: dict[str, Any]  # By title
    parts: dict[str, str]  # Where each sheet lies in the archive, by title
    # Whether the workbook asks to be recalculated. A program that writes formulas but cannot
    # compute them asks for that, and may store zeros as their results.
    stale: bool


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _COMPOUND_FILE))


def read_workbook(data: bytes, source: str, name: str | None, form: Form = SCAN) -> Sheet:
    """The cells of the sheet called `name`, or else of the only sheet that has this form."""
    with open_sheet(data, source, name, form) as sheet:
        collector = Collector(source, sheet.header, form)
        for line, row, uncomputed in sheet.rows(len(sheet.header)):
            check_rows(source, line - sheet.start)
            cells = [as_text(cell.value) for cell in row]
            for column, position in collector.positions.items():
                cell = row[position]
                if position in uncomputed:
                    collector.causes[line] = no_result(f"the {column}")
                if column in PLACE_COLUMNS and _may_be_rounded(cell.value):
                    collector.causes[line] = (
                        f"the {column} {as_text(cell.value)} may have been rounded, as a "
                        f"spreadsheet keeps {_DIGITS} digits of a number. Enter it as text"
                    )
                if column in NUMBER_COLUMNS:
                    cells[position] = exact_text(content(cell))
            collector.add(line, cells)
        collector.causes |= sheet.merged(collector.positions.values())
        return collector.sheet()


class Worksheet:
    """The sheet of a workbook that holds a table. `start` is the number of its header's row."""

    def __init__(self, data: bytes, source: str, name: str | None, form: Form) -> None:
        self._data, self._archive = data, zipfile.ZipFile(io.BytesIO(data))
        check_size(source, sum(member.file_size for member in self._archive.infolist()))
        self._book = _open(data, data_only=False)
        self._sheet, self.start, self.header = _choose(self._book.sheets, source, name, form)

    def rows(self, width: int | None = None) -> Iterator[tuple[int, list[Any], list[int]]]:
        """Each row below the header: its number, its cells with results in place of formulas, and
        the positions of the formulas that have no result."""
        first, results = self.start + 1, None
        for line, row in enumerate(self._sheet.iter_rows(first, max_col=width), first):
            formulas = [k for k, cell in enumerate(row) if cell.data_type == "f"]
            # openpyxl gives formulas or their results, so the first formula opens a second view.
            if formulas and not results:
                values = _open(self._data, data_only=True).sheets[self._sheet.title]
                results = values.iter_rows(line, max_col=width)
            cells = list(next(results) if results else row)
            yield line, cells, [k for k in formulas if self._is_uncomputed(cells[k])]

    def _is_uncomputed(self, cell: Any) -> bool:
        is_empty = cell.value is None and cell.data_type == "n"
        return is_empty or (self._book.stale and cell.value == 0)

    def merged(self, positions: Collection[int]) -> dict[int, str]:
        """What is wrong with each row from which cells of these columns are merged downwards.

        All but the first of some merged cells are stored empty, which would mean a default.
        openpyxl lists merged cells only for a sheet that it holds in memory as a whole.
        """
        from openpyxl.utils import range_boundaries

        causes, part = {}, self._archive.open(self._book.parts[self._sheet.title])
        for cells in (each["ref"] for each in _elements(part, "mergeCell")):
            left, top, right, bottom = range_boundaries(cells)
            if not top or not self.start < top < bottom:  # Whole columns have no top
                continue
            if not left or any(left <= k + 1 <= right for k in positions):
                causes[top] = f"the cells {cells} are merged. Give each row its own"
        return causes


@contextmanager
def open_sheet(data: bytes, source: str, name: str | None, form: Form) -> Iterator[Worksheet]:
    """While the sheet is open, any damage that comes to light is an `InputError`."""
    if data.startswith(_COMPOUND_FILE):
        raise InputError(
            f"{source}: this is an old .xls workbook, or one with a password. Save it as a plain "
            ".xlsx or .csv file."
        )
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # Of styles and the like
            yield Worksheet(data, source, name, form)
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


def no_result(cell: str) -> str:
    return (
        f"{cell} is a formula with no stored result. Recalculate the workbook in a spreadsheet "
        "program, and save it"
    )


def _open(data: bytes, *, data_only: bool) -> _Book:
    import openpyxl

    reader = openpyxl.reader.excel.ExcelReader(
        io.BytesIO(data), read_only=True, data_only=data_only, keep_links=False
    )
    reader.read()
    for sheet in reader.wb.worksheets:
        sheet.reset_dimensions()  # The stated ones may be too small, which would drop rows

    # `wb.calculation` will not do: it says yes where the file says nothing.
    settings = _elements(reader.archive.open(reader.parser.workbook_part_name), "calcPr")
    stale = any(each.get("fullCalcOnLoad") in ("1", "true") for each in settings)
    parts = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
    return _Book({sheet.title: sheet for sheet in reader.wb.worksheets}, parts, stale)


def _elements(part: IO[bytes], tag: str) -> Iterator[dict[str, str]]:
    """The attributes of each element with this tag, in one part of a workbook."""
    from openpyxl.xml.constants import SHEET_MAIN_NS
    from openpyxl.xml.functions import iterparse

    wanted = f"{{{SHEET_MAIN_NS}}}{tag}"
    with part:
        for _, element in iterparse(part):
            if element.tag == wanted:
                yield dict(element.attrib)
            element.clear()


def _choose(
    sheets: dict[str, Any], source: str, name: str | None, form: Form
) -> tuple[Any, int, list[str]]:
    """The sheet to read, the number of its header's row, and that row."""
    if name is not None and name not in sheets:
        titles = listing(map(quoted, sheets))
        raise InputError(f"{source}: there is no sheet {quoted(name)}, only {titles}.")
    headers = {title: _header(sheets[title], form) for title in ([name] if name else sheets)}
    scores = {title: form.score(header) for title, (_, header) in headers.items()}
    if len(scans := [title for title, (complete, _) in scores.items() if complete]) > 1:
        raise InputError(
            f"{source}: the sheets {listing(map(quoted, scans))} each hold {form.noun}. Name one "
            "with the option sheet."
        )
    title = max(scores, key=scores.__getitem__)
    if scores[title][1] < 2:
        raise form.no_header(source)
    return sheets[title], *headers[title]


def _header(sheet: Any, form: Form) -> tuple[int, list[str]]:
    """The number and the cells of the row most like a header."""
    top = enumerate(islice(sheet.iter_rows(values_only=True), MAX_TITLE_ROWS + 1), 1)
    line, row = max(top, key=lambda item: form.score(item[1]), default=(1, ()))
    header = list(map(as_text, row))
    while header and not header[-1]:
        header.pop()
    return line, header


def content(cell: Any) -> str | float:
    """A cell's number, or else its text."""
    if type(cell.value) not in (int, float):
        return as_text(cell.value)
    if _is_percentage(cell.number_format):  # A sigma of 1% is stored as 0.01, which it is not
        return f"{100 * cell.value:g}%"
    return cell.value


def _is_percentage(number_format: str) -> bool:
    """A format has sections for positive numbers, negative ones and zero, and then one for text."""
    return "%" in number_format and "%" in "".join(
        _DECORATION.sub("", number_format).split(";")[:3]
    )


def _may_be_rounded(value: Any) -> bool:
    """Whether a cell is a number that could have been another whole number when it was typed."""
    if type(value) not in (int, float):
        return False
    return abs(value) >= 2**53 or (abs(value) >= 10**_DIGITS and value % 10 == 0)
