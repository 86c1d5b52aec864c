"""Whether the readings determine the estimate, decided without trusting the size of any pivot.

A blind direction v has H v = 0. Rounding gives it a pivot of about 1e-16 times its neighbours',
which cannot be told from that of a direction that is merely weak. But H v, computed meter by
meter, is 1e-16 of its terms, so the gain H^H (H v) has only the square of that along v.

So disturb the estimate at random and let the iteration's own steps pull it back. Every direction
that the readings see, however weakly, returns. A blind one stays.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcse.estimation.batching import choose, only_if, while_anyone
from jaxcse.estimation.lagrangian import Lagrangian, Ports
from jaxcse.kkt.solver import Factor

RETURNED = 1e-5  # A disturbance of size 1 has returned once it is down to this
MOST_STEPS = 20
ASIDE = 0.01  # Per unit


def _disturbance(lagrangian: Lagrangian) -> Array:
    plan = lagrangian.plan
    turns = np.random.default_rng(0).random(plan.nodes)
    return lagrangian.permitted((plan.state_of_node >= 0) * np.exp(2j * np.pi * turns))


def _pulled_back(lagrangian: Lagrangian, ports: Ports, factor: Factor, v: Array) -> Array:
    return v - lagrangian.solver.solve(factor, lagrangian.gain_times(ports, v))


def contraction(lagrangian: Lagrangian, ports: Ports, factor: Factor) -> Array:
    """How much of the disturbance one step leaves."""
    return lagrangian.largest(_pulled_back(lagrangian, ports, factor, _disturbance(lagrangian)))


def probe(lagrangian: Lagrangian, x: Array, factor: Factor, wanted: Array) -> tuple[Array, Array]:
    """Whether every voltage is determined at x, and what is left of the disturbance."""

    def pull_back(state: tuple[Array, ...]) -> tuple[Array, ...]:
        v, size, count, active = state
        v = _pulled_back(lagrangian, lagrangian.ports(x), factor, v)
        left = lagrangian.largest(v)
        shrinks = (left < 0.7 * size) & (count < MOST_STEPS)
        return choose(active, (v, left, count + 1, shrinks & (left > RETURNED)), state)

    def run() -> tuple[Array, Array]:
        first: tuple[Array, ...] = disturbance, jnp.array(jnp.inf), jnp.int32(0), wanted
        left, size, *_ = while_anyone(lambda state: state[-1], pull_back, first)
        return size <= RETURNED, left

    # XLA lifts the ports out of the loop, and would compute them even if it never ran.
    disturbance = _disturbance(lagrangian)
    return only_if(wanted, run, (jnp.array(False), disturbance))


def probe_near(
    lagrangian: Lagrangian, x: Array, hessian: Factor, wanted: Array
) -> tuple[Array, Array, Array]:
    """As `probe`, with a factor of its own, at x or else beside it. Also gives the step aside.

    Noise can push readings just beyond what any state could give. The optimum then lies on a
    fold, where H loses rank although the layout is observable and the optimum is isolated. One
    step along the Hessian's weakest directions leaves a fold, but never a blind spot.
    """
    plan = lagrangian.plan
    aside = plan.solver.solve(hessian, _disturbance(lagrangian)) * (plan.state_of_node >= 0)
    aside = jnp.nan_to_num(aside * ASIDE / lagrangian.largest(aside))

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        *_, count, active = state
        at = x + count * aside
        seen, left = probe(lagrangian, at, lagrangian.factor(lagrangian.ports(at)), active)
        again = ~seen & (count == 0) & (hessian.failed == 0)
        return choose(active, (seen, left, count + 1, again), state)

    first: tuple[Array, ...] = jnp.array(False), jnp.zeros_like(x), jnp.int32(0), wanted
    seen, left, count, _ = while_anyone(lambda state: state[-1], attempt, first)
    return seen, left, (count == 2) * aside
