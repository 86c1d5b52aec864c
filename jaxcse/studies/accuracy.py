"""The paper's two indices of accuracy, for simulations in which the truth is known."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcse._structure import like
from jaxcse.errors import InputError, check_type
from jaxcse.estimation.result import Estimate
from jaxcse.measurements.kinds import ANGLE_KINDS
from jaxcse.measurements.scan import Measurements


def xi_z(estimate: Estimate, true: Measurements | ArrayLike) -> Array:
    """The share of the readings' squared error that is left in the estimate of them:
    `sum |estimated - true|^2 / sum |measured - true|^2`, in per unit and with no weights.

    `true` is the scan without noise, or its values. A polar phasor counts once, as a complex
    number, just as a pair of rectangular parts does. A lone angle counts in radians, within half a
    turn. Rows that the estimate did not use do not count, nor do zero injections.

    The result has the shape of the batch, and is NaN where the estimate failed. It means nothing
    for a scan without noise. This works under `jit`, `vmap` and `grad`.

    >>> import jaxcse
    >>> network = jaxcse.load_network("case14")
    >>> scan = jaxcse.simulate(network, 0)
    >>> true = jaxcse.simulate(network, None, scan)
    >>> bool(xi_z(jaxcse.estimate(network, scan), true) < 1)
    True
    """
    check_type("estimate", estimate, Estimate)
    scan = estimate.scan
    if isinstance(true, Measurements):
        if true.layout.structure != scan.layout.structure:
            raise InputError(
                "The true scan's rows are not those of the estimate's. Make it with "
                "jaxcse.simulate(network, None, scan)."
            )
        true = true.value
    exact = _truth("The true scan", true, scan.value)
    return _xi_z(scan, estimate.fitted, exact, estimate.used)


def sigma_x_squared(estimate: Estimate | ArrayLike, true: ArrayLike) -> Array:
    """The squared error of the complex voltages, summed over the buses, in per unit squared.

    `estimate` is an `Estimate` or its voltages, (..., buses), and `true` has the true ones. Both
    must be in one frame: a common turn of the angles counts as an error.

    The result has the shape of the batch, and is NaN where the estimate failed. This works under
    `jit`, `vmap` and `grad`.

    >>> float(sigma_x_squared([1.5, 1 + 0.25j], [1, 1]))
    0.3125
    """
    given = estimate.voltage if isinstance(estimate, Estimate) else estimate
    try:
        voltage = jnp.asarray(given, complex)
    except (TypeError, ValueError):
        raise InputError("The estimate must be an Estimate, or an array of voltages.") from None
    if not voltage.ndim:
        raise InputError("The estimate needs one voltage for each bus, not a single number.")
    return _sum_of_squares(voltage - _truth("The true voltage", true, voltage))


def _truth(name: str, true: ArrayLike, estimated: Array) -> Array:
    exact = like(name, true, estimated)
    try:
        np.broadcast_shapes(exact.shape, estimated.shape)
    except ValueError:
        raise InputError(
            f"{name} has shape {exact.shape}, which does not fit the estimate's {estimated.shape}."
        ) from None
    return exact


@jax.jit
def _xi_z(scan: Measurements, fitted: Array, true: Array, used: Array) -> Array:
    partner, is_angle = scan.layout.partner, np.isin(scan.layout.kind, ANGLE_KINDS)
    magnitudes = np.flatnonzero((partner >= 0) & ~is_angle)
    lone_angles = np.flatnonzero((partner < 0) & is_angle)
    plain = np.flatnonzero((partner < 0) & ~is_angle)

    def squared_error(value: Array) -> Array:
        # Masking comes first, so that the NaN of an absent row reaches no derivative.
        z, exact = jnp.where(used, value, 0), jnp.where(used, true, 0)
        error = z - exact
        phasor = z[..., magnitudes] * jnp.exp(1j * error[..., partner[magnitudes]])
        return (
            _sum_of_squares(error[..., plain])
            + _sum_of_squares(phasor - exact[..., magnitudes])
            + _sum_of_squares((error[..., lone_angles] + np.pi) % (2 * np.pi) - np.pi)
        )

    return squared_error(fitted) / squared_error(scan.value)


def _sum_of_squares(z: Array) -> Array:
    return (z.real**2 + z.imag**2).sum(axis=-1)
