"""The few fields of a PSS/E file that `psse` checks a grid against, under their names in RAWX."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from jaxcse.errors import InputError, listing

VERSIONS = (32, 33, 35)  # Those that pypowsybl reads

# The sections of a RAW file in their order, up to the substations. Version 35 brought two of them.
_SECTIONS = (
    "system bus load fixshunt generator acline sysswd transformer area twotermdc vscdc impcor "
    "ntermdc msline zone iatrans owner facts swshunt gne indmach"
)
_NEW_IN_35 = ("system", "sysswd")

# Where the fields stand in a record's first line, counted from 0.
_FIELDS = {
    "caseid": {"sbase": 1, "rev": 2},
    "bus": {"ibus": 0, "baskv": 2, "ide": 3},
    "load": {"ibus": 0, "loadid": 1, "stat": 2},
    "fixshunt": {"ibus": 0, "shntid": 1, "stat": 2},
    "generator": {"ibus": 0, "machid": 1, "stat": 15},
    "acline": {"ibus": 0, "jbus": 1, "ckt": 2, "stat": 23},
    "sysswd": {"ibus": 0, "jbus": 1, "ckt": 2, "xpu": 3, "stat": 16},
    "transformer": {"ibus": 0, "jbus": 1, "kbus": 2, "ckt": 3, "stat": 11},
    "twotermdc": {"mdc": 1},
    "vscdc": {"mdc": 1},
    "ntermdc": {"nconv": 1, "ndcbs": 2, "ndcln": 3},
    "ntermdcconv": {"ib": 0},
    "facts": {"ibus": 1, "jbus": 2, "mode": 3},
    "swshunt": {"ibus": 0, "shntid": 1, "stat": 4, "binit": 11},
    "gne": {"name": 0},
    "indmach": {"ibus": 0, "stat": 2},
}
_FIELDS_BEFORE_35 = _FIELDS | {
    "generator": {"ibus": 0, "machid": 1, "stat": 14},
    "acline": {"ibus": 0, "jbus": 1, "ckt": 2, "stat": 13},
    "swshunt": {"ibus": 0, "stat": 3, "binit": 9},
}
_TABLE_OF_WINDING = {32: 13, 33: 13, 35: 23}  # The place of TAB in a winding's line
_CONVERTERS = {"twotermdc": ("ipr", "ipi"), "vscdc": ("ibus1", "ibus2")}  # Each begins a line
_BUS_FIELDS = ("ibus", "jbus", "kbus", "ib", *_CONVERTERS["twotermdc"], *_CONVERTERS["vscdc"])

_QUOTED = r"""'[^']*'|"[^"]*\""""
_BEFORE_COMMENT = re.compile(rf"(?:{_QUOTED}|[^/'\"]+|['\"])*")
_FIELD = re.compile(rf"({_QUOTED}|[^\s,]*)\s*,?\s*")
_NUMBER = re.compile(r"[-+.0-9eE]+")


class Record(NamedTuple):
    place: str
    fields: dict[str, Any]

    def text(self, name: str) -> str:
        value = self.fields.get(name)
        return "" if value is None else str(value).strip("'\" ")

    def number(self, name: str, default: float = 0) -> float:
        with suppress(ValueError):
            if math.isfinite(number := float(self.text(name) or default)):
                return number
        raise InputError(f"{self.place}: {name.upper()} is {self.text(name)!r}, not a number.")

    @property
    def buses(self) -> list[int]:
        numbers = (self.number(end) for end in _BUS_FIELDS if end in self.fields)
        return [int(number) for number in numbers if number] or [0]


Records = defaultdict[str, list[Record]]  # By section
_Line = tuple[str, str]  # Its place, and its text before any comment


