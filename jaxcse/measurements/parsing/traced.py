"""Columns of a scan that hold traced numbers.

The table is read with stand-ins for them, which gives the layout and each row's unit. The traced
numbers are then converted by JAX, so that they keep their derivatives.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcse._traced import known, refuse_traced
from jaxcse.errors import InputError
from jaxcse.grid.network import Network
from jaxcse.measurements.layout import Layout
from jaxcse.measurements.parsing.columns import parse_columns

# For numbers that are not known yet. They pass every check, and leave the rest to the estimator.
STAND_INS = {"value": 0.0, "sigma": 1.0}


class _Column(NamedTuple):
    plain: Any  # With stand-ins
    numbers: Any  # 0 in the cells that are not traced
    is_traced: Any


def parse_traced(network: Network, columns: Mapping[str, Any]) -> tuple[Layout, Any, Any]:
    """As `parse_columns`, but `value` and `sigma` may be traced, or be lists with traced cells."""
    labels = {name: column for name, column in columns.items() if name not in STAND_INS}
    refuse_traced("A scan's layout", "Only value and sigma can be traced.", **labels)
    split = {name: _split(name, columns[name]) for name in STAND_INS if name in columns}
    layout, *parsed = parse_columns(
        network, {**columns, **{name: column.plain for name, column in split.items()}}
    )

    def merged(name: str, plain: np.ndarray) -> Any:
        _, numbers, is_traced = split[name]
        return jnp.where(is_traced, numbers / layout.scale, plain) if np.any(is_traced) else plain

    value, sigma = merged("value", parsed[0]), merged("sigma", parsed[1])
    if np.any(split["sigma"].is_traced):  # An absent reading needs no sigma
        sigma = jnp.where(jnp.isnan(value) & jnp.isnan(sigma), np.inf, sigma)
    return layout, value, sigma


def _split(name: str, column: Any) -> _Column:
    if isinstance(column, jax.core.Tracer):
        return _Column(_stand_in(name, column), jnp.asarray(column, float), True)
    has_objects = isinstance(column, list | tuple) or getattr(column, "dtype", None) == np.dtype(
        "O"
    )
    cells = list(column) if has_objects and getattr(column, "ndim", 1) == 1 else []
    rows = [k for k, cell in enumerate(cells) if isinstance(cell, jax.core.Tracer)]
    traced = [cells[k] for k in rows]
    for k in rows:
        if cells[k].ndim:
            raise InputError(f"{name} needs one entry a row, but one has shape {cells[k].shape}.")
        cells[k] = _stand_in(name, cells[k]).item()
    refuse_traced("A nested column", "Give one number for each row.", **{name: cells})
    if not rows:
        return _Column(column, 0.0, False)
    numbers = jnp.zeros(len(cells)).at[np.array(rows)].set(jnp.asarray(traced, float))
    return _Column(cells, numbers, np.isin(np.arange(len(cells)), rows))


def _stand_in(name: str, tracer: jax.Array) -> np.ndarray:
    """The true numbers if they are at hand, so that they are checked as any others are."""
    if not any(jnp.issubdtype(tracer.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise InputError(f"{name} must hold real numbers, not {tracer.dtype}.")
    numbers = known(tracer)
    return np.full(tracer.shape, STAND_INS[name]) if numbers is None else numbers.astype(float)
