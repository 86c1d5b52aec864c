"""Assemble, factor, solve and invert a sparse symmetric matrix of 2x2 blocks.

The unknowns are one complex number for each node. The matrix is a sum over elements. An element
sees the unknowns through a few linear *ports*, y = A x, and adds (S A)^T (S A) + A^T C A, where
the slopes S and the curvatures C are derivatives by those ports that the caller supplies.

Arguments that differ by group are sequences, for the first groups of the analysis. A group's ports,
slopes and curvatures are *columns*, each with a complex number for every element: a list of arrays,
or one array with a row for each. There are two for each block, in the order of native_cpu/kkt.h.

A matrix may have a second, *narrow* pattern, in which the elements of some groups add only the row
and the column of their multipliers. That leaves out their J^T J, so it has less fill. A solution
differs only at those multipliers, by the right side there, but the pivots are safe only if the
other elements make a definite matrix by themselves.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcse._arrays import take
from jaxcse._padding import NOWHERE, doubled, standard_size
from jaxcse.kkt import native, pure
from jaxcse.kkt.arrays import Elements, Factor, Nodes, Pattern, pad_group, pad_pattern
from jaxcse.kkt.schedule import Schedule
from jaxcse.kkt.symbolic import Symbolic

ByGroup = Sequence[Any]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solver:
    """The routines for one pattern. `path` is one of the C kernel's, or "jax", which alone can be
    differentiated. On that path, all but `sample` and `spread` need the `schedule`."""

    pattern: Pattern
    groups: tuple[Elements, ...]
    schedule: Schedule | None
    capacity: int = dataclasses.field(metadata={"static": True})  # Of the kernel's factor
    path: str = dataclasses.field(metadata={"static": True})
    narrow: Any = None  # A flag, if the kernel's `factor` and `solve` may take the narrow pattern
    cached: Any = None  # The blocks of an earlier factor, which the kernel reads where they are

    def in_jax(self, schedule: Schedule | None = None) -> "Solver":
        schedule = schedule or self.schedule
        return dataclasses.replace(self, schedule=schedule, path="jax", narrow=None)

    def narrowed(self, flag: Any) -> "Solver":
        has_both = self.path != "jax" and self.pattern.narrow_pivot is not None
        return dataclasses.replace(self, narrow=flag) if has_both else self

    @property
    def nodes(self) -> int:
        return len(self.pattern.pivot)

    def sample(self, coefficients: ByGroup, x: Array) -> list[Array]:
        """y = A x, for each group that is given coefficients, shaped (terms, dense ports)."""
        groups = list(zip(self.groups, coefficients, strict=False))
        if self.path == "jax":
            return [jnp.stack(pure.sample(group, a, x)) for group, a in groups]
        shapes = [(a.shape[1] + group.direct.shape[1], len(group.direct)) for group, a in groups]
        operands = [each for group, a in groups for each in (group.indices, a)]
        return list(native.call("sample", self.path, [(s, complex) for s in shapes], x, *operands))

    def spread(self, coefficients: ByGroup, ports: ByGroup) -> Array:
        """The sum of A^H y."""
        groups = list(zip(self.groups, coefficients, ports, strict=False))
        if self.path == "jax":
            x = jnp.zeros(self.nodes, complex)
            for group in groups:
                x = pure.spread(*group, x)
            return x
        operands = [each for group, a, y in groups for each in (group.indices, a, _stacked(y))]
        return native.call("spread", self.path, [((self.nodes,), complex)] * 2, *operands)[0]

    def reserve(self, *batched: Any) -> Factor:
        """Room for a factor, in each scenario of any batch that these arrays are part of. Until one
        is formed there, it stands for the `cached` factor."""
        if self.path == "jax":
            size, report = len(self._schedule.column), jnp.zeros(4, jnp.int32)
            return Factor(
                jnp.zeros((size, 4)) if self.cached is None else self.cached[:size], report
            )
        results = ((self.capacity, 4), float), ((4,), jnp.int32)
        return Factor(*native.call("reserve", self.path, results, *jax.tree.leaves(batched)))

    def factor(
        self,
        coefficients: ByGroup,
        nodes: Nodes,
        slopes: ByGroup,
        curvatures: ByGroup | None = None,
        into: Factor | None = None,
        wanted: Any = True,
    ) -> Factor:
        """Assemble and factor. A last port that has no slopes is a multiplier, with a slope of 1.
        The factor overwrites `into`, which stays as it is unless a new one is `wanted`."""
        numbers = coefficients, slopes, curvatures or [[]] * len(slopes)
        into = into or self.reserve(numbers, nodes, wanted, self.narrow)
        if self.path == "jax":
            matrix = jnp.zeros((len(into.blocks), 2, 2))
            for own, pairs, a, s, c in zip(
                self.groups, self._schedule.pairs, *numbers, strict=False
            ):
                matrix = pure.assemble(own, pairs, a, s, c, matrix)
            fresh = pure.factor(self.pattern, self._schedule, matrix, nodes)
            return Factor(*(jnp.where(wanted, a, b) for a, b in zip(fresh, into, strict=True)))
        results = [*((array.shape, array.dtype) for array in into), self._work]
        operands = [*into, _flag(wanted), _flag(self.narrow), self.pattern.indices]
        operands += _stacked(nodes.diagonal), *nodes[1:]
        for group, a, slope, curvature in zip(self.groups, *numbers, strict=False):
            operands += group.indices, a, _stacked(slope), _stacked(curvature)
        return Factor(*native.call("factor", self.path, results, *operands, in_place=2)[:2])

    def solve(self, factor: Factor, right: Array) -> Array:
        if self.path == "jax":
            return pure.solve(self.pattern, self._schedule, factor.blocks, right)
        cached = np.zeros((0, 4)) if self.cached is None else self.cached
        operands = _flag(self.narrow), self.pattern.indices, *factor[::-1], cached, right
        return native.call("solve", self.path, [(right.shape, complex)] * 2, *operands)[0]

    def invert(self, factor: Factor) -> Array:
        """The blocks of the inverse Z that lie in the factor's pattern, in the factor's layout."""
        if self.path == "jax":
            return pure.invert(self.pattern, self._schedule, factor.blocks)
        results = (factor.blocks.shape, float), self._work
        return native.call("invert", self.path, results, self.pattern.indices, factor.blocks)[0]

    def propagate(
        self, inverse: Array, g: int, coefficient: Array, slope: Any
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
        if self.narrow is not None:
            pivot = jnp.where(self.narrow, self.pattern.narrow_pivot, pivot)
        pivot = pivot if nodes is None else take(pivot, nodes)
        own = jnp.where(pivot[:, None] == NOWHERE, 0, take(blocks, pivot))
        return [own[:, k] for k in (0, 1, 3)]

    def inverse_pivots(self, factor: Factor) -> list[Array]:
        """`diagonal` of a factor, or of the cached factor while that stands in for it."""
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
    def _work(self) -> tuple[Any, ...]:
        return (2 * self.nodes, 4), float


def _stacked(columns: Any) -> Any:
    return jnp.asarray(columns) if len(columns) else np.zeros((0, 0), complex)


def _flag(flag: Any) -> Array:
    return jnp.asarray(False if flag is None else flag).reshape(1)


def make_solver(
    patterns: Sequence[Symbolic], nodes: int, sizes: Sequence[tuple[int, int]], path: str
) -> Solver:
    """For a pattern, and perhaps its narrow one. It is padded to so many nodes, and to these
    numbers of elements and terms in each group."""
    groups = (pad_group(patterns, g, *size) for g, size in enumerate(sizes))
    room = patterns[0].blocks + patterns[0].shadow
    capacity = standard_size(room) if patterns[0].shadow else doubled(16 * nodes, room)
    return Solver(pad_pattern(patterns, nodes), tuple(groups), None, capacity, path)
