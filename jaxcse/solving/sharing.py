"""One start, and if possible one factor, for a whole batch of scans of a large network.

The scans start from the optimum of the *mean scenario*. That has the mean of the first few scans'
values, and is otherwise the first scenario. If they all have one network, that scenario also takes
the analysed scan's place in the cache. The scans that have its sigmas and rows then begin with the
factor at its optimum. A scan whose steps shrink slowly forms its own, so each still reaches its own
optimum.

Large balanced power flows take no other scenario's solution, which could lead them to another root.
They have one start already, and share only its factor, so each takes the steps that it would alone.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcse._arrays import constant, take
from jaxcse._compile import compiled
from jaxcse._loops import choose
from jaxcse._traced import is_traced
from jaxcse.planning.padding import pad_inputs
from jaxcse.planning.plan import Inputs, Plan, Role
from jaxcse.problem.cache import Cache, Shortcuts, look_up
from jaxcse.solving.attempts.plain import FirstAttempt, attempt_plain
from jaxcse.solving.loop.start import Start
from jaxcse.solving.routes import Arguments

SHARING = 8  # The mean is of so many scans. A smaller batch would not repay the solve for it.
REACH = 6.0  # Two draws of one reading lie within so many of its sigmas of each other.


def share_start(arguments: Arguments, axes: Arguments, shape: tuple[int, ...]) -> Arguments:
    """The arguments of `solve` for a batch, with the shared start and factor if those pay."""
    plan, inputs, start, cache = arguments
    only_inputs_differ = not any(jax.tree.leaves((axes[0], *axes[2:])))
    is_worth_it = plan.is_large and math.prod(shape) >= SHARING and not plan.linear
    may_have_several_minima = plan.robust or plan.has_mirrors or inputs.readings.parameters
    if not (only_inputs_differ and is_worth_it) or may_have_several_minima:
        return arguments

    has_one_network = not any(jax.tree.leaves((axes[1].admittances, axes[1].switching)))
    first = jax.tree.map(lambda x, count: x[(0,) * count] if count else x, inputs, axes[1])
    if plan.is_large_flow:
        new = _cache_at_start(plan, first, start, cache) if has_one_network else cache
        return plan, inputs, start, new
    if not is_traced(start.takes_first_step) and not np.asarray(start.takes_first_step):
        return arguments  # The user has given a start.

    values = inputs.readings.value.reshape(-1, len(first.readings.value))[:SHARING]
    mean = pad_inputs(plan, first._replace(readings=first.readings._replace(value=values)))
    value = mean_scan(mean.readings.value, mean.readings.sigma)
    mean = mean._replace(readings=mean.readings._replace(value=value))

    # With a factor in every step, the last one is formed at the optimum.
    found = attempt_plain(plan.with_settings(reuses_factors=False), mean, start, cache)
    return plan, inputs, *_shared(plan, mean, found, start, cache, has_one_network)


def _cache_at_start(plan: Plan, inputs: Inputs, start: Start, cache: Cache) -> Cache:
    """With no tolerance to meet, one step forms the factor and tests it, whatever the values are.
    The first step from a flat start ends no iteration, so such a start shares nothing."""
    readings = inputs.readings._replace(value=constant(np.ones(len(inputs.readings.value))))
    inputs = pad_inputs(plan, inputs._replace(readings=readings))
    once = plan.with_settings(tolerance=np.inf, max_iterations=1, safeguarded=False)
    return _remembering(plan, inputs, attempt_plain(once, inputs, start, cache), cache)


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


@partial(compiled, static=(5,))
def _shared(
    plan: Plan,
    mean: Inputs,
    found: FirstAttempt,
    start: Start,
    cache: Cache,
    has_one_network: bool,
) -> tuple[Start, Cache]:
    """The batch's start and cache. Plain steps must have solved the mean scenario. A start that
    the user gave is kept."""
    solution, no = found.solution, jnp.array(False)
    serves = start.takes_first_step & plan.settings.reuses_factors
    serves &= solution.report.converged & ~found.needs_damping
    if has_one_network:
        new = _remembering(plan, mean, found, cache)
    else:
        # The mean scenario's outage must leave no bus dead, which would have no start.
        is_live = solution.masks.freedom > 0
        serves &= jnp.array_equal(is_live, cache.weighting.masks.freedom > 0)
        new = cache._replace(shortcuts=cache.shortcuts._replace(has_factor=no))
    voltage = jnp.resize(solution.voltage, start.voltage.shape)
    return choose(serves, (Start(voltage, no, no, solution.x, is_shared=~no), new), (start, cache))


@compiled
def _remembering(plan: Plan, inputs: Inputs, found: FirstAttempt, old: Cache) -> Cache:
    """The cache for scans like one that has been solved, by the rules of estimation/cache.py."""
    report, switching, readings = found.solution.report, inputs.switching, inputs.readings
    is_powered = take(switching.powered, take(switching.reference, plan.bus)) | ~plan.is_bus
    is_regular = report.converged & (report.failed_pivots == 0)
    has_couplers = jnp.any(plan.role == Role.COUPLER_CURRENT)

    # If the narrow pattern has failed this scan, its last factor may have either pattern.
    has_factor = is_regular & (report.is_narrow == old.is_narrow)
    return old._replace(
        sigma=readings.sigma,
        is_absent=jnp.isnan(readings.value),
        weighting=look_up(plan, inputs, old)[0],
        weighting_holds=is_powered.all(),
        shortcuts=Shortcuts(has_factor, is_observable=is_regular & ~has_couplers),
        is_narrow=report.is_narrow,
        factor=old.factor.at[: len(found.factor)].set(found.factor),
    )
