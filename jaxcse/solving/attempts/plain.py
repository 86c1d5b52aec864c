"""The first attempt, with plain steps. It solves nearly every scan, and tells if it has not."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcse._compile import compiled
from jaxcse.planning.plan import Inputs, Plan
from jaxcse.problem.cache import Cache, borrowing, look_up
from jaxcse.problem.terms import build_problem
from jaxcse.solving.attempts.conclusion import conclude
from jaxcse.solving.lagrangian import Lagrangian
from jaxcse.solving.loop.convergence import Progress
from jaxcse.solving.loop.iteration import iterate
from jaxcse.solving.loop.plain import PlainSteps
from jaxcse.solving.loop.start import PmuReference, Start, starting_point
from jaxcse.solving.plausibility import judge
from jaxcse.solving.probe import probe
from jaxcse.solving.solution import Solution

# If the plain steps end at plausible voltages, with a step shorter than this, the damped ones go on
# from there. The key is whether the loss is Huber's, whose steps stall while they are still long.
NEAR = {False: 0.01, True: 0.3}

# Steps shrink fast unless another minimum is near. They are *slow* if one that is longer than this
# is also longer than the step before it.
LONG_STEP = 0.05

# A false minimum can fit well if there are fewer spare readings than `THIN` for each bus. From the
# third step on, a long step is then slow if it exceeds this share of the one before. Steps towards
# a double root only halve.
THIN = 0.5
SLOW_SHARE = 1 / 3

# With so many spare readings for each bus, the second step may exceed the first. It does on a
# network whose angles span several turns. On a large network the steps may then also exceed the
# trust radius, since a few buses behind weak branches would otherwise hold back all the others.
AMPLE = 1.0


class FirstAttempt(NamedTuple):
    """What the plain steps found. All but the solution and the factor are scalars."""

    solution: Solution
    needs_damping: Array
    is_near: Array  # Whether damped steps should go on from here, and not start flat again
    is_doubtful: Array  # Whether the flat start had so hard a way that others are worth a try
    degrees_of_freedom: Array
    factor: Array  # (blocks, 4) The last factor that they formed


@compiled
def attempt_plain(plan: Plan, inputs: Inputs, start: Start, cache: Cache) -> FirstAttempt:
    weighting, shortcuts = look_up(plan, inputs, cache)
    is_valid = weighting.is_valid & inputs.admittances.valid
    plan = plan.with_cached_factor(cache.factor)
    problem = build_problem(plan, inputs, weighting.masks, weighting.weights)
    lagrangian, settings = Lagrangian(plan, problem), plan.settings

    is_cached = shortcuts.has_factor & (
        start.takes_first_step | start.is_shared | plan.is_large_flow
    )
    opening, borrows = borrowing(problem, cache, start.takes_first_step & ~is_cached)
    spare = weighting.degrees_of_freedom / plan.is_bus.sum()
    is_well_metered = (spare >= AMPLE) & (plan.is_large and not plan.has_mirrors)
    steps = PlainSteps(
        lagrangian,
        PmuReference.of(plan, problem),
        has_cached_factor=is_cached | borrows,
        rate=cache.rate,
        has_redundancy=spare > 0,
        takes_long_steps=is_well_metered | plan.is_large_flow,
    )
    x = starting_point(plan, problem, start, is_cached & start.is_shared)
    progress = Progress.begin(plan, x, is_valid, start.is_flat)
    state = steps.begin(opening, progress, start.takes_first_step, cache.is_narrow)
    room = plan.solver.reserve(x, inputs.readings)
    progress, state, factor = iterate(steps, progress, state, room, settings.max_iterations)

    lagrangian = lagrangian.narrowed(state.is_narrow)
    needs_probe = is_valid & (progress.converged | plan.linear)
    needs_probe &= ~shortcuts.is_observable | (factor.failed > 0)
    probed = probe(lagrangian, state.factored_at, factor, needs_probe)
    judged = judge(lagrangian, progress.x, factor, weighting.degrees_of_freedom)
    progress = progress._replace(
        converged=progress.converged & ~judged.is_flipped & probed.observable
    )
    is_narrow = state.is_narrow & (~needs_probe | (probed.rate < 1))
    solution = conclude(plan, progress, probed, factor.failed, weighting.masks, is_valid, is_narrow)

    may_damp = is_valid & settings.safeguarded & (progress.iterations < settings.max_iterations)
    is_near = ~judged.is_flipped & judged.is_plausible & (progress.last_norm < NEAR[plan.robust])
    is_slow = _is_slow(progress.step_norms, spare)
    is_doubtful = (start.is_flat | start.is_shared) & (is_slow | ~is_near)
    is_done = progress.converged & judged.is_plausible & ~is_doubtful
    return FirstAttempt(
        solution,
        needs_damping=may_damp & ~is_done & (not plan.linear),
        is_near=is_near,
        is_doubtful=is_doubtful,
        degrees_of_freedom=weighting.degrees_of_freedom,
        factor=factor.blocks,
    )


def _is_slow(norms: Array, spare: Array) -> Array:
    """`spare` is the number of spare readings for each bus."""
    is_second = jnp.arange(len(norms) - 1) == 0
    share = jnp.where(is_second, jnp.where(spare < AMPLE, 1, jnp.inf), 1)
    share = jnp.where(~is_second & (spare < THIN), SLOW_SHARE, share)
    return jnp.any((norms[1:] > LONG_STEP) & (norms[1:] > share * norms[:-1]))
