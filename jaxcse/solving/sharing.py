"""One start, and if possible one factor, for a whole batch of scans of a large network.

The scans start from the optimum of the *mean scenario*. That has the mean of the first few scans'
values, and is otherwise the first scenario. If it has the analysed sigmas, rows and network, the
scans that have those too begin with the factor that was formed there. A scan whose steps then
shrink slowly forms its own, so each still reaches its own optimum.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcse._compile import compiled
from jaxcse._loops import choose
from jaxcse._traced import is_traced
from jaxcse.planning.padding import pad_inputs
from jaxcse.problem.cache import Cache
from jaxcse.solving.attempts.plain import FirstAttempt, attempt_plain
from jaxcse.solving.loop.start import Start
from jaxcse.solving.routes import Arguments

SHARING = 8  # The mean is of so many scans. A smaller batch would not repay the solve for it.
REACH = 6.0  # Two draws of one reading lie within so many of its sigmas of each other.


def share_start(arguments: Arguments, axes: Arguments, shape: tuple[int, ...]) -> Arguments:
    """The arguments of `solve` for a batch, with the shared start and factor if those pay."""
    plan, inputs, start, cache = arguments
    only_inputs_differ = not any(jax.tree.leaves((axes[0], *axes[2:])))
    is_worth_it = plan.is_large and math.prod(shape) >= SHARING
    if not (only_inputs_differ and is_worth_it) or plan.linear or plan.robust or plan.has_mirrors:
        return arguments
    if not is_traced(start.takes_first_step) and not np.asarray(start.takes_first_step):
        return arguments

    first = jax.tree.map(lambda x, count: x[(0,) * count] if count else x, inputs, axes[1])
    values = inputs.readings.value.reshape(-1, len(first.readings.value))[:SHARING]
    mean = pad_inputs(plan, first._replace(readings=first.readings._replace(value=values)))
    value = mean_scan(mean.readings.value, mean.readings.sigma)
    mean = mean._replace(readings=mean.readings._replace(value=value))
    start, factor = _shared(attempt_plain(plan, mean, start, cache), start, cache)
    return plan, inputs, start, cache._replace(factor=factor)


@compiled
def mean_scan(values: Array, sigma: Array) -> Array:
    """The mean of the scans. A value that is absent, or far from the first that its row has,
    counts as that first one."""
    first = values[-1]
    for row in values[-2::-1]:
        first = jnp.where(jnp.isnan(row), first, row)
    offsets = (row - first for row in values)
    return first + sum(jnp.where(abs(each) < REACH * sigma, each, 0) for each in offsets) / len(
        values
    )


@compiled
def _shared(found: FirstAttempt, start: Start, cache: Cache) -> tuple[Start, Array]:
    """Plain steps must have solved the mean scenario, and it must have the analysed live buses. Its
    factor must also have the analysed weights, and the cache's pattern."""
    solution, no = found.solution, jnp.array(False)
    has_live_buses = jnp.all((solution.masks.freedom > 0) == (cache.weighting.masks.freedom > 0))
    serves = solution.report.converged & ~found.needs_damping & has_live_buses
    has_factor = found.began_cached & (solution.report.is_narrow == cache.is_narrow)
    voltage = jnp.resize(solution.voltage, start.voltage.shape)
    shared = Start(voltage, no, no, solution.x, is_shared=~no, shares_factor=has_factor)
    factor = cache.factor.at[: len(found.factor)].set(found.factor)
    return choose(serves, shared, start), jnp.where(serves & has_factor, factor, cache.factor)
