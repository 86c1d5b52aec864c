"""The result of tracking a series."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import constant, take
from jaxcse._compile import compiled, uncompiled
from jaxcse._padding import trim
from jaxcse._traced import is_traced, refuse_traced
from jaxcse.errors import InputError
from jaxcse.estimation.result import PLAUSIBLE_LEVEL, Estimate, _p_value
from jaxcse.grid.network import Network
from jaxcse.measurements.layout import Layout
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.plan import Plan
from jaxcse.planning.setup import Setup
from jaxcse.planning.voltage_range import is_out_of_range
from jaxcse.reporting import energisation
from jaxcse.reporting.consistency import NOISE_REACH
from jaxcse.reporting.tables import Tables, tables, to_frames
from jaxcse.solving.routes import differentiable
from jaxcse.tracking import error_bars
from jaxcse.tracking.causal import Filtered
from jaxcse.tracking.inputs import at_every_time
from jaxcse.tracking.optimum import Optimum, optimum
from jaxcse.tracking.series import Instant, Matrix, SeriesLagrangian, SeriesProblem, Vector
from jaxcse.tracking.verdict import Fit, Runs, describe_runs, fit_of, with_normalised

Result = TypeVar("Result")


class Request(NamedTuple):
    """What a call of `track` has besides its numbers."""

    setup: Setup  # The estimator's own
    joint: Setup
    drift: Layout
    stamps: tuple[str, ...] | None
    window: int
    samples: int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Track:
    """The estimates of a series, in per unit and radians. Each array's first axis is time.

    All but the attributes below is worked out when it is first read.

    Attributes:
        voltage: Complex, for each time and bus. NaN at a time that has no estimate.
        status: The `Status` of each time. The filter's first times may be unobservable.
        seconds: The times. Those that were given as stamps count from the first.
    """

    voltage: Array
    status: Array
    seconds: Array

    _found: Optimum | Filtered
    _plan: Plan
    _series: SeriesProblem
    _scans: Measurements
    _network: Network | None  # None stands for the network that was analysed.
    _request: Request = dataclasses.field(metadata={"static": True})

    @property
    def times(self) -> Sequence[Any]:
        """The stamps that were given, or else the seconds."""
        return self._request.stamps or np.asarray(self.seconds).tolist()

    @property
    def network(self) -> Network:
        """The network that the estimator analysed."""
        return self._request.setup.network

    @property
    def vm_sigma(self) -> Array:
        """(times, buses) The standard deviation of each magnitude."""
        return self._sigma(0)

    @property
    def va_sigma(self) -> Array:
        """(times, buses) The standard deviation of each angle."""
        return self._sigma(1)

    @property
    def sampling_error(self) -> float:
        """The standard error of each error bar, as a share of it. It is 0 if they are exact."""
        return 0.0 if self._series.rows.is_dense else (2 * self._request.samples) ** -0.5

    @property
    def injection(self) -> Array:
        """(times, buses) P + jQ, as in an `Estimate`."""
        return self._estimates().injection

    @property
    def objective(self) -> Array:
        """The sum of the squared weighted residuals of all the scans and of all the drift's steps.
        For the filter too it is that of the whole series' optimum, and so is the verdict."""
        return self._fit().objective

    @property
    def degrees_of_freedom(self) -> Array:
        """What `objective` is on average, if the sigmas and the drift are right."""
        return self._fit().degrees_of_freedom

    @property
    def plausible(self) -> Array:
        """Whether the series fits its readings and its drift, as a whole and over every run of
        times, with plausible voltages. If it does not, `verdict` says why."""

        def passes(p_value: Any, voltage: Any, agrees: Any, *scores: Any) -> Any:
            is_sound = (p_value >= PLAUSIBLE_LEVEL) & agrees.all()
            is_sound &= ~is_out_of_range(self.network.topology, voltage).any()
            return is_sound & (scores[0] <= NOISE_REACH).all() & (scores[1] <= NOISE_REACH).all()

        fit = self._fit()
        p_value = _p_value(fit.objective, fit.degrees_of_freedom)
        scores = [runs.score for runs in self._runs()]
        agrees = energisation.agrees(self._estimates())
        return uncompiled(passes, p_value, self.voltage, agrees, *scores)

    @property
    def verdict(self) -> str:
        """In words, why the track is not `plausible`, with the rows and the times to look at."""
        refuse_traced("The verdict", "Read it outside, or use `plausible`.", track=self)
        return " ".join(self._doubts()) or "The readings and the drift fit."

    def to_frames(self) -> Any:
        """The data frames of an `Estimate`, with a first column `time`, and with the error bars of
        the voltages in `buses`."""
        return tables_of(self, slice(None), True, to_frames)

    def _doubts(self) -> Iterator[str]:
        fit, topology = jax.device_get(self._fit()), self.network.topology
        labels = labels_of(self.times)
        if np.isnan(fit.objective):
            yield "The series has no optimum."
            return
        of_readings, of_drift = jax.device_get(self._runs())
        jumps = describe_runs(of_drift, self._request.drift, topology, labels, True)
        bad = describe_runs(of_readings, self._scans.layout, topology, labels, False)
        causes = [
            f"The drift does not fit the readings, which show faster changes: {jumps}."
            * bool(jumps),
            f"Some readings are wrong, or change faster than the drift allows: {bad}." * bool(bad),
        ]
        # One fault raises the scores of its neighbours too, so the highest score comes first.
        is_jump = of_drift.score.max() >= of_readings.score.max()
        yield from filter(None, causes if is_jump else causes[::-1])
        if _p_value(fit.objective, fit.degrees_of_freedom) < PLAUSIBLE_LEVEL and not (jumps or bad):
            yield (
                f"The drift does not fit the readings: the objective is {fit.objective:.5g}, for "
                f"{fit.degrees_of_freedom} degrees of freedom. Either the drift or the readings' "
                "sigmas are too small, or the network is wrong."
            )
        if (wrong := np.argwhere(is_out_of_range(topology, np.asarray(self.voltage)))).size:
            t, bus = wrong[0]
            yield f"At time {labels[t]}, bus {topology.bus_ids[bus]} has an implausible voltage."
        estimates = jax.device_get(self._estimates())
        for t in np.flatnonzero(~np.asarray(energisation.agrees(estimates)))[:1]:
            yield f"Time {labels[t]}:"
            yield from energisation.disagreements(jax.tree.map(lambda a, t=t: a[t], estimates))

    def _remembered(self, name: str, work: Callable[[], Result]) -> Result:
        """A traced result is not kept, since it belongs to the trace that made it."""
        if self.status.ndim != 1:
            raise InputError("A batch of tracks has only its voltages. Read the rest inside vmap.")
        if name in vars(self):
            return vars(self)[name]
        found = work()
        return found if is_traced(found) else vars(self).setdefault(name, found)

    def _run(self, program: Callable[..., Result], *arguments: object) -> Result:
        return program(self._request.joint, self._plan, self._series, *arguments)

    def _optimum(self) -> Optimum:
        """The optimum of the whole series, which the filter has yet to find."""
        if not isinstance(found := self._found, Filtered):
            return found
        return self._remembered("_kept_optimum", lambda: self._run(optimum, found.x))

    def _matrix(self) -> Matrix:
        """The matrix at that optimum."""
        found = self._optimum()
        return Matrix.reweighted(found.at.x, self._run(_final_weights, found))

    def _fit(self) -> Fit:
        return self._remembered("_kept_fit", lambda: self._run(fit_of, self._optimum()))

    def _spread(self) -> error_bars.Spread:
        """The exact standard deviations at that optimum. The drift must be dense."""
        return self._remembered(
            "_kept_spread", lambda: self._run(error_bars.exact_smoother, self._matrix())
        )

    def _runs(self) -> tuple[Runs, Runs]:
        """The worst run of each of the scan's rows, and of each of the drift's."""
        still = lax.stop_gradient(self) if is_traced(self) else self
        fit = still._fit()
        if not self._series.rows.is_dense:
            return fit.reading_runs, fit.drift_runs
        spread = still._spread()
        return (
            with_normalised(fit.reading_runs, fit.residual, spread.residual),
            with_normalised(fit.drift_runs, fit.multiplier, spread.multiplier),
        )

    def _sigma(self, which: int) -> Array:
        sigmas, buses = self._remembered("_kept_sigmas", self._sigmas), self.network.n_buses
        return _unless_failed(uncompiled(lambda own: own[:, which, :buses], sigmas), self.status)

    def _sigmas(self) -> Array:
        """(times, 2, buses) The error bars of the magnitudes and of the angles, padded."""
        found, count = self._found, np.int64(self._request.samples)
        if not isinstance(found, Filtered):
            if self._series.rows.is_dense:
                return self._spread().voltage
            return self._run(error_bars.sampled_smoother, self._matrix(), count)
        matrix = Matrix.reweighted(found.x, found.weight)
        if self._series.rows.is_dense:
            return self._run(error_bars.exact_filter, matrix)
        is_ready = uncompiled(lambda status: status == 0, self.status)
        return self._run(
            error_bars.sampled_filter, matrix, count, is_ready, np.zeros(self._request.window)
        )

    def _estimates(self) -> Estimate:
        """Each time as one of a batch of estimates, for its flows and its tables. It has no fit of
        its own, so only its fields by bus, by branch and by row mean anything."""
        return self._remembered("_kept_estimates", self._as_estimates)

    def _as_estimates(self) -> Estimate:
        setup, found, count = self._request.setup, self._found, len(self.status)
        if isinstance(found, Filtered):
            zero, none = constant(np.zeros(found.weight.shape)), constant(0)
            at = Optimum(Vector(found.x, zero), zero, none, none)
            fit = self._run(fit_of, at)
        else:
            at, fit = found, self._fit()
        states = np.int32(setup.circuit.n_states)
        x = _by_own_node(at.at.x, self._plan.state_node, setup.plan.state_node, states)
        unused = dict.fromkeys(
            ["iterations", "factorizations", "steps", "objective", "degrees_of_freedom"],
            constant(np.zeros(count)),
        )
        return Estimate(
            voltage=self.voltage,
            status=self.status,
            residual=_unless_failed(trim(fit.residual, len(self._scans)), self.status),
            used=trim(fit.used, len(self._scans)),
            last_iterate=self.voltage,
            ambiguous=constant(np.zeros(self.voltage.shape, bool)),
            scan=at_every_time(self._scans, count),
            _solution=(x, constant(np.zeros(x.shape, complex))),
            _network=at_every_time(self._network, count),
            _setup=setup,
            **unused,
        )

    def __repr__(self) -> str:
        kind = "filtered" if isinstance(self._found, Filtered) else "smoothed"
        return f"Track({self.voltage.shape[-2]} times of {self.network.n_buses} buses, {kind})"


