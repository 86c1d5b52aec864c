"""Damped steps, for a scan on which plain Gauss-Newton steps fail. Each cause has its remedy.

- Far from the optimum, weakly measured magnitudes run away, or collapse into a low-voltage root.
  So after a fresh start a *tether* pulls each magnitude to its flat value, less and less.
- A full step overshoots, or leaves a narrow, curved valley. So each step is bent to follow the
  valley, and shortened until L falls. The next is then damped, after Levenberg and Marquardt, so
  that one weak direction does not hold back all the others.
- Where the residuals bend the problem more than the readings hold it, Gauss-Newton crawls or
  circles. So the matrix is the exact Hessian, or as much of it as is convex.
- Under Huber's loss, reweighting crawls where outliers pull against each other. So a reading that
  stays an outlier loses its weight in the matrix, where its true weight is 0.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcse._arrays import by_part, dot, take, times
from jaxcse._loops import while_any
from jaxcse.kkt.arrays import Factor
from jaxcse.solving.lagrangian import Columns, Iterate, Lagrangian, Summand
from jaxcse.solving.loop.convergence import Assessment, Progress, record
from jaxcse.solving.loop.iteration import iterate
from jaxcse.solving.loop.start import polar_step, with_small_currents
from jaxcse.solving.plausibility import is_flipped

UNSEEN_RISE = 1e-9  # Rounding may raise L by this share.

# The weight of the tether is a multiple of the base weight.
FIRST_TETHER = 1e5  # It starts at this.
SETTLED = 0.03
FADING = (
    0.01,
    0.6,
)  # The factors on it after a step that is shorter than `SETTLED`, and after others
LAST_TETHER = 1e-5  # Below this it is dropped.

# A step that is cut to less than this share brings damping. The key is whether the loss is
# Huber's, whose kinks cut many a good step.
CUT = {False: 0.5, True: 0.03}
EASING = 0.2  # A step that went well multiplies that damping by this.
NEGLIGIBLE = 0.1  # Damping below this share of the step's Rayleigh quotient is dropped.
OUTLIER_FADING = 0.25  # Each step multiplies a lasting outlier's weight by this,
LAST_OUTLIER_SHARE = 1e-4  # down to this share.

# Near a saddle the Hessian is not convex. It then keeps the first of these shares of its concave
# terms that makes it so, and the steps leave the saddle fast. After a step longer than
# `NEAR_SADDLE`, or if no share will do, the matrix is the gain.
CONCAVE_SHARES = 1.0, 0.97, 0.9, 0.7, 0.0
NEAR_SADDLE = 0.01

# A step gets so many corrections. Off the valley's floor, the next Hessian would mislead.
BENDS = 6
SHORTEST_SHARE = 1e-4  # The line search gives up at this share of a step.


class Damping(NamedTuple):
    tether: Array  # A scalar: the weight of the tether, in `Settings.base_weight`
    uniform: Array  # A scalar: the damping of the voltages in every direction

    # Under Huber's loss, for each group, (meters,): the share of its reweighted weight that each
    # outlier keeps, with the sign of its residual.
    outlier_shares: list[Array] | None


class _Search(NamedTuple):
    """The state of the line search."""

    is_active: Array
    share: Array  # Of the longest step that the trust radius allows
    bends: Array  # How many corrections this share has had
    bend: Array  # (nodes,) The last of them, negated
    x: Array  # (nodes,) The last trial


@dataclasses.dataclass(frozen=True)
class DampedSteps:
    lagrangian: Lagrangian

    def begin(self, is_tethered: Array) -> Damping:
        shares = [jnp.zeros_like(terms.weight) for terms in self.lagrangian.problem.terms]
        tether = jnp.where(is_tethered, FIRST_TETHER, jnp.zeros(()))
        return Damping(tether, jnp.zeros(()), shares if self.lagrangian.plan.robust else None)

    def linearise(self, progress: Progress, state: Damping) -> tuple[Lagrangian, Iterate]:
        terms = with_small_currents(self.lagrangian, progress.is_warming_up)
        at = (lagrangian := self.lagrangian.with_problem(terms=terms)).at(progress.x)
        pull = jax.grad(_tether_loss, 2)(lagrangian, state, at.x).conj()
        return lagrangian, at._replace(gradient=at.gradient + pull)

    def factor(
        self, lagrangian: Lagrangian, at: Iterate, progress: Progress, state: Damping, old: Factor
    ) -> tuple[Factor, Damping]:
        """The factor of the first matrix whose negative eigenvalues are all the multipliers'."""
        plan, state = lagrangian.plan, _fade_outliers(lagrangian, at, state)
        radial = state.tether * plan.settings.base_weight * at.x
        block = radial * at.x.real + state.uniform, radial * at.x.imag + 1j * state.uniform
        nodes = lagrangian.nodes(at.gradient, [plan.is_bus * column for column in block])
        slopes = lagrangian.each(Summand.slopes, at.ports, state.outlier_shares)
        curvatures = lagrangian.each(Summand.curvature, at.ports)

        def attempt(carry: tuple[Array, Array, Factor]) -> tuple[Array, Array, Factor]:
            wanted, k, factor = carry
            is_gain = (k == len(CONCAVE_SHARES)) | ((k > 0) & ~(progress.last_norm < NEAR_SADDLE))
            share = take(np.array(CONCAVE_SHARES), k)
            kept = [jnp.where(is_gain, 0, _with_concave_share(own, share)) for own in curvatures]
            factor = lagrangian.factor(nodes, slopes, kept, into=factor, wanted=wanted)
            return wanted & ~is_gain & (factor.negative > plan.settings.multipliers), k + 1, factor

        first = progress.is_active, jnp.zeros((), int), old
        return while_any(lambda carry: carry[0], attempt, first)[-1], state

    def take(
        self,
        lagrangian: Lagrangian,
        at: Iterate,
        progress: Progress,
        state: Damping,
        factor: Factor,
        negated_step: Array,
        assessed: Assessment,
    ) -> tuple[Progress, Damping]:
        plan = lagrangian.plan
        x, share = _line_search(lagrangian, at, progress, state, factor, negated_step, assessed)
        norm = share * assessed.max_length * assessed.norm

        # A step that may be short only because it is damped does not end the iteration.
        is_undamped = (state.tether == 0) & (state.uniform == 0)
        after = record(plan, progress, assessed, x, norm, may_stop=is_undamped)
        after = after._replace(factorizations=progress.factorizations + 1)

        squared = jnp.sum(jnp.where(plan.is_bus, dot(negated_step, negated_step), 0))
        # The matrix's Rayleigh quotient along the step sets the scale of the damping.
        quotient = abs(assessed.decrease) / jnp.maximum(squared, 1e-300)
        tether = state.tether * jnp.where(assessed.norm < SETTLED, *FADING)
        is_needless = assessed.is_small | (state.uniform < NEGLIGIBLE * quotient)
        eased, cut = jnp.where(is_needless, 0, state.uniform * EASING), CUT[plan.robust]
        return after, state._replace(
            tether=jnp.where(tether < LAST_TETHER, 0, tether),
            uniform=jnp.where(share < cut, state.uniform + (cut / share - 1) * quotient, eased),
        )


