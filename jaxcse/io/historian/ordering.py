"""Put an export's records in the order of time, with only a block of them in memory.

Many exports give all of one tag before the next, so this is a bucket sort: one pass deals the
records into buckets of neighbouring stamps, and a second sorts each bucket.
"""

from collections.abc import Callable
from datetime import UTC, datetime
from itertools import pairwise
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from jaxcse.errors import InputError
from jaxcse.io.historian import spool
from jaxcse.io.historian.spool import Spool
from jaxcse.measurements.parsing.row_errors import about, quoted
from jaxcse.measurements.stamps import HOUR, Clock, Stamps, spelled

_IN_UTC = "If the clocks went back, export the times in UTC or with their offset"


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
    sizes, steps = np.zeros(count, np.int64), _Steps(stamps, len(names))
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
        np.maximum.at(previous, records["stamp"], _before(records, latest))
        np.add.at(sizes, records["stamp"], 1)
        out.write(end, records[np.argsort(records["stamp"], kind="stable")])
        end += len(records)
    return np.append(0, np.cumsum(sizes)), previous


def _before(records: np.ndarray, latest: np.ndarray) -> np.ndarray:
    """For records that are grouped by tag, the stamp of the tag's record before each, or -1.
    `latest` has each tag's last stamp in the earlier blocks, and is brought up to date."""
    tag, stamp = records["tag"], records["stamp"]
    before = np.where(np.diff(tag, prepend=-1) == 0, np.roll(stamp, 1), latest[tag])
    is_last = np.diff(tag, append=-1) != 0
    latest[tag[is_last]] = stamp[is_last]
    return before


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
            + (_IN_UTC if stamps.clock == Clock.LOCAL else "Keep one of them")
        )
        raise InputError(about(source, cause))
    return records[~is_repeat]


class _Steps:
    """Finds a local hour that comes twice although its stamps differ. Sorting would shuffle the two
    together. In the file, a tag's stamps then step both forwards and back within that hour."""

    def __init__(self, stamps: Stamps, tags: int) -> None:
        self._hour = stamps.instant // HOUR if stamps.clock == Clock.LOCAL else None
        self._latest = np.full(tags, -1)
        self._forwards: set[int] = set()
        self._back: dict[int, int] = {}  # A line that steps back, for each hour that has one

    def add(self, records: np.ndarray) -> None:
        if self._hour is None:
            return
        records = records[np.argsort(records["tag"], kind="stable")]
        stamp, before = records["stamp"], _before(records, self._latest)
        hour = self._hour[stamp]
        is_within = (before >= 0) & (hour == self._hour[before])
        self._forwards.update(np.unique(hour[is_within & (stamp > before)]).tolist())
        back = is_within & (stamp < before)
        self._back |= zip(hour[back].tolist(), records["line"][back].tolist(), strict=True)

    def refuse_repeated_hour(self, source: str) -> None:
        hours = sorted(self._forwards & self._back.keys())
        zones = list(map(ZoneInfo, available_timezones())) if hours else []
        for hour in (each for each in hours if (each + 1) % 24 < 5):  # From 23:00 to 03:59
            moment = datetime.fromtimestamp(3600 * hour + 1800, UTC).replace(tzinfo=None)
            later = moment.replace(fold=1)
            if any(zone.utcoffset(moment) > zone.utcoffset(later) for zone in zones):  # type: ignore[operator]
                cause = (
                    f"the local hour from {moment:%Y-%m-%d %H}:00 comes twice: the times step back "
                    f"in row {self._back[hour]}. {_IN_UTC}"
                )
                raise InputError(about(source, cause))
