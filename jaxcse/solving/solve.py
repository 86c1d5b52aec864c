"""From a scan to its optimum and a status. Nothing here is differentiated: see implicit.py.

The first attempt takes plain steps. If they give no plausible answer, a second takes damped ones.
Each attempt is compiled on its own, so a call with known numbers compiles the second only once a
scan needs it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcse._arrays import UNKNOWN, take
from jaxcse._compile import compiled
from jaxcse._loops import choose, if_any
from jaxcse._padding import trim
from jaxcse.kkt.arrays import Factor
from jaxcse.planning.padding import pad_inputs
from jaxcse.planning.plan import Inputs, Plan
from jaxcse.problem.cache import Cache, look_up
from jaxcse.problem.masks import Masks
from jaxcse.problem.terms import build_problem
from jaxcse.solving.accelerators import only_where_needed
from jaxcse.solving.lagrangian import Lagrangian
from jaxcse.solving.loop.convergence import Progress
from jaxcse.solving.loop.damped import DampedSteps
from jaxcse.solving.loop.iteration import iterate
from jaxcse.solving.loop.plain import PlainSteps
from jaxcse.solving.loop.start import PmuReference, Start, flat_start, starting_point
from jaxcse.solving.plausibility import judge
from jaxcse.solving.probe import Probe, probe, probe_afresh
from jaxcse.solving.solution import Report, Solution, Status

CLEARLY_WORSE = 25.0  # Noise does not explain so large a rise of the objective.
RAN_AWAY = 2.0  # Per unit. Noise can make a weak layout fit better and better as voltages rise.

# If the plain steps end at plausible voltages, with a step shorter than this, the damped ones go on
# from there. The key is whether the loss is Huber's, whose steps stall while they are still long.
NEAR = {False: 0.01, True: 0.3}


class FirstAttempt(NamedTuple):
    """What the plain steps found. All but the solution and the factor are scalars."""

    solution: Solution
    needs_damping: Array
    is_near: Array  # Whether damped steps should go on from here, and not start flat again
    objective: Array  # As in `Judgement`
    degrees_of_freedom: Array
    began_cached: Array  # Whether the steps began with the cache's factor
    factor: Array  # (blocks, 4) The last factor that they formed


def solve(plan: Plan, inputs: Inputs, start: Start, cache: Cache, *, buses: int) -> Solution:
    """An estimate as one pure function. It pads the readings, and trims the voltages to `buses`."""
    inputs = pad_inputs(plan, inputs)
    return finish(plan, inputs, attempt_plain(plan, inputs, start, cache), buses)


def finish(plan: Plan, inputs: Inputs, first: FirstAttempt, buses: int) -> Solution:
    """The first attempt's solution, or that of a second attempt if one is needed."""

    def trimmed(solution: Solution) -> Solution:
        return solution._replace(voltage=trim(solution.voltage, buses))

    def second(_: Solution) -> Solution:
        return trimmed(attempt_damped(plan, inputs, first))

    found = trimmed(first.solution)
    return found if plan.linear else if_any(first.needs_damping, second, found)


@compiled
def attempt_plain(plan: Plan, inputs: Inputs, start: Start, cache: Cache) -> FirstAttempt:
    weighting, shortcuts = look_up(plan, inputs, cache)
    is_valid = weighting.is_valid & inputs.admittances.valid
    plan = plan.with_cached_factor(cache.factor).narrowed(shortcuts.is_narrow)
    problem = build_problem(plan, inputs, weighting.masks, weighting.weights)
    lagrangian, settings = Lagrangian(plan, problem), plan.settings

    # The array back end has no narrow pattern, and cannot use a factor that the kernel made in it.
    is_cached = shortcuts.has_factor & (start.takes_first_step | start.is_shared)
    is_cached &= ~shortcuts.is_narrow | (plan.solver.path != "jax")
    has_redundancy = weighting.degrees_of_freedom > 0
    steps = PlainSteps(
        lagrangian, PmuReference.of(plan, problem), is_cached, cache.rate, has_redundancy
    )
    x = starting_point(plan, problem, start, is_cached)
    progress = Progress.begin(plan, x, is_valid, start.is_flat)
    state, room = (
        steps.begin(progress, start.takes_first_step),
        plan.solver.reserve(x, inputs.readings),
    )
    progress, factor = iterate(steps, progress, state, room, settings.max_iterations)

    needs_probe = is_valid & (progress.converged | plan.linear)
    needs_probe &= ~shortcuts.is_observable | (factor.failed > 0)
    probed = probe(lagrangian, progress.x, factor, needs_probe)
    judged = judge(lagrangian, progress.x, factor, weighting.degrees_of_freedom, False)
    progress = progress._replace(
        converged=progress.converged & ~judged.is_flipped & probed.observable
    )
    solution = _conclude(
        plan, progress, probed, factor, weighting.masks, is_valid, shortcuts.is_narrow
    )

    may_damp = is_valid & settings.safeguarded & (progress.iterations < settings.max_iterations)
    return FirstAttempt(
        solution,
        needs_damping=may_damp & ~(progress.converged & judged.is_plausible) & (not plan.linear),
        is_near=~judged.is_flipped & judged.is_plausible & (progress.last_norm < NEAR[plan.robust]),
        objective=judged.objective,
        degrees_of_freedom=weighting.degrees_of_freedom,
        began_cached=is_cached,
        factor=factor.blocks,
    )


