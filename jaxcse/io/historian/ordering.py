"""Put an export's records in the order of time, with only a block of them in memory.

Many exports give all of one tag before the next, so this is a bucket sort: one pass deals the
records into buckets of neighbouring stamps, and a second sorts each bucket.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from jaxcse.errors import InputError
from jaxcse.io.historian import spool
from jaxcse.io.historian.local_time import REMEDY, Steps
from jaxcse.io.historian.spool import Spool, stamps_before
from jaxcse.measurements.parsing.row_errors import about, quoted
from jaxcse.measurements.stamps import Clock, Stamps, spelled


def sort_records(
    given: Spool,
    out: Spool,
    prepare: Callable[[np.ndarray], np.ndarray],
    stamps: Stamps,
    names: np.ndarray,
    source: str,
) -> tuple[np.ndarray, np.ndarray]:
    """Write the records of `given` to `out` by time, without exact repeats.

    `prepare` keeps the records of a block that count, with positions in `stamps`, which are in
    order. Returns where each stamp's records start in `out`, and one past the last; and for each
    stamp the latest earlier one that shares a tag with it, or -1.
    """
    count = len(stamps.instant)
    sizes, steps = np.zeros(count, np.int64), Steps(stamps, len(names))
    for records in map(prepare, given.blocks()):
        np.add.at(sizes, records["stamp"], 1)
        steps.add(records)
    steps.refuse_repeated_hour(source)

    starts = np.cumsum(sizes) - sizes
    _, first, bucket = np.unique(starts // spool.BLOCK, return_index=True, return_inverse=True)
    edges = np.append(starts[first], sizes.sum()).tolist()
    cursor = edges[:-1]
    for records in map(prepare, given.blocks()):
        records = records[np.argsort(bucket[records["stamp"]], kind="stable")]
        buckets, cuts = np.unique(bucket[records["stamp"]], return_index=True)
        for k, part in zip(buckets.tolist(), np.split(records, cuts)[1:], strict=True):
            out.write(cursor[k], part)
            cursor[k] += len(part)

    previous, latest, end = np.full(count, -1), np.full(len(names), -1), 0
    sizes[:] = 0
    for start, stop in pairwise(edges):
        records = out.read(start, stop)
        records = records[np.lexsort((records["stamp"], records["tag"]))]
        records = _without_repeats(records, stamps, names, source)
        np.maximum.at(previous, records["stamp"], stamps_before(records, latest))
        np.add.at(sizes, records["stamp"], 1)
        out.write(end, records[np.argsort(records["stamp"], kind="stable")])
        end += len(records)
    return np.append(0, np.cumsum(sizes)), previous


def _without_repeats(
    records: np.ndarray, stamps: Stamps, names: np.ndarray, source: str
) -> np.ndarray:
    """Exports that overlap repeat a reading, which must count once."""
    is_repeat = (np.diff(records["tag"], prepend=-1) == 0) & (
        np.diff(records["stamp"], prepend=-1) == 0
    )
    if len(
        clashes := np.flatnonzero(is_repeat & (records["value"] != np.roll(records["value"], 1)))
    ):
        k = clashes[records["line"][clashes].argmin()]
        (time,) = spelled(stamps._replace(instant=stamps.instant[[records["stamp"][k]]]))
        cause = (
            f"the time {quoted(time)} comes twice: rows {records['line'][k - 1]} and "
            f"{records['line'][k]} give {quoted(names[records['tag'][k]])} different values. "
            + (REMEDY if stamps.clock == Clock.LOCAL else "Keep one of them")
        )
        raise InputError(about(source, cause))
    return records[~is_repeat]
