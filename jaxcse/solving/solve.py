"""From a scan to its optimum and a verdict. Nothing here is differentiated; implicit.py is."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import UNKNOWN, dot, reduced, take
from jaxcse._batching import anyone, choose, while_anyone
from jaxcse.kkt.arrays import Factor
from jaxcse.kkt.blocks import along
from jaxcse.planning.plan import Plan
from jaxcse.solving import damping, start
from jaxcse.solving.census import Census, Inputs, Tally
from jaxcse.solving.iteration import Progress, iterate
from jaxcse.solving.lagrangian import Lagrangian, Summand
from jaxcse.solving.probe import Probe, probe
from jaxcse.solving.problem import Problem, pose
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
    cold: Any  # Whether it is flat
    takes_first_step: Any
    has_factor: Any = np.False_  # Whether the cache's factor was formed near this voltage


class Solution(NamedTuple):
    x: Array  # Where the iteration stopped, for every node
    voltage: Array  # NaN unless it converged
    report: Array  # A `Report`, as one array
    steps: Array
    free_coupler_current: Any  # By node: a change that no reading would notice
    to_regular_point: Array  # From x to where the Jacobian is regular; 0 unless x is on a fold
    census: Any = None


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
        return jnp.where(has_converged(self.report), self.x, problem.flat)


class _Attempts(NamedTuple):
    active: Any
    progress: Progress
    probe: Probe
    is_second: Any = False
    afresh: Any = False  # Whether the second starts flat again
    stands: Any = False  # Whether the first is an answer, though not a plausible one
    loss: Any = 0.0  # Its loss, if so
    lost_pivots: Any = 0


def solve(
    plan: Plan, inputs: Inputs, given: Start, census: Census, totals: Array, cached: Array
) -> tuple[Solution, Array]:
    """The optimum, and the blocks of the last factor. `cached` has those of the `Cache`."""
    problem, tally = pose(plan, inputs, census), Tally(*totals)
    valid, narrow = tally.valid > 0, tally.narrow > 0
    any_adrift = jnp.any(problem.adrift & (problem.flat != 0)) if not plan.linear else np.False_
    progress, factor = _begin(plan.narrowed(narrow), problem, given, tally, cached, any_adrift)
    shares = given.has_factor & (tally.has_factor > 0)

    def attempt(carry: tuple[_Attempts, Factor]) -> tuple[_Attempts, Factor]:
        """Plain steps, and if they give no plausible answer, damped ones."""
        old, factor = carry
        second = jnp.asarray(old.is_second)
        lagrangian = Lagrangian(plan.narrowed(narrow & ~second), problem)
        x = old.progress.x
        x = jnp.where(old.afresh, problem.flat * problem.clock, x) if plan.hard else x
        progress, factor = iterate(
            lagrangian, old.progress._replace(x=x, converged=old.progress.converged & ~second),
            factor,
            damping.begin(plan, problem, second, old.afresh),
            wanted=old.active & (second | ~old.progress.converged),
            cold=jnp.where(second, old.afresh, given.cold),
            reuse=(plan.linear & (old.progress.factorizations > 0)) | (shares & ~second),
        )  # fmt: skip

        lost = factor.failed
        unsure = old.active & (progress.converged | second | plan.linear)
        unsure &= (tally.observable == 0) | (lost > 0) | second
        found, factor = probe(lagrangian, progress.x, factor, second, unsure, old.probe)
        # After the probe, which overwrites the factor: XLA would otherwise copy it for this.
        forward, ran_away, plausible, loss = _judge(lagrangian, progress.x, factor, tally, second)

        # Voltages that ran away hide from the probe, which is no fault of the layout.
        stands = progress.converged & forward & found.observable
        progress = progress._replace(converged=stands)
        found = found._replace(observable=found.observable | (second & ran_away))

        # An implausible optimum stays unless the second is plausible and fits about as well.
        is_good = stands & plausible
        stays = ~old.active | (old.stands & ~(is_good & (2 * (loss - old.loss) <= CLEARLY_WORSE)))
        again = old.active & ~second & ~is_good & plan.settings.guarded & (not plan.linear)
        again &= progress.iterations < plan.settings.max_iterations
        afresh = again & ~(forward & plausible & (progress.last < NEAR[plan.robust]))
        if plan.hard:
            kept = progress._replace(
                x=old.progress.x, converged=old.progress.converged, feasible=old.progress.feasible
            )
            progress, found, lost = choose(
                stays, (kept, old.probe, old.lost_pivots), (progress, found, lost)
            )
        return _Attempts(again, progress, found, again | second, afresh, stands, loss, lost), factor

    lacks = (any_adrift | plan.settings.polar_steps) & (not plan.hard and not plan.linear)
    unprobed = Probe(True, 1.0, *[jnp.zeros_like(progress.x)] * 2)
    first = _Attempts(valid & ~lacks, progress, unprobed), factor
    last, factor = while_anyone(attempt, first) if plan.hard else attempt(first)
    is_hard = last.active | lacks | last.is_second
    return _conclude(plan, last, valid, narrow & ~is_hard, is_hard), factor.blocks


def _begin(
    plan: Plan, problem: Problem, given: Start, tally: Tally, cached: Array, any_adrift: Any
) -> tuple[Progress, Factor]:
    # The JAX back end has no narrow pattern, and cannot use a factor that the kernel made in that.
    factors = (tally.has_factor == 0) | ((tally.narrow > 0) & (plan.solver.narrow is None))

    def first_step() -> tuple[Array, Array, Factor]:
        return start.first_step(plan, problem, cached, factors, any_adrift)

    def no_step() -> tuple[Array, Array, Factor]:
        x = start.given_start(plan, problem, given.voltage)
        factor = plan.solver.reserve(x, factors, blocks=cached, wanted=given.has_factor)
        return x, jnp.array(jnp.nan), factor

    took = given.takes_first_step
    x, squared, factor = lax.cond(took, first_step, no_step)
    steps = jnp.sqrt(jnp.where(jnp.arange(plan.most_steps) == 0, squared, jnp.nan))
    # A linear problem's cached factor has a known rate, so no second step need confirm the first.
    converged = plan.linear & ~factors & (squared * tally.rate**2 <= plan.settings.tolerance**2)
    counts = took.astype(int), (took & factors).astype(int)
    return Progress(x, steps, *counts, jnp.inf, converged), factor


def _judge(
    lagrangian: Lagrangian, x: Array, factor: Factor, tally: Tally, needs_loss: Array
) -> tuple[Any, ...]:
    """Whether x faces forward, has run away, and is plausible; and its loss, if it may be a false
    root or if that is needed.

    A held reference moves along a line through 0, and must not have passed to its other half. And
    the voltages must be plausible, unless noise explains them, as it can on a feeble branch.
    """
    plan, problem, (low, high) = lagrangian.plan, lagrangian.problem, PLAUSIBLE_VOLTAGE

    def is_outside(squared: Array) -> Array:
        usual = dot(problem.flat, problem.flat)
        return (usual > 0) & ~((squared > low**2 * usual) & (squared < high**2 * usual))

    def weigh() -> tuple[Array, Any]:
        # A pivot's inverse is the variance with the later nodes held, so it is never too large.
        squared, spread = dot(x, x), along(plan.solver.diagonal(factor.blocks), x)
        sigmas = jnp.where(
            is_outside(squared), (jnp.sqrt(squared) - 1) ** 2 * squared / jnp.maximum(spread, 0), 0
        )
        losses = lagrangian.each(Summand.loss, lagrangian.misfits(lagrangian.ports(x)))
        worst, unknown = reduced(("max", sigmas), ("sum", 0 * squared))
        return worst + unknown, sum(map(jnp.sum, losses))

    highest, outside, backward = reduced(
        ("max", jnp.where(plan.is_bus, dot(x, x), 0)),
        ("max", is_outside(dot(x, x))),
        ("max", (problem.freedom == 1) & ~(dot(x, problem.flat) > 0)),
    )
    if not plan.hard:
        return backward == 0, False, (outside == 0) | plan.linear, 0.0
    worst, loss = lax.cond(anyone((outside > 0) | needs_loss), weigh, lambda: (outside, outside))
    # Sigmas may be nominal, as in a power flow, so believe only the noise that the fit shows.
    spare = tally.degrees_of_freedom
    shown = jnp.where(spare > 0, jnp.minimum(2 * loss / spare, 1), 0)
    plausible = (outside == 0) | (worst < EXPLAINED**2 * shown)
    return backward == 0, highest > RAN_AWAY**2, plausible, loss


def _conclude(plan: Plan, last: _Attempts, valid: Array, narrow: Array, is_hard: Array) -> Solution:
    progress, found, status = last.progress, last.probe, jnp.array(Status.CONVERGED.value)
    for holds, otherwise in (  # Each overrides those before it
        (progress.feasible, Status.CONFLICT),
        (progress.converged, Status.NOT_CONVERGED),
        (found.observable, Status.UNOBSERVABLE),
        (valid, Status.INVALID),
    ):
        status = jnp.where(holds, status, otherwise.value)
    counts = progress.iterations, progress.factorizations, last.lost_pivots
    report = jnp.array(Report(status, *counts, found.rate, narrow, is_hard), float)
    voltage = take(progress.x, plan.state_node)
    voltage = jnp.where(report[0] == Status.CONVERGED.value, voltage, UNKNOWN)
    return Solution(progress.x, voltage, report, progress.steps, found.left, found.beside)
