"""`track`: the estimate of a whole series of scans."""

from numbers import Integral
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import UNKNOWN
from jaxcse._compile import compiled, eagerly, to_jax
from jaxcse._padding import trim
from jaxcse._traced import refuse_traced
from jaxcse.errors import InputError, check_type, quietly
from jaxcse.estimation import reanalysis
from jaxcse.estimation.estimator import Estimator, OneOffEstimator, setup_of
from jaxcse.grid.network import Network
from jaxcse.measurements.layout import is_present
from jaxcse.measurements.scan import Measurements
from jaxcse.tracking import failure, inputs
from jaxcse.tracking.causal import Filtered, run_filter
from jaxcse.tracking.drift import check_buses
from jaxcse.tracking.joint import Joint, plan_jointly
from jaxcse.tracking.optimum import Optimum, optimum
from jaxcse.tracking.result import Request, Track, labels_of
from jaxcse.tracking.starting import start

MOST_BYTES = 16e9  # A series that would need more memory is refused.
BYTES_PER_NODE = 600  # Of each scan, besides the dense matrices


def track(
    estimator: Estimator,
    scans: Measurements,
    times: Any,
    *,
    drift: Measurements,
    network: Network | None = None,
    causal: bool = False,
    window: int = 20,
    samples: int = 32,
    throw: bool = True,
) -> Track:
    """Estimate a series of scans together, so that no scan need be observable by itself.

    It minimises the sum of the scans' objectives and of the squared changes of the drift's rows,
    each over its variance. The estimator's loss applies to both. This works under `jit`, `vmap` and
    `grad`.

    Args:
        scans: Scans of the estimator's layout, whose `value` has the shape (times, rows). A row is
            NaN at a time that does not read it.
        times: Rising seconds, or stamps such as `read_series` gives.
        drift: Its rows are the quantities that change slowly, each as a random walk. Its `sigma` is
            the change over one second, and its `value` is ignored. See `load_drift`.
        network: Each of its arrays may have a first axis of time.
        causal: Whether each estimate must use no later scan, as a filter's does. A time is then
            NaN if the scans up to it are not yet observable.
        window: How many scans the filter remembers, if the drift has over 1000 rows.
        samples: How many samples give the error bars, if the drift has over 1000 rows.
        throw: Whether to raise if there is no estimate, or to give NaN and a `status`.

    The manual's page on tracking has examples.
    """
    _check_options(estimator, causal, window, samples, throw)
    seconds, stamps = inputs.read_times(times)
    known_seconds = inputs.numbers_of(seconds)
    labels = labels_of(
        stamps or list(range(len(seconds)) if known_seconds is None else known_seconds)
    )
    if known_seconds is not None:
        inputs.check_times(known_seconds, labels)

    scans = inputs.checked_scans(setup_of(estimator), scans, labels)
    network = estimator._traced_network if network is None else network
    estimator = _analysed_for(estimator, scans)
    setup = setup_of(estimator)
    network = None if network is None else inputs.checked_network(setup, network, labels)
    inputs.check_drift(setup, drift)
    check_buses(setup, drift, scans, network, labels)
    joint = plan_jointly(setup, drift, _shortest_step(drift, known_seconds))
    _check_size(joint, len(labels))
    plan, series, is_valid = inputs.build_series(joint, scans, seconds, drift, network)

    # The start has no derivative, since the optimum does not depend on it.
    memory = (len(labels) if joint.rows.is_dense else window) if causal else None
    still, on = lax.stop_gradient((scans, network))
    held = start.held_scans(still, memory)
    beginning = start.begin(estimator, still, held, on, joint.setup, plan, series)
    status = failure.first_status(plan, series, beginning, is_valid, causal)
    attempt = failure.Attempt(estimator, held, memory, on, joint.setup, series, beginning, labels)
    if throw:
        _raise_if_known(attempt, status, causal)

    found: Optimum | Filtered
    if causal:
        found = run_filter(joint.setup, plan, series, beginning.x, status, window)
    else:
        found = optimum(joint.setup, plan, series, beginning.x)
    found, voltage, status = _concluded(plan.state_node, found, status)
    if throw and inputs.numbers_of(status) is None:
        has_failed = failure.has_failed(status, causal)
        voltage = eqx.error_if(voltage, has_failed, failure.UNDER_A_TRANSFORM)
    elif throw:
        _raise_if_known(attempt, status, causal)

    request = Request(setup, joint.setup, drift.layout, stamps, window, samples)
    voltage = trim(voltage, setup.circuit.n_buses)
    return Track(voltage, status, to_jax(seconds), found, plan, series, scans, network, request)


def _check_options(
    estimator: Estimator, causal: bool, window: int, samples: int, throw: bool
) -> None:
    check_type("estimator", estimator, Estimator)
    refuse_traced("Tracking", causal=causal, window=window, samples=samples, throw=throw)
    if estimator.options.loss == "absolute":
        raise InputError('Tracking takes the loss "squared" or "huber", and not "absolute".')
    if estimator.options.weights == "paper":
        raise InputError('Tracking weighs the drift by its sigmas, so weights cannot be "paper".')
    for name, number in ("window", window), ("samples", samples):
        if not isinstance(number, Integral) or number < 2:
            raise InputError(f"{name} must be a whole number, 2 or more, not {number!r}.")


def _analysed_for(estimator: Estimator, scans: Measurements) -> Estimator:
    """The estimator, or a new one if the series' sigmas are far from those that it analysed."""
    setup, value, sigma = setup_of(estimator), *map(inputs.numbers_of, (scans.value, scans.sigma))
    if sigma is None:
        return estimator
    least = np.where(value is None or is_present(value, sigma), sigma, np.inf).min(axis=0)
    if not (setup.sigma_range.is_far(least) or setup.sigma_range.is_undercut(least)):
        return estimator
    with quietly(), eagerly():
        return OneOffEstimator(
            **reanalysis.arguments(setup, Measurements(scans.layout, least, least))
        )


def _shortest_step(drift: Measurements, seconds: np.ndarray | None) -> np.ndarray | None:
    """(drift,) The drift's sigmas over the shortest step, unless a transform hides them."""
    if seconds is None or (sigma := inputs.numbers_of(drift.sigma)) is None:
        return None
    return sigma * np.sqrt(np.diff(seconds).min(initial=np.inf))


def _check_size(joint: Joint, count: int) -> None:
    dense = 24 * len(joint.rows.place) ** 2 * joint.rows.is_dense
    needed = count * (dense + BYTES_PER_NODE * len(joint.setup.plan.role))
    if needed > MOST_BYTES:
        raise InputError(
            f"{count:,} scans of this network and drift would take about {needed / 1e9:.0f} GB, "
            f"which is over the limit of {MOST_BYTES / 1e9:.0f} GB. Track the series in parts."
        )


def _raise_if_known(attempt: failure.Attempt, status: Array, causal: bool) -> None:
    if (known := inputs.numbers_of(status)) is not None and failure.has_failed(known, causal):
        raise attempt.error(known)


@compiled
def _concluded(node: Array, found: Any, first_status: Array) -> tuple[Any, Array, Array]:
    """The result with any earlier failure, the voltages, and each time's status."""
    status = jnp.where(first_status == 0, found.status, first_status)
    x, own = (found.x, status) if isinstance(found, Filtered) else (found.at.x, status[0])
    voltage = x[:, node] + jnp.where(status == 0, 0, UNKNOWN)[:, None]
    return found._replace(status=own), voltage, status
