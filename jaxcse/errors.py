"""The errors and the warning that jaxcse raises."""

import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar


class JaxcseError(Exception):
    """The base class of every jaxcse error."""


class InputError(JaxcseError, ValueError):
    """A file, an array or an option is wrong. The message names the place and the cause."""


class EstimationError(JaxcseError):
    """The input is well formed, but there is no estimate."""


class UnobservableError(EstimationError):
    """The readings do not determine every voltage. `buses` holds the identifiers of the blind."""

    def __init__(self, message: str, buses: Sequence[int | str] = ()) -> None:
        super().__init__(message)
        self.buses = tuple(buses)


class ConvergenceError(EstimationError):
    """The iteration did not reach an optimum."""


class JaxcseWarning(UserWarning):
    """Part of the input was left out or looks wrong, and the work went on."""


_is_quiet = ContextVar("is_quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """For a second analysis of the same input, which would repeat the warnings of the first.
    Unlike a filter of `warnings`, this leaves other threads alone."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


def warn(message: str, *, always: bool = False) -> None:
    """Warn from the first line outside this package, which is the user's. Equinox stands between
    that line and the constructor of a module, and contextlib before a context manager's body."""
    if _is_quiet.get() and not always:
        return
    frame, level, ours = sys._getframe(), 1, ("jaxcse", "equinox", "contextlib")
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxcseWarning, stacklevel=level)


def check_type(name: str, given: object, *wanted: type) -> None:
    """The message names the first of the `wanted` types."""
    if not isinstance(given, wanted):
        kind = wanted[0].__name__
        article = "an" if kind[0] in "AEIOU" else "a"
        raise InputError(f"The {name} must be {article} {kind}, not a {type(given).__name__}.")


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items for a message: "3, 7, 9 and 40 more"."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(count: int, noun: str) -> str:
    """The count, and the noun in the singular or the plural."""
    ending = "" if count == 1 else "es" if noun.endswith(("s", "ch")) else "s"
    return f"{count} {noun}{ending}"


def first_lines(lines: list[str], most: int = 10) -> list[str]:
    """So many of the lines of a report, and then one that counts the rest."""
    return lines[:most] + [f"And {len(lines) - most} more."] * (len(lines) > most)
