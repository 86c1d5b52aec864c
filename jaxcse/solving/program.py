"""A function of one scenario that is compiled once, however it is transformed.

JAX would compile a function anew for each size of batch. A `Program` is one primitive instead,
which takes a batch whole. Outside `jit` it hands the scenarios to the compiled function, on all
the cores. Inside, it becomes a loop over chunks that fit the cache. It chooses the back end only
when JAX knows the platform, so the one that is not used is never even traced.
"""

import dataclasses
import os
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from jaxcse._compile import compiled, is_direct, is_on_host, lowering
from jaxcse._padding import aligned
from jaxcse.errors import InputError
from jaxcse.planning.plan import Plan
from jaxcse.planning.setup import Setup

CACHED_BLOCKS = 2**13  # What a core's own cache holds, with all that goes with them
LARGEST_CHUNK = 8  # Scenarios, for each core. They all wait for the slowest
QUEUED = 8  # Chunks that a core is handed at a time, outside `jit`
LONG_ROW = 2**14  # Bytes


class Program:
    """`function(plan, ...)` gives its results, and then a workspace that only `run` returns."""

    def __init__(
        self, function: Callable[..., Any], options: Any = None, is_symmetric: bool = False
    ) -> None:
        """It `is_symmetric` if it multiplies its last argument by a real symmetric matrix."""
        self.name, self._compiled = function.__name__, compiled(function, options)
        self.is_symmetric = is_symmetric

    def run(self, plan: Plan, *arguments: Any) -> tuple[Any, Any]:
        # A factor's padding holds anything, and failure is told by NaN.
        with jax.debug_nans(False) if jax.debug_nans.value else nullcontext():
            return self._compiled(plan, *arguments)

    def run_each(self, scenarios: Sequence[Sequence[Any]]) -> list[Any]:
        """The results for several lists of arguments. Waiting once for all costs far less."""
        return jax.block_until_ready([self.run(*each)[0] for each in scenarios])

    def outline(self, plan: Plan, *arguments: Any) -> Any:
        """What is traced for the types of the results."""
        return self.run(plan, *arguments)[0]

    def for_batch(self, varies: Any, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        """The arguments of a batch, with any change to those that all its scenarios share."""
        return arguments

    def __call__(self, setup: Setup, plan: Plan, *arguments: Any) -> Any:
        if is_direct():
            return self.run(plan, *arguments)[0]
        leaves, tree = jax.tree.flatten((plan, *arguments))
        chunk = min(max(CACHED_BLOCKS // setup.symbolic.blocks, 1), LARGEST_CHUNK)
        call = _Call(self, tree, (False,) * len(leaves), chunk, id(setup), weakref.ref(setup))
        types = call.result_types(leaves)
        return jax.tree.unflatten(jax.tree.structure(types), _primitive.bind(*leaves, call=call))


@dataclasses.dataclass(frozen=True, repr=False)
class _Call:
    program: Program
    tree: Any
    mapped: tuple[bool, ...]  # The operands whose first axis is the batch
    chunk: int  # Scenarios, for each core
    identity: int  # Of the setup, which JAX's caches must not keep alive
    setup: Any = dataclasses.field(compare=False)

    def __repr__(self) -> str:
        return self.program.name

    def one(self, *leaves: Any, on_cpu: bool = True) -> list[Array]:
        plan, *arguments = self.tree.unflatten(leaves)
        if not on_cpu and plan.solver.path != "jax":
            if (setup := self.setup()) is None or setup.options.backend == "native":
                raise InputError('The native kernel runs on CPUs only. Use backend="jax".')
            plan = plan.in_jax(setup.schedule)
        return jax.tree.leaves(self.program.run(plan, *arguments)[0])

    def prepared(self, operands: Sequence[Any]) -> tuple[Any, ...]:
        return self.program.for_batch(*map(self.tree.unflatten, (self.mapped, operands)))

    def size(self, operands: Sequence[Any]) -> int | None:
        return next((x.shape[0] for x, m in zip(operands, self.mapped, strict=True) if m), None)

    def result_types(self, operands: Any) -> Any:
        """Of one scenario."""
        each = zip(operands, self.mapped, strict=True)
        return _result_types(self.program, self.tree, *((x.shape[m:], x.dtype) for x, m in each))


@lru_cache(maxsize=256)
def _result_types(program: Program, tree: Any, *types: Any) -> Any:
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        arguments = tree.unflatten(jax.ShapeDtypeStruct(*each) for each in types)
        return jax.eval_shape(program.outline, *arguments)


def _types(*operands: Any, call: _Call) -> list[Any]:
    """Under `shard_map`, the results vary between devices wherever an operand does."""
    varying = frozenset().union(*(x.manual_axis_type.varying for x in operands))
    like = max(operands, key=lambda x: (len(x.manual_axis_type.varying), x.sharding.mesh.size))
    size, manual = call.size(operands), like.manual_axis_type.update(varying=varying)
    return [
        like.update(
            (*[size][: size is not None], *x.shape),
            x.dtype,
            False,
            sharding=like.sharding.update(spec=PartitionSpec()),
            manual_axis_type=manual,
        )
        for x in jax.tree.leaves(call.result_types(operands))
    ]


def _batched(operands: Sequence[Any], axes: Sequence[Any], *, call: _Call) -> tuple[Any, Any]:
    """Put the new axis in front, and merge it with the one that may be there."""
    outer = [axis is not None for axis in axes]
    operands = [
        x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(operands, axes, strict=True)
    ]
    inner = next(
        (x.shape[o] for x, o, m in zip(operands, outer, call.mapped, strict=True) if m), None
    )
    merged = dataclasses.replace(call, mapped=tuple(map(max, outer, call.mapped)))

    def run(*operands: Any) -> list[Array]:
        if inner is None:
            return _primitive.bind(*operands, call=merged)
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
        return [x.reshape(size, inner, *x.shape[1:]) for x in _primitive.bind(*flat, call=merged)]

    # If the batch is spread over devices, each takes its own share.
    shardings = [jax.typeof(x).sharding for x, o in zip(operands, outer, strict=True) if o]
    if spread := next((s for s in shardings if s.spec[0] is not None), None):
        split = PartitionSpec(spread.spec[0])
        specs = tuple(split if o else PartitionSpec() for o in outer)
        operands = [
            jax.reshard(x, spread.update(spec=s)) for x, s in zip(operands, specs, strict=True)
        ]
        run = jax.jit(jax.shard_map(run, mesh=spread.mesh, in_specs=specs, out_specs=split))
    results = run(*operands)
    return results, [0] * len(results)


def _jvp(operands: Sequence[Any], tangents: Sequence[Any], *, call: _Call) -> tuple[Any, Any]:
    """Only of a product with a constant matrix. For all else, see rules.py."""
    assert call.program.is_symmetric and all(isinstance(x, ad.Zero) for x in tangents[:-1])
    multiply = partial(_primitive.bind, *operands[:-1], call=call)
    return multiply(operands[-1]), multiply(tangents[-1])


def _transposed(cotangents: Sequence[Any], *operands: Any, call: _Call) -> list[Any]:
    assert call.program.is_symmetric
    product = _primitive.bind(*operands[:-1], *map(ad.instantiate_zeros, cotangents), call=call)
    return [None] * (len(operands) - 1) + product


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _at_once(*operands: Any, call: _Call) -> list[Array]:
    if (size := call.size(operands)) is None:
        return call.one(*operands)
    if not is_on_host(operands):
        return _compiled_whole(call, *operands)

    operands = tuple(np.asarray(x) if m else x for x, m in zip(operands, call.mapped, strict=True))
    types = jax.tree.leaves(call.result_types(operands))
    results = [aligned((size, *x.shape), x.dtype, np.zeros) for x in types]
    varies, shared = call.tree.unflatten(call.mapped), call.prepared(operands)
    differs = [any(jax.tree.leaves(flags)) for flags in varies]
    share = max(min(-(-size // _cores()), QUEUED * call.chunk), 1)

    def scenario(k: int) -> list[Any]:
        pick = partial(jax.tree.map, lambda x, mapped: x[k, ...] if mapped else x)
        return [pick(x, m) if own else x for x, m, own in zip(shared, varies, differs, strict=True)]

    def solve(first: int) -> None:
        places = range(first, min(first + share, size))
        found = map(jax.tree.leaves, call.program.run_each([*map(scenario, places)]))
        for whole, *parts in zip(results, *found, strict=True):
            _store(whole[first : first + share], parts)

    with ThreadPoolExecutor(_cores()) as pool:
        list(pool.map(solve, range(0, size, share)))
    return jax.device_put(results)


def _store(zeros: np.ndarray, rows: Sequence[Array]) -> None:
    """Long rows of 0 are left out, since memory that is never written is free."""
    if all(row is rows[0] for row in rows):
        zeros[:] = rows[0]
        return
    for k, row in enumerate(map(np.asarray, rows)):
        if row.nbytes < LONG_ROW or (octets := row.view(np.uint8))[:64].any() or octets.max():
            zeros[k] = row


@partial(jax.jit, static_argnums=0)
def _compiled_whole(call: _Call, *operands: Array) -> list[Array]:
    return _primitive.bind(*operands, call=call)


def _in_chunks(*operands: Array, call: _Call, on_cpu: bool) -> list[Array]:
    # A plan that is a constant of the program would be folded into it, which takes long.
    one, operands = partial(call.one, on_cpu=on_cpu), lax.optimization_barrier(operands)
    if (size := call.size(operands)) is None:
        return one(*operands)
    operands = tuple(jax.tree.leaves(call.prepared(operands))) if on_cpu else operands
    together = jax.vmap(one, [0 if mapped else None for mapped in call.mapped])
    chunk = _cores() * call.chunk
    if size <= chunk or not on_cpu:  # An accelerator wants them all
        return together(*operands)

    # The last chunk overlaps the one before it, so that all have one shape.
    def fill(step: Array, results: list[Array]) -> list[Array]:
        first = jnp.minimum(step * chunk, size - chunk)
        each = zip(operands, call.mapped, strict=True)
        parts = together(*(lax.dynamic_slice_in_dim(x, first, chunk) if m else x for x, m in each))
        return [
            lax.dynamic_update_slice_in_dim(a, b, first, 0)
            for a, b in zip(results, parts, strict=True)
        ]

    empty = [
        jnp.zeros((size, *x.shape), x.dtype) for x in jax.tree.leaves(call.result_types(operands))
    ]
    return lax.fori_loop(0, -(-size // chunk), fill, empty)


_primitive = Primitive("jaxcse")
_primitive.multiple_results = True
_primitive.def_impl(_at_once)
_primitive.def_abstract_eval(_types)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transposed
batching.primitive_batchers[_primitive] = _batched
mlir.register_lowering(_primitive, lowering(partial(_in_chunks, on_cpu=False)))
mlir.register_lowering(_primitive, lowering(partial(_in_chunks, on_cpu=True)), platform="cpu")
