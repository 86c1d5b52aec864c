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

from jaxcse import _devices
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
    """`jax.jit` under our own settings. With known arguments, the results are known too, and a
    function that is given a solver with the C kernel runs on the CPU, wherever its arrays are."""
    inner = jax.jit(function, static_argnums=static)

    @cache
    def outermost(on_cpu: bool) -> Callable[..., Result]:
        """JAX allows compiler options only on an outermost `jit`. This reuses `inner`'s trace."""
        whole = wraps(function)(lambda *arguments: inner(*arguments))
        options = _cpu_options() if on_cpu else {}
        return jax.jit(whole, static_argnums=static, compiler_options=options)

    @wraps(function)
    def call(*arguments: object) -> Result:
        if is_traced(arguments):
            with own_settings():
                return inner(*arguments)
        with eagerly():
            if not _devices.accelerators_for(arguments):
                return outermost(True)(*arguments)
            if _needs_cpu(arguments):
                return _devices.run_on(_devices.host(), outermost(True), *arguments)
            return outermost(False)(*arguments)

    return call


def _needs_cpu(tree: object) -> bool:
    """Whether any part of a tree says so, as a `Solver` with the kernel does."""
    parts = jax.tree.leaves(tree, lambda part: hasattr(type(part), "needs_cpu"))
    return any(getattr(part, "needs_cpu", False) for part in parts)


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
    return options


def uncompiled(function: Callable[..., Array], *arrays: Array | np.ndarray) -> Array:
    """Do light work on users' arrays, by a function that takes NumPy's arrays as well as JAX's.
    Those arrays come in any size, and JAX would compile each operation again for each size."""
    if all(map(is_on_cpu, arrays)):
        return to_jax(function(*map(np.asarray, arrays)))
    with own_settings() if is_traced(arrays) else eagerly():
        return function(*map(jax.numpy.asarray, arrays))


def is_on_cpu(array: object) -> bool:
    """Whether an array's numbers are known and in main memory, so that NumPy can stand in for
    JAX. Beside an accelerator it cannot for a committed array, which would lose its device."""
    if isinstance(array, jax.core.Tracer):
        return False
    if not isinstance(array, Array):
        return True
    return _is_cpu(array.sharding) and not (_devices.accelerators_for(()) and array.committed)


@lru_cache(maxsize=64)
def _is_cpu(sharding: jax.sharding.Sharding) -> bool:
    devices: set[Any] = sharding.device_set
    return sharding.is_fully_addressable and all(map(_devices.is_cpu, devices))


def to_numpy_if_on_cpu(array: Result) -> Result:
    """A view that can be sliced and combined without compiling anything."""
    return np.asarray(array) if is_on_cpu(array) else array  # type: ignore[return-value]


def to_jax(array: Array | np.ndarray) -> Array:
    """A JAX array that is known if this one is. It may share this one's memory."""
    if isinstance(array, Array):
        return array
    with eagerly():
        return jax.device_put(array)
