"""The three routes by which a function of one scenario is run.

1. One known scenario: the function is called. It pads in NumPy and calls its compiled stages.
2. A known batch, as under a plain `vmap`: threads take the scenarios, each by route 1. On a large
   network they take chunks of a fixed size instead, by one more program, which serves every size
   of batch. Accelerators take chunks that fit their memory, each under `vmap`.
3. Under a user's `jit` or `scan`: the function becomes part of the user's program. A batch is a
   loop on a CPU, except for a small network on the array back end, and is otherwise a `vmap`.

Only a CPU has the C kernel. So wherever the work is for another device, the array back end stands
in for it, unless the estimator's `backend` is "native". _devices.py says where known work belongs.

A plain `grad` adds no route: its rule calls programs on known arrays, by routes 1 and 2.

A transform sees a `Program` as one primitive. With `custom_vmap` and `platform_dependent` instead,
every plain `vmap` and `grad` would trace the damped attempt and the array back end, and would not
use them. The primitive's `impl` is routes 1 and 2, and its lowering is route 3.
"""

import dataclasses
from collections import deque
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import compress
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from jaxcse import _devices
from jaxcse._arrays import constant
from jaxcse._compile import compiled, eagerly, own_settings
from jaxcse._padding import aligned
from jaxcse._threads import cores, together
from jaxcse._traced import is_traced
from jaxcse.errors import InputError
from jaxcse.kkt.schedule import Schedule
from jaxcse.planning.plan import Plan
from jaxcse.planning.setup import Setup
from jaxcse.problem.cache import Cache
from jaxcse.solving.accelerators import converted, in_chunks

Result = TypeVar("Result")
Tree = TypeVar("Tree")

# A large network's scenarios take half the time in a compiled loop, whose arrays stay in the cache.
# A small chunk shares a batch evenly among many cores.
CHUNK = 4

Arguments = tuple[Any, ...]  # A plan, and then any trees of arrays


@dataclasses.dataclass(frozen=True)
class Program(Generic[Result]):
    """A `function(plan, ...)` of one scenario, which may call the C kernel.

    Attributes:
        derivative: The rule `(setup, arguments, tangents) -> (result, tangent)`. In the trees of
            tangents, None stands for 0.
        share: `(arguments, axes, shape) -> arguments` does the work that a batch of this shape has
            in common. `axes` counts each array's batch axes, and those with none may be replaced.
        pad: `arguments -> arguments` pads a chunk of a known batch as the function would, so that
            other layouts share the chunk's program.
    """

    function: Callable[..., Result]
    derivative: Callable[[Setup, Arguments, Arguments], tuple[Result, Result]] | None = None
    share: Callable[[Arguments, Arguments, tuple[int, ...]], Arguments] | None = None
    pad: Callable[[Arguments], Arguments] | None = None

    def __call__(self, setup: Setup, plan: Plan, *arguments: object, **sizes: int) -> Result:
        """`setup` is the plan's. The `sizes` go to the function as they are."""
        is_known = not is_traced((plan, arguments))
        if is_known and not _devices.has_accelerator():
            return self.function(plan, *arguments, **sizes)
        arrays, structure = jax.tree.flatten((plan, *arguments))
        call = _Call(self, setup, structure, sizes)
        with own_settings():
            results = (_run_known if is_known else _primitive.bind)(*arrays, call=call)
        return jax.tree.unflatten(call.result_structure[0], results)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Call:
    """The parameter of the primitive: a program as a function from arrays to a list of arrays."""

    program: Program
    setup: Setup
    structure: Any  # That of the tree of arguments
    sizes: dict[str, int]

    # For each enclosing `vmap`, from the outermost on: whether each array has an axis for it.
    # An array's batch axes come first, in that order.
    levels: tuple[tuple[bool, ...], ...] = ()

    # What the array back end needs, if it must stand in for the plan's kernel.
    schedule: Schedule | None = None

    # Whichever rule runs the function first notes here the structure of the tree of results.
    result_structure: list[Any] = dataclasses.field(default_factory=list)

    def __call__(self, *arrays: Array) -> list[Array]:
        """The results for one scenario."""
        return self.flatten(self.program.function(*self.arguments(arrays), **self.sizes))

    def __repr__(self) -> str:
        return self.program.function.__name__

    def arguments(self, arrays: Sequence[Array | None]) -> Arguments:
        plan, *rest = self.structure.unflatten(arrays)
        return (plan if self.schedule is None else plan.in_jax(self.schedule), *rest)

    def flatten(self, result: object) -> list[Array]:
        arrays, structure = jax.tree.flatten(result)
        self.result_structure[:] = [structure]
        return arrays

    def batch_shape(self, arrays: Sequence[Array]) -> tuple[int, ...]:
        places = (level.index(True) for level in self.levels)
        return tuple(
            arrays[k].shape[sum(outer[k] for outer in self.levels[:depth])]
            for depth, k in enumerate(places)
        )

    def batched(self) -> dict[int, tuple[bool, ...]]:
        """For the place of each array that has batch axes: whether it has one for each level."""
        return {k: has for k, has in enumerate(zip(*self.levels, strict=True)) if any(has)}

    def without_kernel(self, arrays: Sequence[Array], schedule: Schedule) -> tuple["_Call", Any]:
        """The call and its arrays, with the array back end in the place of the plan's kernel."""
        call = dataclasses.replace(self, schedule=schedule)

        def convert(*own: Array) -> tuple[Array, ...]:
            plan, *rest = call.arguments(own)
            rest = [converted(plan.solver, x) if isinstance(x, Cache) else x for x in rest]
            return *own[: len(own) - len(leaves := jax.tree.leaves(rest))], *leaves

        return call, call.over_batch(convert, lambda f, axes: jax.vmap(f, axes, axes))(*arrays)

    def shared(self, arrays: Sequence[Array]) -> list[Array]:
        """The arrays of a batch, after the work that its scenarios have in common."""
        if self.program.share is None or not self.levels:
            return list(arrays)
        axes = self.structure.unflatten(map(sum, zip(*self.levels, strict=True)))
        shared = self.program.share(self.arguments(arrays), axes, self.batch_shape(arrays))
        rest = jax.tree.leaves(shared[1:])
        return [*arrays[: -len(rest)], *rest]

    def over_batch(self, function: Callable[..., Any], mapping: Any = jax.vmap) -> Any:
        """A function of one scenario's arrays, as one of the batch's. `mapping` is like `vmap`."""
        for level in reversed(self.levels):
            function = mapping(function, tuple(0 if has_axis else None for has_axis in level))
        return function


