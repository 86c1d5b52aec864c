"""Split MATLAB text into tokens. A matrix of plain numbers becomes one token, read by NumPy."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxcse.errors import InputError
from jaxcse.io.matpower.case import MAX_NUMBERS, TOO_MANY_NUMBERS
from jaxcse.io.matpower.syntax import Literal, Source

MAX_TOKENS = 2_000_000  # A line of plain numbers counts as one

KEYWORDS = frozenset({"function", "if", "elseif", "else", "end", "endif", "endfunction", "return"})

_COMMENT = r"[%#][^\n]*+"
_BLANK = re.compile(rf"(?:[^\S\n]++|{_COMMENT}|\.\.\.[^\n]*+\n?)*+")
_BLOCK_COMMENT_MARK = re.compile(r"^[^\S\n]*+[%#]([{}])[^\S\n]*+$", re.MULTILINE)
_TOKEN = re.compile(
    r"""(?P<number> (?: \d++ (?: \.(?![*/^']|\.\.) \d*+ )? | \.\d++ ) (?: [eEdD][+-]?\d++ )? )
      | (?P<name> [A-Za-z]\w*+ )
      | (?P<string> '(?:[^'\n]++|'')*+' | "(?:[^"\n]++|"")*+" )
      | (?P<symbol> \.[*/^'] | [=~<>]= | && | \|\| | [-+*/^<>=~&|:;,.()\[\]{}\n] )""",
    re.VERBOSE | re.ASCII,
)
_PLAIN_MATRIX = re.compile(rf"\[(?:[-+.,;0-9eE \t\n]++|Inf|NaN|{_COMMENT})*+(\]|\Z)")
_PLAIN_CELL = re.compile(rf"\{{(?:[\s,;]++|'[^'\n]*+'|{_COMMENT})*+\}}")
_EMPTY_CELL = re.compile(rf"\{{(?:[\s,;]++|{_COMMENT})*+\}}")
_LONE_SIGN = re.compile(r"[-+](?![\d.IN])")


class Token(NamedTuple):
    """`kind` is "literal", "name", "eof", or the symbol or keyword itself. It is "fault" for a
    character that cannot be read, and `literal` then holds the error."""

    kind: str
    at: int
    text: str = ""
    literal: Literal | None = None


def scan(source: Source) -> list[Token]:
    """The tokens of a file, with a comma wherever a space separates the elements of a matrix."""
    return _Scanner(source).run()


def refuse_ragged(source: Source, rows: list[tuple[int, int]]) -> None:
    """Given the offset and the width of each row of a matrix, name the first odd one."""
    widths = Counter(width for _, width in rows)
    if len(widths) > 1:
        usual = widths.most_common(1)[0][0]
        at, width = next(row for row in rows if row[1] != usual)
        raise source.error(at, f"this row has {width} columns, but others have {usual}")


class _Scanner:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.text = _without_block_comments(source)
        self.tokens: list[Token] = []
        self.brackets: list[Token] = []  # Those still open
        self.after_value = False
        self.tokens_left = MAX_TOKENS
        self.numbers_left = MAX_NUMBERS

    def run(self) -> list[Token]:
        end = 0
        while (at := self.skip_blanks(end)) < len(self.text):
            in_matrix = self.brackets and self.brackets[-1].kind != "("
            if at > end and in_matrix and self.after_value and self.starts_element(at):
                self.add(Token(",", at, " "))
            token = self.token(at)
            self.add(token)
            end = at + len(token.text)
        if self.brackets:
            kind, at = self.brackets[-1][:2]
            raise self.source.error(
                at, f"this `{kind}` is never closed, so the file may be cut off"
            )
        return [*self.tokens, Token("eof", len(self.text.rstrip()))]

    def skip_blanks(self, at: int) -> int:
        blank = _BLANK.match(self.text, at)
        return blank.end() if blank else at

    def starts_element(self, at: int) -> bool:
        """After a space: `[1 -2]` and `[a (2)]` have two elements, but `[1 - 2]` has one."""
        first, second = self.text[at], self.text[at + 1 : at + 2]
        if first in "+-":
            return self.skip_blanks(at + 1) == at + 1
        if first == "~":
            return second != "="
        return first.isalnum() or first in "([{'\"" or (first == "." and second.isdigit())

    def add(self, token: Token) -> None:
        self.count(1, token.at)
        self.tokens.append(token)
        if token.kind in ("(", "[", "{"):
            self.brackets.append(token)
        elif token.kind in (")", "]", "}") and self.brackets:
            self.brackets.pop()
        self.after_value = token.kind in ("literal", "name", ")", "]", "}", "'", ".'")

    def count(self, tokens: int, at: int) -> None:
        self.tokens_left -= tokens
        if self.tokens_left < 0:
            raise self.source.error(at, f"the file is over the limit of {MAX_TOKENS:,} tokens")

    def token(self, at: int) -> Token:
        first = self.text[at]
        if first == "'" and self.after_value:
            return Token("'", at, "'")
        if first == "[" and (matrix := self.plain_matrix(at)):
            return matrix
        if first == "{" and (cell := _PLAIN_CELL.match(self.text, at)):
            content = np.empty((0, 0)) if _EMPTY_CELL.match(cell[0]) else None
            return Token("literal", at, cell[0], Literal(at, content))

        match = _TOKEN.match(self.text, at)
        if not match:
            cause = "this string is never closed" if first in "'\"" else f"cannot read {first!r}"
            return Token("fault", at, first, Literal(at, self.source.error(at, cause)))
        text = match[0]
        if match.lastgroup == "number":
            number = np.array([[float(text.lower().replace("d", "e"))]])
            return Token("literal", at, text, Literal(at, number))
        if match.lastgroup == "string":
            return Token("literal", at, text, Literal(at, text[1:-1].replace(2 * first, first)))
        if match.lastgroup == "symbol":
            return Token(text, at, text)
        # `end` in a subscript is a number, and `mpc.if` is a field.
        is_field = bool(self.tokens) and self.tokens[-1].kind == "."
        is_keyword = text in KEYWORDS and not self.brackets and not is_field
        return Token(text if is_keyword else "name", at, text)

    def plain_matrix(self, at: int) -> Token | None:
        """The matrix that opens at `at`, or None if it needs the parser."""
        whole = _PLAIN_MATRIX.match(self.text, at)
        if not whole:
            return None
        if not whole[1]:
            raise self.source.error(at, "this `[` is never closed, so the file may be cut off")
        starts, body = self.rows(at + 1, whole.start(1))
        if not body or "..." in body:
            return None
        if "," in body and re.search(r"(?:^|,)[ \t]*+,", body, re.MULTILINE):
            return None

        self.numbers_left -= _count_words(body)
        if self.numbers_left < 0:
            raise self.source.error(at, TOO_MANY_NUMBERS)
        try:
            matrix = self.numbers(body, starts)
        except InputError as error:
            return Token("literal", at, whole[0], Literal(at, error))
        if matrix is None:
            return None
        return Token("literal", at, whole[0], Literal(at, matrix, starts))

    def numbers(self, body: str, starts: list[int]) -> np.ndarray | None:
        """The matrix whose rows are the lines of `body`, or None if it needs the parser."""
        if "," in body:
            self.refuse_decimal_commas(body, starts)
        rows = body.replace(",", " ").split("\n")
        try:
            return np.loadtxt(rows, ndmin=2, comments=None)
        except ValueError:
            # Unless there is arithmetic, as in `1 - 2`, the odd row is found without parsing.
            if not _LONE_SIGN.search(body):
                widths = (len(row.split()) for row in rows)
                refuse_ragged(self.source, list(zip(starts, widths, strict=True)))
            return None

    def rows(self, start: int, end: int) -> tuple[list[int], str]:
        """The offset of each row of a plain matrix, and its text with one row to a line."""
        body = self.text[start:end].replace(";\n", " \n")
        self.count(body.count("\n") + body.count(";"), start)
        if "%" in body or "#" in body:
            body = re.sub(_COMMENT, lambda comment: " " * len(comment[0]), body)
        starts, rows = [], []
        for row in body.replace(";", "\n").split("\n"):
            if row and not row.isspace():
                starts.append(start)
                rows.append(row)
            start += len(row) + 1
        return starts, "\n".join(rows)

    def refuse_decimal_commas(self, body: str, starts: list[int]) -> None:
        """MATLAB reads `7 1,05` as three numbers, and so would shift every later column."""
        mixed = re.search(r"(?<=[\d.])[ \t]++[-+]?(\d++,\d++)", body)
        if mixed and len(starts) > 1:
            cause = f"`{mixed[1]}` may be one number or two; write a decimal point or add a space"
            raise self.source.error(starts[body.count("\n", 0, mixed.start())], cause)


def _count_words(text: str) -> int:
    inked = np.frombuffer(f" {text.replace(',', ' ')}".encode(), np.uint8) > ord(" ")
    return int(np.count_nonzero(inked[1:] > inked[:-1]))


def _without_block_comments(source: Source) -> str:
    """The text with spaces for all between `%{` and `%}`, which stand alone on a line and nest."""
    text = source.text
    if not re.search(r"\{(?<=[%#]\{)", text):
        return text
    pieces, depth, start = [], 0, 0
    for mark in _BLOCK_COMMENT_MARK.finditer(text):
        if mark[1] == "{":
            depth += 1
            if depth == 1:
                pieces.append(text[start : mark.start()])
                start = mark.start()
        elif depth:
            depth -= 1
            if depth == 0:
                pieces.append(" " * (mark.end() - start))
                start = mark.end()
    if depth:
        raise source.error(start, "this block comment is never closed")
    return "".join([*pieces, text[start:]])
