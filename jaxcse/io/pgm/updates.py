"""Lay a batch update over its input dataset."""

from typing import Any

import numpy as np

from jaxcse.errors import InputError, listing
from jaxcse.io.pgm.datasets import APPLIANCES, IDLE, SENSORS, Dataset, is_missing
from jaxcse.measurements.parsing.series import MAX_ENTRIES

# An estimate depends on none of these fields.
_SET_POINTS = {"p_specified", "q_specified", "u_ref", "u_ref_angle", "g0", "b0"}
_SET_POINTS |= {"sk", "rx_ratio", "z01_ratio"}


def scenarios(base: Dataset, update: Dataset) -> tuple[int, dict[str, np.ndarray]]:
    """How many scenarios there are, and the input's tables with a leading axis of them.

    What a scenario leaves out keeps the input's value. Only sensors and appliances may change.
    """
    changes = {name: _flat(table) for name, table in update.tables.items()}
    count = max(len(sizes) for sizes, _ in changes.values())
    readings = 2 * sum(len(base.tables[name]) for name in (*SENSORS, *APPLIANCES, "node"))
    if not 0 < count * readings <= MAX_ENTRIES:
        raise InputError(
            f"{update.label}: a batch needs a scenario, and may have {MAX_ENTRIES:,} entries. This "
            f"one has {count:,} scenarios of {readings:,}: two for each node, sensor and appliance."
        )
    tables = {
        name: np.broadcast_to(table, (count, len(table))) for name, table in base.tables.items()
    }
    for name, (sizes, rows) in changes.items():
        if name in IDLE:
            continue
        scenario = np.repeat(np.arange(len(sizes)), sizes)
        place = _places(update.label, name, base.tables[name]["id"], sizes, rows["id"])
        fields = [field for field in rows.dtype.names or () if field not in {"id", *_SET_POINTS}]
        if name in SENSORS or name in APPLIANCES:
            tables[name] = tables[name].copy()
        for field in fields:
            given = np.nonzero(~is_missing(rows[field]))
            cells = scenario[given[0]], place[given[0]], *given[1:]
            if name in SENSORS or name in APPLIANCES:
                tables[name][field][cells] = rows[field][given]
                continue
            cause = f"the update changes {field}, but the scans of a series share one network"
            differs = tables[name][field][cells] != rows[field][given]
            update.refuse(name, base.tables[name][cells[1]], differs, cause)
    return count, tables


def _flat(table: Any) -> tuple[np.ndarray, np.ndarray]:
    """How many rows each scenario has, and the rows of all. A single update is one scenario."""
    if isinstance(table, dict):
        return np.diff(table["indptr"]), table["data"]
    dense = np.atleast_2d(table)
    return np.full(len(dense), dense.shape[1]), dense.ravel()


def _places(
    label: str, name: str, known: np.ndarray, sizes: np.ndarray, ids: np.ndarray
) -> np.ndarray:
    """Each row's position in the input's table."""
    if is_missing(ids).any():
        if not is_missing(ids).all() or not np.isin(sizes, (0, len(known))).all():
            raise InputError(
                f"{label}: an update of {name} may leave out its identifiers only if it leaves out "
                f"all, and each scenario has {len(known)} rows."
            )
        return np.arange(len(ids)) % len(known)
    if len(unknown := np.setdiff1d(ids, known)):
        raise InputError(f"{label}: the input dataset has no {name} {listing(unknown.tolist())}.")
    order = np.argsort(known)
    return order[np.searchsorted(known, ids, sorter=order)]