def _run_known(*arrays: Array, call: _Call) -> list[Array]:
    """Routes 1 and 2."""
    shape, accelerators = call.batch_shape(arrays), _devices.accelerators_for(arrays)

    def on_cpu(*own: Array) -> list[Array]:
        return jax.device_put(_on_threads(call, shape, own)) if shape else call(*own)

    with eagerly():
        if 0 in shape:
            types = _result_types(*map(jax.typeof, arrays), call=call)
            return [jnp.zeros(x.shape, x.dtype) for x in types]
        if not all(x.is_fully_addressable for x in arrays if isinstance(x, Array)):
            return _whole(*arrays, call=call, on_cpu=not accelerators)
        if not _devices.has_accelerator():
            return on_cpu(*arrays)
        if not accelerators or call.setup.options.backend == "native":
            return _devices.run_on(_devices.host(), on_cpu, *arrays)
        if len(_devices.committed_devices(arrays)) > 1:
            return _whole(*arrays, call=call, on_cpu=False)
        run = partial(_on_accelerators, call, accelerators)
        return _devices.run_on(accelerators[0], run, *arrays)


def _whole(*arrays: Array, call: _Call, on_cpu: bool) -> list[Array]:
    """Arrays that are spread over devices stay there, and JAX divides the work as it would."""
    if call.arguments(arrays)[0].solver.needs_cpu and not on_cpu:
        call, arrays = call.without_kernel(arrays, call.setup.schedule)
    return call.over_batch(call)(*call.shared(arrays))


def _on_accelerators(call: _Call, devices: Sequence[Any], *arrays: Array) -> list[Array]:
    """The arrays are on the first of these devices, which is the default one."""
    shape, axes, schedule = call.batch_shape(arrays), call.batched(), None
    if call.arguments(arrays)[0].solver.needs_cpu:
        call, arrays = call.without_kernel(arrays, _devices.copied(schedule := call.setup.schedule))
    if not shape:
        return call(*arrays)

    def one(*own: Array) -> list[Array]:
        return dataclasses.replace(call, schedule=_devices.copied(schedule))(*own)

    return in_chunks(one, call.setup, call.shared(arrays), shape, axes, devices)


