"""From the least-squares estimate to that of least absolute value, by Mehrotra's predictor and
corrector. Each step factors Theorem 1's matrix with new weights, and substitutes twice.

The meters are linearised anew in each step. Where two readings pull against each other, only their
curvature says where between them the optimum lies, so the matrix includes it.
"""

from functools import partial
from typing import NamedTuple, NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcse._arrays import UNKNOWN, constant, dot, take
from jaxcse._compile import compiled
from jaxcse._loops import choose, while_any
from jaxcse.errors import InputError
from jaxcse.kkt.arrays import Factor
from jaxcse.planning.plan import Inputs, Plan
from jaxcse.problem.terms import build_problem
from jaxcse.solving.absolute.interior import Aims, Split
from jaxcse.solving.absolute.parts import Parts
from jaxcse.solving.lagrangian import Lagrangian, Summand
from jaxcse.solving.loop.convergence import feasibility_tolerance
from jaxcse.solving.loop.start import flat_start
from jaxcse.solving.plausibility import is_flipped, out_of_range
from jaxcse.solving.probe import probe_afresh
from jaxcse.solving.routes import Program
from jaxcse.solving.solution import Solution, Status

STEPS_PER_ITERATION = 4  # It gets so many steps for each that least squares may take.
TO_BOUNDARY = 0.995  # The share of the way to the nearest bound that a step may go
TRUST_RADIUS = 0.5  # The largest change of a voltage in one step, in per unit
FIRST_MARGIN = 0.3  # p and n start this share of the mean |t| away from their bounds.

# Lengths of t are in units of the typical |t|, which is taken to be at least this.
LEAST_TYPICAL = 1e-4
FINEST_TOLERANCE = 1e-8  # Rounding hides a smaller duality gap.
LAST_PRODUCT = 0.1  # The products fall no further than this share of the tolerance.
NEARLY_FULL = 0.5  # A smaller share of a step leaves the duals infeasible, and proves nothing.
SHORT = 0.01  # The last step's square may be this share of the tolerance.

# If the products run ahead of the voltages, every later step is cut short.
CENTRAL = 0.03  # So no product may be less than this share of their mean.
BEHIND_ERROR = 0.3  # And the aim is at least this share of the last linearisation's mean error.
TRUSTED = 0.1  # A predictor whose two lengths have a smaller product says little of second order.

# Until the products fall below this, the weights are even enough for the cheaper matrix of least
# squares: with no curvature, and in the narrow pattern if that is safe for the scan.
LATE = 2e-3

# The weights of the readings that fit and of those that do not drift apart without end, until
# rounding erases the latter. So the matrix has bounds on them, which do not move the optimum.
LEAST_VARIANCE = 1e-6
LEAST_WEIGHT = 1e-6

# The least weight is also Levenberg and Marquardt's damping.
STIFFENING = 10.0  # The damping rises by this factor while the matrix is not convex.
STIFFENED = 1e-3, 1e6  # Raised damping stays within these bounds.
EASING = 4.0  # The damping falls by this factor after a step, and rises by it after a blocked one.
BLOCKED = 0.05  # A step is blocked if it is cut to less than this share.

# The loss is scaled so that a reading that fits has this many times its weight in least squares.
# The constraints' own term in the gain then neither swamps the readings nor is lost among them.
FITTING_WEIGHT = 100.0


class _Loop(NamedTuple):
    """What one step hands to the next. All but the arrays are scalars."""

    active: Array
    x: Array  # (nodes,)
    split: Split
    step_norms: Array  # (history_length,)
    last_norm: Array | float = jnp.inf
    scale: Array | float = 1.0  # The factor on the loss, and so on the multipliers in x
    damping: Array | float = 0.0
    iterations: Array = constant(np.int32(0))
    factorizations: Array = constant(np.int32(0))
    converged: Array = constant(False)
    is_late: Array = constant(False)  # Whether the matrix has had to include the curvature


