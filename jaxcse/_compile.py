"""Compiling a function that is called both with known arrays and with traced ones.

A call whose arguments are all known runs at once, even inside a user's `jit`. Any other call
becomes part of the user's trace.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import wraps
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend.core import find_top_trace, set_current_trace

from jaxcse._threads import Threads
from jaxcse._traced import is_traced

Result = TypeVar("Result")

# The trace that evaluates operations at once. A new thread has it, even if this import is traced.
with Threads(1) as _pool:
    _UNTRANSFORMED = _pool.submit(find_top_trace, ()).result()


# A user may have chosen other settings for other code. We need double precision and the usual
# promotion. NaN is how a failed scenario is reported, and our padded arrays come from NumPy, so JAX
# must not stop at either. Each entry has a setting, and the values that will do, the default last.
_SETTINGS: list[tuple[Any, tuple[object, ...]]] = [
    (jax.enable_x64, (True,)),
    (jax.numpy_dtype_promotion, ("standard",)),
    (jax.numpy_rank_promotion, ("allow",)),
    (jax.debug_nans, (False,)),
    (jax.transfer_guard_host_to_device, (None, "allow")),
    (jax.transfer_guard_device_to_host, (None, "allow")),
]


def own_settings() -> ExitStack:
    """For a `with` block: override whichever of the user's settings of JAX are in our way."""
    stack = ExitStack()
    for setting, values in _SETTINGS:
        if setting.value not in values:
            stack.enter_context(setting(values[-1]))
    return stack


def eagerly() -> ExitStack:
    """For a `with` block: compute on known arrays at once, whatever transform or
    mesh is in force."""
    stack = own_settings()
    stack.enter_context(set_current_trace(_UNTRANSFORMED))
    if not jax.sharding.get_abstract_mesh().empty:
        stack.enter_context(jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())))
    return stack


def compiled(function: Callable[..., Result], static: Sequence[int] = ()) -> Callable[..., Result]:
    """`jax.jit` under our own settings. With known arguments, the results are known too."""
    jitted = jax.jit(function, static_argnums=static)

    @wraps(function)
    def call(*arguments: object) -> Result:
        with own_settings() if is_traced(arguments) else eagerly():
            return jitted(*arguments)

    return call


def uncompiled(function: Callable[..., Array], *arrays: Array | np.ndarray) -> Array:
    """Do light work on users' arrays, by a function that takes NumPy's arrays as well as JAX's.
    Those arrays come in any size, and JAX would compile each operation again for each size."""
    if not is_traced(arrays):
        return to_jax(function(*map(np.asarray, arrays)))
    with own_settings():
        return function(*map(jax.numpy.asarray, arrays))


def is_on_cpu(array: object) -> bool:
    """Whether an array's numbers are known and in main memory, so that NumPy can read them."""
    if not isinstance(array, Array):
        return True
    if isinstance(array, jax.core.Tracer) or not array.is_fully_addressable:
        return False
    return all(device.platform == "cpu" for device in array.devices())


def to_numpy_if_on_cpu(array: Result) -> Result:
    """A view that can be sliced and combined without compiling anything."""
    return np.asarray(array) if is_on_cpu(array) else array  # type: ignore[return-value]


def to_jax(array: Array | np.ndarray) -> Array:
    """A JAX array that is known if this one is. It may share this one's memory."""
    if isinstance(array, Array):
        return array
    with eagerly():
        return jax.device_put(array)
