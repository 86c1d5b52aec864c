"""The blocks of the inverse KKT matrix that lie in the factor's pattern, and their derivative.

Its voltage block is the covariance of the estimate, with the constraints respected. The pattern
holds every pair of nodes that one meter or one branch touches, which is all that error bars need.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcse._arrays import add_at, take
from jaxcse.kkt import blocks, pure
from jaxcse.kkt.solver import ByGroup, Nodes, Solver
from jaxcse.kkt.symbolic import Group


def _invert(solver: Solver, coefficients: ByGroup, nodes: Nodes, slopes: ByGroup) -> Array:
    return blocks.unpack(solver.invert(solver.factor(coefficients, nodes, slopes)))


selected_inverse = jax.custom_jvp(_invert, nondiff_argnums=(0,))


@selected_inverse.defjvp
def _(solver: Solver, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # A change of the matrix changes the inverse through blocks outside the pattern, so there is no
    # short rule. Differentiate the recurrences themselves, as the JAX back end has them.
    return jax.jvp(partial(_invert, solver.differentiable()), primals, tangents)


def variances(
    group: Group, coefficient: Array, slope: Array, inverse: Array
) -> tuple[Array, Array]:
    """The diagonal of H Z H^T for each element, shaped (elements, 2), with H = S A. The second
    result is the sum of the sizes of its terms, which bounds the rounding error."""
    a, b = group.pairs
    h = pure.jacobian(group, coefficient, slope)
    terms = blocks.product(take(h, a), take(inverse, group.slot)) * take(h, b)
    terms = (terms[..., 0] + terms[..., 1]) * np.where(a == b, 1.0, 2.0)[:, None]
    zeros, element = jnp.zeros((group.elements, 2)), group.element[a]
    return add_at(zeros, element, terms), add_at(zeros, element, abs(terms))
