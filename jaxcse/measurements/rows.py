"""Taking rows out of a layout and joining layouts, with all that ties their rows together."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxcse._compile import uncompiled
from jaxcse._traced import refuse_traced
from jaxcse.errors import InputError, listing
from jaxcse.measurements.common import NO_ERRORS
from jaxcse.measurements.layout import Layout
from jaxcse.measurements.parsing.cells import as_labels
from jaxcse.measurements.parsing.pairing import pair


def row_positions(rows: object, count: int) -> np.ndarray:
    """The positions of the rows that a user chose by positions, by a slice or by a mask."""
    advice = "To leave out rows under a transform, give them a value of NaN."
    refuse_traced("Selecting rows", advice, rows=rows)
    if isinstance(rows, slice):
        return np.arange(count)[rows]
    try:
        given = np.atleast_1d(np.asarray(rows))
    except ValueError:
        given = np.array([None])
    if given.ndim != 1 or (given.size and given.dtype.kind not in "biu"):
        raise InputError("rows must be a list of whole numbers, a slice, or a mask of booleans.")
    if given.dtype == bool:
        if len(given) != count:
            raise InputError(f"rows: a mask needs {count} entries, but has {len(given)}.")
        return np.flatnonzero(given)
    if (beyond := given[(given >= count) | (given < -count)]).size:
        raise InputError(
            f"rows: a scan of {count} rows has no position {listing(beyond)}. They count from 0."
        )
    positions = np.arange(count)[given.astype(int)]
    if (repeated := np.flatnonzero(np.bincount(positions) > 1)).size:
        raise InputError(f"rows: position {listing(repeated)} is given more than once.")
    return positions


def row_groups(rows: Any, count: int) -> list[np.ndarray]:
    """The positions in each of a list of groups of rows, or in the one group that `rows` is."""
    is_nested = getattr(rows, "ndim", 0) > 1 or (
        isinstance(rows, list | tuple)
        and any(isinstance(item, slice | Sequence) or getattr(item, "ndim", 0) for item in rows)
    )
    groups = [row_positions(group, count) for group in (rows if is_nested else [rows])]
    if not groups or not all(map(len, groups)):
        raise InputError("rows: each common error needs one row or more.")
    return groups


def selected(layout: Layout, rows: np.ndarray) -> tuple[Layout, list[np.ndarray]]:
    """The layout of these rows, and which sites of each custom function have a row among them."""
    new_row = np.full(len(layout) + 1, -1, np.int32)  # The extra entry maps a row of -1 to -1.
    new_row[rows] = np.arange(len(rows))
    columns = {name: column[rows] for name, column in _columns(layout).items()}
    columns["partner"] = new_row[columns["partner"]]
    sites = [(new_row[custom.rows] >= 0).any(axis=1) for custom in layout.custom]
    functions = tuple(
        dataclasses.replace(
            custom,
            rows=new_row[custom.rows[kept]],
            buses=custom.buses[kept],
            branches=custom.branches[kept],
            sides=custom.sides[kept],
            counts=custom.counts[kept],
        )
        for custom, kept in zip(layout.custom, sites, strict=True)
        if kept.any()
    )
    common = layout.common.with_rows(new_row)
    return dataclasses.replace(layout, **columns, custom=functions, common=common), sites


def joined(layouts: Sequence[Layout]) -> Layout:
    """The rows of several layouts. They keep their `line` numbers if those still tell them apart,
    as in the parts of one file."""
    parts, functions, common, first = [], [], NO_ERRORS, 0
    for layout in layouts:
        parts.append(_columns(layout) | {"partner": _moved(layout.partner, first)})
        functions += [dataclasses.replace(c, rows=_moved(c.rows, first)) for c in layout.custom]
        common = common.followed_by(layout.common, first)
        first += len(layout)
    columns: dict[str, Any] = {
        name: np.concatenate([part[name] for part in parts]) for name in parts[0]
    }
    if len({layout.source for layout in layouts}) > 1 or len(np.unique(columns["line"])) < first:
        columns |= {"source": "", "line": np.arange(1, first + 1, dtype=np.int64)}
    whole = dataclasses.replace(layouts[0], **columns, custom=tuple(functions), common=common)

    # A magnitude and its angle that come from two scans form a phasor, as they would in one table.
    lone = whole.partner < 0
    partner, _ = pair(whole.kind, whole.side, whole.place, as_labels(whole.device), lone)
    return dataclasses.replace(whole, partner=np.where(lone, partner, whole.partner).astype("i4"))


def taken(array: jax.Array, index: np.ndarray, axis: int) -> jax.Array:
    """`array.take`, without compiling a program for each size."""
    return uncompiled(lambda own: own.take(index, axis=axis), array)


def end_to_end(name: str, arrays: Sequence[jax.Array]) -> jax.Array:
    """The arrays, joined along their last axis. A single scan's array is repeated to fit a batch.
    `name` is what an error calls the arrays."""
    batches = [array.shape[:-1] for array in arrays]
    try:
        batch = np.broadcast_shapes(*batches)
    except ValueError:
        raise InputError(f"The scans' {name}s are batches of shapes {listing(batches)}.") from None

    def join(*parts: jax.Array) -> jax.Array:
        xp = parts[0].__array_namespace__()
        return xp.concat([xp.broadcast_to(x, (*batch, x.shape[-1])) for x in parts], axis=-1)

    return uncompiled(join, *arrays)


def _columns(layout: Layout) -> dict[str, Any]:
    return {name: each for name, each in vars(layout).items() if isinstance(each, np.ndarray)}


def _moved(rows: np.ndarray, first: int) -> np.ndarray:
    """Positions of rows, for a layout that now starts at row `first`. A row of -1 stays so."""
    return np.where(rows < 0, rows, rows + first)
