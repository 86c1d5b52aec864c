"""Read a table's cells from a file of any form: text, a workbook or Parquet."""

import os

from jaxcse.errors import InputError, warn
from jaxcse.io.delimited import read_delimited
from jaxcse.io.parquet import is_parquet, read_parquet
from jaxcse.io.sheet import Form, Sheet
from jaxcse.io.text import FALLBACK, FilePath, decode, read_bytes
from jaxcse.io.workbook import is_workbook, read_workbook
from jaxcse.measurements.parsing.columns import Rows
from jaxcse.measurements.parsing.row_errors import quoted


def read_sheet(
    path: FilePath, form: Form, encoding: str | None = None, name: str | None = None
) -> tuple[Sheet, bool]:
    """The cells, and whether their code page was guessed. `name` is that of a workbook's sheet."""
    source, data = os.fspath(path), read_bytes(path)
    if is_workbook(data):
        return read_workbook(data, source, name, form), False
    refuse_sheet(source, name)
    if is_parquet(data):
        return read_parquet(path, form), False
    text, guessed = decode(data, path, encoding)
    return read_delimited(text, source, form), guessed


def refuse_sheet(source: str, name: str | None) -> None:
    if name is not None:
        raise InputError(f"{source}: the file is not a workbook, so it has no sheet {name!r}.")


def warn_of_code_page(rows: Rows) -> None:
    """A wrong guess at the code page changes no number, but garbles the labels that we keep."""
    labels = (*rows.layout.name, *rows.layout.device, *rows.time.texts)
    if label := next((label for label in labels if not label.isascii()), None):
        warn(
            f"{rows.layout.source}: the file is not UTF-8 and was read as {FALLBACK}, which gives "
            f"{quoted(label)}. If that is garbled, name the code page with the option encoding."
        )
