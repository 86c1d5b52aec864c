"""A folder of results, which a run replaces as a whole or not at all."""

import json
import math
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from jaxcse.errors import InputError, listing
from jaxcse.io.tables import format_table
from jaxcse.io.text import FilePath

FORMAT_VERSION = 1
SUMMARY = "summary.json"
TABLES = "buses", "branches", "measurements", "taps", "suspects", "times"
PICTURES = "voltages", "residuals", "convergence", "network", "uncertainty", "profile", "times"
FILES = (*(f"{name}.csv" for name in TABLES), *(f"{name}.png" for name in PICTURES), SUMMARY)
ALWAYS = "buses.csv", "branches.csv", "measurements.csv", SUMMARY  # Every run writes these
STAGING = ".jaxcse-"  # The name of a run's hidden folder begins so
LOCK = "running"  # A run holds a lock on this file in its hidden folder
DIGITS = 12  # The rounding gives a reading back as it was written


class Results:
    """Files that wait in a hidden folder until `publish` moves them into place."""

    def __init__(self, folder: Path, staging: Path) -> None:
        self._folder, self._staging = folder, staging

    def path(self, name: str) -> Path:
        """Where to write one of `FILES`."""
        return self._staging / name

    def append(self, table: str, columns: Mapping[str, np.ndarray]) -> None:
        """Add rows to one of `TABLES`."""
        path = self.path(f"{table}.csv")
        text = format_table(columns, digits=DIGITS, header=not path.exists())
        with open(path, "ab") as file:
            file.write(text.encode(errors="backslashreplace"))

    def publish(self, summary: Mapping[str, Any]) -> list[str]:
        """Write the summary, replace the earlier run's files by these, and return their names."""
        names = [name for name in FILES if name == SUMMARY or self.path(name).exists()]
        content = _plain({"format_version": FORMAT_VERSION, **summary, "files": names})
        with open(self.path(SUMMARY), "w") as text:  # A long series makes too long a string.
            json.dump(content, text, indent=2, allow_nan=False)
            text.write("\n")
        _refuse_foreign_files(self._folder, names)
        for name in names:
            with open(self.path(name), "ab") as file:
                os.fsync(file.fileno())

        # The summary leaves first and arrives last, so a folder that has one holds one whole run.
        outgoing = {*names, *_earlier_files(self._folder)}
        moves = [
            (self._folder / name, self.path(f"earlier-{name}"))
            for name in reversed(FILES)
            if name in outgoing and (self._folder / name).is_file()
        ]
        _move_all(moves + [(self.path(name), self._folder / name) for name in names])
        _remove_abandoned(self._folder, self._staging)
        return names


@contextmanager
def open_results(folder: FilePath, inputs: Iterable[FilePath] = ()) -> Iterator[Results]:
    """Make `folder` ready for results. Without a `publish`, it is left as it was.

    It is refused at once if it cannot be written, or if a result could replace one of `inputs`.
    A result never replaces a file that no run wrote.
    """
    folder, made = Path(folder), []
    try:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: this is a file, not a folder for the results.")
        for source in filter(os.path.isfile, inputs):
            if any((folder / n).exists() and (folder / n).samefile(source) for n in FILES):
                raise InputError(f"{source}: a result would replace it. Choose another folder.")
        _refuse_foreign_files(folder, ALWAYS)
        made = [path for path in (folder, *folder.parents) if not path.exists()]
        folder.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=STAGING, dir=folder))
        try:
            with _locked(staging):
                yield Results(folder, staging)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"{folder}: cannot write the results: {cause}.") from None
    finally:
        for path in made:
            with suppress(OSError):
                path.rmdir()  # Only if it is still empty


def _earlier_files(folder: Path) -> list[str]:
    """What the last run wrote. No other file is ours to replace or remove, whatever its name."""
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
        listed = summary["files"] if "format_version" in summary else []
        return [name for name in FILES if name in listed] if SUMMARY in listed else []
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _refuse_foreign_files(folder: Path, names: Iterable[str]) -> None:
    taken, ours = [name for name in names if os.path.lexists(folder / name)], _earlier_files(folder)
    for name in taken:
        if (folder / name).is_dir():
            raise InputError(f"{folder / name}: cannot write the file: it is a folder.")
    if foreign := [name for name in taken if name not in ours]:
        raise InputError(
            f"{folder}: the results would replace {listing(foreign)}, which no {SUMMARY} of an "
            "earlier run lists. Choose another folder, or move what is in the way."
        )


@contextmanager
def _locked(staging: Path) -> Iterator[None]:
    """Show other runs that this one is alive, if the file system has locks."""
    lock = FileLock(staging / LOCK)
    with suppress(OSError, NotImplementedError):
        lock.acquire(timeout=1)
    try:
        yield
    finally:
        lock.release()


def _remove_abandoned(folder: Path, own: Path) -> None:
    """Remove the hidden folders of runs that were killed. The system has released their locks."""
    for lock in list(folder.glob(f"{STAGING}*/{LOCK}")):
        if lock.parent.name != own.name:
            with suppress(OSError, NotImplementedError):  # A lock that is held raises an OSError
                FileLock(lock).acquire(blocking=False).lock.release()
                shutil.rmtree(lock.parent)


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Rename every file, or on any failure none."""
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            os.replace(source, target)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                os.replace(target, source)
        raise


def _plain(item: Any) -> Any:
    """Python's own types, with None for the numbers that JSON lacks."""
    if isinstance(item, np.ndarray | np.generic):
        item = item.tolist()
    if isinstance(item, Mapping):
        return {key: _plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_plain(value) for value in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item
