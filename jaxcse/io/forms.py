"""Read a table's cells from a file of any form: text, a workbook or Parquet."""

import os

from jaxcse.errors import InputError
from jaxcse.io.delimited import read_delimited
from jaxcse.io.parquet import is_parquet, read_parquet
from jaxcse.io.sheet import Form, Sheet
from jaxcse.io.text import FilePath, decode, read_bytes
from jaxcse.io.workbook import is_workbook, read_workbook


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
