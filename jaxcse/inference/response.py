"""How the least objective answers a change of the model, from one factor of the KKT matrix.

The gradient of L by a meter's weighted residual t is f = t + l, where l is the multiplier of a
constrained meter. If a change of the model adds e to the weighted residuals, and the state then
settles again, to second order

    objective(e) = objective + 2 f . e + e . S e,

where S e is the change of f. S is also the covariance of f when nothing is wrong. So
f . e / sqrt(e . S e) is standard normal: the normalised residual if e is one reading, and the
normalised Lagrange multiplier if e is the derivative by a parameter that the model holds fixed.

A vector here is real, with an entry for each part of each meter, in the order of `joined`.
`Plan.row_place` says where a scan's rows are in it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcse._arrays import take
from jaxcse._compile import compiled
from jaxcse.inference.linear import Linear, Residuals, residual_sigma
from jaxcse.kkt.arrays import Factor
from jaxcse.planning.plan import Inputs, Plan
from jaxcse.problem.terms import Problem, build_problem, joined, separated
from jaxcse.solving.lagrangian import Lagrangian, Ports
from jaxcse.solving.loop.start import flat_start


class Factored(NamedTuple):
    """A `Linear` without its plan, which a program need not hand back."""

    problem: Problem
    slopes: Ports
    factor: Factor

    def on(self, plan: Plan) -> Linear:
        return Linear(Lagrangian(plan, self.problem, robust=False), self.slopes, self.factor)


class Response(NamedTuple):
    gradient: Array  # (parts,) f, at the optimum of the linearised problem
    weight: Array  # (parts,) The derivative of each t by its function h; 0 if the part is not used
    residual_sigma: Array  # (parts,) The standard deviation that noise gives each t
    voltage: Array  # (states,) Where the problem was linearised
    slopes: Ports  # As `Summand.slopes` gives them


@compiled
def linearise(plan: Plan, inputs: Inputs, x: Array, flat: Array) -> tuple[Factored, Response]:
    """Linearise at x, which need not be an optimum, or at the `flat` start."""
    lagrangian = Lagrangian(plan, problem := build_problem(plan, inputs), robust=False)
    x = jnp.where(flat, flat_start(plan, problem), x)
    linear = Linear.at(lagrangian, ports := lagrangian.ports(x))
    multipliers = lagrangian.each(lambda summand, y: summand.split(y)[1], ports)
    gradient = _settled(linear, Residuals(lagrangian.residuals(ports), multipliers))
    weight = joined([terms.weight for terms in problem.terms])
    sigma = joined([residual_sigma(terms) for terms in problem.terms])
    found = Response(gradient, weight, sigma, take(x, plan.state_node), linear.slopes)
    return Factored(problem, linear.slopes, linear.factor), found


@compiled
def respond(plan: Plan, factored: Factored, offset: Array) -> Array:
    """(parts,) S e, for the `offset` e."""
    return _settled(factored.on(plan), Residuals.of(separated(plan, offset)))


def _settled(linear: Linear, residuals: Residuals) -> Array:
    """The gradient f after one Gauss-Newton step."""
    return joined(linear.moved(residuals, linear.step(linear.gradient(residuals))).gradient)
