"""From a scan's numbers to each meter's target z and standard deviations."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import namespace, take, unit_phasor
from jaxcse.measurements.meters import MODELS, Meters

# The paper's weights: 1 for SCADA, 5 for each part of a PMU's phasor, 25 for a pseudo-measurement.
PAPER_PMU_WEIGHT = 5.0
PAPER_PSEUDO_WEIGHT = 25.0

# The real method leaves a current in rectangular form unless it exceeds so many of its sigmas.
SMALL_CURRENT = 10.0

DEAD_VOLTAGE = 0.1  # Per unit


class Readings(NamedTuple):
    """Arrays of the shape (meters, 2), for the real and the imaginary part."""

    value: Any  # 0 where absent
    sigma: Any  # Of that part of z - h; 1 where absent, and negative where the row is invalid
    present: Any
    radius: Any  # (meters,): the length at which a polar phasor's angle counts, or None


def is_present(value: Any, sigma: Any) -> Any:
    """A value of NaN or an infinite sigma marks a row as absent."""
    return (value == value) & (sigma != np.inf)


@np.errstate(over="ignore")  # A sigma that overflows has a weight of 0, as it should
def read(meters: Meters, value: Any, sigma: Any, paper_weights: bool) -> Readings:
    """Gather the meters' rows. NumPy arrays give NumPy arrays."""
    xp = namespace(value, sigma)
    rows = np.maximum(meters.rows, 0)
    value, sigma = take(value, rows), take(sigma, rows)
    present = (meters.rows >= 0) & is_present(value, sigma)
    if meters.is_phasor:
        present &= present[:, ::-1]
    usable = present & xp.isfinite(value) & (sigma >= 0)
    value, sigma = xp.where(usable, value, 0.0), xp.where(usable, sigma, 1.0 - 2.0 * present)
    m, sigma_m = value[:, 0], sigma[:, 0]

    if paper_weights:
        is_pmu = meters.absolute and meters.custom is None
        sigma = xp.where(sigma < 0, sigma, PAPER_PMU_WEIGHT**-0.5 if is_pmu else 1.0)
    if not meters.is_phasor:
        return Readings(value, sigma, present, None)

    # An error of the angle moves the phasor sideways, by that angle times its length. The
    # magnitude's own sigma keeps the length from vanishing on an idle line.
    squared = m**2 + sigma_m**2
    length = xp.where(squared > 0, xp.sqrt(xp.where(squared > 0, squared, 1.0)), 0.0)
    radius = xp.where(m > SMALL_CURRENT * sigma_m, length, 0.0) if meters.model == "polar" else 0.0
    if paper_weights:  # Equal weights on the two parts: of the phasor, or of magnitude and angle
        length = xp.where(radius > 0, length, 1.0)
    return Readings(value, xp.stack([sigma[:, 0], sigma[:, 1] * length], 1), present, radius)


def energises(meters: Meters, readings: Readings) -> Any:
    """Whether each meter shows that its island is live. A voltmeter on a dead one reads about 0."""
    present = meters.reads_voltage & (readings.present[:, 0] | readings.present[:, 1])
    has_magnitude = meters.is_phasor or meters.model == "magnitude"
    return present & (readings.value[:, 0] > DEAD_VOLTAGE) if has_magnitude else present


def target(meters: Meters, readings: Readings) -> tuple[Array, tuple[Array, ...]]:
    """z, and the parameters of the meters' function. A measured angle is one of those."""
    part = None if meters.custom else MODELS[meters.model].angle_part
    value = readings.value
    if part is None:
        return lax.complex(value[:, 0], value[:, 1]), ()
    turn = unit_phasor(-value[:, part])
    z = value[:, 0] + 0j if meters.is_phasor else jnp.zeros_like(turn)
    return z, (turn, readings.radius) if meters.model == "polar" else (turn,)
