"""What the loop does for a scan on which plain Gauss-Newton steps fail. A plain step is the case
with no damping, no curvature and no line search.

- Far from the optimum, weakly measured magnitudes run away, or collapse into a low-voltage root.
  So after a fresh start the magnitudes are damped, less and less.
- A full step overshoots, or leaves a narrow, curved valley. So each step is bent to follow the
  valley, and shortened until L falls. The next is then damped, after Levenberg and Marquardt, so
  that one weak direction does not hold back all the others.
- Where the residuals bend the problem more than the readings hold it, Gauss-Newton crawls or
  circles. So the matrix is the exact Hessian, if that is convex.
- Under Huber's loss, reweighting crawls where outliers pull against each other. So a reading that
  stays an outlier loses its weight in the matrix, where its true weight is 0.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import by_part, dot, stored, times, total, where
from jaxcse._batching import anyone, while_anyone
from jaxcse.kkt.arrays import Factor
from jaxcse.planning.plan import Plan
from jaxcse.posing.problem import Problem
from jaxcse.solving.lagrangian import Lagrangian, Ports, Summand
from jaxcse.solving.start import polar_step

UNSEEN_RISE = 1e-9  # Of L, relative: rounding may cause so much

# The damping of the magnitudes, as a share of the base weight.
FIRST_RADIAL = 1.0
FADING = 0.01
LAST_RADIAL = 1e-6
SETTLED = 0.3  # After a step this short that damping fades

# A step that is cut to less than this share brings damping. Huber's kinks cut many a good step.
CUT = {False: 0.5, True: 0.03}
EASING = 0.2  # Of the damping, after a step that went well
NEGLIGIBLE = 0.1  # Damping below this share of the step's Rayleigh quotient is dropped
OUTLIER_FADING = 0.25
LAST_OUTLIER_SHARE = 1e-4
BENDS = 6  # Corrections of a step. Off the valley's floor, the next Hessian would mislead
SHORTEST_SHARE = 1e-4  # Of a step, before the search gives up


class Damping(NamedTuple):
    on: Any
    radial: Any  # On the magnitudes
    uniform: Any  # On the voltages in every direction
    outliers: Any  # By group: the share of its reweighted weight that each keeps, with its sign

    @property
    def shortens_steps(self) -> Array:
        """Whether a step may be short only because it is damped."""
        return (self.radial > 0) | (self.uniform > 0)


def begin(plan: Plan, problem: Problem, on: Array, restarts: Array) -> Damping:
    outliers = [jnp.zeros_like(terms.weight) for terms in problem.terms] if plan.robust else None
    return Damping(on, (on & restarts) * FIRST_RADIAL, 0.0, outliers)


def adjust(
    plan: Plan, old: Damping, norm: Array, share: Array, is_small: Array, quotient: Array
) -> Damping:
    """For the next step, after one of this `norm` and of this Rayleigh `quotient`."""
    radial = where(norm < SETTLED, old.radial * FADING, old.radial)
    eased = where(is_small | (old.uniform < NEGLIGIBLE * quotient), 0, old.uniform * EASING)
    cut = CUT[plan.robust]
    return old._replace(
        radial=where(radial < LAST_RADIAL, 0, radial),
        uniform=where(share < cut, old.uniform + (cut / share - 1) * quotient, eased),
    )


def fade_outliers(lagrangian: Lagrangian, ports: Ports, old: Damping) -> Damping:
    def fade(t: Array, limit: Array, before: Array) -> Array:
        faded = jnp.maximum(abs(before) * OUTLIER_FADING, LAST_OUTLIER_SHARE)
        return where(abs(t) > limit, jnp.sign(t) * where(old.on & (t * before > 0), faded, 1), 0)

    if old.outliers is None:
        return old
    misfits = lagrangian.misfits(ports)
    return old._replace(
        outliers=lagrangian.each(
            lambda s, t, b: by_part(fade, t, s.limit(), b), misfits, old.outliers
        )
    )


class Linearisation(NamedTuple):
    x: Array
    ports: Ports
    gradient: Array


def convex_factor(
    lagrangian: Lagrangian, at: Linearisation, damping: Damping, wanted: Array, factor: Factor
) -> Factor:
    """The Hessian's, if the step is damped and only multipliers have negative pivots. Otherwise
    the gain's."""
    plan, slopes = lagrangian.plan, lagrangian.each(Summand.slopes, at.ports, damping.outliers)
    if not plan.can_damp:
        return lagrangian.factor(lagrangian.nodes(at.gradient), slopes, into=factor, wanted=wanted)

    radial, curved = damping.radial * plan.settings.base_weight * at.x, wanted & damping.on
    along = (radial * at.x.real + damping.uniform, radial * at.x.imag + 1j * damping.uniform)
    nodes = lagrangian.nodes(at.gradient, (plan.is_bus * along[0], plan.is_bus * along[1]))

    def hessian(factor: Factor) -> Factor:
        curvatures = lagrangian.each(Summand.curvature, at.ports)
        return lagrangian.factor(nodes, slopes, curvatures, into=factor, wanted=curved)

    factor = lax.cond(anyone(curved), hessian, lambda kept: kept, factor)
    wanted &= ~curved | (factor.negative > plan.settings.multipliers)
    return lagrangian.factor(nodes, slopes, into=factor, wanted=wanted)


def line_search(
    lagrangian: Lagrangian, at: Linearisation, damping: Damping, factor: Factor,
    negated_step: Array, norm: Array, max_length: Array, wanted: Array, point: Array, share: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """A better `point`, by a step in polar form, and its `share` of the `max_length`.

    A damped step must lower L. The multipliers take their whole step: the change of the voltages
    then minimises a convex model of L, so a short one must go down. Each trial is first *bent*,
    by the change that best cancels what it did to t beyond first order, and then halved if L rises.
    """
    plan, (x, ports, _) = lagrangian.plan, at
    slopes = lagrangian.each(Summand.slopes, ports, damping.outliers)

    def compare(
        summand: Summand, slopes: Any, old: Any, new: Any, moved: Any, outliers: Any
    ) -> Any:
        (y, multiplier), before = summand.split(new), summand.misfit(summand.split(old)[0])
        after = summand.misfit(y)
        change, foreseen = after - before, summand.linear_change(slopes, moved)
        rise = summand.loss(after) - summand.loss(before) + dot(jnp.asarray(multiplier), change)
        excess = summand.response(slopes, times(summand.root(before, outliers), change) - foreseen)
        return rise - UNSEEN_RISE * dot(before, before), excess

    def trial(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        again, share, bends, bend, point = carry
        length = share * max_length
        bent = length * negated_step + where(bends > 0, bend, 0)
        move = -where(plan.is_state, bent, negated_step)
        point = stored(where(again, polar_step(plan, x, move := stored(move)), point))
        there, moved = lagrangian.ports(point), lagrangian.ports(move)
        compared = lagrangian.each(compare, slopes, ports, there, moved, damping.outliers)
        rises, excess = zip(*compared, strict=True)
        rise = sum(map(total, rises))
        bend = plan.solver.solve(factor, lagrangian.spread(excess))
        bends_on = (bends < BENDS) & (lagrangian.largest(bend) < (length * norm / 2) ** 2)
        worse = ~(rise <= UNSEEN_RISE) & (share > SHORTEST_SHARE)
        again &= (bends_on | worse) & damping.on & (norm > plan.settings.tolerance)
        share = where(again & ~bends_on, share / 2, share)
        return again, share, (bends + 1) * bends_on, bend, point

    _, share, *_, point = while_anyone(trial, (wanted, share, 0, negated_step, point))
    return point, share
