"""The weighting of a scan, and what an estimator keeps of it for the scans that are like it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcse._arrays import by_part, constant
from jaxcse._compile import compiled
from jaxcse._loops import choose, highest_in_batch, if_any
from jaxcse.measurements.kinds import PAIRED
from jaxcse.planning.plan import Inputs, Plan
from jaxcse.problem.masks import IMAGINARY, INVALID, REAL, Masks
from jaxcse.problem.terms import Problem, Weights, build_problem
from jaxcse.problem.unknowns import all_masks

# A scan can borrow the cached factor for its first step if no more than this share of its parts
# have come or gone, or have changed their sigma by more than this factor.
MOST_UNLIKE, SIGMA_FACTOR = 0.05, 3.0


class Weighting(NamedTuple):
    """The part of a problem that the sigmas and the absent rows decide."""

    masks: Masks
    weights: tuple[Weights | None, ...]  # For each group; None if they depend on a phasor's length
    is_valid: Array  # Whether every value and sigma that is used is in range
    degrees_of_freedom: Array  # The parts that are used, less the real unknowns


class Shortcuts(NamedTuple):
    """What the loop may assume of a scan that has the analysed sigmas and masks."""

    has_factor: Array  # Whether the scan can begin with `Cache.factor`
    is_observable: Array  # Whether the test of observability can be left out


class Cache(NamedTuple):
    """What an estimator keeps from the scan that it analysed. None of it changes an answer."""

    sigma: Array  # (rows,)
    is_absent: Array  # (rows,) Whether the value was NaN
    weighting: Weighting

    # Whether the weighting serves every scan with these sigmas and these absent rows. It does not
    # where the values decide whether an island is live, or after switching.
    weighting_holds: Array

    shortcuts: Shortcuts
    is_narrow: Array  # Whether the readings alone saw every bus, so scans try the narrow pattern
    factor: Array  # (blocks, 4) That of the first step; in a batch, the one that sharing.py forms

    # For each group, the weights of the first step's factor. A small or a linear problem has none,
    # since borrowing would not pay for the first, and would not be exact for the second.
    first_weights: tuple[Array, ...]

    # For a linear problem: the share of the error that a step with the factor may leave.
    rate: Array

    def for_another_network(self, is_switched: bool) -> "Cache":
        """Other admittances void the factor and the test of observability. If the switches, the
        loads or the shifts may differ too, so may the masks."""
        no = constant(False)
        holds = no if is_switched else self.weighting_holds
        return self._replace(shortcuts=Shortcuts(no, no), weighting_holds=holds)


@jax.jit  # An estimator's empty cache and its loop then trace it only once.
def weigh(plan: Plan, inputs: Inputs) -> Weighting:
    masks = all_masks(plan, inputs)
    used = jnp.concatenate(masks.used)
    parts = jnp.sum((used & REAL != 0).astype(int) + (used & IMAGINARY != 0))
    unknowns = jnp.sum(masks.freedom * plan.is_state, dtype=int)
    return Weighting(
        masks, weights_for(plan, inputs, masks), jnp.all(used < INVALID), parts - unknowns
    )


@compiled
def weights_for(plan: Plan, inputs: Inputs, masks: Masks) -> tuple[Weights | None, ...]:
    """`Weighting.weights`."""
    each = zip(plan.groups, build_problem(plan, inputs, masks).terms, strict=True)
    return tuple(
        Weights(*terms[2:]) if group.has(*PAIRED) is False else None for group, terms in each
    )


@compiled
def first_weights(plan: Plan, inputs: Inputs, masks: Masks) -> tuple[Array, ...]:
    """`Cache.first_weights`."""
    return tuple(terms.weight for terms in build_problem(plan, inputs, masks).terms)


def look_up(plan: Plan, inputs: Inputs, cache: Cache) -> tuple[Weighting, Shortcuts]:
    """A scan's weighting, from the cache if that serves, and the shortcuts that hold for it."""
    value, sigma, *_ = inputs.readings
    is_same = jnp.where(
        cache.is_absent, jnp.isnan(value), jnp.isfinite(value) & (sigma == cache.sigma)
    )

    def afresh() -> tuple[Weighting, Array]:
        found, old = weigh(plan, inputs), cache.weighting.masks
        same = map(jnp.array_equal, jax.tree.leaves(found.masks), jax.tree.leaves(old))
        has_sigmas = jnp.all((sigma == cache.sigma) | jnp.isnan(sigma))
        return found, has_sigmas & jnp.all(jnp.stack([*same]))

    differs = highest_in_batch(~(cache.weighting_holds & is_same.all()))
    weighting, is_alike = lax.cond(differs, afresh, lambda: (cache.weighting, jnp.array(True)))
    return weighting, Shortcuts(*(flag & is_alike for flag in cache.shortcuts))


def borrowing(problem: Problem, cache: Cache, wanted: Array) -> tuple[Problem, Array]:
    """The problem for the first step, and whether that step borrows the cached factor.

    The first step only gives a start, so it may use the analysed weights. A part that is unlike
    the analysed one gets none, and so counts as reading what it would at the flat start.
    """
    if not cache.first_weights:
        return problem, jnp.array(False)

    def if_like(own: Array, analysed: Array) -> Array:
        is_like = (own <= SIGMA_FACTOR * analysed) & (analysed <= SIGMA_FACTOR * own)
        return jnp.where(is_like, analysed, 0)

    def parts(weight: Array) -> Array:
        return jnp.sum(1.0 * (weight.real != 0) + (weight.imag != 0))

    def borrow(old: tuple[tuple[Array, ...], Array]) -> tuple[tuple[Array, ...], Array]:
        own, masks = old[0], cache.weighting.masks
        weights = tuple(map(partial(by_part, if_like), own, cache.first_weights))
        like, now, then = (sum(map(parts, each)) for each in (weights, own, cache.first_weights))
        borrows = wanted & (like >= (1 - MOST_UNLIKE) * jnp.maximum(now, then))
        borrows &= jnp.array_equal(problem.freedom, masks.freedom)
        borrows &= jnp.array_equal(problem.has_pmu_reference, masks.has_pmu_reference)
        return choose(borrows, weights, own), borrows

    wanted &= cache.shortcuts.has_factor
    unchanged = tuple(terms.weight for terms in problem.terms), jnp.array(False)
    weights, borrows = if_any(wanted, borrow, unchanged)
    terms = (old._replace(weight=new) for old, new in zip(problem.terms, weights, strict=True))
    return problem._replace(terms=tuple(terms)), borrows
