"""An iterative solve with the matrix of a series, for a drift with too many rows to be dense.

If every time had the same K and D, the matrix would be 1 x K + B x D^T w D, where B is the
Laplacian of the chain of times. B's eigenvectors are the *modes*, which are cosines if the times are
even. They split that matrix into one for each eigenvalue mu,

    K + mu D^T w D,

which is the matrix of a single scan in which the drift's rows are readings. So the kernel factors
these for the mean of the series, and conjugate gradients make up for what differs from that mean.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import UNKNOWN, direction_of, dot, take, times
from jaxcse.inference.linear import Linear, Residuals
from jaxcse.kkt.arrays import Factor
from jaxcse.measurements.layout import ABSENT_SIGMA, is_present
from jaxcse.planning.plan import Inputs, Role
from jaxcse.problem.masks import Masks
from jaxcse.problem.terms import build_problem
from jaxcse.solving.lagrangian import Lagrangian, Ports, Summand
from jaxcse.tracking.series import Instant, Matrix, SeriesLagrangian, Vector, difference, following

BAND = 1.4  # Modes share a factor if their numbers are within this ratio. Their mu is within 2.
MOST_ITERATIONS = 1000


class Modes(NamedTuple):
    slopes: Ports  # Those of `Instant.slopes`, with a first axis of time
    basis: Array  # (times, modes)
    rotation: Array  # (times,) That of each time's phasors against the mean
    ratio: Array  # (modes,) Each mode's mu over that of its band
    inputs: Inputs  # Those of the mean scan
    masks: Masks
    sigma: Array  # (bands, rows) The sigmas of the mean scan, and those of the drift in each band
    band_slopes: Ports  # With a first axis of bands
    factors: Factor  # With a first axis of bands


def band_edges(count: int) -> np.ndarray:
    """The first mode of each band, and then the number of modes."""
    edges = [0]
    while edges[-1] < count:
        edges.append(min(max(edges[-1] + 1, round(BAND * edges[-1])), count))
    return np.array(edges)


def factor(whole: SeriesLagrangian, matrix: Matrix) -> Modes:
    plan, series = whole.plan, whole.series

    # The weights are taken for the product of one number for each step and one for each row.
    by_row = _mean(matrix.weight, matrix.weight > 0)
    by_step = _mean((matrix.weight / jnp.where(by_row > 0, by_row, 1)).T, matrix.weight.T > 0)
    steps = difference(jnp.eye(len(by_step)))
    mu, basis = jnp.linalg.eigh(steps.T @ (by_step[:, None] * steps))
    mu = jnp.where(mu > 1e-14 * mu[-1], mu, 0)

    edges = band_edges(len(mu))
    of_band = mu[edges[1:] - 1] * jnp.sqrt(_share(mu[edges[:-1]], mu[edges[1:] - 1]))
    ratio = _share(mu, of_band.repeat(np.diff(edges)))

    is_live = series.masks.freedom > 0
    phasors = jnp.where(plan.is_bus & series.masks.has_pmu_reference, matrix.x, 0)
    rotation = direction_of(phasors @ phasors[jnp.argmax(dot(phasors, phasors).sum(1))].conj())
    x = _mean(_turned(whole, matrix.x, rotation.conj()), is_live)
    inputs, masks = _mean_scan(whole)

    def with_drift(mu: Array) -> Array:
        own = jnp.minimum(series.unit * lax.rsqrt(mu * by_row), ABSENT_SIGMA / 2)
        return lax.dynamic_update_slice(inputs.readings.sigma, own, [series.rows.first])

    def factor_band(sigma: Array) -> tuple[Ports, Factor]:
        lagrangian = _band_lagrangian(whole, inputs, masks, sigma)
        return Linear.at(lagrangian, lagrangian.ports(x))[1:]

    slopes = whole.each(Instant.slopes, matrix.x, matrix.outlier_share)
    sigma = jax.vmap(with_drift)(of_band)
    return Modes(slopes, basis, rotation, ratio, inputs, masks, sigma, *lax.map(factor_band, sigma))


def _share(part: Array, whole: Array) -> Array:
    """The ratio, or 1 if either number is 0."""
    return jnp.where(part * whole > 0, part / whole, 1)


def _mean(by_time: Array, counts: Array) -> Array:
    """The mean over the first axis of the entries that count."""
    return jnp.where(counts, by_time, 0).sum(axis=0) / jnp.maximum(counts.sum(axis=0), 1)


def _turned(whole: SeriesLagrangian, x: Array, rotation: Array) -> Array:
    """(times, nodes) x after each time's phasors have turned. A real unknown does not turn."""
    is_real = (whole.plan.role == Role.UNKNOWN) | (whole.plan.role == Role.EXACT_READING)
    return jnp.where(is_real, x, x * rotation[:, None])


