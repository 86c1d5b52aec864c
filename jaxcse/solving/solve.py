"""From a scan to its optimum and a verdict. Nothing here is differentiated; implicit.py is.

The first attempt takes plain steps. If they give no plausible answer, a second takes damped ones.
A plan that cannot damp lacks the code for those, and for the other *hard* scans of the glossary. It
only reports that a scan is hard, and stages.py then calls again with one that can.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcse._arrays import UNKNOWN, stored, take, where
from jaxcse._batching import choose, while_anyone
from jaxcse.kkt.arrays import Factor
from jaxcse.planning.plan import Inputs, Plan
from jaxcse.posing.problem import pose
from jaxcse.posing.survey import Survey, Tally
from jaxcse.solving import damping
from jaxcse.solving.convergence import Opening, Progress, has_steps_left
from jaxcse.solving.iteration import iterate
from jaxcse.solving.lagrangian import Lagrangian
from jaxcse.solving.plausibility import Judgement, judge
from jaxcse.solving.probe import Probe, probe
from jaxcse.solving.solution import Report, Solution, Status
from jaxcse.solving.start import Clock, Start, starting_point

CLEARLY_WORSE = 25.0  # A rise of the objective that noise does not explain

# If the plain steps end at plausible voltages, with a step shorter than this, the damped ones go on
# from there. By whether the loss is robust: reweighting stalls while its steps are still long.
NEAR = {False: 0.01, True: 0.3}


class _Outcome(NamedTuple):
    progress: Progress  # It has `converged` only if it is an answer, plausible or not
    probed: Probe
    failed_pivots: Any = 0
    objective: Any = 0.0  # That of the `Judgement`


class _Attempts(NamedTuple):
    active: Any  # Whether one is still to come. It comes first, as the condition of `while_anyone`
    best: _Outcome
    is_damped: Any = False  # Whether that one is; or if none is to come, whether the last was
    restarts: Any = False  # Whether that starts flat again


def solve(plan: Plan, inputs: Inputs, start: Start, survey: Survey, lent: Array) -> Solution:
    """`lent` has the blocks of the `Cache`'s factor."""
    plan, tally = plan.with_lent_factor(lent), Tally(*survey.tally)
    problem = pose(plan, inputs, survey.census, survey.weighting)
    clock = Clock.of(plan, problem)
    is_valid, is_narrow = tally.valid > 0, tally.narrow > 0

    # The JAX back end has no narrow pattern, and cannot use a factor that the kernel made in that.
    is_lent = (tally.has_factor > 0) & (start.takes_first_step | start.from_centre)
    is_lent &= ~is_narrow | (plan.solver.path != "jax")

    def attempt(carry: tuple[_Attempts, Factor]) -> tuple[_Attempts, Factor]:
        before, factor = carry
        is_damped, progress = jnp.asarray(before.is_damped), before.best.progress
        lagrangian = Lagrangian(plan.narrowed((is_narrow & ~is_damped)[None]), problem)
        if plan.can_damp:
            flat_start = problem.flat * clock.turn
            progress = progress._replace(x=where(before.restarts, flat_start, progress.x))
        opening = Opening(
            active=before.active,
            takes_first_step=start.takes_first_step & ~is_damped,
            is_flat=where(is_damped, before.restarts, start.is_flat),
            is_lent=is_lent & ~is_damped,
            rate=tally.rate,
            has_redundancy=tally.degrees_of_freedom > 0,
            earlier_steps=progress.iterations,
        )
        initial_damping = damping.begin(plan, problem, is_damped, before.restarts)
        progress, factor = iterate(lagrangian, clock, opening, initial_damping, progress, factor)
        outcome, judged, factor = _examine(lagrangian, clock, tally, before, progress, factor)
        return _decide(plan, before, outcome, judged, is_valid), factor

    x = starting_point(plan, problem, start, is_lent)
    progress = Progress(x, step_norms=jnp.full(plan.history_length, jnp.nan))
    zero = jnp.zeros_like(x)
    unprobed = Probe(observable=True, rate=1.0, free_coupler_current=zero, to_regular_point=zero)
    can_step = ~plan.settings.polar_steps | plan.can_damp | plan.linear
    attempts = _Attempts(active=is_valid & can_step, best=_Outcome(progress, unprobed))
    carry = attempts, plan.solver.reserve(x, survey, inputs.readings)  # They tell of any batch
    attempts, factor = while_anyone(attempt, carry) if plan.can_damp else attempt(carry)
    solution = _conclude(plan, attempts, is_valid, is_narrow & ~attempts.is_damped, is_lent)
    return solution._replace(factor=factor.blocks)


