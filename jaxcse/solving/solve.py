"""From a scan to its optimum and a verdict. Nothing here is differentiated; implicit.py is."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import UNKNOWN, dot, reduced, take
from jaxcse._fusion import together
from jaxcse.kkt.arrays import Factor
from jaxcse.kkt.blocks import along
from jaxcse.measurements.functions import PAIRED
from jaxcse.planning.plan import Plan
from jaxcse.solving import damping, start
from jaxcse.solving.batching import anyone, choose, while_anyone
from jaxcse.solving.iteration import Progress, iterate
from jaxcse.solving.lagrangian import Lagrangian, Summand
from jaxcse.solving.probe import Probe, probe
from jaxcse.solving.problem import Inputs, Problem, pose
from jaxcse.solving.status import Report, Status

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


class Cache(NamedTuple):
    """What an estimator keeps from the scan that it analysed. None of it changes an answer."""

    weights: Any  # It serves the scans that have these weights,
    freedom: Any  # and these live islands and held angles
    factor: Any  # The blocks of the first step's
    has_factor: Any
    observable: Any  # True if that is certain
    rate: Any  # For a linear problem: the share of the error that a step with `factor` leaves


class Solution(NamedTuple):
    x: Array  # Where the iteration stopped, for every node
    voltage: Array  # NaN unless it converged
    report: Array  # A `Report`, as one array
    steps: Array
    free_coupler_current: Array  # By node: a change that no reading would notice
    to_regular_point: Array  # From x to where the Jacobian is regular; 0 unless x is on a fold


class _Census(NamedTuple):
    valid: Array
    degrees_of_freedom: Array
    any_adrift: Array
    factors: Array  # Whether the first step must, since the cache has no factor for this scan
    observable: Array  # True if the cache vouches for that


class _Attempts(NamedTuple):
    active: Any
    progress: Progress
    probe: Probe
    is_second: Any = False
    afresh: Any = False  # Whether the second starts flat again
    stands: Any = False  # Whether the first is an answer, though not a plausible one
    loss: Any = 0.0  # Its loss, if so
    lost_pivots: Any = 0


def solve(plan: Plan, inputs: Inputs, given: Start, cache: Cache) -> tuple[Solution, Any]:
    """The optimum, and the first three arrays of a `Cache`."""
    lagrangian = Lagrangian(plan, problem := pose(plan, inputs))
    census = _take_census(plan, problem, inputs.admittances.valid, cache)
    progress, factor = _begin(plan, problem, given, cache, census)

    def attempt(carry: tuple[_Attempts, Factor]) -> tuple[_Attempts, Factor]:
        """Plain steps, and if they give no plausible answer, damped ones."""
        old, factor = carry
        second = old.is_second
        x = jnp.where(old.afresh, problem.flat * problem.clock, old.progress.x)
        progress, factor = iterate(
            lagrangian, old.progress._replace(x=x, converged=old.progress.converged & ~second),
            factor,
            damping.begin(plan, problem, second, old.afresh),
            wanted=old.active & (second | ~old.progress.converged),
            cold=jnp.where(second, old.afresh, given.cold),
            reuse=plan.linear & (old.progress.factorizations > 0),
        )  # fmt: skip

        lost = factor.failed
        unsure = old.active & (progress.converged | second | plan.linear)
        unsure &= ~census.observable | (lost > 0) | second
        found, factor = probe(lagrangian, progress.x, factor, second, unsure, old.probe)
        # After the probe, which overwrites the factor: XLA would otherwise copy it for this.
        forward, ran_away, plausible, loss = _judge(lagrangian, progress.x, factor, census, second)

        # Voltages that ran away hide from the probe, which is no fault of the layout.
        stands = progress.converged & forward & found.observable
        progress = progress._replace(converged=stands)
        found = found._replace(observable=found.observable | (second & ran_away))

        # An implausible optimum stays unless the second is plausible and fits about as well.
        stays = ~old.active | (
            old.stands & ~(stands & plausible & (2 * (loss - old.loss) <= CLEARLY_WORSE))
        )
        again = (
            old.active & ~second & ~(stands & plausible) & plan.settings.guarded & (not plan.linear)
        )
        again &= progress.iterations < plan.settings.max_iterations
        afresh = again & ~(forward & plausible & (progress.last < NEAR[plan.robust]))
        kept = progress._replace(
            x=old.progress.x, converged=old.progress.converged, feasible=old.progress.feasible
        )
        progress, found, lost = choose(
            stays, (kept, old.probe, old.lost_pivots), (progress, found, lost)
        )
        return together(_Attempts(again, progress, found, True, afresh, stands, loss, lost)), factor

    first = _Attempts(census.valid, progress, Probe(True, 1.0, *[jnp.zeros_like(progress.x)] * 2))
    last, factor = while_anyone(attempt, (first, factor))
    return _conclude(plan, last, census.valid), (
        [t.weight for t in problem.terms],
        problem.freedom,
        factor.blocks,
    )


def _take_census(plan: Plan, problem: Problem, valid: Array, cache: Cache) -> _Census:
    spare, differs, adrift = reduced(
        ("sum", -problem.freedom * plan.is_state),
        ("max", problem.freedom != cache.freedom),
        ("max", problem.adrift & (problem.flat != 0)),
    )
    for group, terms, known in zip(plan.groups, problem.terms, cache.weights, strict=True):
        first, second = terms.weight.real, terms.weight.imag
        # A phasor's second weight depends on its value, and the first step does not use it.
        same = (first == known.real) & ((second == known.imag) | group.has(*PAIRED))
        is_sound = (first >= 0) & (first + second < jnp.inf)
        used, changed, invalid = reduced(
            ("sum", 1.0 * (first != 0) + (second != 0)), ("max", ~same), ("max", ~is_sound)
        )
        spare, differs, valid = spare + used, differs + changed, valid & (invalid == 0)
    fits = differs == 0
    return _Census(valid, spare, adrift > 0, ~(fits & cache.has_factor), fits & cache.observable)


def _begin(
    plan: Plan, problem: Problem, given: Start, cache: Cache, census: _Census
) -> tuple[Progress, Factor]:
    def first_step() -> tuple[Array, Array, Factor]:
        return start.first_step(plan, problem, cache.factor, census.factors, census.any_adrift)

    def no_step() -> tuple[Array, Array, Factor]:
        x = start.given_start(plan, problem, given.voltage)
        return x, jnp.array(jnp.nan), plan.solver.reserve(x, census.factors)

    took = given.takes_first_step
    x, squared, factor = lax.cond(took, first_step, no_step)
    steps = jnp.sqrt(jnp.where(jnp.arange(plan.most_steps) == 0, squared, jnp.nan))
    # A linear problem's cached factor has a known rate, so no second step need confirm the first.
    converged = (
        plan.linear & ~census.factors & (squared * cache.rate**2 <= plan.settings.tolerance**2)
    )
    return Progress(
        x, steps, took.astype(int), (took & census.factors).astype(int), jnp.inf, converged
    ), factor


def _judge(
    lagrangian: Lagrangian, x: Array, factor: Factor, census: _Census, needs_loss: Array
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
        return worst + unknown, sum(reduced(("sum", each), ("max", each))[0] for each in losses)

    highest, outside, backward = reduced(
        ("max", jnp.where(plan.is_bus, dot(x, x), 0)),
        ("max", is_outside(dot(x, x))),
        ("max", (problem.freedom == 1) & ~(dot(x, problem.flat) > 0)),
    )
    if plan.linear:  # It has only one root
        return backward == 0, False, True, 0.0
    worst, loss = lax.cond(anyone((outside > 0) | needs_loss), weigh, lambda: (outside, outside))
    # Sigmas may be nominal, as in a power flow, so believe only the noise that the fit shows.
    spare = census.degrees_of_freedom
    shown = jnp.where(spare > 0, jnp.minimum(2 * loss / spare, 1), 0)
    return (
        backward == 0,
        highest > RAN_AWAY**2,
        (outside == 0) | (worst < EXPLAINED**2 * shown),
        loss,
    )


def _conclude(plan: Plan, last: _Attempts, valid: Array) -> Solution:
    progress, status = last.progress, jnp.array(Status.CONVERGED.value)
    for holds, otherwise in (  # Each overrides those before it
        (progress.feasible, Status.CONFLICT),
        (progress.converged, Status.NOT_CONVERGED),
        (last.probe.observable, Status.UNOBSERVABLE),
        (valid, Status.INVALID),
    ):
        status = jnp.where(holds, status, otherwise.value)
    report = jnp.array(
        Report(
            status, progress.iterations, progress.factorizations, last.lost_pivots, last.probe.rate
        ),
        float,
    )
    voltage = jnp.where(
        report[0] == Status.CONVERGED.value, take(progress.x, plan.state_node), UNKNOWN
    )
    return Solution(progress.x, voltage, report, progress.steps, last.probe.left, last.probe.beside)
