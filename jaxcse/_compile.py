"""Compiling a function that is called both with known arrays and with traced ones.

A call whose arguments are all known runs at once, even inside a user's `jit`. Any other call
becomes part of the user's trace.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from functools import cache, lru_cache, wraps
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
# must not stop at either. Each entry has a setting and the values that will do. We set the last.
_SETTINGS: list[tuple[Any, tuple[object, ...]]] = [
    (jax.enable_x64, (True,)),
    (jax.numpy_dtype_promotion, ("standard",)),
    (jax.numpy_rank_promotion, ("allow",)),
    (jax.debug_nans, (False,)),
    (jax.transfer_guard_host_to_device, (None, "allow")),
    (jax.transfer_guard_device_to_host, (None, "allow")),
]


def own_settings() -> AbstractContextManager[object]:
    """For a `with` block: override whichever of the user's settings of JAX are in our way."""
    return _together(_overrides())


def eagerly() -> AbstractContextManager[object]:
    """For a `with` block: compute on known arrays at once, under any transform or mesh."""
    contexts = [set_current_trace(_UNTRANSFORMED), *_overrides()]
    if not jax.sharding.get_abstract_mesh().empty:
        contexts.append(jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())))
    return _together(contexts)


def _overrides() -> list[AbstractContextManager[object]]:
    return [setting(values[-1]) for setting, values in _SETTINGS if setting.value not in values]


def _together(contexts: Sequence[AbstractContextManager[object]]) -> AbstractContextManager[object]:
    """There is mostly one context, for which a stack would slow a small estimate."""
    if len(contexts) == 1:
        return contexts[0]
    stack = ExitStack()
    for context in contexts:
        stack.enter_context(context)
    return stack


def compiled(function: Callable[..., Result], static: Sequence[int] = ()) -> Callable[..., Result]:
    """`jax.jit` under our own settings. With known arguments, the results are known too."""
    inner = jax.jit(function, static_argnums=static)

    @cache
    def outermost() -> Callable[..., Result]:
        """JAX allows compiler options only on an outermost `jit`. This reuses `inner`'s trace."""
        whole = wraps(function)(lambda *arguments: inner(*arguments))
        return jax.jit(whole, static_argnums=static, compiler_options=_cpu_options())

    @wraps(function)
    def call(*arguments: object) -> Result:
        if is_traced(arguments):
            with own_settings():
                return inner(*arguments)
        with eagerly():
            return outermost()(*arguments)

    return call


@cache
def _cpu_options() -> dict[str, object]:
    """Options that save a tenth of an estimate's time on a CPU, and change no result.

    Our operations are so short that handing one to another thread takes longer than running it.
    XLA would also leave half of an AVX-512 register unused.
    """
    options = {
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner,while-loop-invariant-code-motion",
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
        "xla_cpu_prefer_vector_width": 512,
    }
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA's options come and go.
        return {}
    return options if jax.default_backend() == "cpu" else {}


def uncompiled(function: Callable[..., Array], *arrays: Array | np.ndarray) -> Array:
    """Do light work on users' arrays, by a function that takes NumPy's arrays as well as JAX's.
    Those arrays come in any size, and JAX would compile each operation again for each size."""
    if not is_traced(arrays):
        return to_jax(function(*map(np.asarray, arrays)))
    with own_settings():
        return function(*map(jax.numpy.asarray, arrays))


def is_on_cpu(array: object) -> bool:
    """Whether an array's numbers are known and in main memory, so that NumPy can read them."""
    if isinstance(array, jax.core.Tracer):
        return False
    return not isinstance(array, Array) or _is_cpu(array.sharding)


@lru_cache(maxsize=64)
def _is_cpu(sharding: jax.sharding.Sharding) -> bool:
    devices: set[Any] = sharding.device_set
    return sharding.is_fully_addressable and all(device.platform == "cpu" for device in devices)


def to_numpy_if_on_cpu(array: Result) -> Result:
    """A view that can be sliced and combined without compiling anything."""
    return np.asarray(array) if is_on_cpu(array) else array  # type: ignore[return-value]


def to_jax(array: Array | np.ndarray) -> Array:
    """A JAX array that is known if this one is. It may share this one's memory."""
    if isinstance(array, Array):
        return array
    with eagerly():
        return jax.device_put(array)
