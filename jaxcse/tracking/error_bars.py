"""The error bars of a series, from its linearisation. None of them drops a covariance.

If the drift is dense they are exact. The scans before and after a time each give an information
matrix, by elimination.py. With E their sum less 1, and Z = M^-1 D^T, that time's covariance is

    M^-1 - Z (1 + E C)^-1 E Z^T.

Otherwise they come from samples: the response of the optimum to fresh noise on every reading and on
every step has the covariance of its error.
"""

from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import direction_of, dot, take, times
from jaxcse._compile import compiled
from jaxcse.errors import InputError
from jaxcse.kkt.blocks import along
from jaxcse.planning.plan import Plan
from jaxcse.solving.lagrangian import Columns, Summand
from jaxcse.solving.routes import Program, differentiable
from jaxcse.tracking.causal import window_of
from jaxcse.tracking.joint import MOST_DENSE_ROWS
from jaxcse.tracking.linear.elimination import Sparse, eliminate
from jaxcse.tracking.optimum import factored
from jaxcse.tracking.series import (
    Instant,
    Matrix,
    SeriesLagrangian,
    SeriesProblem,
    Vector,
    following,
)

SAMPLE_ACCURACY = 0.01  # The solves are good to this share of a sample.


def _axes(plan: Plan, x: Array) -> Array:
    """(2, ..., buses) The gradients of each bus's magnitude and of its angle."""
    u = x[..., plan.state_node]
    return jnp.stack([direction_of(u), 1j * u / jnp.where(u == 0, 1, dot(u, u))])


def _sigma(variance: Array) -> Array:
    """The square root. That of a held quantity is 0, and its derivative is 0 too."""
    is_held = variance <= 0
    return jnp.where(is_held, 0, jnp.sqrt(jnp.where(is_held, 1, variance)))


def _sweep(whole: SeriesLagrangian, matrix: Matrix, later: Array | None) -> Array:
    """(times, 2, buses) The sigmas, given the information of any `later` scans."""
    plan = whole.plan

    def step(earlier: Array, own: tuple) -> tuple[Array, Array]:
        t, x, weight, later = own
        sparse = Sparse.at(whole, matrix, t)
        (z, c), axes, one = sparse.responses(), _axes(plan, x), jnp.eye(len(weight))
        e = earlier - one if later is None else earlier + later - one
        z = dot(z[:, plan.state_node], axes[:, None])
        explained = jnp.sum(z * (jnp.linalg.solve(one + e @ c, e) @ z), axis=1)
        alone = along(
            plan.solver.diagonal(plan.solver.invert(sparse.factor), plan.state_node), axes
        )
        return eliminate(c, earlier, weight)[0], _sigma(alone - explained)

    nothing = jnp.diag(jnp.zeros_like(whole.series.unit))
    return lax.scan(step, nothing, (whole.times, matrix.x, following(matrix.weight), later))[1]


def _of_smoother(plan: Plan, series: SeriesProblem, matrix: Matrix) -> Array:
    whole = SeriesLagrangian(plan, series)

    def step(later: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        t, weight = own
        _, c = Sparse.at(whole, matrix, t).responses()
        return eliminate(c, later, weight)[0], later

    nothing = jnp.diag(jnp.zeros_like(series.unit))
    later = lax.scan(step, nothing, (whole.times, matrix.weight), reverse=True)[1]
    return _sweep(whole, matrix, later)


def _of_filter(plan: Plan, series: SeriesProblem, matrix: Matrix) -> Array:
    return _sweep(SeriesLagrangian(plan, series), matrix, None)


exact_smoother = differentiable(_of_smoother, factors=True)
exact_filter = differentiable(_of_filter, factors=True)


def _sample(whole: SeriesLagrangian, matrix: Matrix, count: Array) -> Array:
    """(times, 2, buses) The sigmas, from so many samples."""
    solve, axes = factored(whole, matrix, SAMPLE_ACCURACY), _axes(whole.plan, matrix.x)

    def from_readings(instant: Instant, x: Array, key: Array) -> Array:
        def response(summand: Summand, y: Columns, key: Array) -> Array:
            noise = lax.complex(*jax.random.normal(key, (2, len(summand.terms.weight))))
            if (variance := summand.terms.constraint_variance) is not None:
                noise = times(noise, _residual_sigma(variance))
            return jnp.stack(summand.response(summand.slopes(y), noise))

        scan = instant.scan
        keys = list(jax.random.split(key, len(scan.plan.groups)))
        return instant.permitted(scan.spread(scan.each(response, scan.ports(x), keys)))

    def add_sample(k: Array, squares: Array) -> Array:
        keys = jax.random.split(jax.random.fold_in(jax.random.key(0), k), len(matrix.x) + 1)
        of_steps = jax.random.normal(keys[0], matrix.weight.shape) * lax.rsqrt(matrix.weight)
        of_readings = whole.each(from_readings, matrix.x, keys[1:])
        dx = solve(Vector(of_readings, jnp.where(matrix.weight > 0, of_steps, 0))).x
        return squares + dot(dx[:, whole.plan.state_node], axes) ** 2

    squares = lax.fori_loop(0, count, add_sample, jnp.zeros(axes.shape))
    return jnp.sqrt(squares / count).swapaxes(0, 1)


def _residual_sigma(variance: Array) -> Array:
    """The spread that noise gives the weighted residual of parts with this constraint variance."""
    return lax.complex(*(jnp.sqrt(c / (1 + c)) for c in (variance.real, variance.imag)))


@compiled
def _sample_smoother(plan: Plan, series: SeriesProblem, matrix: Matrix, count: Array) -> Array:
    return _sample(SeriesLagrangian(plan, series), matrix, count)


@compiled
def _sample_filter(
    plan: Plan, series: SeriesProblem, matrix: Matrix, count: Array, is_ready: Array, window: Array
) -> Array:
    """`window` has an entry for each time of the filter's window, and gives only that length."""

    def at_end(t: Array) -> Array:
        own, times = window_of(series, t, len(window))
        weight = jnp.where(own.weight > 0, take(matrix.weight, times), 0)
        linearised = Matrix.reweighted(take(matrix.x, times), weight)
        return _sample(SeriesLagrangian(plan, own), linearised, count * is_ready[t])[-1]

    return lax.map(at_end, jnp.arange(len(matrix.x)))


def _no_derivative(*_: object) -> NoReturn:
    raise InputError(
        f"The drift has over {MOST_DENSE_ROWS} rows, so the error bars are sampled, and have no "
        "derivative. Read them outside grad."
    )


sampled_smoother = Program(_sample_smoother, _no_derivative)
sampled_filter = Program(_sample_filter, _no_derivative)
