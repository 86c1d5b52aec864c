"""Running a program on the calling thread, from NumPy to NumPy.

JAX hands each program to another thread. Waking that one, and then this one, takes longer than a
small network's estimate, and the arrays land in the other core's cache. So on a CPU the solver's
programs run on a device of our own, which shares the memory of JAX's but has no queue. For the same
reason they can run while a user's program waits for them, which on JAX's device could deadlock.
"""

import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jaxlib import xla_client

from jaxcse._compile import has_mesh, is_direct, is_guarded, meshless, now, unguarded
from jaxcse._threads import Threads, in_double

Kept = TypeVar("Kept")
_kept: dict[int, Any] = {}


class Rows(np.ndarray):
    """Marks an argument of a program that has a row for each scenario. Its results then do too."""


@cache
def host_sharding() -> Any:
    """The sharding for our device. None beside an accelerator, or if jaxlib has changed the two
    functions that this takes, which it does not promise to keep. JAX's device then serves."""
    if jax.default_backend() == "cpu":
        with now(), suppress(AttributeError, TypeError):
            client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
            sharding = jax.device_put(np.zeros(1), client.devices()[0]).sharding
            return _put(np.zeros(1), sharding, committed=True).sharding
    return None


def has_host() -> bool:
    return host_sharding() is not None


def apart(function: Callable[..., Kept], *arguments: Any) -> Kept:
    """Make one of the host's programs, apart from any transform or mesh that is at work. A mesh
    claims every program of its thread."""
    if has_mesh():
        with Threads(1) as pool:
            return pool.submit(apart, function, *arguments).result()
    with now(), meshless(), in_double():
        return function(*arguments)


def kept_with(owner: Any, make: Callable[[Any], Kept]) -> Kept:
    """`make(owner)`, which is made once and goes when the owner does. It must not refer to that."""
    if (kept := _kept.get(id(owner))) is None:
        kept = _kept[id(owner)] = make(owner)
        weakref.finalize(owner, _kept.pop, id(owner), None)
    return kept


def on_host(array: Any) -> Array:
    """The same memory as an array of our device, which a program takes in a tenth of the time."""
    if not isinstance(array, Array):
        return _put(np.asarray(array), host_sharding(), committed=True)
    return array if array.sharding is host_sharding() else kept_with(array, _mirror)


def _mirror(array: Array) -> Array:
    return on_host(array.__array__())  # `np.asarray` would keep the array alive


def for_user(array: Any) -> Array:
    """As one of JAX's arrays, on JAX's device."""
    if isinstance(array, Array):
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
