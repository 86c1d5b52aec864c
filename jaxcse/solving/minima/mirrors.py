"""Try each mirror image that is in doubt, and keep those that fit better.

An ammeter reads the same of a current and of its *mirror image*, in which Q, say, has the other
sign. So does a meter of apparent power or of power factor. Where the other readings hardly tell the
two apart, the objective has a minimum at each.

A *trial* moves one current to its image, and takes damped steps from there. A *sweep* has a trial
for each doubt. The search ends after a sweep that gains nothing.

The very first trial instead repeats the warm-up, in which all such currents shrink. It turns many
at once where they had flowed against each other.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcse._arrays import dot
from jaxcse._loops import choose, while_any
from jaxcse.kkt.arrays import Factor
from jaxcse.solving.lagrangian import Lagrangian, Ports
from jaxcse.solving.loop.convergence import Progress
from jaxcse.solving.loop.damped import descend
from jaxcse.solving.loop.start import polar_step
from jaxcse.solving.minima.comparison import Minimum, compare
from jaxcse.solving.minima.doubts import (
    Doubts,
    currents,
    find_doubts,
    loosened_factor,
    spread_from_currents,
)

# While one current moves to its image, the others are held to within this share of their size.
# They then follow it only as far as the injections between them demand.
HELD = 0.3

# The trials times the nodes are at most this, which bounds the search to about a minute.
MOST_WORK = 2**21
MOST_FRUITLESS = 4  # The search gives up after so many trials if it has no minimum at all.


class _Found(NamedTuple):
    """What the trials have found so far."""

    minimum: Minimum
    has_rival: Array  # (meters,) Whether a rival of the minimum has this current's image
    trials: Array


class _Sweep(NamedTuple):
    best: _Found
    doubts: Doubts  # An image that has been tried is in doubt no more.
    factor: Factor  # The room for the trials' factors


def search(
    lagrangian: Lagrangian, x: Array, converged: Array, doubts: Doubts, room: Factor
) -> tuple[Minimum, Array, Factor]:
    """The best minimum, from x and its doubts; the nodes at which it is ambiguous; and the room."""

    def sweep(old: _Sweep) -> _Sweep:
        wanted = _has_trials_left(old)
        ports = lagrangian.ports(old.best.minimum.x)
        held = loosened_factor(lagrangian, ports, HELD, lagrangian.solver.reserve(ports), wanted)
        fresh = old._replace(best=old.best._replace(has_rival=old.best.has_rival & ~wanted))
        new = while_any(_has_trials_left, lambda own: _trial(lagrangian, held, own), fresh)
        has_gained = new.best.minimum.score < old.best.minimum.score
        doubts, factor = find_doubts(lagrangian, new.best.minimum.x, new.factor, has_gained)
        return _Sweep(new.best, choose(has_gained, doubts, new.doubts), factor)

    minimum = Minimum.at(lagrangian, x, converged)
    first = _Found(minimum, jnp.zeros(doubts.cost.shape[1], bool), jnp.zeros((), int))
    best, doubts, room = while_any(_has_trials_left, sweep, _Sweep(first, doubts, room))

    # A doubt that no trial was left for counts as a rival.
    is_open = best.has_rival | (doubts.cost < jnp.inf).any(0)
    random = jnp.resize(lagrangian.plan.disturbance, is_open.shape) + 2  # So that no sum cancels
    touched = spread_from_currents(lagrangian, lagrangian.ports(x), is_open * random) != 0
    return best.minimum, touched, room


def _has_trials_left(sweep: _Sweep) -> Array:
    x, score = sweep.best.minimum
    most = jnp.where(score < jnp.inf, MOST_WORK // len(x), MOST_FRUITLESS)
    return sweep.doubts.is_any & (sweep.best.trials < most)


def _trial(lagrangian: Lagrangian, held: Factor, old: _Sweep) -> _Sweep:
    """Try the image that costs least; or, as the very first trial, another warm-up."""
    plan, (best, doubts, room), is_active = lagrangian.plan, old, _has_trials_left(old)
    ports, is_first = lagrangian.ports(best.minimum.x), best.trials == 0
    current = currents(ports)
    image = doubts.reflection * current.conj()
    is_chosen = (jnp.arange(image.size).reshape(image.shape) == doubts.cost.argmin()) & ~is_first
    move = jnp.where(is_chosen, image - current, 0).sum(0)
    moved = _moved(lagrangian, held, best.minimum.x, ports, move)

    begun = Progress.begin(plan, jnp.where(is_first, best.minimum.x, moved), is_active, is_first)
    end, room = descend(lagrangian, begun, jnp.array(False), room)
    counts = end.converged & end.constraints_hold
    new = Minimum.at(lagrangian, end.x, counts)
    wins, is_rival = compare(lagrangian, best.minimum, new)
    wins |= (best.minimum.score == jnp.inf) & jnp.isfinite(end.x).all()  # The steps then go on.

    # The currents in series with the chosen one turn with it.
    reached = currents(lagrangian.ports(end.x))
    has_turned = 2 * abs(reached - image) < abs(reached - current)
    has_turned &= counts & (doubts.cost < jnp.inf)
    has_rival = best.has_rival | (is_rival & (has_turned | is_chosen).any(0))
    found = _Found(choose(wins, new, best.minimum), has_rival, best.trials + 1)
    is_tried = is_chosen | (is_chosen.any(0) & has_turned)  # Two images of a current may coincide.
    is_tried |= is_first & wins & counts  # All the doubts are out of date, so the sweep ends.
    left = doubts._replace(cost=jnp.where(is_tried, jnp.inf, doubts.cost))
    return _Sweep(*choose(is_active, (found, left), (best, doubts)), room)


def _moved(lagrangian: Lagrangian, held: Factor, x: Array, ports: Ports, move: Array) -> Array:
    """(nodes,) The x at which one current has made its `move`, and the rest has followed."""
    step = lagrangian.solver.solve(held, spread_from_currents(lagrangian, ports, move))
    length = dot(move, move).sum() / dot(move, currents(lagrangian.ports(step))).sum()
    return polar_step(lagrangian.plan, x, jnp.where(lagrangian.plan.is_state, length * step, 0))
