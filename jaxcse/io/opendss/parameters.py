"""What a line of a script says, as the engine's own parser reads it."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from jaxcse.io.opendss.engine import Engine

QUOTES = {"(": ")", "[": "]", "{": "}", '"': '"', "'": "'"}

# The parser that dss-python offers knows no variables, and crashes at one. It gets this for an @.
_AT = "\N{OBJECT REPLACEMENT CHARACTER}"
_VARIABLE = re.compile(r"@.*?(?=\^)|@[^.]*")  # The name ends at a caret, or else at a point


class Parameter(NamedTuple):
    """One `name=value`, or a value alone."""

    name: str
    value: str  # Without its quotes, and with a variable's value in place of the variable
    start: int  # Where the value is written in the line, quotes and all
    end: int


class Parser:
    """Splits lines, and knows the script's variables."""

    def __init__(self, dss: Engine) -> None:
        self._parser = dss.Parser
        self.variables: dict[str, str] = {}  # By their names in lower case, with the @

    def split(self, line: str) -> list[Parameter]:
        """The parameters that the engine heeds: it stops at a comment or at an empty value."""
        found: list[Parameter] = []
        parser, end = self._parser, 0
        parser.CmdString = masked = line.replace("@", _AT)
        while True:
            name, value = parser.NextParam, parser.StrValue
            if not value:
                return found
            previous, start = end, masked.index(value, masked.index(name, end) + len(name))
            end = start + len(value)
            value = self.expanded(line[start:end])
            if start > previous and line[start - 1] in QUOTES:
                start, end = start - 1, end + 1
            found.append(Parameter(name.replace(_AT, "@"), value, start, end))

    def expanded(self, value: str) -> str:
        """The value, with that of the variable at its beginning in the variable's place."""
        if not (variable := _VARIABLE.match(value)):
            return value
        return self.variables.get(variable[0].lower(), variable[0]) + value[variable.end() :]


def full_name(given: str, names: Sequence[str]) -> str | None:
    """OpenDSS takes a beginning for the first name that has it."""
    given = given.lower()
    return given if given in names else next((n for n in names if n.startswith(given)), None)


def full_names(parameters: Iterable[Parameter], names: Sequence[str]) -> Iterator[str | None]:
    """Which of `names` each parameter sets. One with no name sets the next after the last."""
    position = -1
    for parameter in parameters:
        if parameter.name:
            name = full_name(parameter.name, names)
            position = names.index(name) if name else len(names)
        else:
            position += 1
        yield names[position] if position < len(names) else None


def with_value(line: str, parameter: Parameter, value: str) -> str:
    """The line with another value for one parameter, in the same quotes, and nothing else new."""
    written = line[parameter.start : parameter.end]
    if written[0] in QUOTES and QUOTES[written[0]] not in value:
        value = f"{written[0]}{value}{QUOTES[written[0]]}"
    elif "=" in value:  # It takes the place of a variable
        value = next(f"{a}{value}{b}" for a, b in QUOTES.items() if b not in value or a == "'")
    return f"{line[: parameter.start]}{value}{line[parameter.end :]}"