def descend(
    lagrangian: Lagrangian, progress: Progress, is_tethered: Array, room: Factor
) -> tuple[Progress, Factor]:
    """Damped steps to the end. A point at which a held reference has flipped is no optimum."""
    steps, limit = DampedSteps(lagrangian), lagrangian.plan.settings.max_iterations
    end, _, room = iterate(steps, progress, steps.begin(is_tethered), room, limit)
    return end._replace(converged=end.converged & ~is_flipped(lagrangian, end.x)), room


def _with_concave_share(curvature: Array, share: Array) -> Array:
    """A group's curvatures, scaled by `share` unless a meter's is convex in its first port."""
    if not len(curvature):
        return curvature
    return curvature * jnp.where(curvature[0].real + curvature[1].imag > 0, 1, share)


def _tether_loss(lagrangian: Lagrangian, state: Damping, x: Array) -> Array:
    """The tether adds this to L. Its residual at a bus is (|u|^2 - |flat|^2) / 2, of slope u."""
    plan, flat = lagrangian.plan, lagrangian.problem.flat
    squares = jnp.where(plan.is_bus, (dot(x, x) - dot(flat, flat)) ** 2 / 4, 0)
    return state.tether * plan.settings.base_weight * squares.sum() / 2


def _fade_outliers(lagrangian: Lagrangian, at: Iterate, old: Damping) -> Damping:
    def fade(t: Array, limit: Array, before: Array) -> Array:
        faded = jnp.maximum(abs(before) * OUTLIER_FADING, LAST_OUTLIER_SHARE)
        return jnp.where(abs(t) > limit, jnp.sign(t) * jnp.where(t * before > 0, faded, 1), 0)

    def of_group(summand: Summand, t: Array, before: Array) -> Array:
        return by_part(fade, t, summand.limit(), before)

    if old.outlier_shares is None:
        return old
    residuals = lagrangian.residuals(at.ports)
    return old._replace(outlier_shares=lagrangian.each(of_group, residuals, old.outlier_shares))


