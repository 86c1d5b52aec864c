"""The JAX primitive that stands for a `Program` under a transform.

On a CPU it calls the compiled function on the host, even from inside a user's `jit`. For any other
platform it is compiled in place, on the JAX back end, which is never even traced until then.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.sharding import PartitionSpec

from jaxcse._compile import compiles, is_on_host, lowering
from jaxcse._host import for_user, kept_with
from jaxcse._padding import aligned
from jaxcse.errors import InputError
from jaxcse.planning.feeders import TOTAL
from jaxcse.programs import callback
from jaxcse.programs.batches import run_batch
from jaxcse.programs.call import Call, filled
from jaxcse.programs.hosted import can_host


def _types(*operands: Any, call: Call) -> list[Any]:
    """Under `shard_map`, the results vary between devices wherever an operand does."""
    varying = frozenset().union(*(x.manual_axis_type.varying for x in operands))
    like = max(operands, key=lambda x: (len(x.manual_axis_type.varying), x.sharding.mesh.size))
    manual = like.manual_axis_type.update(varying=varying)
    return [
        like.update(
            x.shape,
            x.dtype,
            False,
            sharding=like.sharding.update(spec=PartitionSpec()),
            manual_axis_type=manual,
        )
        for x in call.result_types(operands)
    ]


def _batched(operands: Sequence[Any], axes: Sequence[Any], *, call: Call) -> tuple[Any, Any]:
    """Put the new axis in front, and merge it with the one that may be there."""
    outer = [axis is not None for axis in axes]
    operands = [jnp.moveaxis(x, a, 0) if a else x for x, a in zip(operands, axes, strict=True)]
    inner = next(
        (x.shape[o] for x, o, m in zip(operands, outer, call.mapped, strict=True) if m), None
    )
    merged = dataclasses.replace(call, mapped=tuple(map(max, outer, call.mapped)))

    def run(*operands: Any) -> list[Array]:
        if inner is None:
            return primitive.bind(*operands, call=merged)
        size = next(len(x) for x, o in zip(operands, outer, strict=True) if o)

        def merge(x: Array, *has: bool) -> Array:
            x = jnp.expand_dims(x, [axis for axis in (0, 1) if not has[axis]])
            return jnp.broadcast_to(x, (size, inner, *x.shape[2:])).reshape(
                size * inner, *x.shape[2:]
            )

        flat = (
            merge(x, *has) if any(has) else x
            for x, *has in zip(operands, outer, call.mapped, strict=True)
        )
        return [x.reshape(size, inner, *x.shape[1:]) for x in primitive.bind(*flat, call=merged)]

    shardings = [jax.typeof(x).sharding for x, o in zip(operands, outer, strict=True) if o]
    spread = next((s for s in shardings if s.spec[0] is not None), None)
    results = (run if spread is None else _in_shares(run, spread, outer))(*operands)
    return results, [0] * len(results)


def _in_shares(run: Callable[..., Any], spread: Any, mapped: Sequence[bool]) -> Callable[..., Any]:
    """Each device takes its own share of a batch that is `spread` over a mesh."""
    split = PartitionSpec(spread.spec[0])
    specs = tuple(split if own else PartitionSpec() for own in mapped)
    shared = jax.shard_map(run, mesh=spread.mesh, in_specs=specs, out_specs=split)
    places = tuple(spread.update(spec=spec) for spec in specs)
    return jax.jit(lambda *operands: shared(*jax.reshard(operands, places)))


def _jvp(operands: Sequence[Any], tangents: Sequence[Any], *, call: Call) -> tuple[Any, Any]:
    """Only of a product with a constant matrix. For all else, see rules.py."""
    assert call.program.is_symmetric and all(isinstance(x, ad.Zero) for x in tangents[:-1])
    multiply = partial(primitive.bind, *operands[:-1], call=call)
    return multiply(operands[-1]), multiply(tangents[-1])


def _transposed(cotangents: Sequence[Any], *operands: Any, call: Call) -> list[Any]:
    assert call.program.is_symmetric
    product = primitive.bind(*operands[:-1], *map(ad.instantiate_zeros, cotangents), call=call)
    return [None] * (len(operands) - 1) + product


def _pruned(used: Sequence[bool], *given: Any) -> tuple[list[bool], Any]:
    """Leave out the results that nothing reads."""
    equation = given[-1]  # Later versions of JAX give more before it
    call, results = equation.params["call"], [*compress(equation.outvars, used)]
    call = dataclasses.replace(call, wanted=tuple(compress(call.wanted, used)))
    rest = equation.replace(outvars=results, params={"call": call})
    return [any(used)] * len(equation.invars), rest if any(used) else None


def _at_once(*operands: Any, call: Call) -> list[Array]:
    if call.size(operands) is None:
        results = call(*operands)
    elif (can_host() and is_on_host(operands)) or not compiles():
        results = [aligned(x.shape, x.dtype, np.zeros) for x in call.result_types(operands)]
        run_batch(call, operands, results, in_jit=False)
    else:
        return _compiled_whole(call)(*operands)
    return [*map(for_user, results)]


def _compiled_whole(call: Call) -> Callable[..., list[Array]]:
    """Kept with the setup. As a static argument, the call would stay in JAX's caches for good."""

    def make(call: Call) -> Callable[..., list[Array]]:
        return jax.jit(partial(primitive.bind, call=call))

    setup = call.setup()
    return make(call) if setup is None else kept_with(setup, lambda _: lru_cache(32)(make))(call)


