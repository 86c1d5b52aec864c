"""The optimum as a differentiable function of the inputs, by the implicit function theorem.

At the optimum the gradient F(x, p) of the Lagrangian is 0 along every direction that x may take,
whatever the inputs p. So dx = -K^-1 (dF/dp) dp, where K = dF/dx is the Lagrangian's full Hessian.
The Gauss-Newton matrix would be right only if the residuals were 0.

The rule is linear in dp, so JAX transposes it for reverse mode. It is built from differentiable
parts and calls the optimum again, so it gives higher derivatives too. It never sees an iteration.
"""

import os
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcse.estimation import stiffness
from jaxcse.estimation.batching import choose, in_chunks, while_anyone
from jaxcse.estimation.lagrangian import Lagrangian
from jaxcse.estimation.plan import Plan
from jaxcse.estimation.problem import Problem, pose
from jaxcse.estimation.solve import Fit, Inputs, Outcome, fit, grid_of, solve
from jaxcse.estimation.status import Status
from jaxcse.kkt.blocks import to_complex, to_pairs

CACHED_BLOCKS = 2**16  # What a core's share of the cache holds, with all that goes with them
REFINED = 1e-7  # Relative. The next correction would be about its square
MOST_REFINEMENTS = 10


def chunk_size(plan: Plan) -> int:
    """How many scenarios to run together. An accelerator wants them all."""
    if plan.options.backend != "native" and jax.default_backend() != "cpu":
        return 2**31
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (cores or 1) * min(max(CACHED_BLOCKS // plan.solver.symbolic.blocks, 1), 32)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def optimum(plan: Plan, rescues: bool, inputs: Inputs) -> tuple[Fit, Outcome]:
    return in_chunks(partial(solve, plan, rescues), chunk_size(plan))(inputs)


@partial(optimum.defjvp, symbolic_zeros=True)
def _optimum_jvp(
    plan: Plan, rescues: bool, primals: tuple[Inputs], tangents: tuple[Inputs]
) -> tuple[Any, Any]:
    found, outcome = optimum(plan, rescues, *primals)
    leaves, tree = jax.tree.flatten(primals[0])
    changes = {
        k: change
        for k, change in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
    }
    varied = {k: leaves[k] for k in changes}

    def lagrangian_at(varied: dict[int, Array]) -> Lagrangian:
        inputs = jax.tree.unflatten(tree, [varied.get(k, leaf) for k, leaf in enumerate(leaves)])
        problem = pose(plan, grid_of(plan, inputs), inputs.scan)
        return Lagrangian(plan, problem, plan.solver.differentiable())

    def gradient(varied: dict[int, Array]) -> Array:
        lagrangian = lagrangian_at(varied)
        return lagrangian.permitted(lagrangian.gradient(lagrangian.ports(x)))

    def results(varied: dict[int, Array], x: Array) -> Fit:
        lagrangian = lagrangian_at(varied)
        return fit(lagrangian, x, lagrangian.ports(x), outcome.status, len(found.residual))

    failed, here = outcome.status != Status.CONVERGED, lagrangian_at(varied)
    x = jnp.where(failed, here.problem.nodes.direction, found.x)
    dx = -_solve_hessian(here, x, jax.jvp(gradient, [varied], [changes])[1], failed)
    change = jax.jvp(results, [varied, x], [changes, dx])[1]
    return (found, outcome), (change, jax.tree.map(_no_change, outcome))


def _no_change(array: Array) -> Any:
    if jnp.issubdtype(array.dtype, jnp.inexact):
        return jnp.zeros_like(array)
    return np.zeros(array.shape, jax.dtypes.float0)


def _solve_hessian(lagrangian: Lagrangian, x: Array, right: Array, failed: Array) -> Array:
    """K^-1 `right`, as an operation that JAX can transpose and differentiate."""
    plan = lagrangian.plan

    def multiply(v: Array) -> Array:
        product = lagrangian.hessian_times(lagrangian.ports(x), lagrangian.permitted(to_complex(v)))
        return to_pairs(lagrangian.permitted(product))

    fixed = lax.stop_gradient((lagrangian.problem, x))

    def divide(_: Any, right: Array) -> Array:
        solution, accurate = _refined_solve(plan, *fixed, to_complex(right))
        # A failed scenario gives NaN, unless nothing asks for its derivative: a loss that masks
        # it out still has a gradient by the parameters that all scenarios share.
        asked = (right != 0).any()
        return jnp.where(asked, jnp.where(accurate & ~failed, to_pairs(solution), jnp.nan), 0)

    return to_complex(lax.custom_linear_solve(multiply, to_pairs(right), divide, symmetric=True))


def _refined_solve(plan: Plan, problem: Problem, x: Array, right: Array) -> tuple[Array, Array]:
    """Static pivots on an ill-conditioned, indefinite matrix lose digits. Refine to regain them."""
    lagrangian = Lagrangian(plan, problem)
    ports = lagrangian.ports(x)
    factor = lagrangian.factor(ports, curvature=1.0, outliers=dict.fromkeys(ports, 0j))

    # The answer may lie in the multipliers alone, as that for the objective does.
    in_volts = np.where(
        plan.state_of_node < 0, stiffness.slack(np.ones(()), plan.base_weight), plan.is_bus
    )

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
        v, _, count, active = state
        rest = lagrangian.permitted(right - lagrangian.hessian_times(ports, v))
        correction = plan.solver.solve(factor, rest)
        accurate = lagrangian.largest(correction) <= REFINED * jnp.max(abs(v) * in_volts)
        # An unknown whose pivot failed is never corrected. That is right only if nothing pulls it.
        accurate &= (factor.failed == 0) | (
            lagrangian.largest(rest) <= 1e-4 * lagrangian.largest(right)
        )
        again = ~accurate & (count < MOST_REFINEMENTS)
        return choose(active, (v + correction, accurate, count + 1, again), state)

    first: tuple[Array, ...] = (
        plan.solver.solve(factor, right),
        jnp.array(False),
        jnp.int32(0),
        jnp.array(True),
    )
    solution, accurate, *_ = while_anyone(lambda state: state[-1], refine, first)
    return solution, accurate
