"""The values and derivatives of a scenario that failed.

They are NaN. But its share of a gradient is 0 if nothing depends on it, as for an estimate, so that
a loss that masks out the failures keeps its gradient by parameters that all scenarios share.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import UNKNOWN
from jaxcse._compile import compiled
from jaxcse._traced import is_traced


def unknown_unless(found: Any, values: Array) -> Array:
    if is_traced((found, values)):
        return _compiled_gate(found, values)
    return values if found else jax.device_put(np.full(values.shape, _unknown(values)))


def _unknown(values: Array) -> Any:
    return UNKNOWN if jnp.iscomplexobj(values) else np.nan


@jax.custom_jvp
def _gate(found: Array, values: Array) -> Array:
    return jnp.where(found, values, _unknown(values))


@_gate.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Only a linear solve may look at a cotangent, so this one poses as the identity's.
    def solve(_: Any, change: Array) -> Array:
        return jnp.where(primals[0] | (change == 0).all(), change, _unknown(change))

    change = lax.custom_linear_solve(lambda x: x, tangents[1], solve, symmetric=True)
    return _gate(*primals), change


_compiled_gate = compiled(_gate)


@jax.custom_jvp
def harmless(found: Any, voltages: Array) -> Array:
    """Finite stand-ins for a failed scenario's voltages, since even 0 times NaN is NaN. Their
    derivatives stay as they are."""
    return jnp.where(found, voltages, 1 + 0j)


harmless.defjvp(lambda primals, tangents: (harmless(*primals), tangents[1]))
