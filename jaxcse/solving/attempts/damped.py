"""The second attempt, with damped steps from up to three starts.

It goes on from the plain steps if those ended near an optimum. It starts flat again if they did
not, or if they were slow, which hints at another minimum. Last, it tries the best minimum's twin.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import dot, take
from jaxcse._compile import compiled
from jaxcse._loops import choose, if_any
from jaxcse.kkt.arrays import Factor
from jaxcse.planning.plan import Inputs, Plan
from jaxcse.problem.terms import build_problem
from jaxcse.solving.accelerators import only_where_needed
from jaxcse.solving.attempts.conclusion import conclude
from jaxcse.solving.attempts.plain import FirstAttempt
from jaxcse.solving.lagrangian import Lagrangian
from jaxcse.solving.loop.convergence import Progress
from jaxcse.solving.loop.damped import descend
from jaxcse.solving.loop.start import flat_start
from jaxcse.solving.minima.comparison import BETTER, Minimum, compare
from jaxcse.solving.minima.twin import twin_start
from jaxcse.solving.probe import probe_afresh
from jaxcse.solving.solution import Solution, Status

RAN_AWAY = 2.0  # Per unit. Noise can make a weak layout fit better and better as voltages rise.

# The starts of the second attempt, in their order
GOING_ON, FLAT, TWIN = range(3)


class _Best(NamedTuple):
    """The best that the second attempt has so far."""

    solution: Solution
    score: Array  # As in `Minimum`
    twin: Array  # (nodes,) As `twin_start` gives it for the solution
    factor: Factor  # The room for its factors


@compiled
@only_where_needed(lambda plan, inputs, first: (first.needs_damping, first.solution))
def attempt_damped(plan: Plan, inputs: Inputs, first: FirstAttempt) -> Solution:
    """The best of the first attempt's solution and of those that damped steps reach."""
    old, is_active = first.solution, first.needs_damping
    lagrangian = Lagrangian(plan, problem := build_problem(plan, inputs, old.masks))

    # A doubtful answer goes on too, since its twin is found from the factor that a trial leaves.
    goes_on = first.is_near & (~_has_answer(old) | first.is_doubtful)

    def from_start(k: Array, best: _Best) -> _Best:
        starts = [
            lambda: (old.x, goes_on),
            lambda: (flat_start(plan, problem), ~first.is_near | first.is_doubtful),
            lambda: (best.twin, jnp.isfinite(best.twin).all()),
        ]
        x, wanted = lax.switch(k, starts)
        is_counted = jnp.where(first.is_near, (k == GOING_ON) & ~_has_answer(old), k == FLAT)
        needs_twin = is_active & wanted & first.is_doubtful & (k < TWIN)
        given = x, is_active & wanted, k == FLAT, is_counted, needs_twin
        return if_any(is_active & wanted, partial(_improve, lagrangian, *given), best)

    score = Minimum.at(lagrangian, old.x, old.report.converged).score
    best = _Best(old, score, old.x + jnp.nan, plan.solver.reserve(old.x, inputs.readings))
    found = lax.fori_loop(GOING_ON, TWIN + 1, from_start, best).solution
    return found._replace(report=found.report._replace(is_narrow=old.report.is_narrow & ~is_active))


def _improve(
    lagrangian: Lagrangian,
    x: Array,
    is_active: Array,
    is_flat: Array,
    is_counted: Array,
    needs_twin: Array,
    best: _Best,
) -> _Best:
    """Take damped steps from x, and keep the better solution. Steps that only check an answer are
    not counted, and have a limit of their own."""
    plan, old = lagrangian.plan, best.solution
    history = old.step_norms, old.report.iterations * is_counted, old.report.factorizations
    progress = Progress.begin(plan, x, is_active, is_flat, *history)
    progress, factor = descend(lagrangian, progress, is_flat, best.factor)

    failed = factor.failed
    probed, gain = probe_afresh(lagrangian, progress.x, factor, is_active)
    progress = progress._replace(converged=progress.converged & probed.observable)

    # Voltages that ran away hide from the probe, for which the layout is not to blame.
    ran_away = lagrangian.largest_square(jnp.nan_to_num(progress.x)) > RAN_AWAY**2
    probed = probed._replace(observable=probed.observable | ran_away)
    new = conclude(plan, progress, probed, failed, old.masks, is_active, jnp.array(False))

    reached = Minimum.at(lagrangian, new.x, new.report.converged)
    wins, is_rival = compare(lagrangian, Minimum(old.x, best.score), reached)
    wins |= is_active & is_counted & ~_has_answer(old)
    kept, score = choose(wins, (new, reached.score), (old, best.score))
    counted = choose(is_active & is_counted, new, old)
    report = kept.report._replace(
        iterations=counted.report.iterations, factorizations=counted.report.factorizations
    )

    # The buses that differ at least half as much as any other stand for the rival.
    gap = new.x - old.x
    differs = take(4 * dot(gap, gap) >= lagrangian.largest_square(gap), plan.state_node)
    is_ambiguous = jnp.where(is_rival, kept.is_ambiguous | differs, kept.is_ambiguous)
    kept = kept._replace(report=report, step_norms=counted.step_norms, is_ambiguous=is_ambiguous)

    needs_twin &= reached.score < score + BETTER
    twin = if_any(needs_twin, lambda _: twin_start(lagrangian, new.x, gain), best.twin)
    return _Best(kept, score, jnp.where(needs_twin, twin, best.twin), gain)


def _has_answer(solution: Solution) -> Array:
    return solution.report.converged | (solution.report.status == Status.CONFLICT.value)
