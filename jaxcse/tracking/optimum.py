"""The optimum of a series by Gauss-Newton steps, and its derivative.

The derivative is that of solving/implicit.py: the gradient stays 0, so a change of the numbers
moves the optimum by one solve with the Hessian of L. That solve refines the Gauss-Newton one.
"""

import weakref
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import dot
from jaxcse._compile import compiled
from jaxcse.kkt.blocks import to_complex, to_pairs
from jaxcse.planning.plan import Plan
from jaxcse.planning.setup import Setup
from jaxcse.solving.loop.convergence import TRUST_RADIUS
from jaxcse.solving.loop.plain import CONTRACTION, REUSE_BELOW
from jaxcse.solving.routes import Arguments, Program, jvp_where_given
from jaxcse.solving.solution import Status
from jaxcse.tracking.linear import elimination, iterative
from jaxcse.tracking.series import (
    Instant,
    Matrix,
    SeriesLagrangian,
    SeriesProblem,
    Vector,
    difference,
)

STEP_ACCURACY = 0.03  # An iterative solve is good to this share of a step. The next refines it.
LEAST_SHARE = 1e-4  # The matrix keeps at least this share of an outlier's reweighted weight.
FADING = 3.0  # Each step divides an outlier's share by this.
FADED = 0.01  # A larger share shortens a step so much that its norm understates the error.

# A dense factor costs many solves, so it is kept further from where it was formed than others are.
REUSE_DENSE_BELOW = 0.1

REFINED = 1e-8  # The last correction's share of a derivative
MOST_REFINEMENTS = 50


class Optimum(NamedTuple):
    at: Vector  # Where the iteration stopped
    sign: Array  # (times, drift) As in `SeriesLagrangian.bounded`
    status: Array  # () A `Status`
    iterations: Array  # ()


def factored(
    whole: SeriesLagrangian, matrix: Matrix, accuracy: float
) -> Callable[[Vector], Vector]:
    """The function that solves with this matrix: exactly, or else to this relative accuracy."""
    if whole.series.rows.is_dense:
        return partial(elimination.solve, whole, matrix, elimination.factor(whole, matrix))
    return partial(
        iterative.solve, whole, matrix, iterative.factor(whole, matrix), accuracy=accuracy
    )


class _Outliers(NamedTuple):
    """The residuals beyond Huber's threshold. Both fields are (times, any).

    The loss has no curvature there, but a matrix with none overshoots, or is singular. So a new
    outlier has the weight of reweighted least squares, and keeps less of it the longer it stays.
    """

    sign: Array  # That of each outlier, and 0 for the other residuals
    share: Array  # As in `Summand.reweighting`

    def followed_by(self, sign: Array) -> "_Outliers":
        stays = (sign == self.sign) & (sign != 0)
        return _Outliers(sign, jnp.where(stays, jnp.maximum(self.share / FADING, LEAST_SHARE), 1))

    @property
    def largest_share(self) -> Array:
        return jnp.max(self.share * abs(self.sign))


class _Progress(NamedTuple):
    at: Vector
    g: Array  # (times, drift)
    steps: _Outliers  # Among the drift's steps
    readings: _Outliers  # Among the meters' parts, or with one column if the loss is squared
    iterations: Array
    norm: Array  # The largest change of a voltage in the last step
    converged: Array


@compiled
def _search(plan: Plan, series: SeriesProblem, start: Array) -> Optimum:
    """From the (times, nodes) `start`. A factor is kept while the steps are short and contract."""
    whole, settings = SeriesLagrangian(plan, series), plan.settings
    reach = REUSE_DENSE_BELOW if series.rows.is_dense else REUSE_BELOW

    def is_active(now: _Progress) -> Array:
        return ~now.converged & (now.iterations < settings.max_iterations) & ~jnp.isnan(now.norm)

    def with_new_factor(first: _Progress) -> _Progress:
        weight = whole.reweighted(first.g, *first.steps)
        solve = factored(whole, Matrix(first.at.x, weight, first.readings.share), STEP_ACCURACY)

        def step(carry: tuple[_Progress, Array, Array]) -> tuple[_Progress, Array, Array]:
            old, distance, _ = carry
            new = _step(whole, solve, old)
            contracts = (distance == 0) | (new.norm <= CONTRACTION * old.norm)
            distance += new.norm
            return new, distance, contracts & (distance < reach) & (not plan.robust)

        carry = first, jnp.zeros(()), jnp.array(True)
        return lax.while_loop(lambda carry: is_active(carry[0]) & carry[2], step, carry)[0]

    zero = jnp.zeros_like(series.weight)
    sign = whole.each(Instant.outliers, start) if plan.robust else zero[:, :1]
    first = _Progress(
        Vector(start, zero),
        whole.each(Instant.g, start),
        _Outliers(zero, jnp.ones_like(zero)),
        _Outliers(sign, jnp.ones_like(sign)),
        iterations=jnp.zeros((), int),
        norm=jnp.array(jnp.inf),
        converged=jnp.array(False),
    )
    last = lax.while_loop(is_active, with_new_factor, first)

    # Steps that have come to rest without meeting the constraints show a conflict among those.
    failure = jnp.where(
        last.norm <= settings.tolerance / 100, Status.CONFLICT, Status.NOT_CONVERGED
    )
    status = jnp.where(last.converged, Status.CONVERGED, failure)
    return Optimum(last.at, last.steps.sign, status, last.iterations)


