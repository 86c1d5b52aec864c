"""From a scan to its optimum and a verdict. Nothing here is differentiated; implicit.py is."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import UNKNOWN, dot, reduced, stored, take, total, where
from jaxcse._batching import anyone, choose, fused, highest, while_anyone
from jaxcse.kkt.arrays import Factor
from jaxcse.kkt.blocks import along
from jaxcse.planning.plan import Inputs, Plan
from jaxcse.posing.census import Census
from jaxcse.posing.problem import Problem, pose
from jaxcse.posing.survey import Survey, Tally
from jaxcse.solving import damping, start
from jaxcse.solving.iteration import Opening, Progress, iterate
from jaxcse.solving.lagrangian import Lagrangian, Summand
from jaxcse.solving.probe import Probe, probe
from jaxcse.solving.status import Report, Status, has_converged

PLAUSIBLE_VOLTAGE = 0.6, 1.5  # Per unit. An optimum beyond these is likely a false root
EXPLAINED = 5.0  # Unless the voltage is within so many of its own sigmas of 1 pu
RAN_AWAY = 2.0  # Per unit. Noise can make a weak layout fit better and better as voltages rise
CLEARLY_WORSE = 25.0  # A rise of the objective that noise does not explain

# If the last plain step was shorter than this, the damped ones go on from there. Reweighting, for
# a robust loss, stalls while its steps are still long, without being lost.
NEAR = {False: 0.01, True: 0.3}


class Start(NamedTuple):
    voltage: Any  # 0 for a flat start
    is_flat: Any
    takes_first_step: Any
    centre: Any  # By node: a batch's optimum to start from instead,
    is_shared: Any  # if so. The cache's factor was then formed there

    def at(self, voltage: Any, takes_first_step: bool) -> "Start":
        flag = np.bool_(takes_first_step)
        return self._replace(voltage=voltage, is_flat=np.False_, takes_first_step=flag)


class Solution(NamedTuple):
    x: Array  # Where the iteration stopped, for every node
    voltage: Any  # NaN unless it converged
    report: Array  # A `Report`, as one array
    steps: Array
    free_coupler_current: Any  # By node: a change that no reading would notice
    to_regular_point: Array  # From x to where the Jacobian is regular; 0 unless x is on a fold
    census: Any = None
    factor: Any = None  # The blocks of the last


class Point(NamedTuple):
    """Where the problem is linearised."""

    inputs: Inputs
    x: Array
    to_regular_point: Array
    report: Array
    census: Census | None = None

    @classmethod
    def of(cls, inputs: Inputs, found: Solution) -> "Point":
        return cls(inputs, found.x, found.to_regular_point, found.report, found.census)

    def problem(self, plan: Plan) -> Problem:
        return pose(plan, self.inputs, self.census)

    def safe(self, problem: Problem) -> Array:
        """x. A failed scenario's may hold NaN, which must not reach the others."""
        return where(has_converged(self.report), self.x, problem.flat)


class _Attempts(NamedTuple):
    active: Any
    progress: Progress
    probe: Probe
    is_second: Any = False
    afresh: Any = False  # Whether the second starts flat again
    stands: Any = False  # Whether the first is an answer, though not a plausible one
    loss: Any = 0.0  # Its loss, if so
    failed_pivots: Any = 0


def solve(plan: Plan, inputs: Inputs, given: Start, survey: Survey, cached: Array) -> Solution:
    """`cached` has the blocks of the `Cache`'s factor."""
    plan, tally = plan.borrowing(cached), Tally(*survey.tally)
    problem = pose(plan, inputs, survey.census, survey.fixed)
    clock = start.Clock.of(plan, problem)
    valid, narrow = tally.valid > 0, tally.narrow > 0
    has_redundancy = tally.degrees_of_freedom > 0

    # The JAX back end has no narrow pattern, and cannot use a factor that the kernel made in that.
    borrows = (tally.has_factor > 0) & (given.takes_first_step | given.is_shared)
    borrows &= ~narrow | (plan.solver.path != "jax")

    def attempt(carry: tuple[_Attempts, Factor]) -> tuple[_Attempts, Factor]:
        """Plain steps, and if they give no plausible answer, damped ones."""
        old, factor = carry
        second = jnp.asarray(old.is_second)
        lagrangian = Lagrangian(plan.narrowed((narrow & ~second)[None]), problem)
        x = old.progress.x
        x = where(old.afresh, problem.flat * clock.turn, x) if plan.hard else x
        first, flat = given.takes_first_step & ~second, where(second, old.afresh, given.is_flat)
        progress, factor = iterate(
            lagrangian, old.progress._replace(x=x, converged=False), factor,
            damping.begin(plan, problem, second, old.afresh),
            Opening(clock, old.active, first, flat, borrows & ~second, tally.rate, has_redundancy),
        )  # fmt: skip

        failed = factor.failed
        unsure = old.active & (progress.converged | second | plan.linear)
        unsure &= (tally.observable == 0) | (failed > 0) | second
        found, factor = probe(lagrangian, progress.x, factor, second, unsure, old.probe)
        # After the probe, which overwrites the factor: XLA would otherwise copy it for this.
        judged = _judge(lagrangian, clock, progress.x, factor, tally, second)

        # Voltages that ran away hide from the probe, which is no fault of the layout.
        stands = progress.converged & judged.forward & found.observable
        progress = progress._replace(converged=stands)
        found = found._replace(observable=found.observable | (second & judged.ran_away))

        # An implausible optimum stays unless the second is plausible and fits about as well.
        is_good, loss = stands & judged.plausible, judged.loss
        stays = ~old.active | (old.stands & ~(is_good & (2 * (loss - old.loss) <= CLEARLY_WORSE)))
        again = old.active & ~second & ~is_good & plan.settings.safeguarded & (not plan.linear)
        again &= progress.iterations < plan.settings.max_iterations
        is_near = judged.forward & judged.plausible & (progress.last_norm < NEAR[plan.robust])
        if plan.hard:
            kept = progress._replace(
                x=old.progress.x, converged=old.progress.converged, feasible=old.progress.feasible
            )
            progress, found, failed = choose(
                stored(stays), (kept, old.probe, old.failed_pivots), (progress, found, failed)
            )
        elif not plan.linear:
            again |= valid & (judged.adrift | plan.settings.polar_steps)
        new = _Attempts(
            again, progress, found, again | second, again & ~is_near, stands, loss, failed
        )
        return new, factor

    starts = [  # The last serves any scenario that has no first step
        lambda: problem.flat * (not plan.linear),
        lambda: given.centre,
        lambda: start.given_start(plan, problem, given.voltage),
    ]
    x = lax.switch(highest(where(given.takes_first_step, 0, 2 - borrows)), starts)
    progress = Progress(x, jnp.full(plan.most_steps, jnp.nan), 0, 0, jnp.inf, False)
    wanted = valid & (~plan.settings.polar_steps | plan.hard | plan.linear)
    unprobed = Probe(True, 1.0, *[jnp.zeros_like(x)] * 2)
    first = _Attempts(wanted, progress, unprobed), plan.solver.reserve(x, survey, inputs.readings)
    last, factor = while_anyone(attempt, first) if plan.hard else attempt(first)
    found = _conclude(plan, last, valid, narrow & ~last.is_second, borrows)
    return found._replace(factor=factor.blocks)


