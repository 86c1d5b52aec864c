"""Read a table's cells from a Parquet file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxcse.errors import InputError, JaxcseError
from jaxcse.io.decimals import exact_text
from jaxcse.io.sheet import SCAN, Collector, Form, Sheet, check_rows
from jaxcse.io.text import FilePath
from jaxcse.measurements.parsing.cells import as_text
from jaxcse.measurements.parsing.headings import NUMBER_COLUMNS

BATCH_CELLS = 500_000
FEWEST_ROWS = 32  # In a batch, since each column of each batch has a cost of its own

_MAGIC = b"PAR1"
_UNNAMED_INDEX = "__index_level_"  # pandas stores an index that has no name under this heading.


def is_parquet(data: bytes) -> bool:
    return data.startswith(_MAGIC)


def read_parquet(path: FilePath, form: Form = SCAN) -> Sheet:
    """The cells of the columns that a table of this form has."""
    source = os.fspath(path)
    with open_parquet(path) as (header, batches):
        collector = Collector(source, header, form)
        numbers = [k for name, k in collector.positions.items() if name in NUMBER_COLUMNS]
        for line, row in enumerate((row for cells in batches for row in cells.tolist()), 1):
            check_rows(source, line)
            texts = [(exact_text if k in numbers else as_text)(x) for k, x in enumerate(row)]
            collector.add(line, texts)
        return collector.sheet()


@contextmanager
def open_parquet(path: FilePath) -> Iterator[tuple[list[str], Iterator[np.ndarray]]]:
    """The headings, and batches of shape (rows, columns) whose cells are numbers or text."""
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise InputError(
            f"{path}: reading Parquet needs pyarrow. Install jaxcse[parquet]."
        ) from None

    def heading(field: Any) -> str:
        if not field.name.startswith(_UNNAMED_INDEX):
            return field.name
        return "time" if pa.types.is_timestamp(field.type) else ""

    try:
        with open(path, "rb") as stream, pq.ParquetFile(stream, pre_buffer=False) as file:
            header = list(map(heading, file.schema_arrow))
            size = max(BATCH_CELLS // max(len(header), 1), FEWEST_ROWS)
            batches = file.iter_batches(size, use_threads=False)
            yield header, (np.stack(list(map(_cells, each.columns)), 1) for each in batches)
    except (JaxcseError, MemoryError):
        raise
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path}: the Parquet file is cut off or damaged ({error}).") from error


def _cells(column: Any) -> np.ndarray:
    """A column as Python's numbers or text, with "" for a null."""
    import pyarrow as pa

    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if pa.types.is_integer(kind):
        cells = column.fill_null(0).to_numpy().astype(object)
    elif pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        cells = column.cast(pa.float64()).to_numpy(zero_copy_only=False).astype(object)
    elif pa.types.is_timestamp(kind):  # It is stored in UTC if it has a zone, whichever that is.
        stamps = np.datetime_as_string(column.to_numpy(zero_copy_only=False))
        cells = stamps.astype(object) + ("Z" if kind.tz else "")
    elif pa.types.is_duration(kind):
        cells = (column.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s")).astype(object)
    else:
        cells = np.fromiter(map(as_text, column.to_pylist()), object, len(column))
    cells[column.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)] = ""
    return cells