@compiled
def least_absolute(plan: Plan, inputs: Inputs, squares: Solution) -> Solution:
    """`squares` is the solution of least squares. If gross errors kept that from converging, or
    drove it to implausible voltages, the start is flat."""
    problem, before = build_problem(plan, inputs, squares.masks), squares.report
    parts = Parts.of(lagrangian := Lagrangian(plan, problem))
    solved = before.status == Status.CONVERGED.value
    wanted = solved | ((before.status == Status.NOT_CONVERGED.value) & (not plan.linear))
    is_near = solved & (~out_of_range(lagrangian, squares.x).any() | plan.linear)
    x = jnp.where(is_near, jnp.where(plan.is_state, squares.x, 0), flat_start(plan, problem))

    t = jnp.where(parts.counts, parts.residual(lagrangian.ports(x)), 0)
    split = Split.of(t, FIRST_MARGIN * parts.means(abs(t))[0] + LEAST_TYPICAL)
    first = _Loop(wanted, x, split, jnp.full_like(squares.step_norms, jnp.nan))
    last, factor = while_any(
        lambda carry: carry[0].active,
        partial(_step, parts, before.is_narrow),
        (first, plan.solver.reserve(x, wanted)),
    )

    # Least squares has vouched for the layout only if it converged.
    needs_probe = last.converged & ~solved
    found, _ = probe_afresh(lagrangian, last.x, factor, needs_probe)
    forward = ~is_flipped(lagrangian, last.x)
    status = jnp.where(found.observable, Status.CONVERGED.value, Status.UNOBSERVABLE.value)
    status = jnp.where(last.converged & forward, status, Status.NOT_CONVERGED.value)
    report = before._replace(
        status=status.astype(jnp.int32),
        iterations=last.iterations,
        factorizations=last.factorizations,
    )
    solution = squares._replace(
        x=parts.as_solution(last.x),
        voltage=jnp.where(status == Status.CONVERGED.value, take(last.x, plan.state_node), UNKNOWN),
        report=report,
        step_norms=last.step_norms,
        free_coupler_current=jnp.where(
            needs_probe, found.free_coupler_current, squares.free_coupler_current
        ),
    )
    return choose(wanted, solution, squares._replace(voltage=solution.voltage))


