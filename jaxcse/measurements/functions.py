"""The measurement functions h, each written once. All their derivatives come from autodiff.

A *meter* is one complex function of a few ports, voltages `u` and currents `i`, whose real and
imaginary parts model up to two rows of a scan. The functions act on arrays of meters.
"""

from jax import Array

from jaxcse._arrays import namespace


def power(i: Array, u: Array) -> Array:
    """P + jQ, of an injection or of a flow."""
    return u * i.conj()


def rectangular(y: Array) -> Array:
    """The real and imaginary parts of a voltage or a current."""
    return y


def phasor(y: Array, turn: Array) -> Array:
    """A PMU's phasor, turned back by its measured angle. It is then read as `m + 0j`, with the
    error of the magnitude in the real part and that of the angle in the imaginary part."""
    return y * turn


def magnitude(y: Array) -> Array:
    """|y|, whose derivative at 0 is taken as 0."""
    xp, squared = namespace(y), y.real**2 + y.imag**2
    return xp.where(squared == 0, 0, xp.sqrt(xp.where(squared == 0, 1, squared))) + 0j


def angle(y: Array, turn: Array) -> Array:
    """The angle from a measured one, within half a turn. That of 0 is taken as 0."""
    xp = namespace(y, turn)
    turned = xp.where(y == 0, 1, y * turn)
    return xp.arctan2(turned.imag, turned.real) + 0j


def polar(y: Array, turn: Array, radius: Array) -> Array:
    """A phasor's magnitude and angle as two real rows, the angle as an arc of this radius. Where
    the radius is 0 the angle means too little, and the phasor stays rectangular."""
    rows = magnitude(y) + 1j * radius * angle(y, turn)
    return namespace(rows).where(radius > 0, rows, phasor(y, turn))
