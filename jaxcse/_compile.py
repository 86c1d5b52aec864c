"""Compiling a function that is called both directly and under JAX transforms."""

import os
import time
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, wraps
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.interpreters import mlir

SHORT = 2**15  # Entries. The longest array of a plan for some 500 buses has no more
POLLING = 5e-4  # Seconds

# JAX 0.10 still has XLA's older code generator for CPUs, which takes a third less time.
QUICKER = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
UNOPTIMISED = {"xla_backend_optimization_level": 0}

# The loop's kernels are so short that handing one to another thread takes longer than running it.
ONE_THREAD = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}

with jax.ensure_compile_time_eval():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_direct() -> bool:
    """Whether no JAX transform is at work."""
    return get_opaque_trace_state() == _UNTRANSFORMED


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_on_host(arrays: Iterable[Any]) -> bool:
    """Whether NumPy can take the place of XLA for these arrays, and no device is left idle."""
    spread = (len(array.devices()) > 1 for array in arrays if isinstance(array, jax.Array))
    return jax.default_backend() == "cpu" and not any(spread)


def is_staging() -> bool:
    """Whether an enclosing `jit` or `scan` is building a program, so that no result is known yet.
    Plain `vmap` and `grad` compute as they go."""
    return not is_direct() and is_traced(_nothing())


@jax.jit
def _nothing() -> Any:
    return jax.numpy.zeros(0)


def now() -> AbstractContextManager[Any]:
    """Compute on known arrays at once, whatever transform is at work."""
    return nullcontext() if is_direct() else jax.core.eval_context()


def poll(result: Any) -> None:
    """Stay awake for a result that is due in a moment. XLA works it out on another thread, and
    waking this one would take half as long as a small network's estimate."""
    end = time.perf_counter() + POLLING
    while hasattr(os, "sched_yield") and not result.is_ready() and time.perf_counter() < end:
        os.sched_yield()


def compiled(function: Callable[..., Any], options: Any = None) -> Callable[..., Any]:
    """`jax.jit`, under JAX's usual rules of promotion whatever the user has set.

    Optimising the machine code is a third of a compilation, and saves next to nothing on short
    arrays. So it is left out for those, unless XLA's `options` are given or a transform is at work.
    """

    @jax.jit
    @wraps(function)
    def usual(*arguments: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*arguments)

    @cache
    def outermost(is_short: bool) -> Callable[..., Any]:
        wanted = QUICKER | (UNOPTIMISED if is_short else options or {})
        known = {name: value for name, value in wanted.items() if _is_option(name, value)}
        named = wraps(function)(lambda *given: usual(*given))
        return jax.jit(named, compiler_options=known) if known else usual

    def call(*arguments: Any) -> Any:
        if not is_direct():
            return usual(*arguments)
        is_short = options is None and max(map(np.size, jax.tree.leaves(arguments))) <= SHORT
        return outermost(is_short)(*arguments)

    return call


def uncompiled(function: Callable[..., Any], *arrays: Any) -> jax.Array:
    """For light work on users' arrays, which come in any size. JAX would compile each operation for
    each size, so known arrays are handed over as NumPy's."""
    if is_traced(arrays):
        with jax.numpy_dtype_promotion("standard"):
            return function(*map(jax.numpy.asarray, arrays))
    return jax.device_put(function(*map(np.asarray, arrays)))


def lowering(function: Callable[..., Any], multiple_results: bool = True) -> Callable[..., Any]:
    """The rule that compiles a primitive as this function. Every device runs the same code, which
    so need know of no mesh."""

    def lower(context: Any, *operands: Any, **parameters: Any) -> Any:
        plain = {
            name: [jax.core.ShapedArray(x.shape, x.dtype) for x in getattr(context, name)]
            for name in ("avals_in", "avals_out")
        }
        with jax.numpy_dtype_promotion("standard"):
            rule = mlir.lower_fun(function, multiple_results)
            return rule(context.replace(**plain), *operands, **parameters)

    return lower


@cache
def _is_option(name: str, value: Any) -> bool:
    """XLA's options come and go, and none of ours changes a result."""
    try:
        jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
