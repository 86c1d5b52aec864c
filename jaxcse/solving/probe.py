"""Whether the readings determine the estimate, decided without trusting the size of any pivot.

A blind direction v has H v = 0. Rounding gives it a pivot of about 1e-16 times its neighbours',
which cannot be told from that of a direction that is merely weak. But H v, computed meter by
meter, is 1e-16 of its terms, so the gain H^H (H v) has only the square of that along v.

So disturb the estimate at random and let the iteration's own steps pull it back. Every direction
that the readings see, however weakly, returns. A blind one stays.

Noise can push readings just beyond what any state could give. The optimum then lies on a *fold*,
where H loses rank although the layout is observable and the optimum is isolated. One step along
what stayed of the disturbance leaves a fold, but never a blind spot, so the probe tries there too.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import stored, where
from jaxcse._batching import while_anyone
from jaxcse.kkt.arrays import Factor
from jaxcse.solving.lagrangian import Lagrangian, Summand

RETURNED = 1e-5  # A disturbance of size 1 has returned once it is down to this
MOST_PULLS = 20
BESIDE = 0.1  # Per unit: the step that leaves a fold


class Probe(NamedTuple):
    observable: Any
    rate: Any  # What one step left of the disturbance, if that was enough; otherwise 1
    free_coupler_current: Array  # What stayed of it, which no reading notices
    to_regular_point: Array  # From the estimate to where H is regular; 0 unless it is on a fold


def probe(
    lagrangian: Lagrangian,
    x: Array,
    factor: Factor,
    is_hessian: Array,
    wanted: Array,
    before: Probe,
) -> tuple[Probe, Factor]:
    """`factor` is that of the last step: the gain's, unless it `is_hessian`. Where the probe is not
    `wanted`, the answer is that from `before`."""
    plan = lagrangian.plan

    def pull(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        active, has_moved, pulls, last, old, factor = carry
        begins = active & (pulls == 0)
        beside = old.to_regular_point
        at = x + beside if plan.can_damp else x
        v = where(begins, lagrangian.permitted(plan.disturbance), old.free_coupler_current)
        slopes = lagrangian.each(Summand.slopes, lagrangian.ports(at))
        if plan.can_damp:
            nodes = lagrangian.nodes()
            factor = lagrangian.factor(nodes, slopes, into=factor, wanted=begins & is_hessian)
        correction = lagrangian.solver.solve(factor, lagrangian.gain_times(slopes, v))
        left = where(active, v - correction, v)

        squared = lagrangian.largest(left)
        returned = squared <= RETURNED**2
        shrinks = (begins | (squared < last / 2)) & (pulls < MOST_PULLS)
        moves = active & ~returned & ~shrinks & is_hessian & ~has_moved & (squared < jnp.inf)
        if plan.can_damp:
            length = stored(BESIDE * lax.rsqrt(squared) * moves)
            beside = where(length > 0, length * plan.is_state * left, beside)
        found = Probe(
            where(active, returned, old.observable),
            where(active, where(returned & begins, jnp.sqrt(squared), 1), old.rate),
            left,
            beside,
        )
        again = moves | (active & ~returned & shrinks)
        return again, has_moved | moves, where(moves, 0, pulls + 1), squared, found, factor

    return while_anyone(pull, (wanted, False, 0, 0.0, before, factor))[-2:]
