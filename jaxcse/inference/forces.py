"""How the least objective answers a change of the model, from one factor of the KKT matrix.

The *force* on a meter is f = t + l: its weighted misfit, plus its multiplier if it is constrained.
If a change of the model adds e to the misfits, and the state settles again, then to second order

    objective(e) = objective + 2 f . e + e . S e,

where S e is the change of the forces. S is also their covariance when nothing is wrong. So
f . e / sqrt(e . S e) is standard normal: the normalised residual if e is one reading, and the
normalised Lagrange multiplier if e is the derivative by a parameter that the model holds fixed.

A vector here is real, and is `joined`. `Plan.row_place` says where a scan's rows are in it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcse._arrays import by_part, take
from jaxcse._compile import compiled
from jaxcse.inference.linear import Linear, Residuals
from jaxcse.kkt.arrays import Factor
from jaxcse.planning.plan import Inputs, Plan
from jaxcse.problem.terms import Problem, build_problem, joined, separated
from jaxcse.solving.lagrangian import Lagrangian, Ports
from jaxcse.solving.start import flat_start


class Tangent(NamedTuple):
    """A `Linear` without its plan, which a program need not hand back."""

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
    lagrangian = Lagrangian(plan, problem := build_problem(plan, inputs), robust=False)
    x = jnp.where(flat, flat_start(plan, problem), x)
    linear = Linear.at(lagrangian, ports := lagrangian.ports(x))
    multipliers = lagrangian.each(lambda summand, y: summand.split(y)[1], ports)
    force = _settled(linear, Residuals(lagrangian.residuals(ports), multipliers))
    weight = joined([terms.weight for terms in problem.terms])
    spread = [
        by_part(jnp.sign, t.weight) if t.residual_sigma is None else t.residual_sigma
        for t in problem.terms
    ]
    found = Forces(force, weight, joined(spread), take(x, plan.state_node))
    return Tangent(problem, linear.slopes, linear.factor), found


@compiled
def respond(plan: Plan, tangent: Tangent, offset: Array) -> Array:
    """S e."""
    linear = Linear(Lagrangian(plan, tangent.problem, robust=False), *tangent[1:])
    return _settled(linear, Residuals.of(separated(plan, offset)))


def _settled(linear: Linear, misfits: Residuals) -> Array:
    """The forces after one Gauss-Newton step."""
    return joined(linear.moved(misfits, linear.step(linear.gradient(misfits))).force)
