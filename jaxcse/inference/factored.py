"""The state's covariance Z at one known estimate, for a study that needs many products with it.

The matrix is factored once, and no solve is refined. So every product, and the diagonal, belong to
one and the same matrix, and low-rank updates can subtract them from each other.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import add_at, take
from jaxcse._compile import compiled
from jaxcse._padding import NOWHERE, padded, standard_size
from jaxcse.inference.linear import Residuals
from jaxcse.inference.response import Factored, linearise
from jaxcse.planning.meters import Source
from jaxcse.planning.plan import Plan
from jaxcse.problem.terms import joined
from jaxcse.solving.solution import Point

CHUNK = 32  # The right sides of one call. More would save little time, and would leave the cache.


class Covariance(NamedTuple):
    """A vector here is real. It has each state's real and imaginary part in turn, and padding."""

    plan: Plan
    factored: Factored
    node: Array  # (states,) The node of each state, padded with `NOWHERE`

    @classmethod
    def at(cls, plan: Plan, point: Point, states: int) -> "Covariance":
        x = np.asarray(point.x) + np.asarray(point.to_regular_point)
        node = padded(np.asarray(plan.state_node)[:states], standard_size(states, 128), NOWHERE)
        return cls(plan, linearise(plan, point.inputs, x, np.False_)[0], node)

    @property
    def size(self) -> int:
        """The length of a vector."""
        return 2 * len(self.node)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """(k, size) Z v, for each row v."""
        found = np.empty(vectors.shape)
        for first in range(0, len(vectors), CHUNK):
            count = len(own := vectors[first : first + CHUNK])
            solved = _times(*self, padded(own, CHUNK).view(complex), np.int32(count))
            found[first : first + count] = np.asarray(solved)[:count].view(float)
        return found

    def variances(self) -> np.ndarray:
        """(states,) The summed variance of each state's two parts."""
        return np.asarray(_variances(*self))

    def turned(self, bus: int) -> tuple[np.ndarray, np.ndarray]:
        """If the angle that this bus holds were to change, how the state would follow, (size,), and
        how the residuals would change, (parts,), in their sigmas."""
        change, residuals = jax.device_get(_turned(*self, np.int32(bus)))
        return change.view(float), residuals


def _by_state(node: Array, x: Array) -> Array:
    return jnp.where(node == NOWHERE, 0, take(x, node))


@compiled
def _times(plan: Plan, factored: Factored, node: Array, vectors: Array, count: Array) -> Array:
    """The vectors, with Z v in the place of each of the first `count`."""
    linear, zeros = factored.on(plan), jnp.zeros(plan.solver.nodes, complex)

    def solve(k: Array, vectors: Array) -> Array:
        right = linear.lagrangian.permitted(add_at(zeros, node, vectors[k]))
        return vectors.at[k].set(_by_state(node, -linear.step(right)))

    return lax.fori_loop(0, count, solve, vectors)


@compiled
def _variances(plan: Plan, factored: Factored, node: Array) -> Array:
    first, _, second = plan.solver.diagonal(plan.solver.invert(factored.factor))
    return _by_state(node, first + second)


@compiled
def _turned(plan: Plan, factored: Factored, node: Array, bus: Array) -> tuple[Array, Array]:
    """A bus holds either its own angle, or that of the voltage behind its source."""
    linear, problem = factored.on(plan), factored.problem
    dx = jnp.where(plan.is_bus & (plan.bus == bus) & (problem.freedom == 1), 1j * problem.flat, 0)
    offsets = [
        jnp.where((group.source == Source.BEHIND_SOURCE) & (group.bus[:, 0] == bus), own.weight, 0)
        for group, own in zip(plan.groups, problem.terms, strict=True)
    ]
    moved = partial(linear.moved, Residuals.of(offsets))
    dx = lax.fori_loop(0, 3, lambda _, dx: dx + linear.step(linear.gradient(moved(dx))), dx)
    return _by_state(node, dx), joined(linear.in_sigmas(moved(dx)))