@compiled
@only_where_needed(lambda plan, inputs, first: (first.needs_damping, first.solution))
def attempt_damped(plan: Plan, inputs: Inputs, first: FirstAttempt) -> Solution:
    """The better of the two attempts' solutions, with the steps of both counted."""
    old, is_active = first.solution, first.needs_damping
    problem = build_problem(plan, inputs, old.masks)
    steps = DampedSteps(lagrangian := Lagrangian(plan, problem))
    x = jnp.where(first.is_near, old.x, flat_start(plan, problem))
    history = old.step_norms, old.report.iterations, old.report.factorizations
    progress = Progress.begin(plan, x, is_active, ~first.is_near, *history)
    state, room = steps.begin(~first.is_near), plan.solver.reserve(x, inputs.readings)
    progress, factor = iterate(steps, progress, state, room, plan.settings.max_iterations)

    probed, gain = probe_afresh(lagrangian, progress.x, factor, is_active)
    judged = judge(lagrangian, progress.x, gain, first.degrees_of_freedom, True)
    progress = progress._replace(
        converged=progress.converged & ~judged.is_flipped & probed.observable
    )

    # Voltages that ran away hide from the probe, for which the layout is not to blame.
    ran_away = lagrangian.largest_square(jnp.nan_to_num(progress.x)) > RAN_AWAY**2
    probed = probed._replace(observable=probed.observable | ran_away)
    new = _conclude(plan, progress, probed, factor, old.masks, is_active, jnp.array(False))

    # An implausible answer stays, unless the new one is plausible and fits about as well.
    had_answer = old.report.converged | (old.report.status == Status.CONFLICT.value)
    wins = progress.converged & judged.is_plausible
    wins &= judged.objective - first.objective <= CLEARLY_WORSE
    counted = old.report._replace(
        iterations=progress.iterations,
        factorizations=progress.factorizations,
        is_narrow=old.report.is_narrow & ~is_active,
    )
    kept = old._replace(report=counted, step_norms=progress.step_norms)
    return choose(~is_active | (had_answer & ~wins), kept, new)


def _conclude(
    plan: Plan,
    progress: Progress,
    probed: Probe,
    factor: Factor,
    masks: Masks,
    is_valid: Array,
    is_narrow: Array,
) -> Solution:
    status = jnp.int32(Status.CONVERGED.value)
    for holds, otherwise in (  # Each of these overrides those before it.
        (progress.constraints_hold, Status.CONFLICT),
        (progress.converged, Status.NOT_CONVERGED),
        (probed.observable, Status.UNOBSERVABLE),
        (is_valid, Status.INVALID),
    ):
        status = jnp.where(holds, status, otherwise.value)
    counts = progress.iterations, progress.factorizations, factor.failed
    report = Report(status, *counts, probed.rate, is_narrow)
    return Solution(
        x=progress.x,
        voltage=jnp.where(report.converged, take(progress.x, plan.state_node), UNKNOWN),
        report=report,
        step_norms=progress.step_norms,
        free_coupler_current=probed.free_coupler_current,
        to_regular_point=probed.to_regular_point,
        masks=masks,
    )
