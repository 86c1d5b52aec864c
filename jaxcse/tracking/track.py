"""`track`: the estimate of a whole series of scans."""

from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import UNKNOWN
from jaxcse._compile import compiled, eagerly, to_jax
from jaxcse._padding import trim
from jaxcse._traced import refuse_traced
from jaxcse.errors import ConvergenceError, InputError, JaxcseError, check_type, quietly
from jaxcse.estimation import reanalysis
from jaxcse.estimation.estimator import Estimator, OneOffEstimator, setup_of
from jaxcse.grid.network import Network
from jaxcse.measurements.layout import is_present
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.plan import Plan
from jaxcse.solving.solution import Status
from jaxcse.tracking import inputs, start
from jaxcse.tracking.causal import Filtered, run_filter
from jaxcse.tracking.joint import Joint, plan_jointly
from jaxcse.tracking.optimum import Optimum, optimum
from jaxcse.tracking.result import Request, Track, labels_of
from jaxcse.tracking.series import SeriesProblem

MOST_BYTES = 16e9  # A series that would need more memory is refused.
BYTES_PER_NODE = 600  # Of each scan, besides the dense matrices

NO_OPTIMUM = (
    "The series did not converge. Check the readings for gross errors, and the state of the "
    "branches, or give the drift larger sigmas, or raise max_iterations."
)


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

    >>> import jaxcse, numpy as np
    >>> network = jaxcse.load_network("case14")
    >>> scan = jaxcse.simulate(network, 0)
    >>> scans = scan.replace(value=np.stack([scan.value, np.nan * scan.value, scan.value]))
    >>> drift = jaxcse.load_drift(network, relative=0.01)
    >>> jaxcse.track(jaxcse.Estimator(network, scan), scans, [0, 1, 2], drift=drift)  # doctest: +SKIP
    Track(3 times of 14 buses, smoothed)
    """
    _check_options(estimator, causal, window, samples, throw)
    seconds, stamps = inputs.read_times(times)
    known_seconds = inputs.numbers_of(seconds)
    labels = labels_of(stamps or (range(len(seconds)) if known_seconds is None else known_seconds))
    if known_seconds is not None:
        inputs.check_times(known_seconds, labels)

    scans = inputs.checked_scans(setup_of(estimator), scans, labels)
    network = estimator._traced_network if network is None else network
    estimator = _analysed_for(estimator, scans)
    setup = setup_of(estimator)
    network = None if network is None else inputs.checked_network(setup, network, labels)
    inputs.check_drift(setup, drift)
    joint = plan_jointly(setup, drift, _shortest_step(drift, known_seconds))
    _check_size(joint, len(labels))
    plan, series, is_valid = inputs.build_series(joint, scans, seconds, drift, network)

    # The start has no derivative, since the optimum does not depend on it.
    memory = (len(labels) if joint.rows.is_dense else window) if causal else None
    still, on = lax.stop_gradient((scans, network))
    held = start.held_scans(still, memory)
    beginning = start.begin(estimator, held, on, joint.setup, plan, series)
    status = _before_solving(plan, series, beginning, is_valid, causal)

    def explain(status: np.ndarray) -> JaxcseError:
        return _explain(estimator, held, on, joint, series, beginning, status, labels, memory)

    if throw and (early := inputs.numbers_of(status)) is not None and _has_failed(early, causal):
        raise explain(early)
    found: Optimum | Filtered
    if causal:
        found = run_filter(joint.setup, plan, series, beginning.x, status, window)
    else:
        found = optimum(joint.setup, plan, series, beginning.x)
    found, voltage, status = _concluded(plan.state_node, found, status)
    if throw and (late := inputs.numbers_of(status)) is None:
        voltage = eqx.error_if(voltage, _has_failed(status, causal), _TRACED_FAILURE)
    elif throw and _has_failed(late, causal):
        raise explain(late)

    request = Request(setup, joint.setup, drift.layout, stamps, window, samples)
    voltage = trim(voltage, setup.circuit.n_buses)
    return Track(voltage, status, to_jax(seconds), found, plan, series, scans, network, request)


_TRACED_FAILURE = (
    "The series has no estimate: it is unobservable, it did not converge, or a number is out of "
    "range. With throw=False, Track.status says which. Outside jit, the error names the cause."
)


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
    dense = 24 * len(joint.rows.place) ** 2 if joint.rows.is_dense else 40 * count
    needed = count * (dense + BYTES_PER_NODE * len(joint.setup.plan.role))
    if needed > MOST_BYTES:
        raise InputError(
            f"{count:,} scans of this network and drift would take about {needed / 1e9:.0f} GB, "
            f"which is over the limit of {MOST_BYTES / 1e9:.0f} GB. Track the series in parts."
        )


def _has_failed(status: Any, causal: bool) -> Any:
    """Whether a time has no estimate. The filter's times before its first estimate do not count."""
    is_early = causal & ((status != Status.UNOBSERVABLE.value).cumsum() == 0)
    return is_early.all() | ((status != 0) & ~is_early).any()