def _step(parts: Parts, narrow: Array, carry: tuple[_Loop, Factor]) -> tuple[_Loop, Factor]:
    (old, factor), lagrangian = carry, parts.lagrangian
    plan, settings = lagrangian.plan, lagrangian.plan.settings
    (product,) = parts.means(old.split.product)
    product = jnp.where(product > 0, product, 1)  # The mean is 0 if every reading is exact.
    scale = 2 * FITTING_WEIGHT * product
    x = jnp.where(plan.is_multiplier, old.x * (scale / old.scale), old.x)

    ports = lagrangian.ports(x)
    t, slopes = parts.residual(ports), lagrangian.each(Summand.slopes, ports)
    root, mean, error = parts.means(jnp.sqrt(abs(t)), abs(t), abs(t - old.split.p + old.split.n))
    typical = jnp.maximum(root**2, LEAST_TYPICAL)  # A few gross errors hardly raise this.
    allowed = jnp.maximum(settings.tolerance, FINEST_TOLERANCE) * mean.clip(typical, 2 * typical)
    split = old.split.centred(CENTRAL * product, typical)
    weight = 1 / (split.variance + LEAST_VARIANCE * typical)

    def gradient(aims: Aims) -> Array:
        derivative = scale * (split.dual + weight * split.offset(t, aims))
        return parts.gradient(ports, slopes, t, derivative)

    def direction(gradient: Array, aims: Aims) -> tuple[Array, Array, Split, Array, Array]:
        """The changes of x, t and the split, and the shares of them that the bounds allow."""
        dx, dt = parts.narrowed(narrow & ~is_late).step(factor, slopes, gradient)
        change = split.change(weight * (dt + split.offset(t, aims)), aims)
        change = Split(*(jnp.where(parts.counts, each, 0) for each in change))
        worst = map(jnp.max, split.overshoot(change))
        primal, dual = (TO_BOUNDARY / jnp.maximum(each, TO_BOUNDARY) for each in worst)
        return dx, dt, change, primal, dual

    def factor_if_convex(
        carry: tuple[Array, Array, Array, Array, Factor],
    ) -> tuple[Array, Array, Array, Array, Factor]:
        again, is_late, damping, count, factor = carry
        matrix = parts.matrix(slopes, scale * (weight + damping / typical), predicting)
        rough = parts.narrowed(narrow).lagrangian
        factor = rough.factor(*matrix, into=factor, wanted=again & ~is_late)
        factor = lagrangian.factor(*matrix, curvatures, into=factor, wanted=again & is_late)
        fails = (factor.negative > settings.multipliers) | ((factor.failed > 0) & ~is_late)
        fails &= again & (damping < STIFFENED[1])
        damping = jnp.where(
            fails & is_late, jnp.maximum(damping * STIFFENING, STIFFENED[0]), damping
        )
        return fails, is_late | fails, damping, count + again, factor

    curvatures, predicting = parts.curvatures(ports, scale * split.dual), gradient((0, 0))
    damping = jnp.maximum(old.damping, LEAST_WEIGHT)
    is_late = old.is_late | (product < LATE * typical) | (damping > LEAST_WEIGHT)
    _, is_late, damping, factorizations, factor = while_any(
        lambda carry: carry[0],
        factor_if_convex,
        (old.active, is_late, damping, old.factorizations, factor),
    )

    # The predictor aims at products of 0. How far it gets says what to aim at instead.
    *_, guess, primal, dual = direction(predicting, (0, 0))
    (foreseen,) = parts.means(split.moved(guess, primal, dual).product)
    aim = product * jnp.minimum(foreseen / product, 1) ** 3
    aim = jnp.maximum(aim, jnp.maximum(BEHIND_ERROR * error, LAST_PRODUCT * allowed))
    second = jnp.minimum(primal * dual / TRUSTED, 1) * guess.dual
    aims = aim + second * guess.p, aim - second * guess.n
    dx, dt, change, *shares = direction(gradient(aims), aims)
    size = jnp.sqrt(lagrangian.largest_square(dx))
    primal, dual = (jnp.minimum(share, TRUST_RADIUS / size) for share in shares)

    # What the objective may yet fall by after the step: the duality gap; the gradient that damping
    # left, over the length of a typical residual; and the error of the linearisation.
    after, reached = split.moved(change, primal, dual), t + primal * dt
    gap, moved = parts.means(abs(reached) - reached * after.dual, abs(dt))
    converged = gap + damping * moved + error * (primal * size / old.last_norm) ** 2 <= allowed
    converged &= (jnp.minimum(primal, dual) > NEARLY_FULL) & (size**2 <= SHORT * settings.tolerance)
    is_violated = dot(predicting, predicting) > feasibility_tolerance(plan, is_strict=True) ** 2
    converged &= ~jnp.any(plan.is_multiplier & is_violated)  # A multiplier has its violation.
    count, room = old.iterations + 1, jnp.minimum(len(old.step_norms), settings.max_iterations)
    slot = jnp.minimum(count, room) - 1  # Once the history is full, its end is overwritten.
    new = _Loop(
        ~converged & (size < jnp.inf) & (count < STEPS_PER_ITERATION * settings.max_iterations),
        x + jnp.where(plan.is_multiplier, dual, primal) * dx,
        after,
        jnp.where(jnp.arange(len(old.step_norms)) == slot, primal * size, old.step_norms),
        jnp.maximum(primal * size, 1e-100),
        scale,
        jnp.where(primal < BLOCKED, jnp.maximum(damping * EASING, STIFFENED[0]), damping / EASING),
        count,
        factorizations,
        converged,
        is_late,
    )
    return choose(old.active, new, old), factor


def _refuse_derivative(*_: object) -> NoReturn:
    raise InputError(
        'An estimate with loss="absolute" has no derivative: it fits some readings exactly, and '
        'can jump from one such set to another. Use loss="huber".'
    )


absolute_optimum = Program(least_absolute, _refuse_derivative)
