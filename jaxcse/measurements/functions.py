"""The measurement functions h, each written once. All their derivatives come from autodiff.

A *meter* is one complex function of a few ports, voltages `u` and currents `i`, whose real and
imaginary parts model up to two rows of a scan. The functions act on arrays of meters.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


def power(i: Array, u: Array) -> Array:
    """P + jQ, of an injection or of a flow."""
    return u * i.conj()


def total_power(u: Array, i: Array) -> Array:
    """P + jQ of several conductors, which lie along the last axis."""
    return power(i, u).sum(axis=-1)


def rectangular(y: Array) -> Array:
    """The real and imaginary parts of a voltage or a current."""
    return y


def phasor(y: Array, turn: Array) -> Array:
    """A PMU's phasor, turned back by its measured angle. It is then read as `m + 0j`, with the
    error of the magnitude in the real part and that of the angle in the imaginary part."""
    return y * turn


def magnitude(y: Array) -> Array:
    """|y|, whose derivative at 0 is taken as 0."""
    squared = y.real**2 + y.imag**2
    size = jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))
    return lax.complex(size, 0.0)  # JAX 0.10 does not vectorise the gradient of `size + 0j`


def angle(y: Array, turn: Array) -> Array:
    """The angle from a measured one, within half a turn. That of 0 is taken as 0."""
    turned = jnp.where(y == 0, 1, y * turn)
    return jnp.arctan2(turned.imag, turned.real) + 0j


def polar(y: Array, turn: Array, radius: Array) -> Array:
    """A phasor's magnitude and angle as two real rows, the angle as an arc of this radius. Where
    the radius is 0 the angle means too little, and the phasor stays rectangular."""
    rows = magnitude(y) + 1j * radius * angle(y, turn)
    return jnp.where(radius > 0, rows, phasor(y, turn))


class Model(IntEnum):
    """Which function a meter has."""

    POWER = 0
    RECTANGULAR = 1
    PHASOR = 2
    POLAR = 3
    MAGNITUDE = 4
    ANGLE = 5
    CUSTOM = 6


class Function(NamedTuple):
    h: Callable[..., Array]
    takes: tuple[str, ...]  # The port `y` that it reads, its bus's voltage `u`, and parameters


FUNCTIONS = {
    Model.POWER: Function(power, ("y", "u")),
    Model.RECTANGULAR: Function(rectangular, ("y",)),
    Model.PHASOR: Function(phasor, ("y", "turn")),
    Model.POLAR: Function(polar, ("y", "turn", "radius")),
    Model.MAGNITUDE: Function(magnitude, ("y",)),
    Model.ANGLE: Function(angle, ("y", "turn")),
}
LINEAR = Model.RECTANGULAR, Model.PHASOR  # Their port times a complex number
PAIRED = Model.PHASOR, Model.POLAR  # A magnitude and an angle, present or absent together
ABSOLUTE = Model.RECTANGULAR, *PAIRED, Model.ANGLE  # Those that tell an angle by the PMUs' clock
