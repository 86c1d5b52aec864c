"""Find the hour that comes twice in local times, when the clocks go back."""

from datetime import datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from jaxcse.errors import InputError
from jaxcse.io.historian.spool import stamps_before
from jaxcse.measurements.parsing.row_errors import about
from jaxcse.measurements.stamps import HOUR, Clock, Stamps

REMEDY = "If the clocks went back, export the times in UTC or with their offset"

_NIGHT = 23, 0, 1, 2, 3  # The hours in which clocks go back


class Steps:
    """The steps of each tag's stamps, in the order of the file. In an hour that comes twice they go
    both forwards and back, even if no stamp is repeated. Sorting would shuffle the two hours."""

    def __init__(self, stamps: Stamps, tags: int) -> None:
        self._hour = stamps.instant // HOUR if stamps.clock == Clock.LOCAL else None
        self._latest = np.full(tags, -1)
        self._forwards: set[int] = set()
        self._back: dict[int, int] = {}  # A line that steps back, for each hour that has one

    def add(self, records: np.ndarray) -> None:
        if self._hour is None:
            return
        records = records[np.argsort(records["tag"], kind="stable")]
        stamp, before = records["stamp"], stamps_before(records, self._latest)
        hour = self._hour[stamp]
        is_within = (before >= 0) & (hour == self._hour[before])
        self._forwards.update(np.unique(hour[is_within & (stamp > before)]).tolist())
        back = is_within & (stamp < before)
        self._back |= zip(hour[back].tolist(), records["line"][back].tolist(), strict=True)

    def refuse_repeated_hour(self, source: str) -> None:
        for hour in sorted(self._forwards & self._back.keys()):
            moment = datetime(1970, 1, 1) + timedelta(hours=hour + 0.5)
            if moment.hour in _NIGHT and _comes_twice_somewhere(moment):
                cause = (
                    f"the local hour from {moment:%Y-%m-%d %H}:00 comes twice: the times step back "
                    f"in row {self._back[hour]}. {REMEDY}"
                )
                raise InputError(about(source, cause))


def _comes_twice_somewhere(moment: datetime) -> bool:
    there = (moment.replace(tzinfo=zone) for zone in _zones())
    return any(each.replace(fold=1).timestamp() > each.timestamp() for each in there)


@cache
def _zones() -> list[ZoneInfo]:
    return list(map(ZoneInfo, available_timezones()))