def _on_threads(call: _Call, shape: tuple[int, ...], arrays: Sequence[Array]) -> list[np.ndarray]:
    """Route 2. The batched arrays become NumPy's, whose rows can be taken without compiling."""
    axes, device = call.batched(), jax.default_device.value
    given = call.shared([constant(x) if k in axes else x for k, x in enumerate(arrays)])
    scenarios = list(np.ndindex(shape))
    size = CHUNK if call.arguments(arrays)[0].is_large and len(scenarios) > CHUNK else 1

    def solve(chunk: list[tuple[int, ...]]) -> list[Any]:
        """The results, with a first axis for the chunk. A short chunk repeats its scenarios."""
        own: list[Any] = list(given)
        for k, has_axis in axes.items():
            rows = [given[k][(*compress(each, has_axis), ...)] for each in (chunk * size)[:size]]
            own[k] = rows[0] if size == 1 else np.stack(rows)
        if size == 1:
            return [np.asarray(x)[None] for x in call(*own)]
        if call.program.pad is not None:
            own = jax.tree.leaves(call.program.pad(call.arguments(own)))
        loop = _chunk_program(call.program, call.structure, (*call.sizes.items(),), (*axes,))
        return call.flatten(loop(*own))

    def store(chunk: list[tuple[int, ...]], found: list[Any]) -> None:
        for whole, rows in zip(results, map(np.asarray, found), strict=True):
            # Memory that is never written costs nothing, and some long results are mostly all 0.
            if rows.size < 1024 or rows.flat[0] or rows.view(bool).any():
                for scenario, row in zip(chunk, rows, strict=False):
                    whole[scenario] = row

    def work() -> None:
        try:
            with jax.default_device(device):  # The caller's does not reach another thread.
                for chunk in waiting:
                    store(chunk, begun if chunk is chunks[0] else solve(chunk))
        finally:
            deque(waiting, 0)  # An error or an interrupt then stops the other threads too.

    # The first chunk begins alone, since it may have to compile. The others need not await its end.
    chunks = [scenarios[k : k + size] for k in range(0, len(scenarios), size)]
    begun, waiting = solve(chunks[0]), iter(chunks)
    results = [aligned(shape + rows.shape[1:], rows.dtype, np.zeros) for rows in begun]
    together(work, cores())
    return results


@lru_cache(maxsize=64)
def _chunk_program(
    program: Program, structure: Any, sizes: tuple[tuple[str, int], ...], batched: tuple[int, ...]
) -> Callable[..., Any]:
    """The compiled loop over the first axis of the arrays whose places are `batched`."""

    def one(*arrays: Array) -> Any:
        return program.function(*structure.unflatten(arrays), **dict(sizes))

    return compiled(
        _in_a_loop(one, [0 if k in batched else None for k in range(structure.num_leaves)])
    )


def _in_place(*arrays: Array, call: _Call, on_cpu: bool) -> list[Array]:
    """Route 3."""
    plan, schedule = call.arguments(arrays)[0], None
    has_kernel = plan.solver.needs_cpu
    if has_kernel and not on_cpu:
        if call.setup.options.backend == "native":
            raise InputError(
                "The native kernel runs on CPUs only, and this function is being compiled for "
                'another device. Put its arguments on the CPU, or use backend="auto".'
            )
        schedule = call.setup.schedule

    # XLA would take long to fold a constant plan into the program, and would gain nothing.
    arrays, schedule = lax.optimization_barrier((arrays, schedule))
    if schedule is not None:
        call, arrays = call.without_kernel(arrays, schedule)

    # One scenario after another stays in a CPU's cache, and takes only the steps that it needs.
    mapping = _in_a_loop if on_cpu and (has_kernel or plan.is_large) else jax.vmap
    return call.over_batch(call, mapping)(*call.shared(arrays))


def _in_a_loop(
    function: Callable[..., Result], axes: Sequence[int | None]
) -> Callable[..., Result]:
    """Like `jax.vmap`, but by `lax.map`."""

    def loop(*arrays: Array) -> Result:
        batched, shared = eqx.partition(arrays, tuple(axis is not None for axis in axes))
        return lax.map(lambda own: function(*eqx.combine(own, shared)), batched)

    return loop


def _lower(context: Any, *operands: Any, call: _Call, on_cpu: bool) -> Any:
    """Under `shard_map` every device runs the same code, which need not know of the mesh."""
    plain = {
        name: [jax.core.ShapedArray(x.shape, x.dtype) for x in getattr(context, name)]
        for name in ("avals_in", "avals_out")
    }
    with own_settings():
        rule = mlir.lower_fun(partial(_in_place, call=call, on_cpu=on_cpu))
        return rule(context.replace(**plain), *operands)