def raw_records(path: Path, text: str) -> Records:
    """Those of a RAW file, in which a line that holds only 0 ends each section."""
    lines = _lines(path, text)
    heading = list(islice(lines, 3)) or [(str(path), "")]
    records: Records = defaultdict(list, caseid=[_record(heading[0], _FIELDS["caseid"])])
    version = _version(records["caseid"][0])
    sections = [name for name in _SECTIONS.split() if version == 35 or name not in _NEW_IN_35]

    groups, group, has_quit = [], list[_Line](), False
    for line in lines:
        if has_quit := line[1].upper() == "Q":
            break
        if line[1] == "0":
            groups.append(group)
            group = []
        elif line[1]:
            group.append(line)
    if not has_quit and len(groups) <= sections.index("swshunt"):
        raise InputError(f"{path}: the file is cut off: it lacks its last sections, and the Q.")
    for section, rows in zip(sections, [*groups, group], strict=False):
        if section in _FIELDS:
            for name, record in _section(section, iter(rows), version):
                records[name].append(record)
    return records


def rawx_records(path: Path, text: str) -> Records:
    """Those of a RAWX file, in which each section is a table with its fields' names."""
    records: Records = defaultdict(list)
    try:
        for section, table in json.loads(text)["network"].items():
            if section in _FIELDS:
                rows = table["data"]
                names = [name.lower() for name in table["fields"]]
                for k, row in enumerate(rows if not rows or isinstance(rows[0], list) else [rows]):
                    place = f"{path}, {section} row {k + 1}"
                    records[section].append(Record(place, dict(zip(names, row, strict=False))))
        heading = records["caseid"][0]
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: the JSON is cut off or damaged: {error}.") from None
    except (LookupError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{path}: this JSON file is not a PSS/E case.") from None
    _version(heading)
    return records


def find_misprint(path: Path, text: str) -> str | None:
    """pypowsybl does not say where it fails to parse a RAW file. This is the likeliest place: the
    first word that is not in quotes, and is too long to be a circuit's identifier."""
    for place, row in islice(_lines(path, text), 3, None):
        if "=" not in row and not row.startswith("RATING"):  # As in the system-wide data
            for cell in _FIELD.findall(row):
                if len(cell) > 2 and cell[0] not in "'\"" and not _NUMBER.fullmatch(cell):
                    return f"{place}: {cell[:40]!r} is not a number."
    return None


def _lines(path: Path, text: str) -> Iterator[_Line]:
    for number, row in enumerate(text.split("\n"), 1):
        if not row.startswith("@!"):
            yield f"{path}, line {number}", _BEFORE_COMMENT.findall(row)[0].strip()


def _version(heading: Record) -> int:
    if heading.text("rev").removesuffix(".0") not in map(str, VERSIONS):
        found = heading.text("rev")[:20] or "not given"
        raise InputError(
            f"{heading.place}: pypowsybl reads PSS/E versions {listing(VERSIONS)}, and this file's "
            f"version is {found}."
        )
    return int(heading.number("rev"))


def _record(line: _Line, positions: dict[str, int]) -> Record:
    cells = [m[1] for m in islice(_FIELD.finditer(line[1]), max(positions.values()) + 1)]
    return Record(line[0], {name: cells[k] for name, k in positions.items() if k < len(cells)})


def _section(section: str, lines: Iterator[_Line], version: int) -> Iterator[tuple[str, Record]]:
    for line in lines:
        record = _record(line, (_FIELDS if version == 35 else _FIELDS_BEFORE_35)[section])
        if section == "transformer":  # A line of impedances follows, and one for each winding
            for k, winding in enumerate(islice(lines, 1, 4 if record.number("kbus") else 3), 1):
                table = _record(winding, {f"tab{k}": _TABLE_OF_WINDING[version]})
                record.fields.update(table.fields)
        elif section in _CONVERTERS:
            for bus, converter in zip(_CONVERTERS[section], lines, strict=False):
                record.fields.update(_record(converter, {bus: 0}).fields)
        elif section == "ntermdc":  # Its converters follow, then its DC buses and its links
            converters, *others = (max(int(record.number(n)), 0) for n in _FIELDS[section])
            for converter in list(islice(lines, converters + sum(others)))[:converters]:
                yield "ntermdcconv", _record(converter, _FIELDS["ntermdcconv"])
        yield section, record
