"""Split the text of a RAW file into records.

Commas or blanks part the fields of a line, and a slash begins a comment. A record has one line or
several. A line of 0 ends each section, and Q ends the file.
"""

import re
from collections import defaultdict, deque
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxcse.errors import InputError
from jaxcse.io.psse.layouts import fields, sections
from jaxcse.io.psse.record import Record, Records, version_of

# A comment, or a cell with the separator after it. A quote closes a text only where a cell can
# end, so that O'NEIL is one name.
_CELL = re.compile(r"""/.*|(?=.)((['"]).*?\2(?![^\s,/])|[^\s,/]*)\s*,?\s*""")
_QUOTES = ("'", '"')
_NUMBER = re.compile(r"[-+]?\.?\d[\d.eE+-]*")
_VERSION_IN_COMMENT = re.compile(r"/.*?PSS\S{0,4}E-(\d\d)")
_SYSTEM_WIDE = ("GENERAL", "GAUSS", "NEWTON", "ADJUST", "TYSL", "SOLVER", "RATING")

# The lines that follow a record's first: the kind of each, and the suffix of its fields.
_TWO_WINDINGS = [("impedances", ""), ("winding", "1"), ("winding", "2")]
_LATER_LINES = {
    "transformer": _TWO_WINDINGS,
    "twotermdc": [("bridges", "r"), ("bridges", "i")],
    "vscdc": [("vsc", "1"), ("vsc", "2")],
}

# A file of another version than it claims has a decimal number where these names should stand.
_NAMES = {"acline": "name", "swshunt": "rmidnt"}


class _Line(NamedTuple):
    number: int
    cells: list[str]  # With their quotes

    @property
    def ends_section(self) -> bool:
        """A zone may have the number 0, and the remark after a 0 may lack its slash."""
        return self.cells[0] == "0" and not any(
            cell.startswith(_QUOTES) or _NUMBER.fullmatch(cell) for cell in self.cells[1:]
        )

    @property
    def ends_file(self) -> bool:
        return self.cells[0] in ("Q", "q")


def raw_records(path: Path, text: str) -> Records:
    """The records of the sections that bear on the network."""
    rows = enumerate(text.rstrip("\x1a\n").split("\n"), 1)  # MS-DOS ended a file with Ctrl-Z
    uncommented = ((number, row) for number, row in rows if not row.lstrip().startswith("@!"))
    number, heading = next(((k, row) for k, row in uncommented if any(_cells(row))), (1, ""))
    for _title in range(2):
        next(uncommented, None)
    lines = (_Line(number, cells) for number, row in uncommented if any(cells := _cells(row)))
    return _Reader(path, deque(lines)).read(number, heading)


def _cells(row: str) -> list[str]:
    cells = [cell for cell, _quote in _CELL.findall(row.strip())]
    while cells and not cells[-1]:
        cells.pop()
    return cells