def _examine(
    lagrangian: Lagrangian, clock: Clock, tally: Tally, before: _Attempts, progress: Progress,
    factor: Factor,
) -> tuple[_Outcome, Judgement, Factor]:  # fmt: skip
    """Whether the loop's last x is observable, and plausible."""
    x, is_damped, failed_pivots = progress.x, jnp.asarray(before.is_damped), factor.failed
    needs_probe = before.active & (progress.converged | is_damped | lagrangian.plan.linear)
    needs_probe &= (tally.known_observable == 0) | (failed_pivots > 0) | is_damped
    probed, factor = probe(lagrangian, x, factor, is_damped, needs_probe, before.best.probed)

    # After the probe, which overwrites the factor: XLA would otherwise copy it for this.
    judged = judge(lagrangian, clock, x, factor, tally.degrees_of_freedom, is_damped)
    progress = progress._replace(converged=progress.converged & ~judged.flipped & probed.observable)

    # Voltages that ran away hide from the probe, which is no fault of the layout.
    probed = probed._replace(observable=probed.observable | (is_damped & judged.ran_away))
    return _Outcome(progress, probed, failed_pivots, judged.objective), judged, factor


def _decide(
    plan: Plan, before: _Attempts, outcome: _Outcome, judged: Judgement, is_valid: Array
) -> _Attempts:
    """Which outcome to keep, and whether to try again."""
    progress, settings = outcome.progress, plan.settings
    is_good = progress.converged & judged.plausible
    again = before.active & ~jnp.asarray(before.is_damped) & ~is_good & (not plan.linear)
    again &= settings.safeguarded & has_steps_left(plan, progress)
    if plan.can_damp:
        outcome = _better(before, outcome, is_good)
    elif not plan.linear:  # The caller takes `again` to mean that the scan is hard
        again |= is_valid & (judged.adrift | settings.polar_steps)
    is_near = ~judged.flipped & judged.plausible & (progress.last_norm < NEAR[plan.robust])
    return _Attempts(again, outcome, is_damped=again | before.is_damped, restarts=again & ~is_near)


def _better(before: _Attempts, new: _Outcome, is_good: Array) -> _Outcome:
    """An implausible answer stays, unless the new one is plausible and fits about as well. The
    steps of both attempts count."""
    old = before.best
    wins = is_good & (new.objective - old.objective <= CLEARLY_WORSE)
    keeps_old = ~before.active | (old.progress.converged & ~wins)
    counted = new.progress._replace(
        x=old.progress.x,
        converged=old.progress.converged,
        constraints_hold=old.progress.constraints_hold,
    )
    return choose(stored(keeps_old), old._replace(progress=counted), new)


def _conclude(
    plan: Plan, attempts: _Attempts, is_valid: Array, is_narrow: Array, is_lent: Array
) -> Solution:
    (progress, probed, failed_pivots, _), status = attempts.best, jnp.array(Status.CONVERGED.value)
    for holds, otherwise in (  # Each overrides those before it
        (progress.constraints_hold, Status.CONFLICT),
        (progress.converged, Status.NOT_CONVERGED),
        (probed.observable, Status.UNOBSERVABLE),
        (is_valid, Status.INVALID),
    ):
        status = where(holds, status, otherwise.value)
    counts = progress.iterations, progress.factorizations, failed_pivots
    flags = is_narrow, is_lent, attempts.is_damped
    report = stored(jnp.array(Report(status, *counts, probed.rate, *flags), float))
    voltage = take(progress.x, plan.state_node)
    return Solution(
        x=progress.x,
        voltage=where(report[0] == Status.CONVERGED.value, voltage, UNKNOWN),
        report=report,
        step_norms=progress.step_norms,
        free_coupler_current=probed.free_coupler_current,
        to_regular_point=probed.to_regular_point,
    )
