"""A cheap solve with nearly the matrix of a series: that of its mean, by modes in time.

If every time had the same K and D, the matrix would be 1 x K + B x D^T w D, where B is the
Laplacian of the chain of times. B's eigenvectors are the *modes*, which are cosines if the times
are even. They split that matrix into one for each eigenvalue mu,

    K + mu D^T w D,

which is the matrix of a single scan in which the drift's rows are readings. The kernel factors it.
The same works for some of the times, while the others are held still.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.fft import dct, idct

from jaxcse._arrays import by_part, direction_of
from jaxcse.inference.linear import Linear, Residuals
from jaxcse.kkt.arrays import Factor
from jaxcse.measurements.layout import ABSENT_SIGMA, is_present
from jaxcse.planning.plan import Inputs, Role
from jaxcse.problem.masks import Masks
from jaxcse.problem.terms import build_problem
from jaxcse.solving.lagrangian import Lagrangian, Ports
from jaxcse.tracking.series import Instant, Matrix, SeriesLagrangian, Vector, difference

BAND = 1.4  # Modes share a factor if their numbers are within this ratio, and so their mu within 2.
MOST_UNEVEN = 1000  # Up to so many times, a product with B's eigenvectors costs less than solving.


class Modes(NamedTuple):
    basis: Array | None  # (times, modes), or None for the cosines
    mu: Array  # (modes,)
    by_step: Array  # (times,) The steps' weights in B
    rotation: Array  # (times,) That of each time's phasors against the mean
    ratio: Array  # (modes,) Each mode's mu over that of its band
    inputs: Inputs  # Those of the mean scan
    masks: Masks
    sigma: Array  # (bands, rows) The sigmas of the mean scan, and those of the drift in each band
    slopes: Ports  # With a first axis of bands
    factors: Factor  # With a first axis of bands


def band_edges(count: int) -> np.ndarray:
    """The first mode of each band, and then the number of modes."""
    edges = [0]
    while edges[-1] < count:
        edges.append(min(max(edges[-1] + 1, round(BAND * edges[-1])), count))
    return np.array(edges)


def factor(whole: SeriesLagrangian, matrix: Matrix, is_held: Array | None = None) -> Modes:
    """The modes of all the times, or of those that are not held."""
    series = whole.series
    counts = series.is_real if is_held is None else series.is_real & ~is_held

    # The weights are taken for the product of one number for each step and one for each row.
    by_row = _mean(matrix.weight, matrix.weight > 0)
    by_step = _mean((matrix.weight / jnp.where(by_row > 0, by_row, 1)).T, matrix.weight.T > 0)
    mu, basis = _spectrum(by_step, is_held)
    edges = band_edges(len(mu))
    of_band = mu[edges[1:] - 1] * jnp.sqrt(_share(mu[edges[:-1]], mu[edges[1:] - 1]))
    ratio = _share(mu, of_band.repeat(np.diff(edges)))

    rotation, (inputs, masks) = _rotation(whole, matrix.x), _mean_scan(whole, counts)
    is_live = (series.masks.freedom > 0) & counts[:, None]
    x = _mean(_turned(whole, matrix.x, rotation.conj()), is_live)

    def with_drift(mu: Array) -> Array:
        own = jnp.minimum(series.unit * lax.rsqrt(mu * by_row), ABSENT_SIGMA / 2)
        return lax.dynamic_update_slice(inputs.readings.sigma, own, [series.rows.first])

    def factor_band(sigma: Array) -> tuple[Ports, Factor]:
        lagrangian = _band_lagrangian(whole, inputs, masks, sigma)
        return Linear.at(lagrangian, lagrangian.ports(x))[1:]

    sigma = jax.vmap(with_drift)(of_band)
    factored = lax.map(factor_band, sigma)
    return Modes(basis, mu, by_step, rotation, ratio, inputs, masks, sigma, *factored)


def _spectrum(weight: Array, is_held: Array | None) -> tuple[Array, Array | None]:
    """The eigenvalues and the eigenvectors of B, for steps of these weights. A long series takes
    those of even steps, whose cosines need no matrix."""
    if (count := len(weight)) > MOST_UNEVEN:
        return jnp.median(weight) * (2 - 2 * np.cos(np.pi * np.arange(count) / count)), None
    steps = difference(jnp.eye(count))
    laplacian = steps.T @ (weight[:, None] * steps)
    if is_held is not None:  # Each held time gets a mode of its own, which comes last.
        alone = 4 * weight.max() * jnp.eye(count)
        laplacian = jnp.where(is_held | is_held[:, None], alone, laplacian)
    mu, basis = jnp.linalg.eigh(laplacian)
    return jnp.where(mu > 1e-14 * mu[-1], mu, 0), basis


def _share(part: Array, whole: Array) -> Array:
    """The ratio, or 1 if either number is 0."""
    return jnp.where(part * whole > 0, part / whole, 1)


def _mean(by_time: Array, counts: Array) -> Array:
    """The mean over the first axis of the entries that count."""
    return jnp.where(counts, by_time, 0).sum(axis=0) / jnp.maximum(counts.sum(axis=0), 1)


def _rotation(whole: SeriesLagrangian, x: Array) -> Array:
    """(times,) How far the PMUs' reference has turned each time from one time. That is a time
    without PMUs if there is any, since those cannot turn."""
    turns = whole.plan.is_bus & whole.series.masks.has_pmu_reference
    reference = jnp.where(whole.series.is_real, turns.sum(axis=1), turns.size).argmin()
    return direction_of(jnp.where(turns, x, 0) @ x[reference].conj())


def _turned(whole: SeriesLagrangian, x: Array, rotation: Array) -> Array:
    """(times, nodes) x after each time's phasors have turned. A real unknown does not turn."""
    is_real = (whole.plan.role == Role.UNKNOWN) | (whole.plan.role == Role.EXACT_READING)
    return jnp.where(is_real, x, x * rotation[:, None])


