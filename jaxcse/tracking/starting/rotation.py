"""How the PMUs' phasors turn from one time to another.

A PMU reads its angles against a clock. Off the nominal frequency all the phasors turn, by a whole
turn in 20 seconds at a difference of 0.05 Hz. The start of the iteration must allow for that
wherever it uses a reading or an estimate of another time. The optimum does not depend on it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import direction_of
from jaxcse.measurements.kinds import ABSOLUTE_KINDS, PMU_ANGLE_KINDS, VOLTAGE_KINDS, Kind
from jaxcse.measurements.layout import Layout, Span

# A current's angle also changes with the load, so it has this weight beside a voltage's.
CURRENT_WEIGHT = 1e-3


class Phasors(NamedTuple):
    """Which rows of a scan belong to PMUs' phasors. Each array is (rows,)."""

    is_absolute: np.ndarray  # Whether the row changes when all the phasors turn by one angle
    is_angle: np.ndarray  # Whether it is the angle of a phasor
    real: np.ndarray  # For either part of a rectangular phasor, the row of the real part, or -1
    imaginary: np.ndarray  # Likewise, the row of the imaginary part
    is_voltage: np.ndarray  # Whether it reads the voltage of one bus to ground
    bus: np.ndarray


def is_absolute(layout: Layout) -> np.ndarray:
    """(rows,) Whether each row changes when all the phasors turn by one angle."""
    found = np.isin(layout.kind, ABSOLUTE_KINDS)
    for custom in layout.custom:
        found[custom.rows[custom.rows >= 0]] = custom.absolute
    return found


def find_phasors(layout: Layout) -> Phasors:
    parts = np.full((2, len(layout)), -1)
    place = np.stack([layout.side, layout.index, layout.conductor, layout.span], axis=1)
    for real, imaginary in (Kind.V_RE, Kind.V_IM), (Kind.I_RE, Kind.I_IM):
        unpaired: dict[bytes, list[int]] = {}
        for row in np.flatnonzero(layout.kind == real):
            unpaired.setdefault(place[row].tobytes(), []).append(int(row))
        for row in np.flatnonzero(layout.kind == imaginary):
            if waiting := unpaired.get(place[row].tobytes()):
                pair = np.array([waiting.pop(0), row])
                parts[:, pair] = pair[:, None]
    return Phasors(
        is_absolute(layout),
        np.isin(layout.kind, PMU_ANGLE_KINDS),
        parts[0],
        parts[1],
        np.isin(layout.kind, VOLTAGE_KINDS) & (layout.span == Span.ONE),
        layout.bus(layout.topology),
    )


def directions(phasors: Phasors, value: Array, present: Array) -> Array:
    """(times, rows) The direction of each row's phasor, or 0 unless that is read in full."""
    real, imaginary = phasors.real, phasors.imaginary
    is_whole = (real >= 0) & present[:, real] & present[:, imaginary]
    rectangular = jnp.where(is_whole, direction_of(value[:, real] + 1j * value[:, imaginary]), 0)
    return jnp.where(phasors.is_angle & present, jnp.exp(1j * value), rectangular)


def common_rotation(phasors: Phasors, read: Array) -> Array:
    """(times,) How far the phasors have turned together since the first time, as a complex number
    of size 1. `read` is from `directions`. No time's rotation depends on a later scan."""
    weight = jnp.where(phasors.is_voltage, 1, CURRENT_WEIGHT)

    def advance(carry: tuple[Array, Array], now: Array) -> tuple[tuple[Array, Array], Array]:
        rotation, turned_back = carry
        agreement = jnp.sum(weight * now * turned_back.conj())
        rotation = jnp.where(agreement == 0, rotation, direction_of(agreement))
        return (rotation, jnp.where(now == 0, turned_back, now * rotation.conj())), rotation

    return lax.scan(advance, (jnp.ones((), complex), jnp.zeros_like(read[0])), read)[1]


def turned(phasors: Phasors, value: Array, rotation: Array) -> Array:
    """(times, rows) The readings, after each row's phasor has turned by its own rotation."""
    real, imaginary = phasors.real, phasors.imaginary
    phasor = (value[:, real] + 1j * value[:, imaginary]) * rotation
    part = jnp.where(real == jnp.arange(len(real)), phasor.real, phasor.imag)
    value = jnp.where((real >= 0) & jnp.isfinite(phasor), part, value)
    return jnp.where(phasors.is_angle, value + jnp.angle(rotation), value)
