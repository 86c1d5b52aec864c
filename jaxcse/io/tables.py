"""Write tables as CSV files: whole or not at all, and with text that stays text."""

import csv
import gzip
import io
import math
import os
import re
import secrets
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxcse.errors import InputError
from jaxcse.io.text import FilePath

# A spreadsheet runs a cell that starts with one of these signs, unless an apostrophe comes first.
# Text that already has such an apostrophe gets another, so that `unguard` can always drop one.
_FORMULA = re.compile(r"['\s]*[=+\-@]")


def guard(text: str) -> str:
    """Text that no spreadsheet takes for a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def unguard(text: str) -> str:
    """The text that was given to `guard`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def format_table(
    columns: Mapping[str, Any], *, digits: int | None = None, header: bool = True
) -> str:
    """Columns of one length as CSV text.

    A number is written in full, or to so many significant `digits`. NaN and None are empty cells,
    and text goes through `guard`.

    >>> print(format_table({"bus": [1, "=A1"], "vm_pu": [1.02, float("nan")]}), end="")
    bus,vm_pu
    1,1.02
    '=A1,
    """
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if header:
        writer.writerow(map(_cell, columns))
    writer.writerows(zip(*(_cells(each, digits) for each in columns.values()), strict=True))
    return text.getvalue()


def _cells(column: Any, digits: int | None) -> list[Any]:
    array = np.asarray(column, None if hasattr(column, "dtype") else object)
    if array.dtype.kind not in "biuf":
        return list(map(_cell, array.tolist()))
    if digits and array.dtype.kind == "f":  # Adding 0 turns -0 into 0
        form = f"%.{digits}g"
        return [None if math.isnan(each) else form % each for each in (array + 0.0).tolist()]
    return np.where(np.isnan(array), np.array(None), array).tolist()


def _cell(cell: Any) -> Any:
    if isinstance(cell, str):
        # The csv module would not quote a lone carriage return, which starts a new row.
        return guard(cell.replace("\r\n", "\n").replace("\r", "\n"))
    return None if isinstance(cell, float | np.floating) and math.isnan(cell) else cell


def write_table(path: FilePath, columns: Mapping[str, Any]) -> None:
    """Write `format_table(columns)` with `write_text`."""
    write_text(path, format_table(columns))


def write_text(path: FilePath, text: str) -> None:
    """Write UTF-8, gzipped if the name ends in .gz. A failure leaves any earlier file whole."""
    path = Path(path)
    data = text.encode(errors="backslashreplace")
    if path.suffix.lower() == ".gz":
        data = gzip.compress(data, compresslevel=6, mtime=0)
    write_bytes(path, data)


def write_bytes(path: Path, data: bytes) -> None:
    """A reader sees the whole of the new file, or the whole of the earlier one."""
    temporary = path.parent / f".{secrets.token_hex(8)}.tmp"
    try:
        with open(temporary, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise InputError(f"{path}: cannot write the file: {error.strerror or error}.") from None
    finally:
        with suppress(OSError):
            temporary.unlink()
