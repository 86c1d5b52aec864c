"""The columns of a network, and how `Network.from_arrays` reads a user's arrays as them."""

from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcse._padding import pad
from jaxcse._traced import refuse_traced
from jaxcse.errors import InputError, listing

Identifier = int | str

PQ, PV, SLACK = 1, 2, 3

# For each array of `build_network`: what it has one entry for, its type, and its default if any.
COLUMNS: dict[str, tuple[str, type, Any]] = {
    "bus_type": ("bus", np.int8, PQ),
    "base_kv": ("bus", float, 0),
    "case_vm": ("bus", float, 1),
    "case_va": ("bus", float, 0),
    "may_inject": ("bus", bool, False),
    "shunt": ("bus", complex, 0),
    "load": ("bus", complex, 0),
    "from_bus": ("branch", np.int32, None),
    "to_bus": ("branch", np.int32, None),
    "r": ("branch", float, None),
    "x": ("branch", float, None),
    "g": ("branch", float, 0),
    "b": ("branch", float, 0),
    "tap": ("branch", float, 1),
    "shift": ("branch", float, 0),
    "in_service": ("branch", bool, True),
    "series_asymmetry": ("branch", complex, 0),
    "shunt_asymmetry": ("branch", complex, 0),
    "generator_bus": ("generator", np.int32, None),
    "generator_in_service": ("generator", bool, True),
    "generator_capacity": ("generator", float, 0),
    "generation": ("generator", complex, 0),
    "setpoint": ("generator", float, 1),
}

_BUS_LISTS = ("from_bus", "to_bus", "generator_bus", "slack")
_ALLOWED = {bool: (0, 1), np.int8: (PQ, PV, SLACK)}


def read_columns(
    bus_ids: Any, branch_ids: Any, given: Mapping[str, Any], traceable: Collection[str]
) -> tuple[dict[str, Any], dict[str, jax.Array]]:
    """The arguments of `build_network`, with 1 in place of each traced array; and those arrays."""
    if unknown := [name for name in given if name not in (*COLUMNS, "slack", "base_mva")]:
        raise InputError(f"A network has no {listing(unknown)}: choose from {', '.join(COLUMNS)}.")
    fixed = {name: column for name, column in given.items() if name not in traceable}
    refuse_traced("A network's structure", bus_ids=bus_ids, branch_ids=branch_ids, **fixed)
    given = dict(given)
    base_mva = given.pop("base_mva")
    if not isinstance(np.asarray(base_mva, object).tolist(), Real):
        raise InputError(f"base_mva must be one number, not {base_mva!r}.")

    if np.ndim(np.asarray(bus_ids, object)) != 1 or not len(bus_ids):
        raise InputError("bus_ids must be a list that names each bus, and at least one.")
    buses = _identifiers("bus_ids", bus_ids)
    lists = {name: given.pop(name) for name in _BUS_LISTS}
    branches = _branch_ids(branch_ids, lists["from_bus"], lists["to_bus"], given["r"], given["x"])
    columns: dict[str, Any] = {
        "base_mva": float(base_mva),
        "bus_ids": buses,
        "branch_ids": branches,
    }
    for end in ("from_bus", "to_bus"):
        _check_shape(end, np.asarray(lists[end], object).shape, "branch", len(branches))
        columns[end] = _positions(end, lists[end], buses)

    if "bus_type" in given:
        if lists["slack"] is not None:
            raise InputError("Give slack or bus_type, not both.")
        bus_type = np.broadcast_to(_numbers("bus_type", given["bus_type"], buses), len(buses))
        lists["slack"] = [buses[k] for k in np.flatnonzero(bus_type == SLACK)]
    slack, generators = _slack_and_generators(lists["slack"], lists["generator_bus"], buses)
    added = slack[~np.isin(slack, generators)]
    columns["generator_bus"] = np.concatenate([generators, added])
    role = [np.isin(np.arange(len(buses)), where) for where in (slack, generators)]
    columns["bus_type"] = np.select(role, [SLACK, PV], PQ)
    columns["may_inject"] = "load" not in given

    ids: dict[str, Any] = {
        "bus": buses,
        "branch": branches,
        "generator": list(range(1, len(generators) + 1)),
    }
    traced: dict[str, Any] = {}
    for name, column in given.items():
        element, _, default = COLUMNS[name]
        array = _numbers(name, column, ids[element])
        if element == "generator" and len(added) and (array.ndim or name != "setpoint"):
            array = pad(
                array * np.ones(len(generators), bool), len(generators) + len(added), default
            )
        if isinstance(array, jax.core.Tracer):
            traced[name], array = array, np.ones(())
        columns[name] = array
    return columns, traced


