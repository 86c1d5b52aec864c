"""The attempts at an optimum: plain steps first, and the rescue if those give no sound one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcse._arrays import take
from jaxcse.estimation import iteration, start
from jaxcse.estimation.batching import choose, only_if
from jaxcse.estimation.grid import Grid
from jaxcse.estimation.iteration import Progress
from jaxcse.estimation.lagrangian import Lagrangian, dot
from jaxcse.estimation.memo import Memo
from jaxcse.estimation.presence import Scan
from jaxcse.estimation.probe import probe, probe_near
from jaxcse.estimation.problem import COUPLER_DAMPING, Problem, degrees_of_freedom
from jaxcse.estimation.rescue import rescue
from jaxcse.kkt import blocks
from jaxcse.kkt.solver import Factor

PLAUSIBLE_VOLTAGE = 0.6, 1.5  # Per unit. An optimum beyond these is likely a false root
EXPLAINED = 5.0  # Unless the voltage is within so many of its own sigmas of 1 pu
CLEARLY_WORSE = 25.0  # A rise of the objective that noise does not explain

# If the last plain step was shorter than this, the rescue goes on from there. Reweighting stalls
# while its steps are still long, without being lost.
NEAR = {"squared": 0.01, "huber": 0.3}


class Attempt(NamedTuple):
    progress: Progress
    observable: Array
    plausible: Array
    drift: Array
    aside: Array
    dependent: Array  # Constraints that repeat others
    undetermined: Array  # Parts of the couplers' currents

    @property
    def sound(self) -> Array:
        return self.progress.converged & self.observable & self.plausible


def plain_attempt(
    lagrangian: Lagrangian, grid: Grid, scan: Scan, given: Array | None, memo: Memo | None
) -> Attempt:
    plan, problem = lagrangian.plan, lagrangian.problem
    fits = jnp.array(False) if memo is None else memo.fits(scan)

    if given is not None:
        progress = iteration.begin(plan, start.given_start(plan, grid, problem, given))
    else:
        progress = iteration.begin(plan, start.flat_start(grid, problem))
        if plan.options.initial == "auto" and not plan.linear:
            x, size = start.Opening(plan, grid, problem).take(memo and memo.opening, fits)
            factored = ~fits | (memo is None or memo.opening is None)
            progress = iteration.advance(progress, x, size, factored, progress.converged)

    progress, factor = iteration.iterate(plan, problem, progress, cold=given is None)
    certain = fits & (memo is not None and memo.observable) & (factor.failed == 0)
    wanted = problem.valid & ~certain & (progress.converged | plan.linear)
    observable, left = probe(lagrangian, progress.x, factor, wanted)
    return attempt_from(lagrangian, progress, factor, observable | ~wanted, left)


def attempt_from(
    lagrangian: Lagrangian, progress: Progress, factor: Factor, observable: Array, left: Array
) -> Attempt:
    plan = lagrangian.plan
    couplers, undetermined = plan.node[plan.circuit.n_buses :], jnp.int32(0)
    if len(couplers):  # The damping is all that holds an undetermined current, so count by it
        variance = take(plan.solver.invert(factor), plan.solver.symbolic.column_start[couplers])
        trace = (variance[:, 0] + variance[:, 3]).sum() * COUPLER_DAMPING * plan.base_weight
        undetermined = jnp.round(jnp.nan_to_num(trace)).astype(jnp.int32)
    drift, aside = take(left, couplers), jnp.zeros_like(left)
    plausible = _is_plausible(lagrangian, progress.x, factor)
    return Attempt(progress, observable, plausible, drift, aside, factor.failed, undetermined)


def retry(lagrangian: Lagrangian, grid: Grid, first: Attempt, wanted: Array) -> Attempt:
    """Go on with care if the first attempt got near a plausible optimum, else start again."""
    plan, problem, progress = lagrangian.plan, lagrangian.problem, first.progress
    last = progress.steps[progress.iterations - 1]
    near = (last < NEAR[plan.options.loss]) & first.plausible
    x = jnp.where(near, progress.x, start.flat_in_frame(plan, grid, problem))
    progress, hessian = rescue(plan, grid, problem, progress._replace(x=x), ~near, wanted)
    wanted &= jnp.isfinite(progress.x).all()
    observable, left, aside = probe_near(lagrangian, progress.x, hessian, wanted)
    second = attempt_from(lagrangian, progress, hessian, observable | ~wanted, left)

    # An implausible optimum stands unless the second is plausible and fits about as well.
    stands = first.progress.converged & first.observable & faces_forward(problem, first.progress.x)
    misfits = [lagrangian.misfits(lagrangian.ports(x)) for x in (first.progress.x, progress.x)]
    before, after = (sum(lagrangian.parts[g].loss(t) for g, t in m.items()) for m in misfits)
    stands &= ~second.sound | (2 * (after - before) > CLEARLY_WORSE)
    kept = first._replace(progress=progress._replace(x=first.progress.x, converged=jnp.array(True)))
    return choose(stands, kept, second._replace(aside=aside))


def _is_plausible(lagrangian: Lagrangian, x: Array, factor: Factor) -> Array:
    """Whether x shows no sign of a false root. Noise alone can put a bus out of range, if its
    branches carry less than their meters resolve."""
    plan, problem = lagrangian.plan, lagrangian.problem
    squared, (low, high) = x.real**2 + x.imag**2, PLAUSIBLE_VOLTAGE
    counts = plan.is_bus & (problem.nodes.freedom > 0)
    outside = counts & ~((squared > low**2) & (squared < high**2))

    def is_noise() -> Array:
        # Sigmas may be nominal, as in a power flow, so believe only the noise that the fit shows.
        objective = sum(dot(t, t) for t in lagrangian.misfits(lagrangian.ports(x)).values())
        spare = degrees_of_freedom(plan, problem)
        shown = jnp.where(spare > 0, jnp.minimum(objective / spare, 1), 0)
        # A pivot's inverse is the variance with the later nodes held, so it is never too large.
        pivots = blocks.unpack(take(factor.blocks, plan.solver.symbolic.column_start[:-1]))
        variance = shown * blocks.along(pivots, x) / squared
        return jnp.all(~outside | ((jnp.sqrt(squared) - 1) ** 2 < EXPLAINED**2 * variance))

    return only_if(outside.any(), is_noise, jnp.array(True)) & faces_forward(problem, x)


def faces_forward(problem: Problem, x: Array) -> Array:
    """A held reference moves along a line through 0, and must not have passed to its other half."""
    _, freedom, direction = problem.nodes
    return jnp.all((freedom != 1) | ((x * direction.conj()).real > 0))
