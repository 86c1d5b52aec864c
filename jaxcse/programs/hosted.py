"""A function of a plan, run on the host from NumPy to NumPy.

A call of XLA can take as long as a small scenario, and a program with a batch among its shapes
would be compiled for each size. So a small plan's program is a loop over scenarios. Between its
turns the kernel copies the results to Python's arrays, and the next arguments from there, by a
table of their addresses. A large plan's arrays are too long to copy for one scenario, so it has a
plain program, and the loop only if it is given `Rows`.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxcse._compile import (
    COMPILER,
    LOOP_OPTIONS,
    Compiled,
    compiles,
    is_direct,
    is_guarded,
    result_types,
    unguarded,
)
from jaxcse._host import Rows, apart, has_host, host_sharding, on_host
from jaxcse._threads import cores, in_double, together
from jaxcse.kkt import native
from jaxcse.planning.plan import Plan

FEW = 4  # Scenarios. Each thread needs so many to be worth starting

Part = Callable[[Any], Any]


def can_host() -> bool:
    return has_host() and native.is_loaded() and compiles()


def whole(results: Any) -> Any:
    return results


class Hosted(Compiled):
    """A direct call gives NumPy's arrays. It tells of failure by NaN, and a factor's padding holds
    anything, so `jax_debug_nans` does not look at them. Any argument may be `Rows`."""

    def __call__(self, *arguments: Any, part: Part = whole) -> Any:
        """Gives only the results that `part` picks."""
        if not is_direct():
            return part(super().__call__(*arguments))
        if can_host():
            return self.given(*arguments, part=part)()
        with jax.debug_nans(False):
            return jax.tree.map(np.asarray, part(super().__call__(*arguments)))

    def given(self, plan: Plan, *rest: Any, free: Any = None, part: Part = whole) -> Any:
        """The call on the host, ready to be made. It takes another array for the leaf that is
        `free`, which must have its type and lie in order."""
        leaves, tree = jax.tree.flatten((plan, *rest))
        place = next((k for k, leaf in enumerate(leaves) if leaf is free), None)
        types, loops = [*map(_type_of, leaves)], not plan.is_large or Rows in map(type, leaves)
        run = cache(lambda loops: _program(loops, self, tree, *types).bound(leaves, place, part))
        return lambda free=None: run(loops or type(free) is Rows)(free)

    def prepare(self, *arguments: Any) -> Any:
        """Also tells whether the call will be the program's first."""
        if not can_host():
            return False
        leaves, tree = jax.tree.flatten(arguments)
        program = _program(not arguments[0].is_large, self, tree, *map(_type_of, leaves))
        program.prepare()
        return "compiled" not in vars(program)


class _Plain:
    """The program for arguments of these types."""

    options: Any = None  # For XLA, beside the function's

    def __init__(self, function: Hosted, tree: Any, types: Sequence[Any]) -> None:
        self.function, self.tree = function, tree
        self.kinds = [jax.ShapeDtypeStruct(*own) for own in types]
        structure: Any
        self.results, structure = jax.tree.flatten(result_types(function.usual, tree, self.kinds))
        numbered = structure.unflatten(range(len(self.results)))
        self.picked: Any = cache(lambda part: jax.tree.flatten(part(numbered)))

        program, arguments = self.outermost()
        program.__name__, options = function.name, function.options_for(self.kinds, self.options)
        place = dict.fromkeys(("in_shardings", "out_shardings"), host_sharding())
        self.lowered = jax.jit(program, compiler_options=options, **place).lower(*arguments)
        self.prepare = cache(partial(COMPILER.submit, apart, self.lowered.compile))

    @cached_property
    def compiled(self) -> Any:
        return apart(self.lowered.compile)

    def call(self, *arguments: Any) -> Any:
        if jax.enable_x64.value and not (jax.debug_nans.value or is_guarded()):
            return self.compiled(*arguments)
        with jax.debug_nans(False), unguarded(), in_double():
            return self.compiled(*arguments)

    def flat(self, *leaves: Array) -> list[Array]:
        return jax.tree.leaves(self.function.usual(*self.tree.unflatten(leaves)))

    def outermost(self) -> tuple[Any, Sequence[Any]]:
        return lambda *leaves: self.flat(*leaves), self.kinds

    def bound(self, leaves: list[Any], place: int | None, part: Part) -> Callable[..., Any]:
        leaves, (picked, tree) = [*map(on_host, leaves)], self.picked(part)

        def run(free: Any) -> Any:
            given = leaves if place is None else [*leaves[:place], free, *leaves[place + 1 :]]
            found = self.call(*given)
            return tree.unflatten([np.asarray(found[k]) for k in picked])

        return run


