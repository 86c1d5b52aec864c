"""One JAX primitive for all the routines. It hands a batch to the back end whole, and picks the
back end only when JAX knows the platform, so the one that is not used is never even traced."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxcse.errors import InputError
from jaxcse.kkt import native, pure
from jaxcse.kkt.symbolic import Symbolic


@dataclasses.dataclass(frozen=True)
class Call:
    routine: str
    symbolic: Symbolic
    backend: str
    path: str  # Of the C kernel
    groups: tuple[int, ...]
    shared: int  # How many operands come before those of the groups
    results: tuple[tuple[tuple[int, ...], Any], ...]  # Shapes and types, without the batch
    batch_rank: int = 0  # Every operand has so many leading axes, of the batch's size or of size 1

    def __call__(self, *operands: Array) -> Sequence[Array]:
        return _primitive.bind(*operands, call=self)

    def __repr__(self) -> str:
        return f"{self.routine}({self.symbolic.nodes} nodes, {self.backend})"

    def split(self, operands: Sequence[Array]) -> tuple[Sequence[Array], list[Sequence[Array]]]:
        rest = operands[self.shared :]
        each = len(rest) // max(len(self.groups), 1)
        return operands[: self.shared], [rest[k * each :][:each] for k in range(len(self.groups))]


def _results(*operands: Any, call: Call) -> list[Any]:
    batch = jnp.broadcast_shapes(*(operand.shape[: call.batch_rank] for operand in operands))
    return [
        jax.core.ShapedArray((*batch, *shape), jnp.dtype(dtype)) for shape, dtype in call.results
    ]


def _batched(operands: Sequence[Array], axes: Sequence[Any], *, call: Call) -> tuple[Any, Any]:
    in_front = (
        operand[None] if axis is None else jnp.moveaxis(operand, axis, 0)
        for operand, axis in zip(operands, axes, strict=True)
    )
    results = dataclasses.replace(call, batch_rank=call.batch_rank + 1)(*in_front)
    return results, [0] * len(results)


def _over_axis(function: Callable[..., Any], *operands: Array) -> Any:
    """Map over the first axis, sharing the operands whose first axis has size 1."""
    axes = [None if len(operand) == 1 else 0 for operand in operands]
    arguments = (x[0] if axis is None else x for x, axis in zip(operands, axes, strict=True))
    return jax.vmap(function, axes, axis_size=None if 0 in axes else 1)(*arguments)


def _in_jax(*operands: Array, call: Call) -> Sequence[Array]:
    if call.backend == "native":
        raise InputError('The native kernel runs on CPUs only. Use backend="auto" or "jax".')

    def one(*operands: Array) -> Sequence[Array]:
        return pure.run(call.routine, call.symbolic, call.groups, *call.split(operands))

    function: Callable[..., Sequence[Array]] = one
    for _ in range(call.batch_rank):
        function = partial(_over_axis, function)
    return function(*operands)


def _on_cpu(*operands: Array, call: Call) -> Sequence[Array]:
    if call.backend == "jax":
        return _in_jax(*operands, call=call)
    results = _results(*operands, call=call)
    shared, by_group = call.split(operands)
    return native.run(
        call.routine, call.path, call.symbolic, call.groups, shared, by_group, results
    )


@partial(jax.jit, static_argnames="call")
def _eagerly(*operands: Array, call: Call) -> Sequence[Array]:
    return call(*operands)


def _implementation(*operands: Array, call: Call) -> Sequence[Array]:
    with jax.disable_jit(False):
        return _eagerly(*operands, call=call)


_primitive = Primitive("jaxcse_kkt")
_primitive.multiple_results = True
_primitive.def_impl(_implementation)
_primitive.def_abstract_eval(_results)
batching.primitive_batchers[_primitive] = _batched
mlir.register_lowering(_primitive, mlir.lower_fun(_in_jax))
mlir.register_lowering(_primitive, mlir.lower_fun(_on_cpu), platform="cpu")