def _mean_scan(whole: SeriesLagrangian) -> tuple[Inputs, Masks]:
    """A scan that has every row which any time has, with its mean weight, on the mean network."""
    (readings, admittances, switching), masks = whole.series.inputs, whole.series.masks
    is_real = (masks.freedom > 0).any(axis=1)  # The filter pads a series with times that are held.
    counts = is_present(readings.value, readings.sigma) & is_real[:, None]
    weight = jnp.where(counts, readings.sigma**-2, 0).sum(axis=0) / is_real.sum()
    last = jax.tree.map(lambda a: a[-1], (readings, switching))
    value = _latest(readings.value, counts)
    coefficients = tuple(a.mean(axis=0) for a in admittances.coefficients)
    inputs = Inputs(
        last[0]._replace(value=value, sigma=lax.rsqrt(weight)),
        admittances._replace(coefficients=coefficients, valid=admittances.valid.all()),
        last[1],
    )
    used = tuple(jnp.bitwise_or.reduce(own, axis=0) for own in masks.used)
    return inputs, Masks(used, masks.freedom.max(axis=0), masks.has_pmu_reference.any(axis=0))


def _latest(by_time: Array, counts: Array) -> Array:
    return jnp.take_along_axis(by_time[::-1], counts[::-1].argmax(axis=0)[None], axis=0)[0]


def _band_lagrangian(
    whole: SeriesLagrangian, inputs: Inputs, masks: Masks, sigma: Array
) -> Lagrangian:
    inputs = inputs._replace(readings=inputs.readings._replace(sigma=sigma))
    return Lagrangian(whole.plan, build_problem(whole.plan, inputs, masks), robust=False)


def _precondition(whole: SeriesLagrangian, modes: Modes, weight: Array, right: Vector) -> Vector:
    """The solution for the mean of the series. The steps' right sides add up to values for g to aim
    at, which are the drift's readings in each mode."""
    series, edges = whole.series, band_edges(len(weight))

    def solve_band(found: Vector, own: tuple) -> tuple[Vector, None]:
        first, end, sigma, *factored = own
        lagrangian = _band_lagrangian(whole, modes.inputs, modes.masks, sigma)
        linear, places = Linear(lagrangian, *factored), Instant(lagrangian, lagrangian, series.rows)
        root = places.by_row([terms.weight for terms in lagrangian.problem.terms]) * series.unit

        def solve_mode(k: Array, found: Vector) -> Vector:
            """The mode's matrix is taken as its band's times the `ratio`, which has the right mu."""
            ratio, is_state = modes.ratio[k], whole.plan.is_state
            aims = Residuals.of(places.by_group(-root * found.f[k]))
            dx = linear.step(linear.gradient(aims) - found.x[k] * jnp.where(is_state, 1 / ratio, 1))
            f = ratio * root * places.by_row(linear.moved(aims, dx).gradient)
            dx *= jnp.where(is_state, 1, ratio)
            return Vector(found.x.at[k].set(dx), found.f.at[k].set(f))

        return lax.fori_loop(first, end, solve_mode, found), None

    x = _turned(whole, right.x, modes.rotation.conj())
    by_mode = Vector(
        _transform(modes.basis.T, x), _transform(modes.basis.T, jnp.cumsum(right.f, 0))
    )
    bands = edges[:-1], edges[1:], modes.sigma, modes.band_slopes, modes.factors
    found = lax.scan(solve_band, by_mode, bands)[0]

    # At each time the modes give f_t - f_{t+1}, so f_t is the sum from that time on.
    f = jnp.where(weight > 0, _transform(lax.cumsum(modes.basis, 0, reverse=True), found.f), 0)
    x = _turned(whole, _transform(modes.basis, found.x), modes.rotation)
    return Vector(whole.each(Instant.permitted, x), f)


