"""How many readings and constraints take part in the scan that an estimator analysed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcse._compile import compiled
from jaxcse.planning.meters import Source
from jaxcse.planning.plan import Inputs, Plan
from jaxcse.planning.setup import Setup
from jaxcse.problem.terms import build_problem, by_row


class Counts(NamedTuple):
    used: Array  # (rows,) Whether each row is used
    exact: Array  # How many readings and parts of zero injections have a sigma of 0
    held: Array  # How many angles are held


def count_parts(setup: Setup) -> Counts:
    """The counts, in NumPy."""
    return jax.device_get(_count(setup.plan, setup.inputs))


@compiled
def _count(plan: Plan, inputs: Inputs) -> Counts:
    problem, used, exact = build_problem(plan, inputs), [], jnp.zeros((), int)
    for group, terms in zip(plan.groups, problem.terms, strict=True):
        used.append(_is_set(terms.weight))
        if terms.residual_sigma is not None:
            is_exact = used[-1] & ~_is_set(terms.residual_sigma)
            exact += jnp.sum(is_exact & (group.source != Source.OHMS_LAW))
    return Counts(by_row(plan, used), exact, jnp.sum(problem.freedom == 1))


def _is_set(z: Array) -> Array:
    return jnp.stack([z.real != 0, z.imag != 0])
