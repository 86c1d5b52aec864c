"""Where the iteration begins, and whether the series is observable.

The *held scan* of a time has each row's latest reading, with any phasor turned as the other PMUs
have turned since. Each time starts from the estimate of its held scan. A series is observable if a
held scan is, and if at every time the readings and the drift's rows together determine the
voltages.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import add_at, direction_of, take
from jaxcse._compile import compiled
from jaxcse.estimation.estimator import Estimator, setup_of
from jaxcse.grid.network import Network
from jaxcse.inference.linear import Linear
from jaxcse.measurements.layout import is_present
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.constraints import NEARLY_EXACT_SIGMA
from jaxcse.planning.plan import Plan
from jaxcse.planning.setup import Setup
from jaxcse.problem.terms import build_problem
from jaxcse.solving.lagrangian import Lagrangian
from jaxcse.solving.loop.start import Start, starting_point
from jaxcse.solving.probe import probe
from jaxcse.solving.routes import Program
from jaxcse.tracking.inputs import at_every_time
from jaxcse.tracking.series import SeriesProblem, at_time
from jaxcse.tracking.starting import rotation

STALE_SIGMA = 1e-3  # An exact reading gets this sigma once it is old, or it could conflict.

# How far an old phasor has turned is only a guess, so its sigmas grow by this factor. It then
# counts only where no other reading does.
STALE_PHASOR = 30.0


class Beginning(NamedTuple):
    x: Array  # (times, nodes)
    status: Array  # (times,) The `Status` of the held scan's estimate
    is_determined: Array  # (times,) Whether the readings and the drift determine the voltages


def held_scans(scans: Measurements, memory: int | None) -> Measurements:
    """The held scans, from the latest `memory` scans at each time. With None, they take any earlier
    scan, and a row that has had no reading yet takes its first."""
    count, phasors = len(scans.value), rotation.find_phasors(scans.layout)
    value, sigma = _held(phasors, scans.value, scans.sigma, memory or count, memory is None)
    return at_every_time(scans.replace(value=value, sigma=sigma), count)


@compiled
def _held(
    phasors: rotation.Phasors, value: Array, sigma: Array, memory: Array, looks_ahead: Array
) -> tuple[Array, Array]:
    present, now = is_present(value, sigma), jnp.arange(len(value))[:, None]
    latest = lax.cummax(jnp.where(present, now, -1), axis=0)
    source = jnp.where(latest < 0, looks_ahead * present.argmax(axis=0), latest)
    turn = rotation.common_rotation(phasors, rotation.directions(phasors, value, present))
    value, sigma = (jnp.take_along_axis(a, source, 0) for a in jnp.broadcast_arrays(value, sigma))
    is_stale = source != now
    turned = rotation.turned(phasors, value, turn[:, None] * turn[source].conj())
    value = jnp.where(is_stale, turned, value)
    sigma = jnp.where(is_stale & (sigma <= NEARLY_EXACT_SIGMA), STALE_SIGMA, sigma)
    sigma = jnp.where(is_stale & phasors.is_absolute, STALE_PHASOR * sigma, sigma)
    return jnp.where(now - source < memory, value, jnp.nan), sigma


@partial(compiled, static=(3,))
def _read_directions(phasors: rotation.Phasors, value: Array, sigma: Array, states: int) -> Array:
    """(times, states) The sum of the directions that PMUs read for each bus's voltage."""
    read = rotation.directions(phasors, value, is_present(value, sigma)) * phasors.is_voltage
    return jnp.zeros((len(value), states), complex).at[:, phasors.bus].add(read)


def begin(
    estimator: Estimator,
    scans: Measurements,
    held: Measurements,
    network: Network | None,
    joint: Setup,
    plan: Plan,
    series: SeriesProblem,
) -> Beginning:
    """The start of each time. `held` has the held scans of `scans`."""

    def solve(scan: Measurements, network: Network | None) -> tuple[Array, Array]:
        estimate = estimator(scan, network=network, throw=False)
        return estimate._solution[0], estimate.status

    x, status = jax.vmap(solve)(held, at_every_time(network, len(held.value)))
    own = setup_of(estimator)
    count, phasors = np.int32(own.circuit.n_states), rotation.find_phasors(scans.layout)
    read = _read_directions(phasors, scans.value, scans.sigma, len(plan.state_node))
    series, x = lax.stop_gradient((series, x))
    return _begin(joint, plan, series, x, status, read, own.plan.state_node, count)


@Program
@compiled
def _begin(
    plan: Plan,
    series: SeriesProblem,
    x: Array,
    status: Array,
    read: Array,
    node: Array,
    count: Array,
) -> Beginning:
    """`x` and `node` are of the estimator's own plan, which has `count` states. A time whose held
    scan has no estimate borrows the latest that there is, or else the first. Each island of a
    borrowed estimate is turned to the directions that are `read` at its new time."""
    has_estimate, times = status == 0, jnp.arange(len(status))
    source = lax.cummax(jnp.where(has_estimate, times, has_estimate.argmax()))
    state = jnp.arange(len(plan.state_node))
    by_state = jnp.where(state < count, x[source][:, take(node, state)], 0)

    def one(own: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        t, states, read = own
        problem = build_problem(plan, *at_time((series.inputs, series.masks), t))
        given = add_at(jnp.zeros_like(states), plan.state_node, states)
        no = jnp.array(False)
        voltages = starting_point(plan, problem, Start(states, no, no, given, no), no)
        x = jnp.where(plan.is_bus | (problem.freedom == 0), voltages, given)

        island = take(problem.switching.reference, plan.bus)
        agreement = add_at(jnp.zeros_like(x), plan.state_node, read) * x.conj()
        agreement = take(add_at(jnp.zeros_like(x), island, agreement), island)
        x *= jnp.where(problem.has_pmu_reference & ~has_estimate[t], direction_of(agreement), 1)

        lagrangian = Lagrangian(plan, problem, robust=False)
        factor = Linear.at(lagrangian, lagrangian.ports(x)).factor
        return x, probe(lagrangian, x, factor, ~no).observable

    x, is_determined = lax.map(one, (times, by_state, read))
    return Beginning(x, status, is_determined)