class _Looped(_Plain):
    """The table is that of native_cpu/ffi/scenarios.c. A scenario's results are one record."""

    options = LOOP_OPTIONS

    def outermost(self) -> tuple[Any, Sequence[Any]]:
        self.laid_out = cache(self._lay_out)
        state = [*(jax.ShapeDtypeStruct((), x) for x in (np.int64, bool)), *self.kinds]
        in_place = {k: k for k in range(len(state))}
        begin = jax.ffi.ffi_call("jaxcse_first_scenario", state)
        go_on = jax.ffi.ffi_call("jaxcse_next_scenario", state, input_output_aliases=in_place)

        def loop(table: Array) -> Array:
            def turn(state: Sequence[Array]) -> Any:
                return go_on(*state, table, *self.flat(*state[2:]))

            return lax.while_loop(lambda state: state[1], turn, begin(table))[0]

        return loop, [self.laid_out(whole)[0]]

    def _lay_out(self, part: Part) -> tuple[np.ndarray, Any]:
        """The table, but for its addresses and the arguments' strides; and the type of a record."""
        picked = {str(k): self.results[k] for k in self.picked(part)[0]}
        record: Any = np.dtype([(k, x.dtype, x.shape) for k, x in picked.items()], align=True)
        rows = [(0, 0, math.prod(x.shape) * x.dtype.itemsize) for x in self.kinds]
        for kind, offset in (
            record.fields.get(str(k), (None, 0)) for k in range(len(self.results))
        ):
            rows.append((offset, record.itemsize, 0 if kind is None else kind.itemsize))
        return np.array([(1, 0, 0), *rows], np.int64), record

    def bound(self, leaves: list[Any], place: int | None, part: Part) -> Callable[..., Any]:
        (known, record), tree = self.laid_out(part), self.picked(part)[1]
        known, names = known.copy(), record.names
        leaves = [
            on_host(x) if isinstance(x, Array) else np.asanyarray(x, order="C") for x in leaves
        ]
        known[1 : 1 + len(leaves), :2] = [*map(_place_of, leaves)]
        kind = None if place is None else _type_of(leaves[place])
        (shape,) = {x.shape[:1] for x in leaves if type(x) is Rows} or {()}

        def run(free: Any) -> Any:
            table, batch = known.copy(), free.shape[:1] if type(free) is Rows else shape
            if place is not None:
                assert _type_of(free) == kind and free.flags.c_contiguous
                table[1 + place, 0], table[1 + place, 1] = _place_of(free)
            records = np.empty(batch, record)
            table[0, 1] = records.ctypes.data
            if batch:
                records, claimed = records.view(Rows), np.zeros(1, np.int64)
                table[0, 0], table[0, 2] = len(records), claimed.ctypes.data
                work = partial(self.finish, table, leaves, free, records, claimed)
                together(work, min(cores(), len(records) // FEW))
            else:
                self.finish(table)
            return tree.unflatten([records[name] for name in names])

        return run

    def finish(self, table: np.ndarray, *addressed: Any) -> None:
        """A thread holds all that is `addressed`, in case its caller is interrupted."""
        self.call(table).block_until_ready()


@lru_cache(maxsize=512)
def _program(loops: bool, function: Hosted, tree: Any, *types: Any) -> _Plain:
    return apart(_Looped if loops else _Plain, function, tree, types)


def _type_of(array: Any) -> tuple[tuple[int, ...], np.dtype]:
    return array.shape[type(array) is Rows :], array.dtype


def _place_of(array: Any) -> tuple[int, int]:
    """The address, and the stride."""
    if isinstance(array, np.ndarray):
        return array.ctypes.data, array.nbytes // len(array) if type(array) is Rows else 0
    return array.unsafe_buffer_pointer(), 0