def _step(whole: SeriesLagrangian, solve: Callable[[Vector], Vector], old: _Progress) -> _Progress:
    plan, steps, readings = whole.plan, old.steps, old.readings
    tolerance = plan.settings.tolerance
    gradient = whole.gradient(old.at, old.g, steps.sign)
    negated = solve(gradient)
    norm = _largest(plan.is_bus, negated.x)
    violation = _largest(plan.is_multiplier, gradient.x) / plan.settings.residual_per_pu
    at = old.at._replace(f=whole.bounded(old.at.f, steps.sign))
    at = at.plus(negated, -jnp.minimum(1, TRUST_RADIUS / norm))
    g, converged = whole.each(Instant.g, at.x), (norm <= tolerance) & (violation <= tolerance)
    if plan.robust:
        share = jnp.maximum(steps.largest_share, readings.largest_share)
        steps = steps.followed_by(_outliers(whole, at.f, g))
        readings = readings.followed_by(whole.each(Instant.outliers, at.x))
        converged &= (steps.sign == old.steps.sign).all() & (norm * share <= FADED * tolerance)
    return _Progress(at, g, steps, readings, old.iterations + 1, norm, converged)


def _largest(counts: Array, x: Array) -> Array:
    """The largest size among the nodes that count, or NaN if any node is NaN."""
    return jnp.sqrt(jnp.max(counts * dot(x, x))) + 0 * x.real.sum()


def _outliers(whole: SeriesLagrangian, f: Array, g: Array) -> Array:
    """(times, drift) The sign of each step that is beyond Huber's threshold. Its multiplier must
    agree, since a step's own size means little while a stiff row has not converged."""
    root, threshold = jnp.sqrt(whole.series.weight), whole.plan.settings.huber_threshold
    d = whole.wrapped(difference(g))
    is_beyond = (abs(d) * root > threshold) & (f * jnp.sign(d) > threshold * root / 10)
    return jnp.sign(d) * is_beyond


def _derivative(setup: Setup, arguments: Arguments, tangents: Arguments) -> tuple[Optimum, Optimum]:
    (plan, series, _), found = arguments, optimum(setup, *arguments)
    negated = lax.custom_linear_solve(
        partial(_hessian_times, plan, series, found),
        _gradient_change(plan, series, found, tangents[1]),
        # JAX caches the trace of this solve, which must not keep the setup alive.
        lambda _, right: _solve_hessian(weakref.proxy(setup), plan, series, found, right),
        symmetric=True,
    )
    unchanged = jax.tree.map(lambda _: None, found)
    return found, unchanged._replace(at=Vector(-to_complex(negated.x), -negated.f))


optimum = Program(_search, _derivative)


def _gradient(
    plan: Plan, series: SeriesProblem, found: Optimum, change: Vector | None = None
) -> Vector:
    """The gradient of L after this change from the optimum. Here each x is in real pairs."""
    whole, at = SeriesLagrangian(plan.in_jax(), series), found.at
    if change is not None:
        at = at.plus(Vector(whole.each(Instant.permitted, to_complex(change.x)), change.f))
    gradient = whole.gradient(at, whole.each(Instant.g, at.x), found.sign)
    return gradient._replace(x=to_pairs(gradient.x))


@compiled
def _gradient_change(
    plan: Plan, series: SeriesProblem, found: Optimum, changes: SeriesProblem
) -> Vector:
    """How the gradient changes with the numbers. `changes` has None for a change of 0."""
    return jvp_where_given(lambda own: _gradient(plan, own, found), series, changes)[1]


@compiled
def _hessian_times(plan: Plan, series: SeriesProblem, found: Optimum, v: Vector) -> Vector:
    zero = jax.tree.map(jnp.zeros_like, v)
    return jax.jvp(partial(_gradient, plan, series, found), [zero], [v])[1]


@Program
@compiled
def _solve_hessian(plan: Plan, series: SeriesProblem, found: Optimum, right: Vector) -> Vector:
    """The Hessian's inverse times a right side, or NaN if refinement does not reach that."""
    whole, is_free = SeriesLagrangian(plan, series), (series.weight > 0) & (found.sign == 0)
    weight = whole.reweighted(whole.each(Instant.g, found.at.x), found.sign, LEAST_SHARE)
    matrix = Matrix(found.at.x, weight, jnp.full_like(weight[:, :1], LEAST_SHARE))
    solve = factored(whole, matrix, STEP_ACCURACY)

    def refine(carry: tuple[Array, Array, Vector]) -> tuple[Array, Array, Vector]:
        count, _, v = carry
        rest = right.plus(_hessian_times(plan, series, found, v), -1)
        change = solve(Vector(whole.each(Instant.permitted, to_complex(rest.x)), rest.f * is_free))
        v = v.plus(Vector(to_pairs(change.x), change.f * is_free))

        # The answer may lie in the multipliers alone, as that for the objective does.
        x, per_pu = to_complex(v.x), plan.settings.residual_per_pu
        of_multipliers = jnp.maximum(_largest(plan.is_multiplier, x), abs(v.f).max()) / per_pu
        size = jnp.maximum(_largest(plan.is_bus, x), of_multipliers)
        return count + 1, _largest(plan.is_bus, change.x) <= REFINED * size, v

    first = jnp.zeros((), int), jnp.array(False), jax.tree.map(jnp.zeros_like, right)
    _, is_done, v = lax.while_loop(lambda c: ~c[1] & (c[0] < MOST_REFINEMENTS), refine, first)
    is_sound = is_done & (found.status == Status.CONVERGED)
    is_wanted = jnp.any(right.x != 0) | jnp.any(right.f != 0)
    return jax.tree.map(lambda own: jnp.where(is_wanted, jnp.where(is_sound, own, jnp.nan), 0), v)
