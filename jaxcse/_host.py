"""Running a program on the calling thread, from NumPy to NumPy.

JAX hands each program to another thread. Waking that one, and then this one, takes longer than a
small network's estimate, and the arrays land in the other core's cache. So on a CPU the solver's
programs run on a device of our own, which shares the memory of JAX's but has no queue. For the same
reason they can run while a user's program waits for them, which on JAX's device could deadlock.
"""

import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache, partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jaxlib import xla_client

from jaxcse._compile import (
    Compiled,
    Threads,
    has_mesh,
    is_direct,
    is_guarded,
    meshless,
    now,
    unguarded,
)

Kept = TypeVar("Kept")
_kept: dict[int, Any] = {}


@cache
def _own() -> Any:
    """The sharding for our device. None beside an accelerator, or if jaxlib has changed the two
    functions that this takes, which it does not promise to keep. JAX's device then serves."""
    if jax.default_backend() == "cpu":
        with now(), suppress(AttributeError, TypeError):
            client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
            sharding = jax.device_put(np.zeros(1), client.devices()[0]).sharding
            return _put(np.zeros(1), sharding, committed=True).sharding
    return None


def has_host() -> bool:
    return _own() is not None


class Hosted(Compiled):
    """A direct call runs on the host, if there is one. It tells of failure by NaN, and a factor's
    padding holds anything, so `jax_debug_nans` does not look at its results."""

    def __call__(self, *arguments: Any) -> Any:
        if is_direct():
            return in_numpy(self.given(*arguments)())
        return super().__call__(*arguments)

    def program(self, leaves: Any, sharding: Any = None) -> Any:
        return super().program(leaves, _own())

    def given(self, *arguments: Any, free: Any = None) -> Callable[..., Any]:
        """The direct call, ready to be made. It takes another array for the leaf that is `free`,
        and leaves its results on the host."""
        leaves, tree = jax.tree.flatten(arguments)
        place = next((k for k, leaf in enumerate(leaves) if leaf is free), len(leaves))
        program, is_kept = self.program(leaves), free is not None
        if has_host():
            leaves = [on_host(x) if is_kept or type(x) is not np.ndarray else x for x in leaves]
        return partial(_run, program, (tree, *leaves[:place]), leaves[place + 1 :])


def _run(program: Callable[..., Any], first: Any, last: Any, *free: Any) -> Any:
    if jax.debug_nans.value or is_guarded():
        with jax.debug_nans(False), unguarded():
            return _run(program, first, last, *free)
    if not has_mesh():
        with meshless():
            return program(*first, *free, *last)
    if not has_host():
        return program(*first, *free, *last)
    with Threads(1) as pool:  # A mesh claims every program of its thread
        return pool.submit(_run, program, first, last, *free).result()


def in_numpy(tree: Any) -> Any:
    """With NumPy's views in place of the arrays of our device."""
    leaves, structure = jax.tree_util.tree_flatten(tree)
    views = [np.asarray(x) if _is_ours(x) else x for x in leaves]
    return jax.tree_util.tree_unflatten(structure, views)


def _is_ours(array: Any) -> bool:
    if isinstance(array, np.ndarray | jax.core.Tracer) or not isinstance(array, Array):
        return False
    return array.sharding is _own() or array.sharding == _own()


def kept_with(owner: Any, make: Callable[[Any], Kept]) -> Kept:
    """`make(owner)`, which is made once and goes when the owner does. It must not refer to that."""
    if (kept := _kept.get(id(owner))) is None:
        kept = _kept[id(owner)] = make(owner)
        weakref.finalize(owner, _kept.pop, id(owner), None)
    return kept


def on_host(array: Any) -> Array:
    """The same memory as an array of our device, which a program takes in a tenth of the time."""
    if not isinstance(array, Array):
        return _put(np.asarray(array), _own(), committed=True)
    return array if array.sharding is _own() else kept_with(array, _mirror)


def _mirror(array: Array) -> Array:
    return on_host(array.__array__())  # `np.asarray` would keep the array alive


def for_user(array: Any) -> Array:
    """An array of our device must not reach the user, since it would draw all that is computed
    from it there."""
    if isinstance(array, Array) and not _is_ours(array):
        return array
    return (device_put if is_direct() else jax.device_put)(np.asarray(array))


def device_put(array: np.ndarray) -> Array:
    """`jax.device_put` outside any transform, in a tenth of the time if there is one device."""
    device = _only_device()
    return jax.device_put(array) if device is None else _put(array, device, committed=False)


@cache
def _only_device() -> Any:
    return jax.device_put(np.zeros(1)).sharding if has_host() and jax.device_count() == 1 else None


def _put(array: np.ndarray, sharding: Any, committed: bool) -> Array:
    if is_guarded():
        with unguarded():
            return _put(array, sharding, committed)
    kind, devices = _placing(array.shape, array.dtype, sharding)
    return xla_client.batched_device_put(
        kind, sharding, [array], devices, committed, enable_x64=True
    )


@lru_cache(maxsize=256)
def _placing(shape: tuple[int, ...], dtype: np.dtype, sharding: Any) -> tuple[Any, list[Any]]:
    return jax.core.ShapedArray(shape, dtype), list(sharding.device_set)