def _result_types(*arrays: Any, call: _Call) -> list[Any]:
    """Under `shard_map`, the results vary between devices wherever an argument does."""
    axes = [sum(has_axis) for has_axis in zip(*call.levels, strict=True)] or [0] * len(arrays)
    one = [jax.ShapeDtypeStruct(x.shape[n:], x.dtype) for x, n in zip(arrays, axes, strict=True)]
    with eagerly():
        results = jax.eval_shape(lambda *own: call(*own), *one)
    varying = frozenset().union(*(x.manual_axis_type.varying for x in arrays))
    like = max(arrays, key=lambda x: (len(x.manual_axis_type.varying), x.sharding.mesh.size))
    placed = {
        "sharding": like.sharding.update(spec=PartitionSpec()),
        "manual_axis_type": like.manual_axis_type.update(varying=varying),
    }
    return [
        like.update(call.batch_shape(arrays) + x.shape, x.dtype, False, **placed) for x in results
    ]


def _add_level(
    arrays: Sequence[Array], axes: Sequence[int | None], *, call: _Call
) -> tuple[list[Array], list[int]]:
    """The rule for `vmap`. If the batch is sharded over a mesh, each device takes its own share."""
    level = tuple(axis is not None for axis in axes)
    arrays = [jnp.moveaxis(x, axis, 0) if axis else x for x, axis in zip(arrays, axes, strict=True)]
    run = partial(_primitive.bind, call=dataclasses.replace(call, levels=(level, *call.levels)))
    shardings = (jax.typeof(x).sharding for x in compress(arrays, level) if is_traced(x))
    if (split := next((s for s in shardings if s.spec[0] is not None), None)) is None:
        results = run(*arrays)
    else:
        share = PartitionSpec(split.spec[0])
        specs = tuple(share if has_axis else PartitionSpec() for has_axis in level)
        placed = jax.reshard(tuple(arrays), tuple(split.update(spec=spec) for spec in specs))
        results = jax.shard_map(run, mesh=split.mesh, in_specs=specs, out_specs=share)(*placed)
    return results, [0] * len(results)


def _differentiate(
    arrays: Sequence[Array], tangents: Sequence[Any], *, call: _Call
) -> tuple[list[Array], list[Any]]:
    """The rule for derivatives: the program's own, for each scenario."""

    def one(*pairs: tuple[Array, Array | None]) -> tuple[list[Array], list[Array | None]]:
        assert call.program.derivative is not None
        trees = (call.arguments(each) for each in zip(*pairs, strict=True))
        result, tangent = call.program.derivative(call.setup, *trees)
        return call.flatten(result), call.result_structure[0].flatten_up_to(tangent)

    given = [None if isinstance(x, ad.Zero) else x for x in tangents]
    with own_settings():
        results, found = call.over_batch(one)(*zip(arrays, given, strict=True))
    return results, [
        ad.Zero(jax.typeof(x).to_tangent_aval()) if dx is None or dx.dtype != x.dtype else dx
        for x, dx in zip(results, found, strict=True)
    ]


_primitive = Primitive("jaxcse")
_primitive.multiple_results = True
_primitive.def_impl(_run_known)
_primitive.def_abstract_eval(_result_types)
batching.primitive_batchers[_primitive] = _add_level
ad.primitive_jvps[_primitive] = _differentiate
mlir.register_lowering(_primitive, partial(_lower, on_cpu=False))
mlir.register_lowering(_primitive, partial(_lower, on_cpu=True), platform="cpu")


def jvp_where_given(
    function: Callable[[Tree], Result], at: Tree, tangents: Tree
) -> tuple[Result, Result]:
    """`jax.jvp` by the arrays whose tangents are not None."""
    is_given = jax.tree.map(lambda dx: dx is not None, tangents, is_leaf=lambda dx: dx is None)
    varied, fixed = eqx.partition(at, is_given)
    return jax.jvp(lambda own: function(eqx.combine(own, fixed)), (varied,), (tangents,))


def differentiable(function: Callable[..., Result], *, factors: bool) -> Program[Result]:
    """A program whose derivatives are those of the same function on the array back end. Say
    whether it `factors` a matrix, since the schedule for that takes time to make."""
    stage = compiled(function)

    def derivative(
        setup: Setup, arguments: Arguments, tangents: Arguments
    ) -> tuple[Result, Result]:
        # The derivative of wide panels would take long to compile.
        plan = arguments[0].in_jax(setup.schedule._replace(panels=()) if factors else None)
        return jvp_where_given(lambda rest: stage(plan, *rest), arguments[1:], tangents[1:])

    return Program(stage, derivative)