def _transform(basis: Array, by_time: Array) -> Array:
    if jnp.iscomplexobj(by_time):
        return lax.complex(basis @ by_time.real, basis @ by_time.imag)
    return basis @ by_time


def _product(whole: SeriesLagrangian, modes: Modes, weight: Array, v: Vector) -> Vector:
    """The matrix of the series times v."""
    by_x, dg = whole.each(Instant.product, modes.slopes, v.x, v.f - following(v.f))
    return Vector(by_x, jnp.where(weight > 0, difference(dg) - v.f / weight, 0))


class _Search(NamedTuple):
    count: Array
    found: Vector
    rest: Vector  # What `found` leaves of the right side
    direction: Vector
    energy: Array  # The product of the rest with its preconditioned form
    first_energy: Array
    is_done: Array


def solve(
    whole: SeriesLagrangian, matrix: Matrix, modes: Modes, right: Vector, accuracy: float
) -> Vector:
    """The solution for this right side, to about that share of its size. It is NaN if there is none.

    The matrix is indefinite, but the preconditioner has nearly its constraints. So a first step
    meets those, and conjugate gradients then stay where the matrix is positive.
    """
    is_bus = whole.plan.is_bus

    def inner(a: Vector, b: Vector) -> Array:
        return dot(a.x, b.x).sum() + jnp.vdot(a.f, b.f)

    def largest(v: Vector) -> Array:
        return jnp.max(is_bus * dot(v.x, v.x))

    def iterate(old: _Search) -> _Search:
        is_first = old.count == 0
        given = old.rest._replace(x=jnp.where(is_first & whole.plan.is_state, 0, old.rest.x))
        z = _precondition(whole, modes, matrix.weight, given)
        energy = inner(old.rest, z)
        direction = z.plus(
            old.direction, jnp.where(old.count > 1, _share_of(energy, old.energy), 0)
        )
        product = _product(whole, modes, matrix.weight, direction)
        length = jnp.where(is_first, 1, _share_of(energy, inner(direction, product)))
        found = old.found.plus(direction, length)
        first_energy = jnp.where(old.count == 1, energy, old.first_energy)
        goes_on = (abs(energy) > accuracy**2 * abs(first_energy)) | (
            largest(z) > accuracy**2 * largest(found)
        )
        rest = old.rest.plus(product, -length)
        return _Search(
            old.count + 1, found, rest, direction, energy, first_energy, ~is_first & ~goes_on
        )

    zero, nothing = jnp.zeros(()), jax.tree.map(jnp.zeros_like, right)
    start = _Search(jnp.zeros((), int), nothing, right, nothing, zero, zero, jnp.array(False))
    last = lax.while_loop(lambda s: ~s.is_done & (s.count < MOST_ITERATIONS), iterate, start)
    is_sound = last.is_done & (modes.factors.failed == 0).all()
    return last.found._replace(x=jnp.where(is_sound, last.found.x, UNKNOWN))


def _share_of(part: Array, whole: Array) -> Array:
    return jnp.where(whole == 0, 0, part / whole)
