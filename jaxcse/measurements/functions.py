"""The measurement functions h, each written once. All their derivatives come from autodiff.

A *meter* is one complex function of a few ports, whose real and imaginary parts model up to two
rows of a scan. The functions act on arrays of meters, and get their arguments by name:

    y         The voltage or the current that the meter reads.
    u         The voltage of the meter's bus.
    reading   The measured value of the meter's real part.
    rotation  exp(-j a), for the meter's measured angle a.
    radius    The length of a phasor that is read in polar form.
    floor     What a magnitude is at y = 0. It is 0 unless noise has put the reading below 0.
"""

import jax.numpy as jnp
from jax import Array, lax

IDLE_POWER = 1e-9  # Per unit. The direction of a smaller power is rounding.


def power(y: Array, u: Array) -> Array:
    """P + jQ, of an injection or of a flow."""
    return u * y.conj()


def total_power(u: Array, i: Array) -> Array:
    """P + jQ of several conductors, which lie along the last axis."""
    return power(i, u).sum(axis=-1)


def first_port(ports: Array) -> Array:
    """What a prior reads: its one port, as it is."""
    return ports[0]


def product_law(ports: Array) -> Array:
    """How far a product p is from -y d / (1 + d) for a tap, or from -y d for a capacitor: see
    grid/unknowns/states.py. The ports are p; y + p; d; and d again for a tap, or else 0."""
    product, total, share, of_tap = ports
    return product + (total - product) * (share.real / (1 + of_tap.real))


def rectangular(y: Array) -> Array:
    """The real and imaginary parts of a voltage or a current."""
    return y


def phasor(y: Array, rotation: Array) -> Array:
    """A PMU's phasor, turned back by its measured angle. It is then read as `m + 0j`, with the
    error of the magnitude in the real part and that of the angle in the imaginary part."""
    return y * rotation


def magnitude(y: Array, floor: Array | float = 0.0) -> Array:
    """|y|, whose derivative at 0 is taken as 0. A `floor` rounds off the kink that it has there."""
    squared = y.real**2 + y.imag**2 + floor**2
    size = jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))
    return lax.complex(size, 0.0)


def angle(y: Array, rotation: Array) -> Array:
    """The angle of y, counted from the measured one, within half a turn. That of 0 is 0."""
    turned = jnp.where(y == 0, 1, y * rotation)
    return jnp.arctan2(turned.imag, turned.real) + 0j


def polar(y: Array, rotation: Array, radius: Array) -> Array:
    """A phasor's magnitude and angle as two real rows, the angle as an arc of this radius. Where
    the radius is 0 the angle means too little, and the phasor stays rectangular."""
    rows = magnitude(y) + 1j * radius * angle(y, rotation)
    return jnp.where(radius > 0, rows, phasor(y, rotation))


def apparent_power(y: Array, u: Array, floor: Array | float = 0.0) -> Array:
    """|P + jQ|."""
    return magnitude(power(y, u), floor)


def power_factor(y: Array, u: Array, reading: Array) -> Array:
    """|P| / |P + jQ|. Meters disagree on what its sign means, so it takes that of the reading. An
    idle line has no power factor, and fits any reading."""
    is_idle = (size := apparent_power(y, u).real) < IDLE_POWER
    factor = jnp.copysign(power(y, u).real / jnp.where(is_idle, 1, size), reading)
    return jnp.where(is_idle, reading, factor) + 0j


def local_angle(y: Array, u: Array, rotation: Array) -> Array:
    """The angle by which a current leads the voltage of its own bus."""
    return angle(y * u.conj(), rotation)


def local_current(y: Array, u: Array) -> Array:
    """The active and the reactive current, (P + jQ) / |u|."""
    size = magnitude(u).real
    return power(y, u) / jnp.where(size == 0, 1, size)


def squared_magnitude(y: Array) -> Array:
    """|y|^2, to which the power of a shunt is proportional."""
    return lax.complex(y.real**2 + y.imag**2, 0.0)
