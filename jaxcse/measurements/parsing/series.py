"""Lay the scans of many times over one layout."""

import dataclasses
from typing import Any

import numpy as np

from jaxcse.errors import InputError
from jaxcse.measurements.layout import Layout
from jaxcse.measurements.parsing.cells import as_labels, folded, group, occurrence
from jaxcse.measurements.parsing.columns import Rows
from jaxcse.measurements.parsing.row_errors import about

MAX_ENTRIES = 20_000_000  # Times, multiplied by distinct readings


def stack(rows: Rows) -> tuple[Layout, np.ndarray, np.ndarray]:
    """The union of the readings, and values and sigmas of shape (times, readings).

    Each time gives the estimate that its rows would give alone.
    """
    layout, time = rows.layout, rows.time.code
    reading = _readings(layout, time)
    first = np.unique(reading, return_index=True)[1]
    shape = len(rows.time.texts), len(first)
    if shape[0] * shape[1] > MAX_ENTRIES:
        cause = (
            f"{shape[0]:,} times of {shape[1]:,} distinct readings are over the limit of "
            f"{MAX_ENTRIES:,} entries. Split the file, and check that the rows of one scan have "
            "the same time"
        )
        raise InputError(about(layout.source, cause))

    value, sigma = np.full(shape, np.nan), np.full(shape, np.inf)
    value[time, reading], sigma[time, reading] = rows.value, rows.sigma

    fields = {field.name: getattr(layout, field.name) for field in dataclasses.fields(layout)}
    fields["partner"] = np.where(layout.partner < 0, -1, reading[layout.partner]).astype(np.int32)
    union: dict[str, Any] = {
        name: array[first] for name, array in fields.items() if isinstance(array, np.ndarray)
    }
    return Layout(**{**fields, **union}), value, sigma


def _readings(layout: Layout, time: np.ndarray) -> np.ndarray:
    """A number for each row, shared by the rows that are one reading at different times."""
    name = as_labels(layout.name).merged(lambda text: " ".join(text.split())).code
    device = as_labels(layout.device).merged(folded).code
    # A phasor is absent as a whole. So a magnitude that has no angle at some time is another
    # reading then, or it would be lost.
    partner_name = np.where(layout.partner < 0, -1, name[layout.partner])
    meter = group(layout.kind, layout.side, layout.place, device, name, partner_name)
    return group(meter, occurrence(group(meter, time)))