class _Judgement(NamedTuple):
    forward: Any  # A held reference moves on a line through 0, and must stay on its own half
    plausible: Any  # The voltages must be, unless noise explains them, as it can on a feeble branch
    adrift: Any
    ran_away: Any = False
    loss: Any = 0.0  # If x may be a false root, or if it is asked for


def _judge(
    lagrangian: Lagrangian, clock: start.Clock, x: Array, factor: Factor, tally: Tally,
    needs_loss: Array,
) -> _Judgement:  # fmt: skip
    plan, problem, (low, high) = lagrangian.plan, lagrangian.problem, PLAUSIBLE_VOLTAGE

    def is_outside(squared: Array) -> Array:
        usual = dot(problem.flat, problem.flat)
        return (usual > 0) & ~((squared > low**2 * usual) & (squared < high**2 * usual))

    def weigh() -> tuple[Array, Any]:
        # A pivot's inverse is the variance with the later nodes held, so it is never too large.
        pivots = choose(
            factor.is_lent, *map(plan.solver.diagonal, (plan.solver.lent, factor.blocks))
        )
        squared, spread = dot(x, x), along(pivots, x)
        sigmas = where(
            is_outside(squared), (jnp.sqrt(squared) - 1) ** 2 * squared / jnp.maximum(spread, 0), 0
        )
        losses = lagrangian.each(Summand.loss, lagrangian.misfits(lagrangian.ports(x)))
        worst, unknown = reduced(("max", sigmas), ("sum", 0 * squared + jnp.minimum(sigmas, 0)))
        return fused((worst + unknown, sum(map(total, losses))))

    highest, outside, backward, adrift = reduced(
        ("max", where(plan.is_bus, dot(x, x), 0)),
        ("max", is_outside(dot(x, x))),
        ("max", (problem.freedom == 1) & ~(dot(x, problem.flat) > 0)),
        ("max", clock.adrift & (not plan.linear)),
    )
    found = _Judgement(backward == 0, (outside == 0) | plan.linear, adrift > 0)
    if not plan.hard:
        return found
    worst, loss = lax.cond(anyone((outside > 0) | needs_loss), weigh, lambda: (outside, outside))
    # Sigmas may be nominal, as in a power flow, so believe only the noise that the fit shows.
    spare = tally.degrees_of_freedom
    is_explained = worst * spare < EXPLAINED**2 * jnp.minimum(2 * loss, spare)
    return found._replace(
        plausible=found.plausible | (is_explained & (spare > 0)),
        ran_away=highest > RAN_AWAY**2,
        loss=loss,
    )


def _conclude(
    plan: Plan, last: _Attempts, valid: Array, narrow: Array, borrowed: Array
) -> Solution:
    progress, found, status = last.progress, last.probe, jnp.array(Status.CONVERGED.value)
    for holds, otherwise in (  # Each overrides those before it
        (progress.feasible, Status.CONFLICT),
        (progress.converged, Status.NOT_CONVERGED),
        (found.observable, Status.UNOBSERVABLE),
        (valid, Status.INVALID),
    ):
        status = where(holds, status, otherwise.value)
    counts = progress.iterations, progress.factorizations, last.failed_pivots
    report = stored(
        jnp.array(Report(status, *counts, found.rate, narrow, borrowed, last.is_second), float)
    )
    voltage = take(progress.x, plan.state_node)
    voltage = where(report[0] == Status.CONVERGED.value, voltage, UNKNOWN)
    return Solution(progress.x, voltage, report, progress.step_norms, found.left, found.beside)
