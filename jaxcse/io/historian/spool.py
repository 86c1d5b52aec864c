"""Records in a temporary file, which stays in memory while it is small."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from jaxcse.errors import InputError

# One reading. `is_coded` says that its quality is a number which OPC DA does not count as good.
RECORD = np.dtype(
    [("value", "f8"), ("stamp", "i4"), ("tag", "i4"), ("line", "u4"), ("is_coded", "?")]
)
BLOCK = 1_000_000  # Records that are in memory together


def stamps_before(records: np.ndarray, latest: np.ndarray) -> np.ndarray:
    """For records that are grouped by tag, the stamp of the tag's record before each, or -1.
    `latest` has each tag's last stamp in the earlier blocks, and is brought up to date."""
    tag, stamp = records["tag"], records["stamp"]
    before = np.where(np.diff(tag, prepend=-1) == 0, np.roll(stamp, 1), latest[tag])
    is_last = np.diff(tag, append=-1) != 0
    latest[tag[is_last]] = stamp[is_last]
    return before


class Spool:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.length = 0

    def write(self, start: int, records: np.ndarray) -> None:
        with _room():
            self._file.seek(start * RECORD.itemsize)
            self._file.write(records.tobytes())
        self.length = max(self.length, start + len(records))

    def read(self, start: int, stop: int) -> np.ndarray:
        with _room():
            self._file.seek(start * RECORD.itemsize)
            return np.frombuffer(self._file.read((stop - start) * RECORD.itemsize), RECORD).copy()

    def blocks(self) -> Iterator[np.ndarray]:
        for start in range(0, self.length, BLOCK):
            yield self.read(start, min(start + BLOCK, self.length))


@contextmanager
def open_spool() -> Iterator[Spool]:
    """The file has no name, so nothing is left of it however the process ends."""
    with tempfile.SpooledTemporaryFile(BLOCK * RECORD.itemsize) as file:
        yield Spool(file)


@contextmanager
def _room() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{tempfile.gettempdir()}: cannot keep the export's readings in a temporary file: "
            f"{error.strerror or error}. Set TMPDIR to a folder with more room."
        ) from None
