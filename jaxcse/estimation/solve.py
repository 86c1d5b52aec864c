"""From a scan to its optimum and a verdict. Nothing here is differentiated; implicit.py is."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import take
from jaxcse.estimation import iteration, start, stiffness
from jaxcse.estimation.batching import anyone, choose, only_if
from jaxcse.estimation.grid import Grid, describe
from jaxcse.estimation.iteration import Progress
from jaxcse.estimation.lagrangian import Lagrangian, Ports, dot, times
from jaxcse.estimation.memo import Linear, Memo
from jaxcse.estimation.plan import Plan
from jaxcse.estimation.probe import probe, probe_near
from jaxcse.estimation.problem import Problem, Scan, by_row, pose, usage, with_values
from jaxcse.estimation.rescue import rescue
from jaxcse.estimation.status import Status
from jaxcse.grid.network import Network
from jaxcse.kkt.blocks import to_pairs
from jaxcse.measurements.wirtinger import columns

PLAUSIBLE_VOLTAGE = 0.6, 1.5  # Per unit. An optimum beyond these is likely a false root

# If the last plain step was shorter than this, the rescue goes on from there. Reweighting stalls
# while its steps are still long, without being lost.
NEAR = {"squared": 0.01, "huber": 0.3}


class Inputs(NamedTuple):
    scan: Scan
    network: Network | Grid  # The latter for the network that was analysed
    start: Array | None
    memo: Memo | None


class Fit(NamedTuple):
    """The results that can be differentiated."""

    x: Array
    voltage: Array
    residual: Array
    objective: Array


class Outcome(NamedTuple):
    """Those that cannot."""

    status: Array
    iterations: Array
    factorizations: Array
    steps: Array
    used: Array
    degrees_of_freedom: Array
    drift: Array  # A change of the couplers' currents that no reading would notice
    aside: Array  # From x to a point where the Jacobian is regular; 0 unless x is on a fold
    last_iterate: Array
    needs_rescue: Array


class _Attempt(NamedTuple):
    progress: Progress
    observable: Array
    drift: Array
    aside: Array


def grid_of(plan: Plan, inputs: Inputs) -> Grid:
    return inputs.network if isinstance(inputs.network, Grid) else describe(plan, inputs.network)


def solve(plan: Plan, rescues: bool, inputs: Inputs) -> tuple[Fit, Outcome]:
    """Without `rescues` the program is half the size, and only reports that it needs one."""
    if inputs.memo is None or (linear := inputs.memo.linear) is None:
        return _solve_afresh(plan, rescues, inputs)
    return lax.cond(
        anyone(~inputs.memo.fits(inputs.scan)),
        lambda: _solve_afresh(plan, rescues, inputs),
        lambda: _solve_linear(plan, linear, inputs.scan.value),
    )


def _solve_linear(plan: Plan, linear: Linear, value: Array) -> tuple[Fit, Outcome]:
    lagrangian = Lagrangian(plan, with_values(plan, linear.problem, value))
    progress = iteration.substitute(lagrangian, linear.factor, linear.rate)
    attempt = _attempt(plan, progress, jnp.array(True), progress.x)
    return _conclude(lagrangian, attempt, linear.usage, jnp.array(False))


def _solve_afresh(plan: Plan, rescues: bool, inputs: Inputs) -> tuple[Fit, Outcome]:
    grid = grid_of(plan, inputs)
    problem = pose(plan, grid, inputs.scan)
    lagrangian = Lagrangian(plan, problem)
    attempt = _plain_attempt(lagrangian, grid, inputs)

    needs_rescue = problem.valid & ~_is_sound(plan, problem, attempt)
    needs_rescue &= attempt.progress.iterations < plan.options.max_iterations
    needs_rescue &= plan.options.steps == "auto" and not plan.linear
    if rescues and plan.options.steps == "auto" and not plan.linear:
        first = attempt
        attempt = only_if(
            needs_rescue, lambda: _retry(lagrangian, grid, first, needs_rescue), first
        )
    return _conclude(
        lagrangian, attempt, usage(plan, problem, len(inputs.scan.value)), needs_rescue
    )


def _conclude(
    lagrangian: Lagrangian, attempt: _Attempt, usage: tuple[Array, Array], needs_rescue: Array
) -> tuple[Fit, Outcome]:
    plan, problem, progress = lagrangian.plan, lagrangian.problem, attempt.progress
    ports = lagrangian.ports(progress.x)
    converged = progress.converged & _faces_forward(problem, progress.x)
    status = jnp.int32(Status.CONVERGED)
    for holds, otherwise in (  # Each overrides those before it
        (_is_feasible(lagrangian, ports), Status.CONFLICT),
        (converged, Status.NOT_CONVERGED),
        (attempt.observable, Status.UNOBSERVABLE),
        (problem.valid, Status.INVALID),
    ):
        status = jnp.where(holds, status, np.int32(otherwise))

    used, degrees_of_freedom = usage
    outcome = Outcome(
        status=status,
        iterations=progress.iterations,
        factorizations=progress.factorizations,
        steps=progress.steps,
        used=used,
        degrees_of_freedom=degrees_of_freedom,
        drift=attempt.drift,
        aside=attempt.aside,
        last_iterate=take(progress.x, plan.bus_node),
        needs_rescue=needs_rescue,
    )
    return fit(lagrangian, progress.x, ports, status, len(used)), outcome


def fit(lagrangian: Lagrangian, x: Array, ports: Ports, status: Array, rows: int) -> Fit:
    """The results at x, or NaN if the estimate failed."""
    plan, residuals, objective = lagrangian.plan, {}, jnp.zeros(())
    for g, t in lagrangian.misfits(ports).items():
        part = lagrangian.parts[g]
        if part.terms.share is not None:  # (h - z) / sigma would magnify rounding, or be 0 / 0
            t = times(part.terms.share, t + part.multiplier(columns(ports[g])))
        residuals[g] = to_pairs(-t)
        objective += dot(t, t)

    poison = jnp.where(status == Status.CONVERGED, 0.0, jnp.nan)
    voltage = take(x, plan.bus_node) + lax.complex(poison, poison)
    return Fit(x, voltage, by_row(plan, residuals, rows) + poison, objective + poison)


def _plain_attempt(lagrangian: Lagrangian, grid: Grid, inputs: Inputs) -> _Attempt:
    plan, problem, memo = lagrangian.plan, lagrangian.problem, inputs.memo
    fits = jnp.array(False) if memo is None else memo.fits(inputs.scan)

    if inputs.start is not None:
        progress = iteration.begin(plan, start.given_start(plan, grid, problem, inputs.start))
    else:
        progress = iteration.begin(plan, start.flat_start(grid, problem))
        if plan.options.initial == "auto" and not plan.linear:
            x, size = start.Opening(plan, grid, problem).take(memo and memo.opening, fits)
            factored = ~fits | (memo is None or memo.opening is None)
            progress = iteration.advance(progress, x, size, factored, progress.converged)

    progress, factor = iteration.iterate(plan, problem, progress, cold=inputs.start is None)
    certain = fits & (memo is not None and memo.observable) & (factor.failed == 0)
    wanted = problem.valid & ~certain & (progress.converged | plan.linear)
    observable, left = probe(lagrangian, progress.x, factor, wanted)
    return _attempt(plan, progress, observable | ~wanted, left)


def _attempt(
    plan: Plan, progress: Progress, observable: Array, left: Array, aside: Array | None = None
) -> _Attempt:
    drift = take(left, plan.node[plan.circuit.n_buses :])
    return _Attempt(progress, observable, drift, jnp.zeros_like(left) if aside is None else aside)


def _retry(lagrangian: Lagrangian, grid: Grid, first: _Attempt, wanted: Array) -> _Attempt:
    """Go on with care if the first attempt got near a plausible optimum, else start again."""
    plan, problem, progress = lagrangian.plan, lagrangian.problem, first.progress
    last = progress.steps[progress.iterations - 1]
    near = (last < NEAR[plan.options.loss]) & _is_plausible(plan, problem, progress.x)
    x = jnp.where(near, progress.x, start.flat_in_frame(plan, grid, problem))
    progress, hessian = rescue(plan, grid, problem, progress._replace(x=x), ~near, wanted)
    wanted &= jnp.isfinite(progress.x).all()
    observable, left, aside = probe_near(lagrangian, progress.x, hessian, wanted)
    second = _attempt(plan, progress, observable | ~wanted, left, aside)

    # An implausible optimum stands unless the second attempt finds a plausible one.
    stands = first.progress.converged & first.observable & _faces_forward(problem, first.progress.x)
    stands &= ~_is_sound(plan, problem, second)
    kept = first._replace(progress=progress._replace(x=first.progress.x, converged=jnp.array(True)))
    return choose(stands, kept, second)


def _is_sound(plan: Plan, problem: Problem, attempt: _Attempt) -> Array:
    return (
        attempt.progress.converged
        & attempt.observable
        & _is_plausible(plan, problem, attempt.progress.x)
    )


def _is_plausible(plan: Plan, problem: Problem, x: Array) -> Array:
    squared, (low, high) = x.real**2 + x.imag**2, PLAUSIBLE_VOLTAGE
    counts = plan.is_bus & (problem.nodes.freedom > 0)
    return jnp.all(~counts | ((squared > low**2) & (squared < high**2))) & _faces_forward(
        problem, x
    )


def _faces_forward(problem: Problem, x: Array) -> Array:
    """A held reference moves along a line through 0, and must not have passed to its other half."""
    _, freedom, direction = problem.nodes
    return jnp.all((freedom != 1) | ((x * direction.conj()).real > 0))


def _is_feasible(lagrangian: Lagrangian, ports: Ports) -> Array:
    """Whether the constraints hold. A dependent one has no pivot, so the steps ignore it, and it
    may be broken when they end."""
    plan, feasible = lagrangian.plan, jnp.array(True)
    limit = 10 * plan.options.tolerance * np.sqrt(stiffness.CAPPED_STIFFNESS * plan.base_weight)
    for g, part in lagrangian.parts.items():
        if part.terms.softness is not None:
            y = columns(ports[g])
            error = part.misfit(y) - times(part.terms.softness, y[-1])
            feasible &= jnp.all(error.real**2 + error.imag**2 <= max(limit, 1e-8) ** 2)
    return feasible