@compiled
def _before_solving(
    plan: Plan, series: SeriesProblem, beginning: start.Beginning, is_valid: Array, causal: Array
) -> Array:
    """(times,) The status of each time, as far as it is known before the iteration."""
    rows, has_estimate = series.rows, beginning.has_estimate
    if rows.is_dense:
        has_estimate = has_estimate.cumsum() > 0

    # A drift of angles has nothing to start from until a PMU has read one.
    is_read = jnp.arange(len(rows.is_absolute)) < rows.first
    has_pmus = (is_present(*series.inputs.readings[:2]) & rows.is_absolute & is_read).any(axis=1)
    waits = (
        (rows.is_absolute & ~is_read).any() & ~plan.settings.holds_slack & (has_pmus.cumsum() == 0)
    )

    so_far = has_estimate & beginning.is_determined & ~waits
    is_observable = jnp.where(causal, so_far, has_estimate.any() & beginning.is_determined.all())
    status = jnp.where(is_observable, Status.CONVERGED, Status.UNOBSERVABLE)
    return jnp.where(is_valid, status, Status.INVALID)


@compiled
def _concluded(node: Array, found: Any, status: Array) -> tuple[Any, Array, Array]:
    """The result, with the status from before the iteration; the voltages; and each time's status."""
    status = jnp.where(status == 0, found.status, status)
    is_causal = isinstance(found, Filtered)
    x, found = (
        found.x if is_causal else found.at.x,
        found._replace(status=status if is_causal else status[0]),
    )
    return found, x[:, node] + jnp.where(status == 0, 0, UNKNOWN)[:, None], status


def _explain(
    estimator: Estimator,
    held: Measurements,
    network: Network | None,
    joint: Joint,
    series: SeriesProblem,
    beginning: start.Beginning,
    status: np.ndarray,
    labels: list[str],
    memory: int | None,
) -> JaxcseError:
    """The error for a series whose numbers are at hand. `memory` is as in `held_scans`."""
    has_estimate, is_determined = jax.device_get(beginning[1:])
    begun = np.cumsum(status != Status.UNOBSERVABLE) > 0
    t = int(np.argmax((status != 0) & begun)) if begun.any() else len(status) - 1
    if status[t] != Status.UNOBSERVABLE:
        when = "" if memory is None else f"Time {labels[t]}: "
        if status[t] == Status.NOT_CONVERGED:
            return ConvergenceError(when + NO_OPTIMUM)
        return InputError(when + Status(status[t]).advice)
    if not has_estimate.any() or (begun.any() and is_determined[t]):
        cause = "No scan makes the series observable, and nor do all of them together."
        if memory is not None and memory < len(labels):
            cause = f"At time {labels[t]}, the filter's window of {memory} scans is too short."
        if (error := start.explain_held(estimator, held, network, t, cause)) is not None:
            return error
    t = t if begun.any() else int(is_determined.argmin())
    return start.explain_gap(joint.setup, lax.stop_gradient(series), t, labels[t])
