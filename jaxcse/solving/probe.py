"""Whether the readings determine the estimate, decided without trusting the size of any pivot.

A blind direction v has H v = 0. Rounding gives it a pivot of about 1e-16 times its neighbours',
which cannot be told from that of a direction that is merely weak. But H v, computed meter by
meter, is 1e-16 of its terms, so the gain H^H (H v) has only the square of that along v.

So disturb the estimate at random and let the iteration's own steps bring it back. Every direction
that the readings see, however weakly, returns. A blind one stays.

Noise can push readings just beyond what any state could give. The optimum then lies on a *fold*,
where H loses rank although the layout is observable and the optimum is isolated. One step along
what stayed of the disturbance leaves a fold, but never a blind spot, so the probe tries there too.

Rounding also erases a direction whose readings are *swamped*, by others with 1e15 times their
weight. There is then no estimate, but the scan is not unobservable. So the probe's last try gives
every reading the same stiffness, and if that passes, the weights are to blame and not the layout.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import by_part, times, unit_phasor
from jaxcse._loops import choose, if_any, while_any
from jaxcse.kkt.arrays import Factor
from jaxcse.solving.lagrangian import Lagrangian, Ports, Summand

RETURNED = 1e-5  # A disturbance of size 1 has returned once it is down to this.
MOST_STEPS = 20
BESIDE = 0.1  # The norm of the step that leaves a fold, in per unit

_AT_X, _BESIDE_X, _EQUALISED, _DONE = range(4)  # The tries of `probe_afresh`, in their order


class Probe(NamedTuple):
    observable: Array
    rate: Array  # What one step left of the disturbance, if one was enough; otherwise 1
    free_coupler_current: Array  # (nodes,) What stayed of the disturbance, which no reading notices
    to_regular_point: Array  # (nodes,) From the estimate to where H is regular; 0 unless on a fold
    is_swamped: Array  # Whether the test failed, and passes once the readings are equally stiff

    @classmethod
    def passed(cls, x: Array) -> "Probe":
        """The result for a scan that needs no probe."""
        yes, zeros = jnp.array(True), jnp.zeros_like(x)
        return cls(yes, jnp.ones(()), zeros, zeros, ~yes)


def probe(lagrangian: Lagrangian, x: Array, factor: Factor, wanted: Array) -> Probe:
    """The test at the x where this factor was formed. It passes where it is not `wanted`."""

    def run(passed: Probe) -> Probe:
        slopes = lagrangian.each(Summand.slopes, lagrangian.ports(x))
        return _disturb(lagrangian, slopes, factor, wanted, passed)

    def blame(failed: Probe) -> Probe:
        return _try_in_turn(lagrangian, x, factor, ~failed.observable, failed, _EQUALISED)[0]

    found = if_any(wanted, run, Probe.passed(x))
    # A linear problem has no second attempt, which would call `probe_afresh`.
    return if_any(~found.observable, blame, found) if lagrangian.plan.linear else found


def probe_afresh(
    lagrangian: Lagrangian, x: Array, into: Factor, wanted: Array
) -> tuple[Probe, Factor]:
    """The test at x, and then beside x if that may be on a fold. It forms the gain's factor, which
    overwrites `into`, since the last damped step may have had the Hessian's."""
    return _try_in_turn(lagrangian, x, into, wanted, Probe.passed(x), _AT_X)


def blind_direction(lagrangian: Lagrangian, slopes: Ports, wanted: Array) -> Array:
    """(nodes,) What rows with these slopes, all equally stiff, cannot see of a disturbance."""
    own, slopes = _equalised(lagrangian, slopes, jnp.array(True))
    factor = own.factor(own.nodes(), slopes, wanted=wanted)
    passed = Probe.passed(lagrangian.problem.flat)
    return _disturb(own, slopes, factor, wanted, passed).free_coupler_current


def _try_in_turn(
    lagrangian: Lagrangian, x: Array, into: Factor, wanted: Array, so_far: Probe, first: int
) -> tuple[Probe, Factor]:
    """The tries from the `first` on, until one passes. They share one loop, to compile once."""

    def run(carry: tuple[Array, Probe, Factor]) -> tuple[Array, Probe, Factor]:
        turn, old, factor = carry
        is_active, is_last = turn < _DONE, turn == _EQUALISED
        ports = lagrangian.ports(x + old.to_regular_point)
        own, slopes = _equalised(lagrangian, lagrangian.each(Summand.slopes, ports), is_last)
        factor = own.factor(own.nodes(), slopes, into=factor, wanted=is_active)
        found = _disturb(own, slopes, factor, is_active, old)

        squared = lagrangian.largest_square(stayed := found.free_coupler_current)
        moves = (turn == _AT_X) & ~found.observable & (squared < jnp.inf)
        beside = BESIDE * lax.rsqrt(squared) * lagrangian.plan.is_state * stayed
        following = jnp.where(moves, _BESIDE_X, jnp.maximum(turn + 1, _EQUALISED))
        following = jnp.where(found.observable | ~is_active, _DONE, following)
        found = choose(moves, found._replace(to_regular_point=beside), found)
        return following, choose(is_last, old._replace(is_swamped=found.observable), found), factor

    start = jnp.where(wanted, first, _DONE).astype(int), so_far, into
    _, found, factor = while_any(lambda carry: carry[0] < _DONE, run, start)
    return found, factor


def _equalised(lagrangian: Lagrangian, slopes: Ports, flag: Array) -> tuple[Lagrangian, Ports]:
    """If the flag is set, the problem in which each part's row of H has the base weight, and no
    multiplier has work to do. Two random changes of the state tell the size of each row."""
    plan, terms, scaled = lagrangian.plan, [], []
    draws = plan.disturbance, plan.is_state * unit_phasor(1e3 * plan.disturbance.real)
    changes = [lagrangian.each(Summand.linear_change, slopes, lagrangian.ports(v)) for v in draws]

    def factor(one: Array, other: Array) -> Array:
        squared = one**2 + other**2
        return jnp.where(flag & (squared > 0), jnp.sqrt(plan.settings.base_weight / squared), 1)

    for old, own, *change in zip(lagrangian.problem.terms, slopes, *changes, strict=True):
        scaled.append(times(by_part(factor, *change), jnp.asarray(own)))
        terms.append(old.unconstrained(flag))
    return lagrangian.with_problem(terms=tuple(terms)), scaled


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
        new = old._replace(observable=returned, rate=rate, free_coupler_current=left)
        found = choose(is_active, new, old)
        return is_active & ~returned & shrinks, count + 1, squared, found

    disturbed = otherwise._replace(
        free_coupler_current=lagrangian.permitted(lagrangian.plan.disturbance)
    )
    first = wanted, jnp.zeros((), int), jnp.zeros(()), choose(wanted, disturbed, otherwise)
    return while_any(lambda carry: carry[0], step, first)[-1]
