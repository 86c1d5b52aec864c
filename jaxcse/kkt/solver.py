"""Assemble, factor, solve and invert a sparse symmetric matrix of 2x2 blocks.

The unknowns are one complex number for each node. The matrix is a sum over *elements*, which come
in groups. An element sees the unknowns through a few linear ports, y = A x, and adds
(S A)^T (S A) + A^T C A, where the slopes S and the curvatures C are derivatives by those ports that
the caller supplies. Each node that an element touches is one of its *terms*. A *dense* port has a
coefficient for each term, and a *direct* port is one node's unknown as it is.

An argument that differs by group is a sequence, which may leave out the last groups. A group's
ports, slopes and curvatures are `Columns`. A 2x2 block takes two columns, as in native_cpu/kkt.h.

A matrix may have a second, *narrow* pattern. There the elements of the *bordering* groups add only
the row and the column of their multipliers, and not their J^T J, so the factor has less fill. A
solution differs only at those multipliers, by the right side there. But the pivots are safe only if
the other elements make a definite matrix by themselves.
"""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import constant, take
from jaxcse._loops import choose, highest_in_batch
from jaxcse._padding import NOWHERE, doubled, standard_size
from jaxcse.kkt import blocks, native, pure, waves
from jaxcse.kkt.arrays import Elements, Factor, Nodes, Pattern, pad_group, pad_pattern
from jaxcse.kkt.pure import Columns
from jaxcse.kkt.schedule import Schedule
from jaxcse.kkt.symbolic import Symbolic

STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solver:
    """The routines for the matrices of one pattern."""

    pattern: Pattern
    groups: tuple[Elements, ...]
    schedule: Schedule | None  # The path "jax" needs this, except to `sample` and to `spread`.
    capacity: int = dataclasses.field(metadata=STATIC)  # The room for blocks in a factor

    # One of the kernel's paths, or "jax" for the array code, which alone can be differentiated.
    path: str = dataclasses.field(metadata=STATIC)

    narrow: Array | None = None  # () Whether `factor` and `solve` use the narrow pattern
    cached: Array | None = None  # (blocks, 4) An earlier factor, which `solve` reads in place

    def in_jax(self, schedule: Schedule | None = None) -> "Solver":
        """The solver on the path "jax", which has only the whole pattern."""
        schedule = schedule or self.schedule
        room = self.capacity if schedule is None else len(schedule.column)
        return dataclasses.replace(self, schedule=schedule, capacity=room, path="jax", narrow=None)

    def from_kernel(self, blocks: Array, is_narrow: Array) -> Array:
        """The blocks of a factor that the kernel formed in either pattern, for the path "jax"."""
        slot = jnp.arange(len(blocks), dtype=jnp.int32)
        if self.pattern.narrow_slot is not None:
            slot = jnp.where(is_narrow, self.pattern.narrow_slot, slot)
        return waves.from_kernel(self.pattern.pivot, self._schedule, blocks, slot).reshape(-1, 4)

    def narrowed(self, flag: Array | None) -> "Solver":
        """The solver with this flag for `narrow`, if it has a narrow pattern to choose."""
        has_both = self.path != "jax" and self.pattern.narrow_pivot is not None
        return dataclasses.replace(self, narrow=flag) if has_both else self

    @property
    def needs_cpu(self) -> bool:
        return self.path != "jax"

    @property
    def nodes(self) -> int:
        return len(self.pattern.pivot)

    def sample(self, coefficients: Sequence[Array], x: Array) -> list[Array]:
        """y = A x, (ports, elements), for each group. Its coefficients are (terms, dense ports)."""
        groups = list(zip(self.groups, coefficients, strict=False))
        if self.path == "jax":
            return [jnp.stack(pure.sample(group, a, x)) for group, a in groups]
        shapes = [(a.shape[1] + group.direct.shape[1], len(group.direct)) for group, a in groups]
        operands = [each for group, a in groups for each in (group.indices, a)]
        return list(native.call("sample", self.path, [(s, complex) for s in shapes], x, *operands))

    def spread(self, coefficients: Sequence[Array], ports: Sequence[Columns]) -> Array:
        """(nodes,) The sum of A^H y over the groups."""
        groups = list(zip(self.groups, coefficients, ports, strict=False))
        if self.path == "jax":
            x = jnp.zeros(self.nodes, complex)
            for group in groups:
                x = pure.spread(*group, x)
            return x
        operands = [each for group, a, y in groups for each in (group.indices, a, _stacked(y))]
        return native.call("spread", self.path, [((self.nodes,), complex)] * 2, *operands)[0]

    def reserve(self, *batched: object) -> Factor:
        """Memory to form a factor in, with the batch axes that these arrays have. Until a factor is
        formed there, `solve` uses the `cached` factor in its place."""
        if self.path == "jax":
            own = jnp.zeros((self.capacity, 4)) if self.cached is None else self.cached
            return Factor(own, jnp.array([-1, 0, 0, self.cached is not None], jnp.int32))
        results = ((self.capacity, 4), float), ((4,), jnp.int32)
        return Factor(*native.call("reserve", self.path, results, *jax.tree.leaves(batched)))

    def factor(
        self,
        coefficients: Sequence[Array],
        nodes: Nodes,
        slopes: Sequence[Columns],
        curvatures: Sequence[Columns] | None = None,
        into: Factor | None = None,
        wanted: Array | bool = True,
    ) -> Factor:
        """Assemble and factor. A last port that has no slopes is a multiplier, with a slope of 1.
        The factor overwrites `into`, which stays as it is unless a new one is `wanted`."""
        numbers = coefficients, slopes, curvatures or [[]] * len(slopes)
        into = into or self.reserve(numbers, nodes, wanted, self.narrow)
        if self.path == "jax":
            return Solver._factor(self, numbers, nodes, into, wanted)
        results = [*((array.shape, array.dtype) for array in into), self._work]
        operands = [*into, _flag(wanted), _flag(self.narrow), self.pattern.indices]
        operands += _stacked(nodes.diagonal), *nodes[1:]
        for group, a, slope, curvature in zip(self.groups, *numbers, strict=False):
            operands += group.indices, a, _stacked(slope), _stacked(curvature)
        return Factor(*native.call("factor", self.path, results, *operands, in_place=2)[:2])

    @eqx.filter_jit  # A program factors in several places, and traces this once.
    def _factor(
        self,
        numbers: tuple[Sequence[Columns], ...],
        nodes: Nodes,
        old: Factor,
        wanted: Array | bool,
    ) -> Factor:
        """On the path "jax". Every write is in place, so that a batch holds its factors once."""
        pivot, schedule = self.pattern.pivot, self._schedule
        matrix = jnp.where(wanted, waves.empty(schedule), old.blocks.reshape(-1, 2, 2))
        for group, pairs, a, s, c in zip(self.groups, schedule.pairs, *numbers, strict=False):
            matrix = pure.assemble(group, pairs, a, s, c, matrix, wanted)
        found = waves.factor(pivot, schedule, matrix, nodes, wanted)
        report = waves.report(pivot, found, nodes.freedom)
        return Factor(found.reshape(-1, 4), choose(wanted, report, old.report))

    def solve(self, factor: Factor, right: Array) -> Array:
        """(nodes,) The solution for this right side."""
        if self.path == "jax":

            def by(own: Array) -> Array:
                return waves.solve(self.pattern.pivot, self._schedule, own.reshape(-1, 2, 2), right)

            if (shared := self.cached) is None:
                return by(factor.blocks)
            # While no scenario has a factor of its own, the whole batch reads one.
            is_own = highest_in_batch(~factor.is_cached)
            return lax.cond(is_own, lambda: by(factor.blocks), lambda: by(shared))
        cached = np.zeros((0, 4)) if self.cached is None else self.cached
        operands = _flag(self.narrow), self.pattern.indices, *factor[::-1], cached, right
        return native.call("solve", self.path, [(right.shape, complex)] * 2, *operands)[0]

    def invert(self, factor: Factor) -> Array:
        """The blocks of the inverse Z that lie in the pattern, as native_cpu/kkt.h has them."""
        if self.path == "jax":
            own = factor.blocks.reshape(-1, 2, 2)
            return blocks.pack(waves.invert(self.pattern.pivot, self._schedule, own))
        results = (factor.blocks.shape, float), self._work
        return native.call("invert", self.path, results, self.pattern.indices, factor.blocks)[0]

    def propagate(
        self, inverse: Array, g: int, coefficient: Array, slope: Columns
    ) -> tuple[Array, Array]:
        """The diagonal of H Z H^T for each element of group g, as a complex number, with H = S A.
        The second result is the sum of the sizes of its terms, which bounds the rounding error."""
        if self.path == "jax":
            pairs = self._schedule.pairs[g]
            return pure.propagate(self.groups[g], pairs, coefficient, slope, inverse)
        results = ((2, len(slope[0])), complex), self._work
        operands = [self.pattern.indices, inverse, self.groups[g].indices, coefficient]
        operands.append(_stacked(slope))
        variance, magnitude = native.call("propagate", self.path, results, *operands)[0]
        return variance, magnitude

    def diagonal(self, blocks: Array, nodes: Array | None = None) -> list[Array]:
        """The entries (0, 0), (1, 0) and (1, 1) of each node's own block in an inverse, or of its
        inverse pivot in a factor's blocks; or those of only some `nodes`."""
        pivot = self.pattern.pivot
        if self.narrow is not None and self.pattern.narrow_pivot is not None:
            pivot = jnp.where(self.narrow, self.pattern.narrow_pivot, pivot)
        pivot = pivot if nodes is None else take(pivot, nodes)
        own = jnp.where(pivot[:, None] == NOWHERE, 0, take(blocks, pivot))
        return [own[:, k] for k in (0, 1, 3)]

    def inverse_pivots(self, factor: Factor) -> list[Array]:
        """The `diagonal` of a factor, or of the cached factor while that stands in for it."""
        own = self.diagonal(factor.blocks)
        if self.cached is None:
            return own
        both = zip(self.diagonal(self.cached), own, strict=True)
        return [jnp.where(factor.is_cached, *pair) for pair in both]

    @property
    def _schedule(self) -> Schedule:
        assert self.schedule is not None
        return self.schedule

    @property
    def _work(self) -> native.Result:
        """The kernel allocates nothing, so its working memory is one more result."""
        return (2 * self.nodes, 4), float


def _stacked(columns: Columns) -> Array:
    return jnp.asarray(columns) if len(columns) else constant(np.zeros((0, 0), complex))


def _flag(flag: Array | bool | None) -> Array:
    return jnp.asarray(False if flag is None else flag).reshape(1)


def make_solver(
    patterns: Sequence[Symbolic], nodes: int, sizes: Sequence[tuple[int, int]], path: str
) -> Solver:
    """The solver for a pattern, which its narrow pattern may follow. The arrays are padded to so
    many `nodes`, and to the `sizes`, which give each group's numbers of elements and of terms."""
    groups = (pad_group(patterns, g, *size) for g, size in enumerate(sizes))
    room = patterns[0].blocks + patterns[0].shadow
    capacity = standard_size(room) if patterns[0].shadow else doubled(16 * nodes, room)
    return Solver(pad_pattern(patterns, nodes, capacity), tuple(groups), None, capacity, path)
