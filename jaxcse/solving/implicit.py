"""The optimum as a differentiable function of the inputs, by the implicit function theorem.

At the optimum the gradient F(x, p) of the Lagrangian is 0 along every direction that x may take,
whatever the inputs p. So dx = -K^-1 (dF/dp) dp, where K = dF/dx is the Lagrangian's full Hessian.
The Gauss-Newton matrix would be right only if the residuals were 0.

The rule is linear in dp, so JAX transposes it for reverse mode. It is built from differentiable
parts and calls the optimum again, so it gives higher derivatives too. It never sees an iteration.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxcse._arrays import UNKNOWN, dot, reduced, take, where
from jaxcse._batching import while_anyone
from jaxcse._compile import Compiled, is_traced
from jaxcse._eager import eager
from jaxcse._padding import trim
from jaxcse.kkt.blocks import to_complex, to_pairs
from jaxcse.planning.padding import pad_inputs, pad_rows
from jaxcse.planning.plan import Inputs, Plan
from jaxcse.planning.setup import Setup
from jaxcse.programs.program import Program
from jaxcse.programs.rules import known_changes, partial_jvp, with_rule
from jaxcse.solving.lagrangian import Lagrangian, Summand
from jaxcse.solving.solution import Point, Report, Solution, has_converged
from jaxcse.solving.stages import SOLVE

REFINED = 1e-7  # Relative. The next correction would be about its square
UNPULLED = 1e-4  # Relative: what may be left of the right side where no correction reaches
MOST_REFINEMENTS = 10


def _optimum_jvp(setup: Setup, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    (plan, inputs, *_), solution = primals, _inlined(setup, *primals)
    change = jax.tree.map(partial(zero_from_primal, symbolic_zeros=True), solution)
    point, changes = Point.of(pad_inputs(plan, inputs), solution), known_changes(tangents[1])
    # The first two leaves of the inputs are the values and the sigmas, which are not yet padded.
    rows = {k: pad_rows(plan, changes[k]) for k in (0, 1) if k in changes}
    if not is_traced(point):
        SOLVE_HESSIAN.compiled.prepare(plan, point, np.empty((len(plan.role), 2)))
    right = _gradient_change(plan, point, changes | rows)
    if is_traced(point):  # So K may vary too, in a higher derivative
        fixed = lax.stop_gradient(point)
        dx = lax.custom_linear_solve(
            partial(_hessian_times, plan, point),
            right,
            # JAX 0.12.2 caches this trace, and with it any arrays that the call holds.
            lambda _, right: SOLVE_HESSIAN(setup, plan, fixed, right, holds=False),
            symmetric=True,
        )
    else:
        dx = SOLVE_HESSIAN(setup, plan, point, right)
    dx, dv = _by_node_and_bus(plan.state_node, dx)
    return solution, change._replace(x=dx, voltage=trim(dv, len(solution.voltage)))


optimum, _inlined = with_rule(SOLVE, _optimum_jvp), with_rule(SOLVE.inlined(), _optimum_jvp)


def _linearise(plan: Plan, point: Point) -> tuple[Lagrangian, Any]:
    lagrangian = Lagrangian(plan, problem := point.problem(plan))
    return lagrangian, lagrangian.ports(point.x_or_flat(problem))


@eager
def _gradient_change(plan: Plan, point: Point, changes: Any) -> Array:
    """(dF/dp) dp."""

    def gradient(inputs: Inputs) -> Array:
        lagrangian, ports = _linearise(plan.in_jax(), point._replace(inputs=inputs))
        return to_pairs(lagrangian.permitted(lagrangian.gradient(ports)))

    return partial_jvp(gradient, point.inputs, changes)[1]


@Compiled
def _hessian_times(plan: Plan, point: Point, v: Array) -> Array:
    lagrangian, ports = _linearise(plan.in_jax(), point)
    product = lagrangian.hessian_times(ports, lagrangian.permitted(to_complex(v)))
    return to_pairs(lagrangian.permitted(product))


@eager
def _by_node_and_bus(state_node: Array, solution: Array) -> tuple[Array, Array]:
    dx = -to_complex(solution)
    return dx, take(dx, state_node)


def solve_hessian(plan: Plan, point: Point, right: Array) -> Array:
    """K^-1 times a right side. Static pivots on an ill-conditioned, indefinite matrix lose digits,
    and refining regains them."""
    plan = plan if plan.robust else plan.narrowed(Report(*point.report).narrow > 0)
    (lagrangian, ports), right = _linearise(plan, point), to_complex(right)
    slopes = lagrangian.each(Summand.slopes, ports, [0j] * len(ports))
    curvatures = lagrangian.each(Summand.curvature, ports)
    factor = lagrangian.factor(lagrangian.nodes(), slopes, curvatures)

    def refine(state: tuple[Any, ...]) -> tuple[Any, ...]:
        active, count, accurate, _, v = state
        rest = lagrangian.permitted(right - lagrangian.gain_times(slopes, v, curvatures))
        correction = lagrangian.solver.solve(factor, rest)

        # The answer may lie in the multipliers alone, as that for the objective does.
        bus = plan.is_bus
        sizes = (
            correction * bus,
            v * bus,
            rest * bus,
            right * bus,
            *(z * plan.is_multiplier for z in (v, rest, right)),
        )
        step, voltages, force, pull, multipliers, violation, wish, asked, whole = reduced(
            *(("max", dot(z, z)) for z in sizes), ("max", right != 0), ("sum", correction.real)
        )
        volts = plan.settings.misfit_per_pu**-2
        size = jnp.maximum(voltages, multipliers * volts)

        # An unknown whose pivot failed is never corrected, and nor is a change that makes repeated
        # constraints conflict. The answer is right only if there is neither.
        done = (step <= REFINED**2 * size) & ((factor.failed == 0) | (force <= UNPULLED**2 * pull))
        done &= violation * volts <= UNPULLED**2 * (voltages + wish * volts) + REFINED**4 * size
        accurate = where(active, done & has_converged(point.report), accurate)
        accurate &= ~active | jnp.isfinite(whole)
        return (
            active & ~done & (count < MOST_REFINEMENTS),
            count + 1,
            accurate,
            asked > 0,
            v + active * correction,
        )

    *_, accurate, asked, v = while_anyone(
        refine, (True, 0, False, False, plan.solver.solve(factor, right))
    )
    # A failed scenario gives NaN, unless nothing asks for its derivative: a loss that masks it out
    # still has a gradient by the parameters that all scenarios share.
    return to_pairs(where(asked, where(accurate, v, UNKNOWN), 0))


SOLVE_HESSIAN = Program(solve_hessian, is_symmetric=True).inlined()
