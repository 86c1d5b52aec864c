"""One start and one factor for a whole batch of scans that differ only in their values.

The scans start from the optimum for the mean of the first few, with the factor that was formed
there. A scan whose steps then shrink slowly forms its own, so each still reaches its own optimum.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcse._compile import compiled
from jaxcse._loops import choose
from jaxcse._traced import is_traced
from jaxcse.planning.padding import pad_scan
from jaxcse.problem.cache import Cache
from jaxcse.solving.attempts.plain import FirstAttempt, attempt_plain
from jaxcse.solving.loop.start import Start
from jaxcse.solving.routes import Arguments

SHARING = 8  # The mean is of so many scans. A smaller batch would not repay the solve for it.
REACH = 6.0  # Two draws of one reading lie within so many of its sigmas of each other.


def share_factor(arguments: Arguments, is_batched: Arguments) -> Arguments:
    """The arguments of `solve` for a batch, with the shared start and factor if those pay."""
    plan, inputs, start, cache = arguments
    values = inputs.readings.value
    only_values_differ = is_batched[1].readings.value and sum(jax.tree.leaves(is_batched)) == 1
    is_worth_it = plan.is_large and math.prod(values.shape[:-1]) >= SHARING
    if not (only_values_differ and is_worth_it) or plan.linear or plan.robust or plan.has_mirrors:
        return arguments

    # A given start or another network leaves the cache's factor unused.
    uses_cache = start.takes_first_step, cache.shortcuts.has_factor
    if not is_traced(uses_cache) and not all(map(np.asarray, uses_cache)):
        return arguments
    first = inputs.readings._replace(value=values.reshape(-1, values.shape[-1])[:SHARING])
    first = pad_scan(plan, first)
    mean = first._replace(value=mean_scan(first.value, first.sigma))
    found = attempt_plain(plan, inputs._replace(readings=mean), start, cache)
    start, factor = _shared(found, start, cache)
    return plan, inputs, start, cache._replace(factor=factor)


@compiled
def mean_scan(values: Array, sigma: Array) -> Array:
    """The mean of the scans. A value that is far from the first scan's counts as that one."""
    offsets = values - values[0]
    return values[0] + jnp.where(abs(offsets) < REACH * sigma, offsets, 0).mean(axis=0)


@compiled
def _shared(found: FirstAttempt, start: Start, cache: Cache) -> tuple[Start, Array]:
    """The mean scan must have had the analysed weights, and plain steps must have solved it."""
    solution, no = found.solution, jnp.array(False)
    serves = solution.report.converged & found.began_cached & ~found.needs_damping
    shared = Start(jnp.resize(solution.voltage, start.voltage.shape), no, no, solution.x, ~no)
    factor = cache.factor.at[: len(found.factor)].set(found.factor)
    return choose(serves, (shared, factor), (start, cache.factor))
