"""Means and standard deviations that are built up part by part."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcse._arrays import UNKNOWN


class Moments(eqx.Module):
    """Of one array over some draws. `scatter` sums the squared distances from their own mean, so a
    small spread about a large mean loses no digits. Real and imaginary parts are kept apart."""

    count: Any
    mean: Any
    scatter: Any

    def merged(self, other: "Moments") -> "Moments":
        if not self.count or not other.count:
            return self if self.count else other
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / count
        scatter = self.scatter + other.scatter + _squares(gap) * (self.count * share)
        return Moments(count, self.mean + gap * share, scatter)

    def sample_mean(self) -> np.ndarray:
        return np.array(self.mean) if self.count else _unknown(self.mean)

    def sample_std(self) -> np.ndarray:
        if self.count < 2:
            return _unknown(self.mean)
        variance = self.scatter / (self.count - 1)
        std = np.array(np.sqrt(variance.real), variance.dtype)
        if np.iscomplexobj(variance):
            std.imag = np.sqrt(variance.imag)
        return std


@jax.jit
def moments_of(values: Array, counted: Array) -> Moments:
    """Over the first axis of `values`, where `counted` is set. The rest may be NaN."""
    values = values.astype(complex if jnp.iscomplexobj(values) else float)
    count, mask = counted.sum(), counted.reshape(-1, *[1] * (values.ndim - 1))
    mean = jnp.where(mask, values, 0).sum(0) / jnp.maximum(count, 1).astype(values.dtype)
    return Moments(count, mean, _squares(jnp.where(mask, values - mean[None], 0)).sum(0))


def _squares(x: Any) -> Any:
    if not np.iscomplexobj(x):
        return x**2
    return (x.real**2).astype(complex) + 1j * (x.imag**2).astype(complex)


def _unknown(like: np.ndarray) -> np.ndarray:
    return np.full_like(like, UNKNOWN if np.iscomplexobj(like) else np.nan)
