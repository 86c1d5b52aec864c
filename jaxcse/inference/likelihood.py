"""The likelihood of a scan's readings, with the state integrated out by Laplace's method:

    log p = -objective / 2 - sum(log sigma) - log det G / 2.

This file gives the *normalisation*, which is all of that but the objective. It has no derivative by
the network, since `estimation/statistics.py` takes it on a network that does not vary.

The determinant comes from the pivots of the KKT matrix K. A constrained reading has the constraint
variance (sigma / scale)^2, and eliminating its multiplier gives it its whole weight in G. So

    |det K| = det G * product((sigma / scale)^2),

and -log(sigma) for such a reading becomes -log(scale). Nothing is singular as sigma goes to 0.
There, with J the constraints and N an orthonormal basis of the feasible directions,

    |det K| = det(N^T G N) det(J J^T) / product(scale^2),

whatever multiple of J^T J has been added to G. For the network's own equations J is constant.

The derivative is d log |det K| = trace(K^-1 dK). As dK lies within the factor's pattern, that takes
only the blocks of the selected inverse.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcse._arrays import by_part, dot, take
from jaxcse._compile import compiled
from jaxcse._padding import NOWHERE
from jaxcse.inference.linear import Linear, phasor_length
from jaxcse.kkt.arrays import Elements, Factor
from jaxcse.measurements.kinds import POWER
from jaxcse.planning.meters import Source
from jaxcse.planning.plan import Plan, Readings
from jaxcse.planning.setup import Setup
from jaxcse.problem.terms import UNCONSTRAINED
from jaxcse.solving.lagrangian import Columns, Lagrangian, Summand
from jaxcse.solving.routes import Arguments, Program, differentiable
from jaxcse.solving.solution import Point


def _log(positive: Array) -> Array:
    """The logarithm of the size. A 0 stands for a factor that is left out, and gives 0."""
    return jnp.log(jnp.where(positive == 0, 1, abs(positive)))


def _log_determinant(lagrangian: Lagrangian, factor: Factor) -> Array:
    """log |det K|, without the directions that are held and the multipliers that are idle."""
    a, b, c = lagrangian.solver.diagonal(factor.blocks)  # These make up each pivot's inverse.
    problem, determinant = lagrangian.problem, a * c - b * b
    inverse = jnp.where((problem.freedom == 2) & (determinant != 0), determinant, a + c)
    idle = by_part(
        lambda variance: variance * (variance == UNCONSTRAINED), lagrangian.constraint_variance
    )
    return -jnp.sum(_log(inverse) + _log(idle.real) + _log(idle.imag))


def _all_but_determinant(lagrangian: Lagrangian, point: Point, x: Array) -> Array:
    total = jnp.zeros(())
    for group, terms in zip(lagrangian.plan.groups, lagrangian.problem.terms, strict=True):
        scale = jnp.zeros_like(terms.weight) if group.scale is None else group.scale
        logs = by_part(
            lambda weight, scale: jnp.where(weight * scale > 0, -_log(scale), _log(weight)),
            terms.weight,
            scale,
        )
        # A phasor's second sigma is that of its angle times its length. And a power that is held
        # at 0 is a current times u, which has put |u|^4 into det(J J^T).
        factor = phasor_length(group, terms, point.inputs.readings)
        if POWER in group.models and group.scale is not None:
            holds_power = (group.source == Source.ZERO_INJECTION) & group.has(POWER)
            u = take(x, take(lagrangian.plan.state_node, group.bus[:, 0]))
            factor = jnp.where(
                holds_power & (terms.weight.real * scale.real > 0), dot(u, u), factor
            )
        total += jnp.sum(logs.real + logs.imag + _log(factor))
    return total


def _evaluate(plan: Plan, point: Point) -> tuple[Array, Factor]:
    lagrangian = Lagrangian(plan, point.problem(plan))
    x, regular = (point.x_or_flat(lagrangian.problem, regular) for regular in (False, True))
    factor = Linear.at(lagrangian, lagrangian.ports(regular)).factor
    value = _all_but_determinant(lagrangian, point, x) - _log_determinant(lagrangian, factor) / 2
    return jnp.where(point.report.converged, value, jnp.nan), factor


@compiled
def _value(plan: Plan, point: Point) -> Array:
    return _evaluate(plan, point)[0]


def _trace(
    inverse: Array, group: Elements, pairs: Array, coefficient: Array, slopes: Columns
) -> Array:
    """trace(H Z H^T) for a group: the sum of what `Solver.propagate` gives. It is written on flat
    arrays, since XLA takes several times as long over the transpose of products of blocks."""
    direct = [1.0 * (take(node, group.element) == group.node) for node in group.direct.T]
    by_term: list[Array | complex] = [take(slope, group.element) for slope in slopes]
    by_term += 1, 1j  # These are the slopes of a multiplier.
    ports = list(zip([*coefficient.T, *direct], by_term[::2], by_term[1::2], strict=False))
    h = [  # The changes of t as each term's node changes by 1, and by j
        sum(of_one * a.real + of_j * a.imag for a, of_one, of_j in ports),
        sum(of_j * a.real - of_one * a.imag for a, of_one, of_j in ports),
    ]

    first, second, slot = pairs
    times = jnp.where(first == second, 1, 2)  # Only the lower triangle is stored.
    left, right = ([take(column, term) for column in h] for term in (first, second))
    total = jnp.zeros(len(slot))
    for k, (column, row) in enumerate(np.ndindex(2, 2)):
        z = jnp.where(slot == NOWHERE, 0, times * take(inverse.ravel(), 4 * slot + k))
        total += z * dot(left[row], right[column])
    return jnp.sum(total)


Numbers = tuple[Array, Readings]


def _numbers(point: Point) -> Numbers:
    """What the normalisation has derivatives by: x and the readings."""
    return point.x, point.inputs.readings


def _value_and_gradient(
    plan: Plan, point: Point, pairs: tuple[Array, ...]
) -> tuple[Array, Numbers]:
    """The partial derivatives are by `_numbers`, with None for any integers among those."""
    value, factor = _evaluate(plan, point)
    inverse, in_jax = plan.solver.invert(factor), plan.in_jax()
    varied, fixed = eqx.partition(_numbers(point), eqx.is_inexact_array)

    def tangent_to_it(varied: Numbers) -> Array:
        """The value with trace(Z K) for log |det K|. With Z held, its gradient is the same."""
        x, readings = eqx.combine(varied, fixed)
        at = point._replace(inputs=point.inputs._replace(readings=readings), x=x)
        coefficients = point.inputs.admittances.coefficients
        lagrangian = Lagrangian(in_jax, at.problem(in_jax))
        x, regular = (at.x_or_flat(lagrangian.problem, regular) for regular in (False, True))
        slopes = lagrangian.each(Summand.slopes, lagrangian.ports(regular))

        (a, b, c), (first, second) = plan.solver.diagonal(inverse), lagrangian.nodes().diagonal
        trace = jnp.sum(a * first.real + b * (first.imag + second.real) + c * second.imag)
        for group in zip(plan.solver.groups, pairs, coefficients, slopes, strict=False):
            trace += _trace(inverse, *group)
        return _all_but_determinant(lagrangian, at, x) - trace / 2

    # A failed scenario leaves it to the derivative of x to be NaN, unless nothing asks for it.
    (by_x, by_readings), is_sound = jax.grad(tangent_to_it)(varied), point.report.converged
    by_readings = jax.tree.map(lambda own: jnp.where(is_sound, own, 0), by_readings)
    return value, (jnp.where(is_sound, by_x, 1), by_readings)


value_and_gradient = differentiable(_value_and_gradient, factors=True)


def _derivative(setup: Setup, arguments: Arguments, tangents: Arguments) -> tuple[Array, Array]:
    value, gradient = value_and_gradient(setup, *arguments, setup.schedule.pairs[:-1])
    return value, _along(_numbers(tangents[1]), gradient)


normalisation = Program(_value, _derivative)


@compiled
def _along(changes: Numbers, gradient: Numbers) -> Array:
    """The gradient's product with these changes, of which None is 0."""

    def product(change: Array | None, own: Array) -> Array | None:
        return None if change is None else jnp.sum((own * change).real)

    products = jax.tree.map(product, changes, gradient, is_leaf=lambda change: change is None)
    return sum(jax.tree.leaves(products), jnp.zeros(()))
