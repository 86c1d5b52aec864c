"""Which device does the work on known arrays, on a host that has an accelerator.

The rule is JAX's own. Work goes to the device that its arrays are *committed* to, as by
`jax.device_put(array, device)`. If none of them is committed, it goes to the default device.
"""

import weakref
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

Device = Any  # `jax.Device` is no type to a checker.
Result = TypeVar("Result")

USABLE_MEMORY = 0.5  # A chunk takes at most this share of a device. The rest is for the results.
UNKNOWN_MEMORY = 2**33  # Bytes. A device that does not tell its memory is taken to have so many.

# The copies of arrays on other devices, by the original's identity. Each lives as long as that.
_COPIES: dict[tuple[int, Device], Array] = {}


def is_cpu(device: Device) -> bool:
    return device.platform == "cpu"


@cache
def has_accelerator() -> bool:
    return not is_cpu(jax.local_devices()[0])


def host() -> Device | None:
    """The CPU, unless `JAX_PLATFORMS` leaves it out."""
    try:
        return next(filter(is_cpu, jax.local_devices(backend="cpu")))
    except RuntimeError:
        return None


def default_device() -> Device:
    chosen = jax.default_device.value  # None, the name of a platform, or a device
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def committed_devices(tree: object) -> list[Device]:
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, Array) and x.committed)
    return sorted({device for x in arrays for device in x.sharding.device_set}, key=repr)


def accelerators_for(tree: object) -> list[Device]:
    """Those that may share the work on these arrays, the default one first. There are none if the
    work belongs on the CPU. A user who names a device, in either of JAX's ways, gets only that."""
    if not has_accelerator():
        return []
    chosen = [default_device()] if jax.default_device.value else jax.local_devices()
    return [device for device in committed_devices(tree) or chosen if not is_cpu(device)]


def scenarios_that_fit(device: Device, bytes_each: int) -> int:
    """A power of two. It ignores the memory in use, so that each call takes the same program."""
    memory = (device.memory_stats() or {}).get("bytes_limit", UNKNOWN_MEMORY)
    return 2 ** max((int(USABLE_MEMORY * memory) // bytes_each).bit_length() - 1, 0)


def run_on(device: Device, function: Callable[..., Result], *arguments: object) -> Result:
    """Call a function of known arrays with this as the default device, and with the arrays there.
    If they were committed to one device, then so are the results."""
    home = committed_devices(arguments)
    with jax.default_device(device):
        results = function(*copied(arguments))
    return jax.device_put(results, home[0]) if len(home) == 1 else results


def copied(tree: Result) -> Result:
    """Known arrays on the default device. Copies are kept, so that an estimator's arrays cross the
    bus once, and not in every call."""
    return jax.tree.map(partial(_copy, default_device()), tree)


def _copy(device: Device, array: Any) -> Any:
    """The copy goes by way of NumPy, which leaves it uncommitted."""
    if not isinstance(array, Array) or array.sharding.device_set == {device}:
        return array
    if (key := (id(array), device)) not in _COPIES:
        _COPIES[key] = jax.device_put(np.asarray(array))
        weakref.finalize(array, _COPIES.pop, key, None)
    return _COPIES[key]