def _identifiers(name: str, given: Any) -> list[Identifier]:
    """A user's identifiers, of which text stays text. A whole number may come as a float."""
    items = np.atleast_1d(np.asarray(given, object)).tolist()
    for k, item in enumerate(items):
        item = item.item() if isinstance(item, np.generic | jax.Array) and not item.ndim else item
        items[k] = int(item) if isinstance(item, float) and item.is_integer() else item
        if isinstance(item, bool) or not isinstance(items[k], int | str):
            raise InputError(f"{name}[{k}] must be a whole number or text, not {item!r}.")
    return items


def _branch_ids(given: Any, *columns: Any) -> list[Identifier]:
    if given is not None:
        return _identifiers("branch_ids", given)
    shapes = (c.shape if hasattr(c, "shape") else _loose_shape(c) for c in columns)
    return list(range(1, next((shape[0] for shape in shapes if shape), 1) + 1))


def _loose_shape(column: Any) -> tuple[int, ...]:
    """The length of a list as a shape, or () for a scalar. The entries may be traced or uneven."""
    return (len(column),) if isinstance(column, list | tuple | range) else ()


def _positions(name: str, given: Any, buses: list[Identifier]) -> np.ndarray:
    position, items = {bus: k for k, bus in enumerate(buses)}, _identifiers(name, given)
    for k, item in enumerate(items):
        if item not in position:
            raise InputError(f"{name}[{k}] is {item!r}, but bus_ids has no such bus.")
    return np.array([position[item] for item in items], np.int32)


def _slack_and_generators(
    slack: Any, generators: Any, buses: list[Identifier]
) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the slack buses and of the generators' buses. If either list is None, it
    is taken from the other."""
    if generators is not None:
        generators = _positions("generator_bus", generators, buses)
    if slack is None:
        slack = np.zeros(1, np.int32) if generators is None or not len(generators) else generators
        slack = slack[:1]
    else:
        slack = np.array(list(dict.fromkeys(_positions("slack", slack, buses))), np.int32)
    return slack, slack if generators is None else generators


def _check_shape(name: str, shape: tuple[int, ...], element: str, count: int) -> None:
    if shape not in ((), (count,)):
        raise InputError(
            f"{name} must be a scalar or have one entry for each {element}, which makes {count}, "
            f"but it has shape {shape}."
        )


def _numbers(name: str, given: Any, ids: list[Identifier]) -> Any:
    """A user's scalar or column as an array. Raise unless its type in `COLUMNS` can hold it."""
    element, dtype, _ = COLUMNS[name]
    leaves = jax.tree.leaves(given)
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    try:
        array = jnp.asarray(given) if is_traced else np.asarray(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype == object and all(isinstance(item, Real | complex) for item in array.ravel()):
        array = np.array(array.tolist())
    if array.dtype.kind not in "biufc" or np.ma.is_masked(given):
        raise InputError(f"{name} must be an array of numbers, with no text and no gaps.")
    if array.dtype.kind == "c" and dtype is not complex:
        raise InputError(f"{name} must be real, not complex.")
    _check_shape(name, array.shape, element, len(ids))
    if dtype in _ALLOWED and not is_traced:
        column = np.broadcast_to(array, len(ids))
        for k in np.flatnonzero(~np.isin(column, _ALLOWED[dtype]))[:1]:
            raise InputError(
                f"{element} {ids[k]}: {name} must be one of {listing(_ALLOWED[dtype])}, "
                f"not {column[k]}."
            )
    return array
