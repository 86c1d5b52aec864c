"""Compiling a function that is called both directly and under JAX transforms."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

# Our programs are many small loops within a few large ones. XLA's newer code generator, and its
# passes over the large loops, each double the time to compile them, and they run no faster.
QUICK_COMPILATION = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}

# If set, it makes each direct call, given the function, its static arguments and its other ones.
CALLER: ContextVar[Callable[..., Any] | None] = ContextVar("caller", default=None)

with jax.ensure_compile_time_eval():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_direct() -> bool:
    """Whether no JAX transform is at work."""
    return get_opaque_trace_state() == _UNTRANSFORMED


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether an enclosing `jit` or `scan` is building a program, so that no result is known yet.
    Plain `vmap` and `grad` compute as they go."""
    return not is_direct() and is_traced(_nothing())


@jax.jit
def _nothing() -> Any:
    return jax.numpy.zeros(0)


def now() -> AbstractContextManager[Any]:
    """Compute on known arrays at once, even while a program is being built."""
    return jax.ensure_compile_time_eval() if is_staging() else nullcontext()


@contextmanager
def setting(name: str, value: Any) -> Iterator[None]:
    """One of JAX's settings, changed for a while."""
    before = jax.config.values[name]
    jax.config.update(name, value)
    try:
        yield
    finally:
        jax.config.update(name, before)


def compiled(function: Callable[..., Any], static: int = 1) -> Callable[..., Any]:
    """`jax.jit`, with the first arguments static. Called outside any transform it compiles with
    options that JAX accepts only there."""
    numbers = tuple(range(static))
    plain = jax.jit(function, static_argnums=numbers)

    @cache
    def quick() -> Callable[..., Any]:
        return jax.jit(function, static_argnums=numbers, compiler_options=quick_options())

    def call(*arguments: Any) -> Any:
        if not is_direct():
            return plain(*arguments)
        if caller := CALLER.get():
            return caller(function, arguments[:static], arguments[static:])
        return quick()(*arguments)

    return call


@cache
def quick_options() -> dict[str, Any]:
    """Those of `QUICK_COMPILATION` that this XLA knows."""
    known = {}
    for name, value in QUICK_COMPILATION.items():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
            known[name] = value
    return known