def _in_place(*operands: Array, call: Call, on_cpu: bool) -> list[Array]:
    known = [x if x is None else np.asarray(x) for x in call.known]

    def one(*operands: Array) -> list[Array]:
        # A plan that is a constant of the program would be folded into it, which takes long.
        plan, *arguments = call.tree.unflatten(lax.optimization_barrier(filled(known, operands)))
        if not on_cpu and plan.solver.path != "jax":
            if (setup := call.setup()) is None or setup.options.backend == "native":
                raise InputError('The native kernel runs on CPUs only. Use backend="jax".')
            plan = plan.in_jax(setup.schedule)
        return call.chosen(call.program.run(plan, *arguments))

    def by_row(rows: Sequence[Array]) -> list[Array]:
        return one(
            *filled(
                [None if own else x for x, own in zip(operands, call.mapped, strict=True)], rows
            )
        )

    if not (rows := [*compress(operands, call.mapped)]):
        return one(*operands)
    # All the scenarios of a large network at once would outgrow a CPU's memory.
    is_large = call.tree.unflatten(filled(known, operands))[0].is_large
    return lax.map(by_row, rows) if on_cpu and is_large else jax.vmap(by_row)(rows)


def _for_cpu(context: Any, *operands: Any, call: Call) -> Any:
    """A callback takes the kernel, and its record could not hold a user's measurement function."""
    plan = call.tree.unflatten(call.known)[0]
    may_call = can_host() and plan.solver.path != "jax"
    may_call &= all(group.custom in (None, TOTAL) for group in plan.groups)
    is_exported = context.module_context.lowering_parameters.for_export  # So it must be whole
    is_inlined = call.program.is_inlined and not any(call.mapped)
    if may_call and not (is_exported or is_inlined):
        return callback.lower(context, *operands, call=call)
    return lowering(partial(_in_place, on_cpu=True))(context, *operands, call=call)


primitive = Primitive("jaxcse")
primitive.multiple_results = True
primitive.def_impl(_at_once)
primitive.def_abstract_eval(_types)
ad.primitive_jvps[primitive] = _jvp
ad.primitive_transposes[primitive] = _transposed
batching.primitive_batchers[primitive] = _batched
partial_eval.dce_rules[primitive] = _pruned
mlir.register_lowering(primitive, lowering(partial(_in_place, on_cpu=False)))
mlir.register_lowering(primitive, _for_cpu, platform="cpu")
