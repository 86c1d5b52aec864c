"""How the least objective answers a change of the model, from one factor of the KKT matrix.

The *force* on a meter is f = t + l: its weighted misfit, plus its multiplier if it is constrained.
If a change of the model adds e to the misfits, and the state settles again, then to second order

    objective(e) = objective + 2 f . e + e . S e,

where S e is the change of the forces. S is also their covariance when nothing is wrong. So
f . e / sqrt(e . S e) is standard normal: the normalised residual if e is one reading, and the
normalised Lagrange multiplier if e is the derivative by a parameter that the model holds fixed.

A vector here is real, and has the first parts of a group's meters, then their second parts, group
after group. `Plan.row_place` says where a scan's rows are in it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import by_part, take
from jaxcse._compile import compiled
from jaxcse._fusion import together
from jaxcse.kkt.arrays import Factor
from jaxcse.planning.plan import Plan
from jaxcse.solving.lagrangian import Lagrangian, Ports, Summand
from jaxcse.solving.problem import Inputs, Problem, pose


class Tangent(NamedTuple):
    """All that `respond` needs."""

    problem: Problem
    slopes: Ports
    factor: Factor


class Forces(NamedTuple):
    force: Array  # f, at the optimum of the linearised problem
    weight: Array  # The slope of each t by its reading's model; 0 if the part is not used
    spread: Array  # The standard deviation that noise gives each t
    voltage: Array  # By state: where the problem was linearised


@compiled
def linearise(plan: Plan, inputs: Inputs, x: Array, flat: Array) -> tuple[Tangent, Forces]:
    """At x, which need not be an optimum, or at the `flat` start."""
    lagrangian = Lagrangian(plan, problem := pose(plan, inputs), robust=False)
    x = together(jnp.where(flat, problem.flat * problem.clock, x))
    ports = lagrangian.ports(x)
    slopes = lagrangian.each(Summand.slopes, ports)
    tangent = Tangent(problem, slopes, lagrangian.factor(lagrangian.nodes(), slopes))

    misfits = together(lagrangian.misfits(ports))
    multipliers = lagrangian.each(lambda summand, y: summand.split(y)[1], ports)
    force = _settle(lagrangian, tangent, misfits, multipliers)
    spread = [
        by_part(jnp.sign, terms.weight) if terms.share is None else terms.share
        for terms in problem.terms
    ]
    weight = _joined([terms.weight for terms in problem.terms])
    return tangent, Forces(force, weight, _joined(spread), take(x, plan.state_node))


@compiled
def respond(plan: Plan, tangent: Tangent, offset: Array) -> Array:
    """S e."""
    by_group, first = [], 0
    for group in plan.groups:
        count = len(group.model)
        by_group.append(lax.complex(*offset[first : first + 2 * count].reshape(2, count)))
        first += 2 * count
    lagrangian = Lagrangian(plan, tangent.problem, robust=False)
    return _settle(lagrangian, tangent, by_group, [0j] * len(by_group))


def _settle(
    lagrangian: Lagrangian, tangent: Tangent, misfits: Sequence[Array], multipliers: Sequence
) -> Array:
    """The forces after one Gauss-Newton step."""
    pull = together(lagrangian.each(Summand.response, tangent.slopes, misfits, multipliers))
    back = lagrangian.ports(lagrangian.solver.solve(tangent.factor, lagrangian.spread(pull)))

    def force(summand: Summand, slopes: Ports, dy: Ports, t: Array, multiplier: Array) -> Array:
        return t + multiplier - summand.linear_change(slopes, dy) - summand.split(dy)[1]

    return _joined(lagrangian.each(force, tangent.slopes, back, misfits, multipliers))


def _joined(by_group: Sequence[Array]) -> Array:
    return jnp.concatenate([part for z in by_group for part in (z.real, z.imag)])
