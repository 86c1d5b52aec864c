"""Run a parsed case file. Nothing in it can reach Python, the disk or the network."""

from collections.abc import Sequence

import numpy as np

from jaxcse.errors import InputError
from jaxcse.io.matpower import syntax
from jaxcse.io.matpower.arrays import CONSTANTS, Calculator, Refusal, logical
from jaxcse.io.matpower.case import Case, Value, readable
from jaxcse.io.matpower.scanner import refuse_ragged
from jaxcse.io.matpower.syntax import SEPARATE_OUTPUTS, Node, Program, Reference


def evaluate(program: Program) -> Case:
    """The case that a function returns, or that a script leaves in its variables."""
    source, machine = program.source, _Machine(program)
    with np.errstate(all="ignore", invalid="raise"):
        machine.run(program.statements)
    variables = machine.variables

    outputs = program.outputs or (["mpc"] if "mpc" in variables else list(SEPARATE_OUTPUTS))
    struct = variables.get(outputs[0])
    homes: dict[str, tuple[str, ...]]  # The name that each field has in the file
    if isinstance(struct, dict):
        fields, homes = struct, {field: (outputs[0], field) for field in struct}
    elif len(outputs) >= len(SEPARATE_OUTPUTS):
        names = dict(zip(SEPARATE_OUTPUTS, outputs, strict=False))
        fields = {field: variables[name] for field, name in names.items() if name in variables}
        homes = {field: (name,) for field, name in names.items()}
    else:
        raise InputError(f"{source.path}: `{outputs[0]}` is not a MATPOWER case struct.")

    def place(field: str, row: int) -> str:
        starts = machine.row_starts.get(homes[field])
        return source.place(starts[min(row, len(starts) - 1)]) if starts else source.path

    return Case(source.path, fields, place)


