"""An iterative solve with the matrix of a series, for a drift with too many rows to be dense.

Conjugate gradients make up for what differs from the mean of the series, which modes.py solves.
That mean is far too stiff at the times that have few readings, such as those between two SCADA
scans. So the preconditioner adds a second solve, in which only those times move. That solve is
symmetric only while the constraints are those of the mean. Switching changes them, so if the search
does not end soon, it begins again with the mean alone.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import UNKNOWN, dot
from jaxcse._loops import choose
from jaxcse.measurements.layout import is_present
from jaxcse.solving.lagrangian import Ports
from jaxcse.tracking.linear import modes
from jaxcse.tracking.linear.modes import Modes
from jaxcse.tracking.series import Instant, Matrix, SeriesLagrangian, Vector, difference, following

MOST_ITERATIONS = 1000
PATIENCE = 40  # The iterations with both solves. About ten are usual.


class Prepared(NamedTuple):
    slopes: Ports  # Those of `Instant.slopes`, with a first axis of time
    mean: Modes
    is_sparse: Array  # (times,) Whether the time has fewer readings than the mean
    between: Modes | None  # The modes of those times, unless the series is too long for them


def factor(whole: SeriesLagrangian, matrix: Matrix) -> Prepared:
    readings, is_real = whole.series.inputs.readings, whole.series.is_real
    rows = is_present(readings.value, readings.sigma).sum(axis=1) * is_real
    is_sparse = is_real & (rows * is_real.sum() < rows.sum())
    mean = modes.factor(whole, matrix)
    between = None if mean.basis is None else modes.factor(whole, matrix, ~is_sparse)
    return Prepared(
        whole.each(Instant.slopes, matrix.x, matrix.outlier_share), mean, is_sparse, between
    )


def _precondition(whole: SeriesLagrangian, own: Prepared, weight: Array, right: Vector) -> Vector:
    found, moves = modes.solve(whole, own.mean, right), own.is_sparse[:, None] & whole.plan.is_state
    if (between := own.between) is not None:

        def with_between(found: Vector) -> Vector:
            return found.plus(modes.solve_between(whole, between, given))

        given = jnp.where(moves, right.x, 0)
        found = lax.cond(jnp.any(given != 0), with_between, lambda same: same, found)
    return Vector(whole.each(Instant.permitted, found.x), jnp.where(weight > 0, found.f, 0))


def _product(whole: SeriesLagrangian, own: Prepared, weight: Array, v: Vector) -> Vector:
    """The matrix of the series times v."""
    by_x, dg = whole.each(Instant.product, own.slopes, v.x, v.f - following(v.f))
    return Vector(by_x, jnp.where(weight > 0, difference(dg) - v.f / weight, 0))


class _Search(NamedTuple):
    steps: Array
    found: Vector
    rest: Vector  # What `found` leaves of the right side
    direction: Vector
    energy: Array  # The product of the rest with its preconditioned form
    first_energy: Array
    is_done: Array


def solve(
    whole: SeriesLagrangian, matrix: Matrix, own: Prepared, right: Vector, accuracy: float
) -> Vector:
    """The solution for this right side, to about that share of its size, or else NaN.

    The matrix is indefinite, but the preconditioner has nearly its constraints. So a first step
    meets those, and conjugate gradients then stay where the matrix is positive.
    """
    is_bus = whole.plan.is_bus

    def inner(a: Vector, b: Vector) -> Array:
        return dot(a.x, b.x).sum() + jnp.vdot(a.f, b.f)

    def largest(v: Vector) -> Array:
        return jnp.max(is_bus * dot(v.x, v.x))

    def iterate(own: Prepared, old: _Search) -> _Search:
        is_first = old.steps == 0
        given = old.rest._replace(x=jnp.where(is_first & whole.plan.is_state, 0, old.rest.x))
        z = _precondition(whole, own, matrix.weight, given)
        energy = inner(old.rest, z)
        direction = z.plus(old.direction, jnp.where(old.steps > 1, _over(energy, old.energy), 0))
        product = _product(whole, own, matrix.weight, direction)
        length = jnp.where(is_first, 1, _over(energy, inner(direction, product)))
        found = old.found.plus(direction, length)
        first_energy = jnp.where(old.steps == 1, energy, old.first_energy)
        goes_on = is_first | (abs(energy) > accuracy**2 * abs(first_energy))
        goes_on |= largest(z) > accuracy**2 * largest(found)
        rest = old.rest.plus(product, -length)
        return _Search(old.steps + 1, found, rest, direction, energy, first_energy, ~goes_on)

    zero, nothing = jnp.zeros(()), jax.tree.map(jnp.zeros_like, right)
    start = _Search(jnp.zeros((), int), nothing, right, nothing, zero, zero, jnp.array(False))

    def search(own: Prepared, limit: int, first: _Search) -> _Search:
        step = partial(iterate, own)
        return lax.while_loop(lambda now: ~now.is_done & (now.steps < limit), step, first)

    if own.between is not None:
        tried = search(own, PATIENCE, start)
        start = choose(tried.is_done, tried, start)
    last = search(own._replace(between=None), MOST_ITERATIONS, start)
    is_sound = last.is_done & (own.mean.factors.failed == 0).all()
    return last.found._replace(x=jnp.where(is_sound, last.found.x, UNKNOWN))


def _over(part: Array, whole: Array) -> Array:
    """The ratio, or 0 once nothing is left to solve for."""
    return jnp.where(whole == 0, 0, part / whole)
