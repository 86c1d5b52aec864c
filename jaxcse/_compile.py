"""Compiling a function that is called both directly and under JAX transforms."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, lru_cache, partial, update_wrapper, wraps
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.interpreters import mlir

from jaxcse._threads import Threads, in_double

SHORT = 2**15  # Entries. The longest array of a plan for some 500 buses has no more

# JAX 0.10 still has XLA's older code generator for CPUs, which takes a third less time.
QUICKER = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
UNOPTIMISED = {"xla_backend_optimization_level": 0}

# The loop's kernels are so short that handing one to another thread takes longer than running it.
# XLA would do that with whatever it lifted out of a loop, too. It would also leave half of an
# AVX-512 register unused.
LOOP_OPTIONS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,while-loop-invariant-code-motion",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_prefer_vector_width": 512,
}

_NOTHING = nullcontext()

with jax.ensure_compile_time_eval():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_direct() -> bool:
    """Whether no JAX transform is at work."""
    return get_opaque_trace_state() == _UNTRANSFORMED


def present_trace() -> Any:
    """What tells the transform that is at work from any other; None if there is none."""
    trace = get_opaque_trace_state()
    return None if trace == _UNTRANSFORMED else trace


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_on_host(arrays: Iterable[Any]) -> bool:
    """Whether NumPy can take the place of XLA for these arrays, and no device is left idle."""
    spread = (len(array.devices()) > 1 for array in arrays if isinstance(array, jax.Array))
    return jax.default_backend() == "cpu" and not any(spread)


def is_staging() -> bool:
    """Whether an enclosing `jit` or `scan` is building a program, so that no result is known yet.
    Plain `vmap` and `grad` compute as they go."""
    return not is_direct() and is_traced(jax.device_put(np.zeros(0)))


def now() -> AbstractContextManager[Any]:
    """Compute on known arrays at once, whatever transform is at work."""
    return _NOTHING if is_direct() else jax.core.eval_context()


def compiles() -> bool:
    return not getattr(jax.config, "jax_disable_jit", False)


def has_mesh() -> bool:
    return not jax.sharding.get_abstract_mesh().empty


# JAX 0.10 tells an empty mesh from none at all, and would trace and compile a function for each.
meshless = partial(jax.sharding.use_abstract_mesh, jax.sharding.AbstractMesh((), ()))


def is_guarded() -> bool:
    return jax.transfer_guard_host_to_device.value not in (None, "allow")


def unguarded() -> AbstractContextManager[Any]:
    """Our padded arrays are NumPy's. A user's `jax.transfer_guard` is not meant for those."""
    return jax.transfer_guard_host_to_device("allow") if is_guarded() else _NOTHING


COMPILER = Threads(1, "jaxcse-compiler")


class Compiled:
    """`jax.jit`, in double precision and by JAX's usual promotion, whatever the user has set.

    Optimising the machine code is a third of a compilation, and saves next to nothing on short
    arrays. So it is left out for those, unless XLA's `options` are given or a transform is at work.
    """

    def __init__(self, function: Callable[..., Any], options: Any = None) -> None:
        @jax.jit
        @wraps(function)
        def usual(*arguments: Any) -> Any:
            with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
                return function(*arguments)

        self.usual, self.options, self.outermost = usual, options, cache(self._outermost)
        self.name = function.__name__
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        with _NOTHING if has_mesh() else meshless(), unguarded(), in_double():
            if not is_direct():
                return self.usual(*arguments)
            return self.outermost(*self.options_for(jax.tree.leaves(arguments)).items())(*arguments)

    def prepare(self, *arguments: Any) -> None:
        """Let another core compile a direct call that is soon to come, while this one traces on.
        Only the types of the arguments matter."""
        if not has_mesh() and compiles():
            leaves, tree = jax.tree.flatten(arguments)
            _prepare(self, tree, *(jax.ShapeDtypeStruct(np.shape(x), x.dtype) for x in leaves))

    def options_for(self, leaves: Iterable[Any], more: Any = None) -> dict[str, Any]:
        """Those of a direct call."""
        is_short = self.options is None and max(getattr(x, "size", 1) for x in leaves) <= SHORT
        wanted = QUICKER | (UNOPTIMISED if is_short else self.options or {}) | (more or {})
        return {name: value for name, value in wanted.items() if _is_option(name, value)}

    def _outermost(self, *options: Any) -> Any:
        return jax.jit(wraps(self.usual)(partial(self.usual)), compiler_options=dict(options))


@lru_cache(maxsize=512)
def _prepare(function: Compiled, tree: Any, *types: Any) -> None:
    """Nobody waits for this: the call finds it in JAX's cache, or meets the same error."""
    with now(), meshless():
        lowered = function.outermost(*function.options_for(types).items()).lower(
            *tree.unflatten(types)
        )

    def finish() -> None:
        with meshless():
            lowered.compile()

    COMPILER.submit(finish)


def result_types(function: Callable[..., Any], tree: Any, leaves: Iterable[Any]) -> Any:
    """`jax.eval_shape` of a function of these arguments, remembered, and whatever their mesh."""
    return _result_types(function, tree, *((np.shape(x), x.dtype) for x in leaves))


@lru_cache(maxsize=512)
def _result_types(function: Callable[..., Any], tree: Any, *types: Any) -> Any:
    with meshless():
        return jax.eval_shape(function, *tree.unflatten(jax.ShapeDtypeStruct(*x) for x in types))


def uncompiled(function: Callable[..., Any], *arrays: Any) -> jax.Array:
    """For light work on users' arrays, which come in any size. JAX would compile each operation for
    each size, so known arrays are handed over as NumPy's."""
    with unguarded():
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
