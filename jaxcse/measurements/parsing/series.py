"""Lay the scans of many times over one layout."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxcse.errors import InputError
from jaxcse.measurements.layout import Layout
from jaxcse.measurements.parsing.cells import as_labels, folded, group, occurrence
from jaxcse.measurements.parsing.columns import Rows
from jaxcse.measurements.parsing.row_errors import about

MAX_ENTRIES = 20_000_000  # Times, multiplied by distinct readings, of a series that is held whole


@dataclasses.dataclass(frozen=True)
class Series:
    """Scans of one layout, which need not all fit in memory."""

    times: tuple[str, ...]
    layout: Layout
    # The values and the sigmas from one scan up to another, each of shape (scans, readings)
    numbers: Callable[[int, int], tuple[np.ndarray, np.ndarray]]

    @classmethod
    def of(cls, times: tuple[str, ...], layout: Layout, *arrays: ArrayLike) -> "Series":
        """From all the values and all the sigmas."""
        value, sigma = map(np.asarray, arrays)
        return cls(times, layout, lambda start, stop: (value[start:stop], sigma[start:stop]))

    def whole(self) -> tuple[Layout, np.ndarray, np.ndarray]:
        """The layout, and values and sigmas of shape (times, readings)."""
        if len(self.times) * len(self.layout) > MAX_ENTRIES:
            cause = (
                f"{len(self.times):,} times of {len(self.layout):,} distinct readings are over the "
                f"limit of {MAX_ENTRIES:,} entries. If the stamps of one scan differ, give the "
                "option within. Otherwise split the file, or use `jaxcse estimate`, which takes "
                "it in pieces"
            )
            raise InputError(about(self.layout.source, cause))
        return self.layout, *self.numbers(0, len(self.times))


def stack(rows: Rows) -> Series:
    """The rows over the union of their readings.

    Each time gives the estimate that its rows would give alone.
    """
    layout, time = rows.layout, rows.time.code
    reading = _readings(layout, time)
    first = np.unique(reading, return_index=True)[1]
    by_time = np.argsort(time, kind="stable")
    starts = np.append(0, np.bincount(time).cumsum())

    def numbers(start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        shape, chosen = (stop - start, len(first)), by_time[starts[start] : starts[stop]]
        value, sigma = np.full(shape, np.nan), np.full(shape, np.inf)
        at = time[chosen] - start, reading[chosen]
        value[at], sigma[at] = rows.value[chosen], rows.sigma[chosen]
        return value, sigma

    fields = {field.name: getattr(layout, field.name) for field in dataclasses.fields(layout)}
    fields["partner"] = np.where(layout.partner < 0, -1, reading[layout.partner]).astype(np.int32)
    union: dict[str, Any] = {
        name: array[first] for name, array in fields.items() if isinstance(array, np.ndarray)
    }
    return Series(tuple(rows.time.texts), Layout(**{**fields, **union}), numbers)


def _readings(layout: Layout, time: np.ndarray) -> np.ndarray:
    """A number for each row, shared by the rows that are one reading at different times."""
    name = as_labels(layout.name).merged(lambda text: " ".join(text.split())).code
    device = as_labels(layout.device).merged(folded).code
    # A phasor is absent as a whole. So a magnitude that has no angle at some time is another
    # reading then, or it would be lost.
    partner_name = np.where(layout.partner < 0, -1, name[layout.partner])
    meter = group(layout.kind, layout.side, layout.place, device, name, partner_name)
    return group(meter, occurrence(group(meter, time)))