class _Machine:
    def __init__(self, program: Program) -> None:
        self.source, self.outputs = program.source, program.outputs
        self.calculator = Calculator()
        self.variables: dict[str, Value] = {}
        self.row_starts: dict[tuple[str, ...], Sequence[int]] = {}  # Where each row was written
        self.ends: list[int] = []  # What `end` means, in each subscript that we are inside

    def run(self, statements: list[Node]) -> bool:
        """Execute statements, and tell whether one of them was `return`."""
        for statement in statements:
            try:
                if self.execute(statement):
                    return True
            except Refusal as refusal:
                raise self.source.error(statement.at, str(refusal)) from None
        return False

    def execute(self, statement: Node) -> bool:
        match statement:
            case syntax.Assignment(at, target, value):
                try:
                    self.assign(target, value)
                except Refusal as refusal:
                    self.postpone(target, self.source.error(at, str(refusal)))
                except InputError as error:
                    self.postpone(target, error)
            case syntax.Definition(at, constants):
                for name, number in constants.items():
                    value = syntax.Literal(at, np.array([[float(number)]]))
                    self.assign(Reference(at, (name,)), value)
            case syntax.If(_, branches):
                for condition, statements in branches:
                    if condition is None or self.holds(condition):
                        return self.run(statements)
        return isinstance(statement, syntax.Return)

    def holds(self, condition: Node) -> bool:
        truth = logical(self.array(condition))
        self.calculator.reserve(*truth.shape)
        return bool(truth.size and truth.all())

    def postpone(self, target: Reference, error: InputError) -> None:
        """A failed assignment to a field refuses the case only if something reads that field."""
        field = syntax.field_of(target.names, self.outputs)
        if not field:
            raise error from None
        self.ends.clear()
        self.bind(field, error.with_traceback(None))
        self.row_starts[field] = [target.at]

    def assign(self, target: Reference, node: Node) -> None:
        if target.arguments is not None:
            if target.names[0] not in self.variables:
                raise Refusal(f"`{target.names[0]}` is not defined")
            array = self.array(Reference(target.at, target.names))
            self.calculator.store(array, self.subscripts(array, target), self.array(node))
            return
        value = self.value(node)
        if isinstance(value, dict):
            if value:
                raise Refusal("jaxcse does not evaluate the copying of a struct")
            value = {}
        if isinstance(value, np.ndarray) and isinstance(node, Reference):
            value = self.calculator.copy(value)  # Subscripted assignments work in place.
        self.bind(target.names, value)
        self.row_starts[target.names] = _row_starts(node, value) or [target.at]

    def bind(self, names: tuple[str, ...], value: Value) -> None:
        if names[0] in CONSTANTS:
            raise Refusal(f"jaxcse does not let a file redefine `{names[0]}`")
        struct = self.variables
        for name in names[:-1]:
            inner = readable(struct.setdefault(name, {}))
            if not isinstance(inner, dict):
                raise Refusal(f"`{name}` is not a struct")
            struct = inner
        struct[names[-1]] = value

    def array(self, node: Node) -> np.ndarray:
        value = self.value(node)
        if not isinstance(value, np.ndarray):
            raise self.source.error(node.at, "expected numbers, not text, a cell or a struct")
        return value

    def value(self, node: Node) -> Value:
        try:
            return self.compute(node)
        except Refusal as refusal:
            raise self.source.error(node.at, str(refusal)) from None
        except FloatingPointError:
            raise self.source.error(node.at, "the result is not a real number") from None

    def compute(self, node: Node) -> Value:
        match node:
            case syntax.Literal(_, value):
                return readable(value)
            case Reference():
                return self.look_up(node)
            case syntax.Unary(_, operator, operand):
                return self.calculator.unary(operator, self.array(operand))
            case syntax.Chain(_, first, steps):
                result = self.array(first)
                for operator, operand in steps:
                    result = self.calculator.binary(operator, result, self.array(operand))
                return result
            case syntax.Range(_, parts):
                return self.calculator.range([self.array(part) for part in parts])
            case syntax.Matrix(_, rows, is_cell=False):
                return self.matrix(rows)
            case syntax.Matrix(_, rows):
                for row in rows:
                    for element in row:
                        self.value(element)  # Unused, but it may hold a call that we must refuse.
                return None
        raise Refusal("`:` can stand alone only as a subscript")

    def matrix(self, rows: list[list[Node]]) -> np.ndarray:
        join = self.calculator.join
        blocks = [join([self.array(element) for element in row], axis=1) for row in rows]
        filled = [(row[0].at, b.shape[1]) for row, b in zip(rows, blocks, strict=True) if b.size]
        refuse_ragged(self.source, filled)
        return join(blocks, axis=0)

    def look_up(self, node: Reference) -> Value:
        name = ".".join(node.names)
        if name == "end" and self.ends and node.arguments is None:
            return np.array([[float(self.ends[-1])]])
        if node.names[0] not in self.variables:
            if name == "struct" and not node.arguments:
                return {}
            return self.calculator.call(name, [self.array(a) for a in node.arguments or []])
        value: Value = self.variables
        for field in node.names:
            if not isinstance(value, dict) or field not in value:
                raise Refusal(f"`{name}` is not defined")
            value = readable(value[field])
        if node.arguments is None:
            return value
        if not isinstance(value, np.ndarray):
            raise Refusal(f"`{name}` is not a matrix")
        return value[self.calculator.select(value, self.subscripts(value, node))]

    def subscripts(self, array: np.ndarray, node: Reference) -> list[np.ndarray]:
        if node.arguments is None or len(node.arguments) != 2:
            raise Refusal("jaxcse evaluates only subscripts of the form (rows, columns)")
        subscripts = []
        for argument, length in zip(node.arguments, array.shape, strict=True):
            self.ends.append(length)
            is_colon = isinstance(argument, syntax.Colon)
            subscripts.append(
                np.arange(1.0, length + 1)[None] if is_colon else self.array(argument)
            )
            self.ends.pop()
        return subscripts


def _row_starts(node: Node, value: Value) -> Sequence[int]:
    """The offset of each row of a matrix that is written out row by row."""
    if isinstance(node, syntax.Literal):
        return node.row_starts
    if isinstance(node, syntax.Matrix) and isinstance(value, np.ndarray):
        return [row[0].at for row in node.rows] if len(node.rows) == len(value) else []
    return []
