"""The text of a `.m` file, and the tree that it parses into. `at` is an offset into the text."""

import re
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from jaxcse.errors import InputError
from jaxcse.io.matpower.case import Value

# A case of format version 1 returns these, in this order, in place of a struct.
SEPARATE_OUTPUTS = ("baseMVA", "bus", "gen", "branch")
_OPTIONAL_OUTPUTS = ("areas", "gencost")


@dataclass(frozen=True)
class Source:
    path: str
    text: str

    @cached_property
    def line_ends(self) -> list[int]:
        return [found.start() for found in re.finditer("\n", self.text)]

    def place(self, at: int) -> str:
        return f"{self.path}, line {bisect_left(self.line_ends, at) + 1}"

    def error(self, at: int, cause: str) -> InputError:
        return InputError(f"{self.place(at)}: {cause}.")


@dataclass(frozen=True, eq=False, slots=True)
class Node:
    at: int


@dataclass(frozen=True, eq=False, slots=True)
class Literal(Node):
    """A number, a string, or a whole matrix of plain numbers with the offset of each row. For
    text that makes no sense, the value is the error."""

    value: Value
    row_starts: Sequence[int] = ()


@dataclass(frozen=True, eq=False, slots=True)
class Reference(Node):
    """`a`, `a.b` or `a.b(i, j)`. MATLAB writes a function call in the same way."""

    names: tuple[str, ...]
    arguments: list[Node] | None = None


@dataclass(frozen=True, eq=False, slots=True)
class Colon(Node):
    """A subscript that takes every row or column."""


@dataclass(frozen=True, eq=False, slots=True)
class Range(Node):
    """`first:last` or `first:step:last`."""

    parts: list[Node]


@dataclass(frozen=True, eq=False, slots=True)
class Unary(Node):
    operator: str
    operand: Node


@dataclass(frozen=True, eq=False, slots=True)
class Chain(Node):
    """Binary operators, to apply from left to right. A long sum makes a list, not a deep tree."""

    first: Node
    steps: list[tuple[str, Node]]


@dataclass(frozen=True, eq=False, slots=True)
class Matrix(Node):
    rows: list[list[Node]]
    is_cell: bool


@dataclass(frozen=True, eq=False, slots=True)
class Assignment(Node):
    target: Reference
    value: Node


@dataclass(frozen=True, eq=False, slots=True)
class Definition(Node):
    """`[PQ, PV] = idx_bus`, which gives names to constants."""

    constants: dict[str, int]


@dataclass(frozen=True, eq=False, slots=True)
class If(Node):
    """Each condition with its statements. `else` has no condition."""

    branches: list[tuple[Node | None, list[Node]]]


@dataclass(frozen=True, eq=False, slots=True)
class Return(Node):
    pass


@dataclass(frozen=True)
class Program:
    """A function with its outputs, or a script, which has none."""

    source: Source
    outputs: list[str]
    statements: list[Node]


def field_of(names: tuple[str, ...], outputs: list[str]) -> tuple[str, ...] | None:
    """The field that an assignment to `names` changes, or None if it is to a plain variable.

    Version 1 of the format has variables for fields. Those that count here are the optional ones.
    """
    if len(names) > 1:
        return names[:2]
    return names if names[0] in (outputs[len(SEPARATE_OUTPUTS) :] or _OPTIONAL_OUTPUTS) else None
