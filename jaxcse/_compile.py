"""Compiling a function that is called both directly and under JAX transforms."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import jax

# XLA's newer code generator takes twice as long on our many small loops, and they run no faster.
QUICK_COMPILATION = {"xla_cpu_use_fusion_emitters": False}


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether an enclosing `jit` or `scan` is building a program, so that no result is known yet.
    Plain `vmap` and `grad` compute as they go."""
    return is_traced(_nothing())


def now() -> AbstractContextManager[Any]:
    """Compute on known arrays at once, even while a program is being built."""
    return jax.ensure_compile_time_eval() if is_staging() else nullcontext()


@jax.jit
def _nothing() -> Any:
    return jax.numpy.zeros(0)


def compiled(function: Callable[..., Any], static: int = 1) -> Callable[..., Any]:
    """`jax.jit`, with the first arguments static. Called outside any transform it compiles with
    options that JAX accepts only there."""
    numbers = tuple(range(static))
    plain = jax.jit(function, static_argnums=numbers)
    quick = jax.jit(function, static_argnums=numbers, compiler_options=QUICK_COMPILATION)

    def call(*arguments: Any) -> Any:
        transformed = is_traced(arguments[static:]) or is_staging()
        return (plain if transformed or not _has_options() else quick)(*arguments)

    return call


@cache
def _has_options() -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=QUICK_COMPILATION).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
