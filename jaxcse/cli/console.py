"""What the command says, and how it ends."""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum
from typing import TextIO

from jaxcse.errors import counted

# `timeout`, systemd and Slurm send the first, and a terminal that closes sends the second.
STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Exit(IntEnum):
    DONE = 0
    UNEXPECTED = 1
    BAD_INPUT = 2
    NO_ESTIMATE = 3
    INTERRUPTED = 130


class Stopped(BaseException):
    """A signal asked the command to stop. Like `KeyboardInterrupt`, this is not an error."""

    def __init__(self, number: int) -> None:
        self.signal = signal.Signals(number)


@contextmanager
def tidy_stop() -> Iterator[None]:
    """Turn a signal to stop into `Stopped`, so that unfinished files are removed on the way out.

    A signal that is ignored, as under `nohup`, or that the caller handles, is left alone.
    """

    def stop(number: int, _: object) -> None:
        raise Stopped(number)

    is_main = threading.current_thread() is threading.main_thread()
    numbers = [n for n in STOP_SIGNALS if is_main and signal.getsignal(n) == signal.SIG_DFL]
    try:
        for number in numbers:
            signal.signal(number, stop)
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def say(*lines: str) -> None:
    """Print results."""
    _write(sys.stdout, "".join(f"{line}\n" for line in lines))


def complain(severity: str, message: object) -> None:
    """Print a warning or an error."""
    _write(sys.stderr, f"jaxcse: {severity}: {message}\n")


class Progress:
    """Counts the scans that are done: in one line on a terminal, and now and then in a log."""

    def __init__(self, total: int) -> None:
        self._total, self._shown = total, -float("inf")
        self._on_terminal = sys.stderr is not None and sys.stderr.isatty()

    def show(self, done: int) -> None:
        pause, last = 0.1 if self._on_terminal else 5.0, done == self._total
        if last or time.monotonic() - self._shown >= pause:
            self._shown, end = time.monotonic(), "\r" if self._on_terminal and not last else "\n"
            _write(sys.stderr, f"{done} of {counted(self._total, 'scan')} done{end}")


def _write(stream: TextIO | None, text: str) -> None:
    """A reader that has gone, as `head` does, stops neither the work nor its files."""
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError:
        with suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())  # Or Python's last flush would fail too