def _mean_scan(whole: SeriesLagrangian, counts: Array) -> tuple[Inputs, Masks]:
    """A scan with every row of the times that count, with its mean weight, on the mean network."""
    readings, admittances, switching = whole.series.inputs
    present = is_present(readings.value, readings.sigma) & counts[:, None]
    weight = _mean(jnp.where(present, readings.sigma**-2, 0), counts[:, None])
    value = jnp.take_along_axis(readings.value, present.argmax(axis=0)[None], axis=0)[0]
    readings, switching = jax.tree.map(lambda array: array[-1], (readings, switching))
    coefficients = tuple(own.mean(axis=0) for own in admittances.coefficients)
    inputs = Inputs(
        readings._replace(value=value, sigma=lax.rsqrt(weight)),
        admittances._replace(coefficients=coefficients, valid=admittances.valid.all()),
        switching,
    )
    masks = jax.tree.map(lambda own: own * counts[:, None], whole.series.masks)
    used = tuple(jnp.bitwise_or.reduce(own, axis=0) for own in masks.used)
    return inputs, Masks(used, masks.freedom.max(axis=0), masks.has_pmu_reference.any(axis=0))


def _band_lagrangian(
    whole: SeriesLagrangian, inputs: Inputs, masks: Masks, sigma: Array
) -> Lagrangian:
    inputs = inputs._replace(readings=inputs.readings._replace(sigma=sigma))
    return Lagrangian(whole.plan, build_problem(whole.plan, inputs, masks), robust=False)


def solve(whole: SeriesLagrangian, modes: Modes, right: Vector) -> Vector:
    """The solution by the modes of all the times. The steps' right sides add up to values for g to
    aim at, which are the drift's readings in each mode."""
    aims = _transform(modes.basis, jnp.cumsum(right.f, axis=0), to_modes=True)
    x, f = _solve_modes(whole, modes, right.x, aims)

    # At each time the modes give f_t - f_{t+1}, so f_t is the sum from that time on.
    return Vector(x, lax.cumsum(_transform(modes.basis, f, to_modes=False), 0, reverse=True))


def solve_between(whole: SeriesLagrangian, modes: Modes, right: Array) -> Vector:
    """The solution by the modes between held times, for a right side that is 0 but at the states of
    those other times. A mode's f is mu w D dx, and a step's is its own weight times the change."""
    x, f = _solve_modes(whole, modes, right, None)
    f = _transform(modes.basis, f * jnp.where(modes.mu > 0, 1 / modes.mu, 0)[:, None], False)
    return Vector(x, modes.by_step[:, None] * difference(f))


def _solve_modes(
    whole: SeriesLagrangian, modes: Modes, right: Array, aims: Array | None
) -> tuple[Array, Array]:
    """dx by time, and f by mode."""
    series, edges, is_state = whole.series, band_edges(len(right)), whole.plan.is_state

    def solve_band(found: Vector, own: tuple) -> tuple[Vector, None]:
        first, end, sigma, *factored = own
        lagrangian = _band_lagrangian(whole, modes.inputs, modes.masks, sigma)
        linear, places = Linear(lagrangian, *factored), Instant(lagrangian, lagrangian, series.rows)
        root = places.by_row([terms.weight for terms in lagrangian.problem.terms]) * series.unit

        def solve_mode(k: Array, found: Vector) -> Vector:
            """The mode's matrix is taken as its band's times the ratio, which has the right mu."""
            scale = jnp.where(is_state, 1 / modes.ratio[k], 1)
            residuals = Residuals.of(places.by_group(-root * (0 if aims is None else aims[k])))
            gradient = 0 if aims is None else linear.gradient(residuals)
            dx = linear.step(gradient - by_mode[k] * scale)
            f = modes.ratio[k] * root * places.by_row(linear.moved(residuals, dx).gradient)
            return Vector(found.x.at[k].set(dx * scale * modes.ratio[k]), found.f.at[k].set(f))

        return lax.fori_loop(first, end, solve_mode, found), None

    by_mode = _transform(modes.basis, _turned(whole, right, modes.rotation.conj()), to_modes=True)
    bands = edges[:-1], edges[1:], modes.sigma, modes.slopes, modes.factors
    nothing = Vector(jnp.zeros_like(right), jnp.zeros_like(series.weight))
    x, f = lax.scan(solve_band, nothing, bands)[0]
    return _turned(whole, _transform(modes.basis, x, to_modes=False), modes.rotation), f


def _transform(basis: Array | None, array: Array, to_modes: bool) -> Array:
    """The array's first axis, from times to modes or back."""
    if jnp.iscomplexobj(array):
        return by_part(lambda part: _transform(basis, part, to_modes), array)
    if basis is None:
        return (dct if to_modes else idct)(array, axis=0, norm="ortho")
    return (basis.T if to_modes else basis) @ array
