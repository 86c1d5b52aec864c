"""From a scan to its optimum and a verdict. Nothing here is differentiated; implicit.py is."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import take
from jaxcse.estimation import iteration, stiffness
from jaxcse.estimation.attempts import Attempt, attempt_from, faces_forward, plain_attempt, retry
from jaxcse.estimation.batching import anyone, only_if
from jaxcse.estimation.grid import Grid, describe
from jaxcse.estimation.lagrangian import Lagrangian, Ports, dot, times
from jaxcse.estimation.memo import Linear, Memo
from jaxcse.estimation.plan import Plan
from jaxcse.estimation.presence import Scan, by_row
from jaxcse.estimation.problem import pose, usage, with_values
from jaxcse.estimation.status import Status
from jaxcse.grid.network import Network
from jaxcse.kkt.blocks import to_pairs
from jaxcse.measurements.wirtinger import columns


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


def grid_of(plan: Plan, inputs: Inputs) -> Grid:
    return inputs.network if isinstance(inputs.network, Grid) else describe(plan, inputs.network)


@partial(jax.jit, static_argnums=(0, 1))  # So that `vmap` and `grad` need not trace it again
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
    attempt = attempt_from(lagrangian, progress, linear.factor, jnp.array(True), progress.x)
    return _conclude(lagrangian, attempt, linear.usage, jnp.array(False))


def _solve_afresh(plan: Plan, rescues: bool, inputs: Inputs) -> tuple[Fit, Outcome]:
    grid = grid_of(plan, inputs)
    problem = pose(plan, grid, inputs.scan)
    lagrangian = Lagrangian(plan, problem)
    attempt = plain_attempt(lagrangian, grid, inputs.scan, inputs.start, inputs.memo)

    needs_rescue = problem.valid & ~attempt.sound
    needs_rescue &= attempt.progress.iterations < plan.options.max_iterations
    needs_rescue &= plan.options.steps == "auto" and not plan.linear
    if rescues and plan.options.steps == "auto" and not plan.linear:
        first = attempt
        attempt = only_if(needs_rescue, lambda: retry(lagrangian, grid, first, needs_rescue), first)
    return _conclude(
        lagrangian, attempt, usage(plan, problem, len(inputs.scan.value)), needs_rescue
    )


def _conclude(
    lagrangian: Lagrangian, attempt: Attempt, usage: tuple[Array, Array], needs_rescue: Array
) -> tuple[Fit, Outcome]:
    plan, problem, progress = lagrangian.plan, lagrangian.problem, attempt.progress

    # In two calls, so that XLA can drop the larger if only the voltages are asked for.
    tight = [g for g, part in lagrangian.parts.items() if part.bank.slack is not None]
    loose = [g for g in lagrangian.parts if g not in tight]
    ports = lagrangian.ports(progress.x, tight) | lagrangian.ports(progress.x, loose)
    converged = progress.converged & faces_forward(problem, progress.x)
    status = jnp.int32(Status.CONVERGED)
    for holds, otherwise in (  # Each overrides those before it
        (_is_feasible(lagrangian, ports, attempt.dependent > 0), Status.CONFLICT),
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
        degrees_of_freedom=degrees_of_freedom - attempt.dependent + attempt.undetermined,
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


def _is_feasible(lagrangian: Lagrangian, ports: Ports, strict: Array) -> Array:
    """Whether the constraints hold. A dependent one has no pivot, so the steps ignore it, and it
    may be broken when they end. The test can then be `strict`: no factor was reused."""
    plan, feasible, tolerance = lagrangian.plan, jnp.array(True), lagrangian.plan.options.tolerance
    volts = jnp.where(strict, 100 * tolerance**2, 10 * tolerance) + 1e-12
    for g, part in lagrangian.parts.items():
        if part.bank.slack is not None and part.terms.softness is not None:
            y = columns(ports[g])
            error = part.misfit(y) - times(part.terms.softness, y[-1])
            limit = volts / stiffness.slack(np.ones(()), plan.base_weight)
            limit += tolerance / part.bank.slack.max(axis=1)  # In the reading's own unit
            feasible &= (error.real**2 + error.imag**2 <= limit**2).all()
    return feasible
