"""Parse the part of MATLAB that case files use: assignments, arithmetic and `if`."""

import contextlib
from collections.abc import Iterator

from jaxcse.errors import InputError
from jaxcse.io.matpower import syntax
from jaxcse.io.matpower.case import INDEX_FUNCTIONS
from jaxcse.io.matpower.scanner import Token, scan
from jaxcse.io.matpower.syntax import Node, Program, Source

MAX_NESTING = 64

# How tightly each binary operator binds. Signs and `~` come next, then powers and transposes.
_LEVELS = ("||", "&&", "|", "&", "< <= > >= == ~=", ":", "+ -", "* / .* ./")
_PRECEDENCE = {operator: k for k, level in enumerate(_LEVELS) for operator in level.split()}
_PREFIXES = ("+", "-", "~")
_POWERS = ("^", ".^")
_TRANSPOSES = ("'", ".'")
_SEPARATORS = ("\n", ";", ",")
_BLOCK_ENDS = ("end", "endif", "endfunction", "else", "elseif", "eof")
_STATEMENT_ENDS = (*_SEPARATORS, *_BLOCK_ENDS)
_BRACKETS = {**dict.fromkeys("([{", 1), **dict.fromkeys(")]}", -1)}


def parse(source: Source) -> Program:
    return _Parser(source).program()


