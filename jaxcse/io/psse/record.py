"""One record of a case, whose fields are checked as they are read."""

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field

from jaxcse.errors import InputError, listing

VERSIONS = range(29, 36)

# A message names a field as the manual of the RAW format does. The others differ only in case.
_LABELS = {
    "ibus": "I", "jbus": "J", "kbus": "K", "rpu": "R", "xpu": "X", "bpu": "B", "loadid": "ID",
    "machid": "ID", "shntid": "ID", "imid": "ID", "eqid": "ID", "inode": "NI", "jnode": "NJ",
    "itable": "I", "tap": "T", "refact": "F", "imfact": "Im(F)", "dgenm": "DGENF",
}  # fmt: skip


@dataclass(slots=True)
class Record:
    """`cells` has the text of each field, without quotes. A field that is left out is None."""

    source: str  # What a message puts before the number of the line or row
    line: int
    cells: dict[str, str | None]
    later_lines: dict[str, int] = field(default_factory=dict)  # Of the fields not on the first

    def text(self, name: str, default: str = "") -> str:
        """The field, with the blanks that pad it."""
        cell = self.cells.get(name)
        return default if cell is None else cell

    def number(self, name: str, default: float | None = None) -> float:
        """The field. One with no default must be given."""
        cell = self.cells.get(name)
        if not cell or cell.isspace():
            if default is None:
                raise self.error(name, "has no default")
            return default
        try:
            number = float(cell.replace("D", "E"))  # Fortran's exponent of double precision
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise self.error(name, "must be a number")
        return number

    def positive(self, name: str, default: float | None = None) -> float:
        if (number := self.number(name, default)) <= 0:
            raise self.error(name, "must be positive")
        return number

    def whole(self, name: str, default: int | None = None) -> int:
        if (number := self.number(name, default)) % 1:
            raise self.error(name, "must be a whole number")
        return int(number)

    def code(self, name: str, choices: Collection[int] = (0, 1), default: int = 1) -> int:
        """A field such as a status. PSS/E 35.4 writes some statuses of 1 as 1e-07 in RAWX."""
        number = self.number(name, default)
        if (code := 1 if number == 1e-7 else number) not in choices:
            raise self.error(name, f"must be one of {listing(choices)}")
        return int(code)

    def place(self, name: str = "") -> str:
        return f"{self.source} {self.later_lines.get(name, self.line)}"

    def quote(self, name: str) -> str:
        """The start of a message about a field: where it is, and what it holds."""
        cell = self.text(name).strip()[:40]
        label = _LABELS.get(name, name.upper().replace("_", "-"))
        return f"{self.place(name)}: {label} is {repr(cell) if cell else 'blank'}"

    def error(self, name: str, cause: str) -> InputError:
        return InputError(f"{self.quote(name)}, but {cause}.")


Records = defaultdict[str, list[Record]]  # By RAWX's name for the section


def version_of(heading: Record, default: int | None = None) -> int:
    if (version := int(heading.number("rev", default or 0))) not in VERSIONS:
        raise heading.error("rev", f"must be a version from {VERSIONS[0]} to {VERSIONS[-1]}")
    return version
