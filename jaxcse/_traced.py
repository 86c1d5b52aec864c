"""Telling traced arrays from known ones, and refusing by name those that cannot be followed."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxcse.errors import InputError, listing

BUILD_OUTSIDE = "Build an Estimator outside the transform, and call it inside."


def is_traced(tree: object) -> bool:
    """Whether any array of a tree is a tracer."""
    return _has_tracer(frozenset(map(type, jax.tree.leaves(tree))))


@cache
def _has_tracer(types: frozenset[type]) -> bool:
    return any(issubclass(kind, jax.core.Tracer) for kind in types)


def refuse_traced(purpose: str, advice: str = "", /, **arguments: Any) -> None:
    """For arguments whose derivative would be lost, as well as their numbers."""
    if names := [name for name, _ in _tracers(arguments)]:
        _refuse(purpose, "jit, vmap or grad", names, advice)


def refuse_unknown(purpose: str, advice: str = "", /, **arguments: Any) -> None:
    """For arguments that are only looked at, which `grad` allows and `jit` and `vmap` do not."""
    if names := [name for name, tracer in _tracers(arguments) if known(tracer) is None]:
        _refuse(purpose, "jit or vmap", names, advice)


def refuse_jit(message: str) -> None:
    """For work that loops in Python. Under `jit`, even a new array is traced."""
    if is_traced(jax.device_put(np.zeros(0))):
        raise InputError(message)


def known(tracer: jax.Array) -> np.ndarray | None:
    """The numbers behind a tracer, if they are at hand."""
    try:
        return np.asarray(jax.lax.stop_gradient(tracer))
    except jax.errors.TracerArrayConversionError:
        return None


def concrete(array: Any, purpose: str) -> np.ndarray:
    """The numbers in `array`, for work that is done once in NumPy and cannot be traced."""
    numbers = known(array) if isinstance(array, jax.core.Tracer) else np.asarray(array)
    if numbers is None:
        raise InputError(
            f"{purpose} needs concrete numbers, so it cannot run under jit or vmap. {BUILD_OUTSIDE}"
        )
    return numbers


def _tracers(arguments: dict[str, Any]) -> Iterator[tuple[str, jax.Array]]:
    """Each with its name: "network.x", or "bus[2]"."""
    for name, argument in arguments.items():
        for path, leaf in jax.tree.leaves_with_path(argument):
            if isinstance(leaf, jax.core.Tracer):
                yield name + jax.tree_util.keystr(path), leaf


def _refuse(purpose: str, transforms: str, names: list[str], advice: str) -> None:
    subject = f"{listing(names, 4)} {'is' if len(names) == 1 else 'are'}"
    raise InputError(
        f"{purpose} needs concrete numbers, so it cannot run under {transforms} while {subject} "
        f"traced. {advice}".strip()
    )
