"""Keys and seeds as users give them."""

from numbers import Integral
from typing import Any

import jax
import numpy as np

from jaxcse.errors import InputError


def as_key(key: Any) -> jax.Array:
    """One JAX key, typed or raw. A whole number n, which may be traced, is `jax.random.key(n)`."""
    if isinstance(key, Integral) and not isinstance(key, bool):
        if -(2**63) <= int(key) < 2**63:
            return jax.random.key(int(key))
    elif isinstance(key, jax.Array | np.ndarray):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
            if not key.ndim:
                return jax.numpy.asarray(key)
        elif key.dtype.kind in "iu" and not key.ndim:
            return jax.random.key(key)
        elif key.dtype == np.uint32 and key.shape == _raw_shape():
            return jax.random.wrap_key_data(jax.numpy.asarray(key))
    raise InputError(
        "key must be one JAX key, such as jax.random.key(0), or a whole number of 64 bits to seed "
        f"one, not {_shown(key)}."
    )


def seeded_generator(seed: Any) -> np.random.Generator:
    """NumPy's generator, for choices that fix a structure and so cannot be traced."""
    try:
        return np.random.default_rng(int(seed) if _is_whole_array(seed) else seed)
    except (TypeError, ValueError):
        raise InputError(
            f"seed must be a whole number, 0 or more, that is not traced, not {_shown(seed)}."
        ) from None


def _is_whole_array(given: Any) -> bool:
    is_scalar = isinstance(given, jax.Array | np.ndarray) and not given.ndim
    return is_scalar and jax.dtypes.issubdtype(given.dtype, np.integer)


def _raw_shape() -> tuple[int, ...]:
    """That of `jax.random.PRNGKey`, which depends on the generator that JAX is set to use."""
    return jax.eval_shape(jax.random.PRNGKey, 0).shape


def _shown(given: Any) -> str:
    if isinstance(given, jax.Array | np.ndarray):
        return f"an array of {given.dtype} with shape {given.shape}"
    return repr(given) if np.isscalar(given) or given is None else f"a {type(given).__name__}"
