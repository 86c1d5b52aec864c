"""Errors that several rows of a scan have in common, such as that of a PMU's clock.

A row reads (1 + gain) h + bias + noise, where h is its measurement function, and the gain and the
bias are the sums of the common errors that the row has.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import times, unit_phasor
from jaxcse._compile import to_jax
from jaxcse._structure import Structure
from jaxcse._traced import is_traced
from jaxcse.errors import InputError

KINDS = "bias", "gain"

# Which of a meter's common errors one of its ports sums: whether they are gains, and the part.
Slot = tuple[bool, int]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CommonErrors(Structure):
    """Which rows have which errors. An error keeps its place even if it has no row left."""

    is_gain: np.ndarray  # (errors,) Otherwise the error is a bias.
    error: np.ndarray  # (shares,) An error, counted from 0
    row: np.ndarray  # (shares,) A row that has that error

    @classmethod
    def of(cls, groups: Sequence[np.ndarray], is_gain: bool) -> "CommonErrors":
        """One error for each group of rows."""
        error = np.repeat(np.arange(len(groups)), [len(rows) for rows in groups]).astype(int)
        row = np.concatenate([np.zeros(0, int), *groups])
        return cls(np.full(len(groups), is_gain), error, row)

    def __len__(self) -> int:
        return len(self.is_gain)

    def with_rows(self, new_row: np.ndarray) -> "CommonErrors":
        """The same errors once each row has become its `new_row`, or is gone if that is -1."""
        row = new_row[self.row]
        return CommonErrors(self.is_gain, self.error[row >= 0], row[row >= 0].astype(int))

    def followed_by(self, other: "CommonErrors", first_row: int = 0) -> "CommonErrors":
        """The errors of both. The other's rows are counted from `first_row`."""
        return CommonErrors(
            np.append(self.is_gain, other.is_gain),
            np.append(self.error, len(self) + other.error),
            np.append(self.row, first_row + other.row),
        )

    def added(self, errors: Array, value: Array) -> Array:
        """(rows,) What rows that would read this `value` read with these `errors`, (errors,)."""
        place = self.is_gain[self.error].astype(int), self.row
        bias, gain = jnp.zeros((2, len(value))).at[place].add(errors[self.error])
        return (1 + gain) * value + bias


NO_ERRORS = CommonErrors.of([], False)


def checked_sigma(sigma: Any, count: int) -> Array:
    """(errors,) The standard deviations that a user gave for so many errors. They may be traced."""
    try:
        array: Any = jnp.asarray(sigma) if is_traced(sigma) else np.asarray(sigma)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "iuf" or array.shape not in ((), (count,)):
        raise InputError(
            f"The sigma of a common error must be one real number, or one for each of the {count} "
            "groups of rows."
        )
    if isinstance(array, jax.core.Tracer):
        return jnp.broadcast_to(array.astype(float), count)
    if not (fits := (array >= 0) & (array < np.inf)).all():
        raise InputError(f"The sigma of a common error cannot be {array[~fits].flat[0]}.")
    return to_jax(np.full(count, array, float))


def as_seen(y: Array, errors: Mapping[Slot, Array]) -> Array:
    """A phasor as its meter sees it. A gain of the magnitude stretches the phasor, and a bias of
    the angle turns it."""
    if (True, 0) in errors:
        y = y * (1 + errors[True, 0].real)
    return y * unit_phasor(errors[False, 1].real) if (False, 1) in errors else y


def as_read(h: Array, is_phasor: Array | bool, errors: Mapping[Slot, Array]) -> Array:
    """A meter's function with its errors, but for those that `as_seen` has given a phasor."""
    none = jnp.zeros_like(h)
    bias, gain = (
        lax.complex(*(errors.get((is_gain, part), none).real for part in (0, 1)))
        for is_gain in (False, True)
    )
    return h + jnp.where(is_phasor, bias.real, times(gain, h) + bias)
