"""Whether the readings determine the estimate, decided without trusting the size of any pivot.

A blind direction v has H v = 0. Rounding gives it a pivot of about 1e-16 times its neighbours',
which cannot be told from that of a direction that is merely weak. But H v, computed meter by
meter, is 1e-16 of its terms, so the gain H^H (H v) has only the square of that along v.

So disturb the estimate at random and let the iteration's own steps bring it back. Every direction
that the readings see, however weakly, returns. A blind one stays.

Noise can push readings just beyond what any state could give. The optimum then lies on a *fold*,
where H loses rank although the layout is observable and the optimum is isolated. One step along
what stayed of the disturbance leaves a fold, but never a blind spot, so the probe tries there too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcse._loops import choose, if_any, while_any
from jaxcse.kkt.arrays import Factor
from jaxcse.solving.lagrangian import Lagrangian, Ports, Summand

RETURNED = 1e-5  # A disturbance of size 1 has returned once it is down to this.
MOST_STEPS = 20
BESIDE = 0.1  # The norm of the step that leaves a fold, in per unit


class Probe(NamedTuple):
    observable: Array
    rate: Array  # What one step left of the disturbance, if one was enough; otherwise 1
    free_coupler_current: Array  # (nodes,) What stayed of the disturbance, which no reading notices
    to_regular_point: Array  # (nodes,) From the estimate to where H is regular; 0 unless on a fold

    @classmethod
    def passed(cls, x: Array) -> "Probe":
        """The result for a scan that needs no probe."""
        return cls(jnp.array(True), jnp.ones(()), jnp.zeros_like(x), jnp.zeros_like(x))


def probe(lagrangian: Lagrangian, x: Array, factor: Factor, wanted: Array) -> Probe:
    """The test at x, with the factor of the last plain step. It passes where it is not `wanted`."""

    def run(passed: Probe) -> Probe:
        slopes = lagrangian.each(Summand.slopes, lagrangian.ports(x))
        return _disturb(lagrangian, slopes, factor, wanted, passed)

    return if_any(wanted, run, Probe.passed(x))


def probe_afresh(
    lagrangian: Lagrangian, x: Array, into: Factor, wanted: Array
) -> tuple[Probe, Factor]:
    """The test at x, and then beside x if that may be on a fold. It forms the gain's factor, which
    overwrites `into`, since the last damped step may have had the Hessian's."""

    def run(carry: tuple[Array, Probe, Factor]) -> tuple[Array, Probe, Factor]:
        is_active, old, factor = carry
        slopes = lagrangian.each(Summand.slopes, lagrangian.ports(x + old.to_regular_point))
        factor = lagrangian.factor(lagrangian.nodes(), slopes, into=factor, wanted=is_active)
        found = _disturb(lagrangian, slopes, factor, is_active, old)
        squared = lagrangian.largest_square(stayed := found.free_coupler_current)
        moves = (
            is_active & ~found.observable & jnp.all(old.to_regular_point == 0) & (squared < jnp.inf)
        )
        beside = BESIDE * lax.rsqrt(squared) * lagrangian.plan.is_state * stayed
        return moves, choose(moves, found._replace(to_regular_point=beside), found), factor

    _, found, factor = while_any(lambda carry: carry[0], run, (wanted, Probe.passed(x), into))
    return found, factor


def _disturb(
    lagrangian: Lagrangian, slopes: Ports, factor: Factor, wanted: Array, otherwise: Probe
) -> Probe:
    """Take steps on a random disturbance, for as long as each halves its square."""

    def step(carry: tuple[Array, Array, Array, Probe]) -> tuple[Array, Array, Array, Probe]:
        is_active, count, before, old = carry
        v = old.free_coupler_current
        left = v - lagrangian.solver.solve(factor, lagrangian.gain_times(slopes, v))
        squared = lagrangian.largest_square(left)
        returned = squared <= RETURNED**2
        rate = jnp.where(returned & (count == 0), jnp.sqrt(squared), 1)
        shrinks = ((count == 0) | (squared < before / 2)) & (count < MOST_STEPS)
        found = choose(is_active, Probe(returned, rate, left, old.to_regular_point), old)
        return is_active & ~returned & shrinks, count + 1, squared, found

    disturbed = otherwise._replace(
        free_coupler_current=lagrangian.permitted(lagrangian.plan.disturbance)
    )
    first = wanted, jnp.zeros((), int), jnp.zeros(()), choose(wanted, disturbed, otherwise)
    return while_any(lambda carry: carry[0], step, first)[-1]
