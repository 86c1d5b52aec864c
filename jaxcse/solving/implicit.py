"""The optimum as a differentiable function of the inputs, by the implicit function theorem.

At the optimum the gradient F(x, p) of the Lagrangian is 0 along every direction that x may take,
whatever the inputs p. So dx = -K^-1 (dF/dp) dp, where K = dF/dx is the Lagrangian's full Hessian.
The Gauss-Newton matrix would be right only if the residuals were 0.

The rule is linear in dp, so JAX transposes it for reverse mode. It is built from differentiable
parts and calls the optimum again, so it gives higher derivatives too. It never sees an iteration.
"""

import weakref
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import UNKNOWN, dot, take
from jaxcse._compile import compiled
from jaxcse._loops import while_any
from jaxcse._padding import trim
from jaxcse.kkt.blocks import to_complex, to_pairs
from jaxcse.planning.padding import pad_inputs
from jaxcse.planning.plan import Inputs, Plan
from jaxcse.planning.setup import Setup
from jaxcse.solving.lagrangian import Lagrangian, Ports, Summand
from jaxcse.solving.routes import Arguments, Program, jvp_where_given
from jaxcse.solving.sharing import share_start
from jaxcse.solving.solution import Point, Solution
from jaxcse.solving.solve import solve

REFINED = 1e-7  # The last correction's share of the answer. The next would be about its square.
UNREACHED = 1e-4  # So much of the right side may be left where no correction reaches.

# One or two are usual. The factor's least constraint variance makes many more necessary where a
# very precise reading nearly repeats other constraints.
MOST_REFINEMENTS = 200


def _derivative(
    setup: Setup, arguments: Arguments, tangents: Arguments
) -> tuple[Solution, Solution]:
    (plan, inputs, *_), buses = arguments, setup.circuit.n_buses
    solution = optimum(setup, *arguments, buses=buses)
    point = Point.of(pad_inputs(plan, inputs), solution)
    dx = lax.custom_linear_solve(
        partial(_hessian_times, plan, point),  # Only a higher derivative runs this product.
        _gradient_change(plan, point, pad_inputs(plan, tangents[1])),
        # JAX caches the trace of this solve, which must not keep the setup alive.
        lambda _, right: _solve_hessian(weakref.proxy(setup), plan, point, right),
        symmetric=True,
    )
    dx, by_bus = _by_node_and_bus(plan.state_node, dx)
    unchanged = jax.tree.map(lambda _: None, solution)
    return solution, unchanged._replace(x=dx, voltage=trim(by_bus, buses))


def _padded(arguments: Arguments) -> Arguments:
    plan, inputs, *rest = arguments
    return plan, pad_inputs(plan, inputs), *rest


optimum = Program(solve, _derivative, share_start, _padded)


def _linearise(plan: Plan, point: Point) -> tuple[Lagrangian, Ports]:
    lagrangian = Lagrangian(plan, problem := point.problem(plan))
    return lagrangian, lagrangian.ports(point.x_or_flat(problem))


@compiled
def _gradient_change(plan: Plan, point: Point, changes: Inputs) -> Array:
    """(nodes, 2) The right side (dF/dp) dp, in real pairs. `changes` has None where dp is 0."""

    def gradient(inputs: Inputs) -> Array:
        lagrangian, ports = _linearise(plan.in_jax(), point._replace(inputs=inputs))
        return to_pairs(lagrangian.permitted(lagrangian.gradient(ports)))

    return jvp_where_given(gradient, point.inputs, changes)[1]


@compiled
def _hessian_times(plan: Plan, point: Point, v: Array) -> Array:
    """(nodes, 2) K v, in real pairs."""
    lagrangian, ports = _linearise(plan.in_jax(), point)
    product = lagrangian.hessian_times(ports, lagrangian.permitted(to_complex(v)))
    return to_pairs(lagrangian.permitted(product))


@compiled
def _by_node_and_bus(state_node: Array, negated: Array) -> tuple[Array, Array]:
    dx = -to_complex(negated)
    return dx, take(dx, state_node)


class _Refinement(NamedTuple):
    is_active: Array
    steps: Array
    is_accurate: Array
    v: Array  # (nodes,) The answer so far
    change: Array  # The square of the last correction's largest entry at a bus


@Program
@compiled
def _solve_hessian(plan: Plan, point: Point, right: Array) -> Array:
    """(nodes, 2) K^-1 times a right side. Static pivots on an ill-conditioned, indefinite matrix
    lose digits, and iterative refinement regains them."""
    plan = plan if plan.robust else plan.narrowed(point.report.is_narrow)
    (lagrangian, ports), right = _linearise(plan, point), to_complex(right)
    slopes = lagrangian.each(Summand.slopes, ports, [0j] * len(ports))
    curvatures = lagrangian.each(Summand.curvature, ports)
    factor = lagrangian.factor(lagrangian.nodes(), slopes, curvatures)
    at_buses = lagrangian.largest_square

    def at_multipliers(z: Array) -> Array:
        """Like `at_buses`, in the same unit of voltage."""
        return jnp.max(plan.is_multiplier * dot(z, z)) / plan.settings.residual_per_pu**2

    def refine(old: _Refinement) -> _Refinement:
        rest = lagrangian.permitted(right - lagrangian.gain_times(slopes, old.v, curvatures))
        correction = lagrangian.solver.solve(factor, rest)

        # The answer may lie in the multipliers alone, as that for the objective does.
        size = jnp.maximum(at_buses(old.v), at_multipliers(old.v))
        change = at_buses(correction)
        done = jnp.isfinite(correction).all() & (change <= REFINED**2 * size)

        # An unknown whose pivot failed is never corrected, and nor is a change that makes repeated
        # constraints conflict. The answer is right only if there is neither.
        done &= (factor.failed == 0) | (at_buses(rest) <= UNREACHED**2 * at_buses(right))
        allowed = UNREACHED**2 * (at_buses(old.v) + at_multipliers(right)) + REFINED**4 * size
        done &= at_multipliers(rest) <= allowed

        # Beside large multipliers, the voltages' part may still gain digits after that.
        gains = (change > REFINED**2 * at_buses(old.v)) & (change < old.change)
        return _Refinement(
            is_active=old.is_active & (~done | gains) & (old.steps < MOST_REFINEMENTS),
            steps=old.steps + 1,
            is_accurate=jnp.where(old.is_active, done, old.is_accurate),
            v=jnp.where(old.is_active, old.v + correction, old.v),
            change=change,
        )

    no, zero, far = jnp.array(False), jnp.zeros((), int), jnp.full((), jnp.inf, float)
    first = _Refinement(point.report.converged, zero, no, plan.solver.solve(factor, right), far)
    found = while_any(lambda state: state.is_active, refine, first)

    # A failed scenario gives NaN, unless nothing asks for its derivative. A loss that masks it out
    # then still has a gradient by the parameters that all scenarios share.
    return to_pairs(
        jnp.where(jnp.any(right != 0), jnp.where(found.is_accurate, found.v, UNKNOWN), 0)
    )