def labels_of(times: Sequence[Any]) -> list[str]:
    """The times as a message names them."""
    return [each if isinstance(each, str) else f"{each:.15g}" for each in times]


def _unless_failed(by_time: Array, status: Array) -> Array:
    """The array, with NaN at each time that has no estimate."""

    def marked(own: Any, status: Any) -> Any:
        return own + status.__array_namespace__().where(status == 0, 0, np.nan)[:, None]

    return uncompiled(marked, by_time, status)


@compiled
def _by_own_node(x: Array, node: Array, own_node: Array, states: Array) -> Array:
    """(times, nodes) The states of the joint plan, at their nodes in the estimator's own plan."""
    state = jnp.arange(len(own_node))
    by_state = jnp.where(state < states, x[:, take(node, state)], 0)
    return jnp.zeros_like(by_state).at[:, own_node].add(by_state)


def _weights(plan: Plan, series: SeriesProblem, found: Optimum) -> Array:
    whole = SeriesLagrangian(plan, series)
    return whole.reweighted(whole.each(Instant.g, found.at.x), found.sign, 1.0)


_final_weights = differentiable(_weights, factors=False)


def tables_of(
    track: Track, times: slice, error_bars: bool, form: Callable[..., Tables[Any]] = tables
) -> Tables[Any]:
    """The tables of some of a track's times, in the `form` of `tables` or of `to_frames`."""
    refuse_traced("A table", "Make it outside.", track=track)
    estimates = jax.tree.map(lambda array: np.asarray(array)[times], track._estimates())
    found = form(estimates, times=track.times[times])
    if error_bars:
        found.buses["vm_sigma_pu"] = np.asarray(track.vm_sigma)[times].ravel()
        found.buses["va_sigma_deg"] = np.degrees(np.asarray(track.va_sigma)[times]).ravel()
    return found