def _line_search(
    lagrangian: Lagrangian,
    at: Iterate,
    progress: Progress,
    damping: Damping,
    factor: Factor,
    negated_step: Array,
    assessed: Assessment,
) -> tuple[Array, Array]:
    """An x with a lower L, by a step in polar form, and that step's share of the longest allowed.

    The multipliers take their whole step. The change of the voltages then minimises a convex model
    of L, so a short one must go down. Each trial is first *bent*, by the change that best cancels
    what it did to t beyond first order, and is then halved if L rises.
    """
    plan, shares = lagrangian.plan, damping.outlier_shares
    slopes = lagrangian.each(Summand.slopes, at.ports, shares)
    tethered = _tether_loss(lagrangian, damping, at.x)

    def compare(
        summand: Summand, slopes: Columns, old: Columns, new: Columns, moved: Columns, share: Array
    ) -> tuple[Array, list[Array]]:
        """A group's rise of L, and the gradient that its t has gained beyond first order."""
        (y, multiplier), before = summand.split(new), summand.residual(summand.split(old)[0])
        after = summand.residual(y)
        change, foreseen = after - before, summand.linear_change(slopes, moved)
        rise = summand.loss(after) - summand.loss(before) + dot(multiplier, change)
        unforeseen = times(summand.reweighting(before, share), change) - foreseen
        return jnp.sum(rise - UNSEEN_RISE * dot(before, before)), summand.response(
            slopes, unforeseen
        )

    def trial(old: _Search) -> _Search:
        length = old.share * assessed.max_length
        bent = length * negated_step + jnp.where(old.bends > 0, old.bend, 0)
        move = -jnp.where(plan.is_state, bent, negated_step)
        x = jnp.where(old.is_active, polar_step(plan, at.x, move), old.x)
        ports = at.ports, lagrangian.ports(x), lagrangian.ports(move)
        rises, excess = zip(*lagrangian.each(compare, slopes, *ports, shares), strict=True)
        bend = plan.solver.solve(factor, lagrangian.spread(excess))

        is_slight = lagrangian.largest_square(bend) < (length * assessed.norm / 2) ** 2
        bends_on = (old.bends < BENDS) & is_slight
        rise = sum(rises) + _tether_loss(lagrangian, damping, x) - (1 + UNSEEN_RISE) * tethered
        is_worse = ~(rise <= UNSEEN_RISE) & (old.share > SHORTEST_SHARE)
        again = old.is_active & (bends_on | is_worse) & (assessed.norm > plan.settings.tolerance)
        share = jnp.where(again & ~bends_on, old.share / 2, old.share)
        return _Search(again, share, (old.bends + 1) * bends_on, bend, x)

    first = _Search(progress.is_active, jnp.ones(()), jnp.zeros((), int), negated_step, at.x)
    found = while_any(lambda search: search.is_active, trial, first)
    return found.x, found.share