class _Parser:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.tokens = scan(source)
        self.position = 0
        self.depth = 0
        self.outputs: list[str] = []

    # Tokens

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def accept(self, *kinds: str) -> Token | None:
        token = self.next
        if token.kind not in kinds:
            return None
        self.position += 1
        return token

    def skip(self, *kinds: str) -> None:
        while self.accept(*kinds):
            pass

    def expect(self, *kinds: str) -> Token:
        if token := self.accept(*kinds):
            return token
        raise self.unexpected()

    def unexpected(self) -> InputError:
        token = self.next
        if token.literal and isinstance(token.literal.value, InputError):
            return token.literal.value
        if token.kind == "eof":
            return self.source.error(token.at, "the file ends in the middle of a statement")
        found = "end of line" if token.kind == "\n" else repr(token.text[:30])
        return self.source.error(token.at, f"unexpected {found}")

    def unsupported(self, at: int) -> InputError:
        statement = self.source.text[at : at + 60].partition("\n")[0].strip()
        return self.source.error(
            at,
            f"jaxcse does not evaluate {statement!r}. Run the case in MATLAB or Octave, "
            "and write the result with `savecase`",
        )

    @contextlib.contextmanager
    def nested(self) -> Iterator[None]:
        if self.depth == MAX_NESTING:
            raise self.source.error(self.next.at, f"nesting is over the limit of {MAX_NESTING}")
        self.depth += 1
        try:
            yield
        finally:
            self.depth -= 1

    # Statements

    def program(self) -> Program:
        self.skip(*_SEPARATORS)
        if self.next.kind == "eof":
            raise InputError(f"{self.source.path}: the file is empty, or holds only comments.")
        if self.accept("function"):
            self.outputs = self.names() if self.next.kind == "[" else [self.expect("name").text]
            self.expect("=")
            self.reference()
        statements = self.block()
        if self.outputs and self.accept("end", "endfunction"):
            self.skip(*_SEPARATORS)
        if self.next.kind == "function":
            raise self.unsupported(self.next.at)
        self.expect("eof")
        return Program(self.source, self.outputs, statements)

    def block(self) -> list[Node]:
        statements = []
        self.skip(*_SEPARATORS)
        while self.next.kind not in _BLOCK_ENDS:
            start = self.position
            try:
                statement = self.statement()
                if self.next.kind not in _STATEMENT_ENDS:
                    raise self.unexpected()
            except InputError as error:
                self.position = start
                statement = self.unreadable_field(error)
            statements.append(statement)
            self.skip(*_SEPARATORS)
        return statements

    def unreadable_field(self, error: InputError) -> syntax.Assignment:
        """Pass over a statement that does not parse, if all it does is assign to one field. That
        field gets the error for its value. Any other statement raises the error."""
        at, names = self.next.at, []
        while name := self.accept("name"):
            names.append(name.text)
            if not self.accept("."):
                break
        field = syntax.field_of(tuple(names), self.outputs) if names else None
        if not field:
            raise error

        depth = assignments = 0
        while self.next.kind != "eof" and (depth > 0 or self.next.kind not in _STATEMENT_ENDS):
            kind = self.expect(self.next.kind).kind
            depth += _BRACKETS.get(kind, 0)
            assignments += kind == "=" and depth == 0
        if depth or assignments != 1:
            raise error
        return syntax.Assignment(at, syntax.Reference(at, field), syntax.Literal(at, error))

    def statement(self) -> Node:
        kind, at = self.next[:2]
        if self.accept("if"):
            return self.conditional(at)
        if self.accept("return"):
            return syntax.Return(at)
        if kind == "[":
            return self.definition(at)
        if kind == "name":
            target = self.reference()
            if self.accept("="):
                return syntax.Assignment(at, target, self.expression())
            if target.names == ("define_constants",) and not target.arguments:
                tables = INDEX_FUNCTIONS.values()
                return syntax.Definition(at, dict(item for t in tables for item in t.items()))
        raise self.unsupported(at)

    def conditional(self, at: int) -> syntax.If:
        with self.nested():
            branches: list[tuple[Node | None, list[Node]]] = [(self.expression(), self.block())]
            while self.accept("elseif"):
                branches.append((self.expression(), self.block()))
            if self.accept("else"):
                branches.append((None, self.block()))
        if not self.accept("end", "endif"):
            raise self.source.error(at, "this `if` has no `end`")
        return syntax.If(at, branches)

    def definition(self, at: int) -> syntax.Definition:
        """An `idx_*` function returns its numbers by position, whatever names they are given."""
        names = self.names()
        self.expect("=")
        function = self.reference()
        numbers = INDEX_FUNCTIONS.get(".".join(function.names), {}).values()
        if len(names) > len(numbers) or function.arguments:
            raise self.unsupported(at)
        return syntax.Definition(at, dict(zip(names, numbers, strict=False)))

    def names(self) -> list[str]:
        self.expect("[")
        names = [self.expect("name", "~").text]
        while not self.accept("]"):
            self.accept(",")
            names.append(self.expect("name", "~").text)
        return names

    # Expressions

    def expression(self, lowest: int = 0) -> Node:
        """All up to the first operator that binds less tightly than `lowest`."""
        with self.nested():
            node = self.signed()
            while (level := _PRECEDENCE.get(self.next.kind, -1)) >= lowest:
                steps = []
                while operator := self.accept(*_LEVELS[level].split()):
                    steps.append((operator.kind, self.expression(level + 1)))
                if _LEVELS[level] == ":":
                    node = syntax.Range(node.at, [node, *(part for _, part in steps)])
                else:
                    node = syntax.Chain(node.at, node, steps)
        return node

    def signed(self) -> Node:
        """`-2^2` is `-(2^2)`."""
        if sign := self.accept(*_PREFIXES):
            with self.nested():
                return syntax.Unary(sign.at, sign.kind, self.signed())
        return self.powers(self.operand())

    def powers(self, node: Node) -> Node:
        """Powers and transposes go from left to right: `2^3^2` is 64."""
        steps = []
        while power := self.accept(*_POWERS):
            sign = self.accept(*_PREFIXES)
            exponent = self.operand()
            if sign and self.next.kind in _POWERS + _TRANSPOSES:
                raise self.source.error(sign.at, "put this signed exponent in parentheses")
            steps.append(
                (power.kind, syntax.Unary(sign.at, sign.kind, exponent) if sign else exponent)
            )
        if steps:
            node = syntax.Chain(node.at, node, steps)
        if self.accept(*_TRANSPOSES):
            with self.nested():
                return self.powers(syntax.Unary(node.at, "'", node))
        return node

    def operand(self) -> Node:
        if self.next.kind == "name":
            return self.reference()
        token = self.expect("literal", "(", "[", "{")
        if token.literal:
            return token.literal
        if token.kind != "(":
            return self.matrix(token)
        inner = self.expression()
        self.expect(")")
        return inner

    def reference(self) -> syntax.Reference:
        at, names = self.next.at, [self.expect("name").text]
        while self.accept("."):
            names.append(self.expect("name").text)
        if not self.accept("("):
            return syntax.Reference(at, tuple(names))
        arguments: list[Node] = []
        while not self.accept(")"):
            if arguments:
                self.expect(",")
            colon = self.accept(":")
            arguments.append(syntax.Colon(colon.at) if colon else self.expression())
        return syntax.Reference(at, tuple(names), arguments)

    def matrix(self, bracket: Token) -> syntax.Matrix:
        close = "]" if bracket.kind == "[" else "}"
        rows: list[list[Node]] = [[]]
        while not self.accept(close):
            if self.accept(";", "\n"):
                rows.append([])
                continue
            rows[-1].append(self.expression())
            if self.next.kind not in (";", "\n", close):
                self.expect(",")
        return syntax.Matrix(bracket.at, [row for row in rows if row], is_cell=close == "}")
