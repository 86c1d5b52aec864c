"""Read what a historian exports: readings by name and time, with a table of tags for the names.

`table` gives the cells of any form of file, `header` says what each column holds, and `readings`
makes a record of each usable reading. The records go into a `spool`, `ordering` sorts them by time,
and `joining` groups their stamps into scans. Only the distinct stamps are ever all in memory.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from jaxcse.errors import InputError
from jaxcse.grid.network import Network
from jaxcse.io.historian.header import export_form
from jaxcse.io.historian.joining import first_stamps
from jaxcse.io.historian.ordering import sort_records
from jaxcse.io.historian.readings import Reader
from jaxcse.io.historian.spool import Spool, open_spool
from jaxcse.io.historian.table import open_table
from jaxcse.io.historian.tags import Tags, read_tags
from jaxcse.io.text import FilePath
from jaxcse.measurements.parsing.row_errors import RowErrors, about, quoted
from jaxcse.measurements.parsing.series import Series
from jaxcse.measurements.stamps import Clock, Stamps, is_stamp, read_stamps, spelled


@contextmanager
def open_export(
    path: FilePath,
    network: Network,
    tags: Any,
    *,
    within: float | None,
    date_order: str | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
) -> Iterator[Series]:
    """The export's scans. The whole file is checked before any is given."""
    source, meters = os.fspath(path), read_tags(tags, network, encoding)
    with open_spool() as ordered:
        with open_spool() as given:
            with open_table(path, export_form(meters.names), encoding, sheet) as table:
                reader = Reader(table, meters, decimal, source)
                for records in reader.records():
                    given.write(given.length, records)
            is_opc = reader.qualities.has_opc_codes()
            stamps, rank = _stamps(reader, given, date_order, source)
            prepare = partial(_prepared, rank, is_opc)
            names = meters.layout.name
            starts, previous = sort_records(given, ordered, prepare, stamps, names, source)
        reader.warn()
        del reader
        first = first_stamps(stamps.instant, previous, within)
        times = spelled(stamps._replace(instant=stamps.instant[first]))
        edges = starts[np.append(first, -1)]
        yield Series(times, meters.layout, partial(_numbers, ordered, edges, meters))


def _stamps(
    reader: Reader, given: Spool, date_order: str | None, source: str
) -> tuple[Stamps, np.ndarray]:
    """The distinct instants in order, and the position among them of each of the reader's stamps.
    A row that has neither a time nor a reading, as a footer does, is left out."""
    texts, columns = np.array(list(reader.stamps), object), reader.columns
    if not given.length:
        reader.warn()
        raise InputError(about(source, "the export has no usable reading of any tag"))
    is_kept = np.zeros(len(texts), bool)
    for records in given.blocks():
        is_kept[records["stamp"]] = True
    example = texts[is_kept.argmax()]
    is_kept[~is_kept] = list(map(is_stamp, texts[~is_kept]))
    no_heading = (
        f"the export needs a column 'time'. Its first column, {quoted(columns.header[0])}, holds "
        "no dates"
    )
    if columns.is_time_guessed and not is_stamp(example):
        raise InputError(about(source, no_heading))
    errors = RowErrors(source, np.array(reader.stamp_lines)[is_kept])
    stamps = read_stamps(
        texts[is_kept].tolist(),
        errors,
        date_order,
        in_seconds=columns.in_seconds,
        zone=columns.zone,
    )
    if columns.is_time_guessed and stamps.clock == Clock.SECONDS:
        raise InputError(about(source, no_heading))
    rank = np.full(len(texts), -1)
    instant, rank[is_kept] = np.unique(stamps.instant, return_inverse=True)
    return stamps._replace(instant=instant), rank


def _prepared(rank: np.ndarray, is_opc: bool, records: np.ndarray) -> np.ndarray:
    records["stamp"] = rank[records["stamp"]]
    return records[~records["is_coded"]] if is_opc else records


def _numbers(
    ordered: Spool, edges: np.ndarray, tags: Tags, start: int, stop: int
) -> tuple[np.ndarray, np.ndarray]:
    """`edges` has the position of each scan's first record, and one past the last."""
    records = ordered.read(int(edges[start]), int(edges[stop]))
    scan = np.repeat(np.arange(stop - start), np.diff(edges[start : stop + 1]))
    value = np.full((stop - start, len(tags.sigma)), np.nan)
    value[scan, records["tag"]] = records["value"]
    return value, np.where(np.isnan(value), np.inf, tags.sigma)
