"""Which times of a series have no estimate, and the error that names the cause."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._compile import compiled
from jaxcse.errors import ConvergenceError, InputError, JaxcseError, UnobservableError, listing
from jaxcse.estimation.estimator import Estimator
from jaxcse.grid.network import Network
from jaxcse.inference.nullspace import blind_buses
from jaxcse.measurements.layout import is_present
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.plan import Plan
from jaxcse.planning.setup import Setup
from jaxcse.solving.solution import Status
from jaxcse.tracking.inputs import pick
from jaxcse.tracking.series import SeriesProblem
from jaxcse.tracking.starting.start import Beginning

NO_OPTIMUM = (
    "The series did not converge. Check the readings for gross errors, and the state of the "
    'branches, or use loss="huber", or give the drift larger sigmas, or raise max_iterations.'
)
AFTER_A_GAP = (
    " The filter can also fail at a scan with few readings soon after a long gap, when it has "
    "forgotten the loads. Then begin a new series after the gap. With throw=False, only the times "
    "that fail are lost."
)
UNDER_A_TRANSFORM = (
    "The series has no estimate: it is unobservable, it did not converge, or a number is out of "
    "range. With throw=False, Track.status says which. Outside jit, the error names the cause."
)


@compiled
def first_status(
    plan: Plan, series: SeriesProblem, beginning: Beginning, is_valid: Array, causal: Array
) -> Array:
    """(times,) The status of each time, as far as it is known before the iteration."""
    rows, has_start = series.rows, beginning.status == 0
    if rows.is_dense:  # That filter forgets no scan.
        has_start = has_start.cumsum() > 0

    # A drift of angles has nothing to start from until a PMU has read one.
    readings = series.inputs.readings
    has_pmus = (is_present(readings.value, readings.sigma) & rows.reads_angle).any(axis=1)
    waits = rows.has_angle & ~plan.settings.holds_slack & (has_pmus.cumsum() == 0)

    so_far = has_start & beginning.is_determined & ~waits
    is_observable = jnp.where(causal, so_far, beginning.is_determined.all())
    status = jnp.where(is_observable, Status.CONVERGED, Status.UNOBSERVABLE)
    status = jnp.where(has_start.any(), status, beginning.status[-1])
    return jnp.where(is_valid, status, Status.INVALID)


def has_failed(status: Any, causal: bool) -> Any:
    """Whether a time has no estimate. The filter's times before its first estimate do not count."""
    is_early = causal & ((status != Status.UNOBSERVABLE.value).cumsum() == 0)
    return is_early.all() | ((status != 0) & ~is_early).any()


class Attempt(NamedTuple):
    """What is needed to explain a failure, once its numbers are at hand."""

    estimator: Estimator
    held: Measurements  # As `held_scans` gives them, for this `memory`
    memory: int | None
    network: Network | None
    joint: Setup
    series: SeriesProblem
    beginning: Beginning
    labels: list[str]

    def error(self, status: np.ndarray) -> JaxcseError:
        """The error for the first time that has failed, or for the last if all are unobservable."""
        of_held, is_determined = jax.device_get(self.beginning[1:])
        has_begun = np.cumsum(status != Status.UNOBSERVABLE) > 0
        if not (of_held == 0).any() and (error := self._of_held(len(status) - 1)):
            return error
        if not has_begun.any():
            return self._of_gap(int(is_determined.argmin()))
        t = int(np.argmax(has_begun & (status != 0)))
        if status[t] == Status.UNOBSERVABLE:
            return (is_determined[t] and self._of_held(t)) or self._of_gap(t)
        when = "" if self.memory is None else f"Time {self.labels[t]}: "
        if status[t] == Status.NOT_CONVERGED:
            return ConvergenceError(when + NO_OPTIMUM + AFTER_A_GAP * (self.memory is not None))
        return InputError(when + Status(status[t]).advice)

    def _of_held(self, t: int) -> JaxcseError | None:
        """The error of the held scan at time t."""
        cause = "No scan makes the series observable, and nor do all of them together."
        if self.memory is not None and self.memory <= t:
            cause = f"At time {self.labels[t]}, the window of {self.memory} scans is too short."
        try:
            self.estimator(pick(self.held, t), network=pick(self.network, t))
        except UnobservableError as error:
            return UnobservableError(f"{cause} {error}", error.buses)
        except JaxcseError as error:
            return type(error)(f"The latest readings at time {self.labels[t]}: {error}")
        return None

    def _of_gap(self, t: int) -> UnobservableError:
        """The error for a time whose absent readings the drift does not make up for."""
        inputs = pick(lax.stop_gradient(self.series.inputs), t)
        buses = [self.joint.network.bus_ids[k] for k in blind_buses(self.joint, inputs)]
        where = f"bus {listing(buses, 30)}" if buses else "every bus well enough for rounding"
        return UnobservableError(
            f"At time {self.labels[t]}, the readings and the drift do not determine the voltage at "
            f"{where}. The drift needs rows for what that scan leaves out: see jaxcse.load_drift.",
            buses,
        )
