"""The loop: Gauss-Newton steps on the KKT system, for every method and every scan.

The right side is always formed afresh, so the fixed point is the optimum whatever the matrix is.
That lets a step reuse the last factor once the steps are small, and repairs rounding errors.

convergence.py decides when to stop and when to factor. Where plain steps fail, the same loop runs
again *damped*: see damping.py.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import where
from jaxcse._batching import anyone, choose, while_anyone
from jaxcse.kkt.arrays import Factor
from jaxcse.solving import convergence, damping, start
from jaxcse.solving.convergence import Assessment, Loop, Opening, Progress
from jaxcse.solving.damping import Damping, Linearisation
from jaxcse.solving.lagrangian import Lagrangian
from jaxcse.solving.start import Clock, Overrides


def iterate(
    lagrangian: Lagrangian, clock: Clock, opening: Opening, initial_damping: Damping,
    progress: Progress, factor: Factor,
) -> tuple[Progress, Factor]:  # fmt: skip
    """Step until convergence, or until plain steps stop helping."""
    plan = lagrangian.plan

    def one_step(carry: tuple[Loop, Factor, Overrides]) -> tuple[Loop, Factor, Overrides]:
        loop, factor, overrides = carry  # The first step and the warm-up have their own weights
        overridden = start.for_step(lagrangian, overrides, loop.is_first_step)
        at = Linearisation(loop.progress.x, *overridden.linearise(loop.progress.x))
        loop = loop._replace(damping=damping.fade_outliers(overridden, at.ports, loop.damping))

        def refactor(factor: Factor) -> Factor:
            """The gain's; or if the step is damped, the Hessian's where that is convex."""
            relaxed = start.relax_exact_readings(overridden, clock, loop.is_first_step)
            return damping.convex_factor(relaxed, at, loop.damping, needs_factor, factor)

        needs_factor = loop.active & ~loop.keeps_factor
        factor = lax.cond(anyone(needs_factor), refactor, lambda kept: kept, factor)
        negated_step = plan.solver.solve(factor, at.gradient)

        assessed = convergence.assess(plan, loop, negated_step, at.gradient, factor.failed > 0)
        x, share = _take_step(overridden, at, loop, factor, negated_step, assessed)
        after = choose(loop.active, convergence.advance(plan, opening, loop, assessed, share), loop)
        if not plan.linear:
            x, overrides = _leave_start(lagrangian, clock, loop, after, negated_step, x, overrides)
        return after._replace(progress=after.progress._replace(x=x)), factor, overrides

    loop = Loop(
        active=opening.active & convergence.has_steps_left(plan, progress),
        progress=progress._replace(last_norm=jnp.inf, converged=False),
        damping=initial_damping,
        is_first_step=opening.takes_first_step,
        warming_up=opening.is_flat & plan.settings.warms_up,
        keeps_factor=opening.is_lent,
        is_lent=opening.is_lent,
    )
    overrides = start.opening_terms(lagrangian, clock, loop.is_first_step, loop.warming_up)
    loop, factor, _ = while_anyone(one_step, (loop, factor, overrides))
    return loop.progress, factor


def _take_step(
    lagrangian: Lagrangian, at: Linearisation, loop: Loop, factor: Factor, negated_step: Array,
    assessed: Assessment,
) -> tuple[Array, Array]:  # fmt: skip
    """The next x, and the share of `max_length` to which the line search backtracked. A plain step
    goes straight. A damped one is taken in polar form, as is one of "rec" with a new factor."""
    plan, share = lagrangian.plan, jnp.ones(())
    x = where(loop.active, at.x - assessed.max_length * negated_step, at.x)
    if not plan.can_damp:
        return x, share
    searches = loop.active & ~loop.is_first_step & ~loop.keeps_factor
    searches &= loop.damping.on | plan.settings.polar_steps
    search = partial(
        damping.line_search, lagrangian, at, loop.damping, factor, negated_step, assessed.norm,
        assessed.max_length, searches,
    )  # fmt: skip
    return lax.cond(anyone(searches), search, lambda *same: same, x, share)


def _leave_start(
    lagrangian: Lagrangian, clock: Clock, loop: Loop, after: Loop, negated_step: Array, x: Array,
    overrides: Overrides,
) -> tuple[Array, Overrides]:  # fmt: skip
    """The first step is taken in polar form. After it, and after the warm-up, the terms change. The
    clock is read from the scan's own terms, since the angles of currents, which wait during the
    warm-up, may be all that tells it."""
    was_first_step = loop.active & loop.is_first_step

    def leave(x: Array, overrides: Overrides) -> tuple[Array, Overrides]:
        x = where(was_first_step, start.after_first_step(lagrangian, clock, -negated_step), x)
        return x, start.later_terms(lagrangian, overrides, after.warming_up)

    is_leaving = was_first_step | (loop.warming_up & ~after.warming_up)
    return lax.cond(anyone(is_leaving), leave, lambda *same: same, x, overrides)
