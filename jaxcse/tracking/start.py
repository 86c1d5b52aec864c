"""Where the iteration begins, and whether the series is observable.

The *held scan* of a time has each row's latest reading. The estimator gives its estimate, from which
that time starts. A series is observable if a held scan is, and if at every time the readings and the
drift's rows together determine the voltages.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import add_at, take
from jaxcse._compile import compiled
from jaxcse.errors import JaxcseError, UnobservableError, listing
from jaxcse.estimation.estimator import Estimator, setup_of
from jaxcse.grid.network import Network
from jaxcse.inference.linear import Linear
from jaxcse.inference.nullspace import blind_buses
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
from jaxcse.tracking.inputs import at_every_time, pick
from jaxcse.tracking.series import SeriesProblem, at_time

STALE_SIGMA = 1e-3  # An exact reading gets this sigma once it is old, or it could conflict.


class Beginning(NamedTuple):
    x: Array  # (times, nodes)
    has_estimate: Array  # (times,) Whether the held scan has one
    is_determined: (
        Array  # (times,) Whether the readings and the drift's rows determine the voltages
    )


def held_scans(scans: Measurements, memory: int | None) -> Measurements:
    """The held scans, from the latest `memory` scans at each time. With None, they take any earlier
    scan, and a row that has had no reading yet takes its first."""
    count = len(scans.value)
    value, sigma = _held(scans.value, scans.sigma, memory or count, memory is None)
    return at_every_time(scans.replace(value=value, sigma=sigma), count)


@compiled
def _held(value: Array, sigma: Array, memory: Array, looks_ahead: Array) -> tuple[Array, Array]:
    present, now = is_present(value, sigma), jnp.arange(len(value))[:, None]
    latest = lax.cummax(jnp.where(present, now, -1), axis=0)
    source = jnp.where(latest < 0, looks_ahead * present.argmax(axis=0), latest)
    value, sigma = (jnp.take_along_axis(a, source, 0) for a in jnp.broadcast_arrays(value, sigma))
    sigma = jnp.where((source != now) & (sigma <= NEARLY_EXACT_SIGMA), STALE_SIGMA, sigma)
    return jnp.where(now - source < memory, value, jnp.nan), sigma


def begin(
    estimator: Estimator,
    held: Measurements,
    network: Network | None,
    joint: Setup,
    plan: Plan,
    series: SeriesProblem,
) -> Beginning:
    def solve(scan: Measurements, network: Network | None) -> tuple[Array, Array]:
        estimate = estimator(scan, network=network, throw=False)
        return estimate._solution[0], estimate.status

    x, status = jax.vmap(solve)(held, at_every_time(network, len(held.value)))
    own = setup_of(estimator)
    count = np.int32(own.circuit.n_states)
    return _begin(joint, plan, *lax.stop_gradient((series, x)), status, own.plan.state_node, count)


@Program
@compiled
def _begin(
    plan: Plan, series: SeriesProblem, x: Array, status: Array, node: Array, count: Array
) -> Beginning:
    """`x` and `node` are of the estimator's own plan, which has `count` states. A time whose held
    scan has no estimate starts from the latest that has one, or else from the first."""
    has_estimate, times = status == 0, jnp.arange(len(status))
    source = lax.cummax(jnp.where(has_estimate, times, has_estimate.argmax()))
    state = jnp.arange(len(plan.state_node))
    by_state = jnp.where(state < count, x[source][:, take(node, state)], 0)

    def one(own: tuple[Array, Array]) -> tuple[Array, Array]:
        t, states = own
        problem = build_problem(plan, *at_time((series.inputs, series.masks), t))
        given = add_at(jnp.zeros_like(states), plan.state_node, states)
        no = jnp.array(False)
        voltages = starting_point(plan, problem, Start(states, no, no, given, no), no)
        x = jnp.where(plan.is_bus | (problem.freedom == 0), voltages, given)
        lagrangian = Lagrangian(plan, problem, robust=False)
        factor = Linear.at(lagrangian, lagrangian.ports(x)).factor
        return x, probe(lagrangian, x, factor, ~no).observable

    x, is_determined = lax.map(one, (times, by_state))
    return Beginning(x, has_estimate, is_determined)


def explain_held(
    estimator: Estimator, held: Measurements, network: Network | None, t: int, cause: str
) -> JaxcseError | None:
    """The error of the held scan at time t, which begins with this `cause` if it is unobservable."""
    try:
        estimator(pick(held, t), network=pick(network, t))
    except UnobservableError as error:
        return UnobservableError(f"{cause} {error}", error.buses)
    except JaxcseError as error:
        return type(error)(f"The latest readings give no start for the series. {error}")
    return None


def explain_gap(joint: Setup, series: SeriesProblem, t: int, label: str) -> UnobservableError:
    """The error for a time at which the drift does not make up for the absent readings."""
    buses = [joint.network.bus_ids[k] for k in blind_buses(joint, pick(series.inputs, t))]
    where = f"bus {listing(buses, 30)}" if buses else "every bus well enough to survive rounding"
    return UnobservableError(
        f"At time {label}, the readings and the drift do not determine the voltage at {where}. "
        "The drift needs rows for what that scan leaves out: see jaxcse.load_drift.",
        buses,
    )