class _Reader:
    def __init__(self, path: Path, lines: deque[_Line]) -> None:
        self.source, self.lines = f"{path}, line", lines
        self.last_line = lines[-1].number if lines else 1
        self.records: Records = defaultdict(list)
        self.version = 29

    def read(self, number: int, heading: str) -> Records:
        caseid = self._record("caseid", _Line(number, _cells(heading)))
        self.records["caseid"].append(caseid)
        self.version = version_of(caseid, self._unstated_version(heading))
        if self.version >= 34:
            self._skip_system_wide_data()
        order = sections(self.version)
        last_needed = max(order.index("swshunt"), order.index("impcor"))  # They hold admittances
        for position, section in enumerate(order):
            if not self.lines and position > last_needed:
                break
            for line in self._section():
                self._read(section, line)
        for line in self._section() if self.lines else ():
            raise InputError(
                f"{self.source} {line.number}: this record follows the last section of version "
                f"{self.version}. See whether REV is right, and whether a 0 stands twice."
            )
        return self.records

    def _unstated_version(self, heading: str) -> int | None:
        """REV came with version 31. Until then a bus record had its shunt, and VM came ninth."""
        if stated := _VERSION_IN_COMMENT.search(heading):
            return int(stated[1])
        bus = self.lines[0].cells if self.lines else []
        return 30 if len(bus) in (10, 11) and bus[7].isdigit() and "." in bus[8] else None

    def _skip_system_wide_data(self) -> None:
        """Some writers leave this section out, with its 0."""
        while self.lines and self.lines[0].cells[0].upper() in _SYSTEM_WIDE:
            self.lines.popleft()
        if self.lines and self.lines[0].ends_section:
            self.lines.popleft()

    def _section(self) -> Iterator[_Line]:
        """The first line of each record. After a Q, every section is empty."""
        while not (self.lines and self.lines[0].ends_file):
            if (line := self._next()).ends_section:
                return
            yield line

    def _next(self) -> _Line:
        if not self.lines or self.lines[0].ends_file:
            number = self.lines[0].number if self.lines else self.last_line
            raise InputError(
                f"{self.source} {number}: the file is cut off: it ends within a record, or lacks "
                "its last sections and the Q."
            )
        return self.lines.popleft()

    def _record(self, kind: str, line: _Line, suffix: str = "", **more: str | None) -> Record:
        record, count = Record(self.source, line.number, more), len(line.cells)
        for name, position in fields(kind, self.version, suffix).items():
            cell = line.cells[position] if position < count else ""
            record.cells[name] = cell[1:-1] if cell.startswith(_QUOTES) else cell or None
            if name == _NAMES.get(kind) and "." in cell and _NUMBER.fullmatch(cell):
                raise record.error(name, f"must be a name in version {self.version}")
        for position, cell in enumerate(line.cells if record.cells else (), 1):
            if cell.startswith(_QUOTES) and not cell.endswith(cell[0], 1):
                raise InputError(f"{record.place()}: the quote of field {position} is not closed.")
        return record

    def _read(self, section: str, line: _Line) -> None:
        """The record that begins on this line, and those that it holds."""
        record, later = self._record(section, line), _LATER_LINES.get(section, [])
        if section == "transformer" and record.whole("kbus", 0):
            later = [*later, ("winding", "3")]
        for kind, suffix in later:
            part = self._record(kind, self._next(), suffix)
            record.cells |= part.cells
            record.later_lines |= dict.fromkeys(part.cells, part.line)

        if section == "impcor":
            self.records[section] += self._points(line)
        elif record.cells:
            self.records[section].append(record)
        if section == "ntermdc":
            self._read_converters(record)
        elif section == "sub":
            self._read_substation(record)
        elif section == "gne":  # Its further lines are not laid out here
            raise record.error("name", "jaxcse does not model a GNE device")

    def _points(self, line: _Line) -> Iterator[Record]:
        """Those of an impedance correction table. From version 34 on the factors are complex, and
        the points run on over further lines, which lack the table's number."""
        names = ("tap", "refact", "imfact") if self.version >= 34 else ("tap", "refact")
        table, cells, width = line.cells[0], line.cells[1:], len(names)
        while True:
            for start in range(0, len(cells), width):
                point = dict(zip(names, cells[start : start + width], strict=False))
                yield Record(self.source, line.number, {"itable": table, **point})
            if self.version < 34 or not self.lines or len(self.lines[0].cells) % width:
                return
            line = self._next()
            cells = line.cells

    def _read_converters(self, link: Record) -> None:
        """A multi-terminal DC line has a line for each converter, DC bus and DC link."""
        for _ in range(link.whole("nconv")):
            converter = self._record("ntermdcconv", self._next(), name=link.text("name"))
            self.records["ntermdcconv"].append(converter)
        for _ in range(link.whole("ndcbs") + link.whole("ndcln")):
            self._next()

    def _read_substation(self, substation: Record) -> None:
        """A substation has three sections of its own."""
        for section in ("subnode", "subswd", "subterm"):
            for line in self._section():
                record = self._record(section, line, isub=substation.text("isub"))
                if fields(kind := f"{section} {record.text('type').strip()}", self.version):
                    record = self._record(kind, line, isub=substation.text("isub"))
                self.records[section].append(record)
