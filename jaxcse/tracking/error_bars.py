"""The error bars of a series, from its linearisation. None of them drops a covariance.

If the drift is dense they are exact. The scans before and after a time each give an information
matrix, by elimination.py. With E their sum less 1, and Z = M^-1 D^T, that time's covariance is

    P = M^-1 - Z (1 + E C)^-1 E Z^T.

P also gives the spread of each residual and of each step's multiplier, for verdict.py.

If the drift is not dense, the error bars come from samples: the response of the optimum to fresh
noise on every reading and on every step has the covariance of its error.
"""

from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxcse._arrays import direction_of, dot, take, times
from jaxcse._compile import compiled
from jaxcse.errors import InputError
from jaxcse.kkt.blocks import along
from jaxcse.planning.plan import Plan
from jaxcse.problem.terms import joined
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

# A residual's variance counts as at least this share of what it would be if other readings checked
# it in full. A smaller one would magnify what the iteration has left, as if it were an error.
LEAST_REDUNDANCY = 0.01


def _axes(plan: Plan, x: Array) -> Array:
    """(2, ..., buses) The gradients of each bus's magnitude and of its angle."""
    u = x[..., plan.state_node]
    return jnp.stack([direction_of(u), 1j * u / jnp.where(u == 0, 1, dot(u, u))])


def _sigma(variance: Array) -> Array:
    """The square root. That of a held quantity is 0, and its derivative is 0 too."""
    is_held = variance <= 0
    return jnp.where(is_held, 0, jnp.sqrt(jnp.where(is_held, 1, variance)))


class Spread(NamedTuple):
    """The exact standard deviations of a series. Each array's first axis is time."""

    voltage: Array  # (times, 2, buses) Of each magnitude and of each angle
    residual: Array  # (times, rows) Of each reading's weighted residual, which is at most 1
    multiplier: Array  # (times, drift) Of each step's multiplier f


def _sweep(whole: SeriesLagrangian, matrix: Matrix, later: Array | None) -> Spread:
    """`later` is (times, drift, drift): the information of the later scans. The filter has none,
    and gets only the voltages' spread."""
    plan = whole.plan

    def step(earlier: Array, own: tuple) -> tuple[Array, Spread]:
        t, x, weight, later = own
        sparse = Sparse.at(whole, matrix, t)
        (z, c), axes, one = sparse.responses(), _axes(plan, x), jnp.eye(len(weight))
        e = earlier - one if later is None else earlier + later - one
        lu, inverse = lu_factor(one + e @ c), plan.solver.invert(sparse.factor)
        gain = lu_solve(lu, e)
        by_bus = dot(z[:, plan.state_node], axes[:, None])
        alone = along(plan.solver.diagonal(inverse, plan.state_node), axes)
        voltage = _sigma(alone - jnp.sum(by_bus * (gain @ by_bus), axis=1))
        residual = multiplier = jnp.zeros(0)
        if later is not None:
            residual = _residual_spread(sparse, *lax.stop_gradient((inverse, z, gain)))
            multiplier = _multiplier_spread(*lax.stop_gradient((lu, c, earlier, later)))
        return eliminate(c, earlier, weight)[0], Spread(voltage, residual, multiplier)

    nothing = jnp.diag(jnp.zeros_like(whole.series.unit))
    return lax.scan(step, nothing, (whole.times, matrix.x, following(matrix.weight), later))[1]


def _residual_spread(sparse: Sparse, inverse: Array, z: Array, gain: Array) -> Array:
    """(rows,) The root of 1 - H P H^T, for that time's covariance P. Rounding would spoil it for a
    reading that is handled as a constraint, which gets 1."""
    scan, slopes = sparse.instant.scan, lax.stop_gradient(sparse.slopes)
    moved = lax.map(lambda dx: joined(scan.each(Summand.linear_change, slopes, scan.ports(dx))), z)
    alone, is_constrained = [], []
    for g, (group, own) in enumerate(zip(scan.plan.groups, slopes, strict=True)):
        zero = jnp.zeros_like(own[0])
        own = jnp.stack([*own, zero, zero]) if group.scale is not None else own
        alone.append(scan.solver.propagate(inverse, g, scan.problem.coefficients[g], own)[0])
        is_constrained.append(zero if group.scale is None else group.scale)
    variance = 1 - joined(alone) + jnp.sum(moved * (gain @ moved), axis=0)
    variance = jnp.where(joined(is_constrained) > 0, 1, jnp.clip(variance, LEAST_REDUNDANCY, 1))
    return jnp.sqrt(take(variance, scan.plan.row_place))


def _multiplier_spread(lu: tuple[Array, Array], c: Array, earlier: Array, later: Array) -> Array:
    """(drift,) The multiplier of the step into a time is Y times the miss of the earlier scans'
    forecast of g, with Y their information. Its covariance is Y - Y D P D^T Y, which is
    Y (1 + C E)^-1 (1 + C (later - 1)). `lu` is the factor of 1 + E C."""
    share = lu_solve(lu, jnp.eye(len(c)) - c + c @ later, trans=1)
    variance = jnp.sum(earlier * share, axis=0)
    return jnp.sqrt(jnp.maximum(variance, LEAST_REDUNDANCY * abs(jnp.diag(earlier))))


def _of_smoother(plan: Plan, series: SeriesProblem, matrix: Matrix) -> Spread:
    whole = SeriesLagrangian(plan, series)

    def step(later: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        t, weight = own
        _, c = Sparse.at(whole, matrix, t).responses()
        return eliminate(c, later, weight)[0], later

    nothing = jnp.diag(jnp.zeros_like(series.unit))
    later = lax.scan(step, nothing, (whole.times, matrix.weight), reverse=True)[1]
    spread = _sweep(whole, matrix, later)
    return spread._replace(residual=lax.stop_gradient(spread.residual))


def _of_filter(plan: Plan, series: SeriesProblem, matrix: Matrix) -> Array:
    return _sweep(SeriesLagrangian(plan, series), matrix, None).voltage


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
