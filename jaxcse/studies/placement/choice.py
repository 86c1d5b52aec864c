"""The further meters that make an estimate most accurate."""

import dataclasses
from collections.abc import Callable
from numbers import Integral
from typing import Any

import jax
import numpy as np
import scipy.sparse as sparse

from jaxcse._compile import eagerly
from jaxcse._display import summary
from jaxcse._traced import refuse_traced
from jaxcse.errors import InputError, check_type, listing
from jaxcse.estimation import checks, statistics
from jaxcse.estimation.estimator import Estimator
from jaxcse.estimation.linearization import Linearized
from jaxcse.estimation.result import Estimate
from jaxcse.inference.jacobian import State, differentiate_rows
from jaxcse.measurements.custom import Signature, reads_absolute_angle
from jaxcse.measurements.kinds import ABSOLUTE_KINDS, ANGLE_KINDS
from jaxcse.measurements.layout import Layout, is_present
from jaxcse.measurements.scan import Measurements
from jaxcse.studies.placement.exchange import best_picks
from jaxcse.studies.placement.updates import Problem

LEAST_SIGMA = 1e-7  # An exact candidate counts as having this sigma, which keeps I + A regular.

# The limits on the dense arrays of updates.py.
MOST_DEVICE_ROWS = 256
MOST_CHOSEN_ROWS = 2048
MOST_ANGLES = 48


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MeterChoice:
    """What `choose_meters` finds. The picks come in the order of their worth.

    Attributes:
        rows: The positions of the picked rows among the candidates.
        measurements: Those rows, as a scan.
        devices: The name of each pick's device, or a description of a row that has none.
        variance: The summed variance after each pick. It is infinite while the picks release an
            angle that the readings then leave unobservable.
        initial_variance: The summed variance with no further meter.
    """

    rows: np.ndarray
    measurements: Measurements
    devices: tuple[str, ...]
    variance: np.ndarray
    initial_variance: float

    @property
    def _change(self) -> str:
        return f"{self.initial_variance:.3g} to {[self.initial_variance, *self.variance][-1]:.3g}"

    def __repr__(self) -> str:
        return f"MeterChoice({listing(self.devices) or 'none'}: variance from {self._change})"

    def _repr_html_(self) -> str:
        picks = zip(self.devices, self.variance.tolist(), strict=True)
        facts = {"Picks": len(self.devices), "Variance": self._change}
        return summary("Choice of meters", facts, ["Device", "Variance after it"], picks)


def choose_meters(
    estimator: Estimator,
    scan: Measurements,
    candidates: Measurements,
    count: int,
    *,
    quantity: Callable[[Estimate], Any] | None = None,
) -> MeterChoice:
    """Pick `count` of the `candidates`, for the least summed variance of the voltages' parts.

    The search is greedy, and then exchanges picks for as long as that helps. On a small network it
    starts from many first picks. It is linearised at the estimate of `scan`, which must be
    observable.

    Args:
        candidates: Rows of any kind, with their sigmas. Rows with one `device` are one pick, and so
            are the two rows of a phasor. An absent row is no candidate. Otherwise values are not
            read, so they may be 0.
        quantity: A function of an `Estimate`, as for `Estimator.covariance`. The variances of its
            numbers are then summed instead. It may depend on the state, but not on the readings.

    >>> import jaxcse
    >>> network = jaxcse.load_network("case14")
    >>> scan = jaxcse.simulate(network, None)
    >>> voltmeters = jaxcse.Measurements.from_arrays(
    ...     network, kind="vm", bus=network.bus_ids, value=0, sigma=0.002
    ... )
    >>> estimator = jaxcse.Estimator(network, scan)
    >>> jaxcse.choose_meters(estimator, scan, voltmeters, 2).measurements.bus.tolist()
    [9, 2]
    """
    check_type("estimator", estimator, Estimator)
    check_type("candidates", candidates, Measurements)
    given = {"estimator": estimator, "scan": scan, "candidates": candidates, "count": count}
    refuse_traced("Choosing meters", **given)
    statistics.require_error_bars("choose_meters", estimator.options)
    statistics.require_options("choose_meters", estimator.options, weights=["sigma"])
    candidates = _checked(estimator, candidates)
    rows, first_row = _devices(candidates)
    _check_count(count, np.diff(first_row))

    with eagerly():
        problem = _problem(estimator(scan), candidates, rows, first_row, quantity)
        order, variance = best_picks(problem, int(count))
        each = [rows[first_row[k] : first_row[k + 1]] for k in order]
        picked = np.concatenate([rows[:0], *each])
        measurements = jax.device_put(candidates.select(picked))
    names = tuple(_name(candidates.layout, own[0]) for own in each)
    return MeterChoice(picked, measurements, names, np.array(variance), problem.variance)


def _checked(estimator: Estimator, candidates: Measurements) -> Measurements:
    """The candidates, with NumPy's arrays."""
    try:
        candidates.layout.check_network(estimator.network.topology)
        checks.check_single(None, candidates)
        checks.check_numbers(*jax.device_get((estimator.network, candidates)))
    except InputError as error:
        raise InputError(f"candidates: {error}") from None
    return jax.device_get(candidates)


def _devices(candidates: Measurements) -> tuple[np.ndarray, np.ndarray]:
    """The present rows, device after device; and each device's first place among those, followed by
    their number."""
    layout, row = candidates.layout, np.arange(len(candidates))
    lead = np.where(layout.partner < 0, row, np.minimum(row, layout.partner))
    for custom in layout.custom:  # The two parts of a complex function are one meter too.
        real, imaginary = custom.rows[(custom.rows >= 0).all(axis=1)].T
        lead[imaginary] = real
    _, first, device = np.unique(layout.device.astype(str), return_index=True, return_inverse=True)
    lead = np.where(layout.device == "", lead, first[device])

    present = is_present(np.asarray(candidates.value), np.asarray(candidates.sigma))
    rows = np.flatnonzero(present & ((layout.partner < 0) | present[layout.partner]))
    rows = rows[np.argsort(lead[rows], kind="stable")]
    first_row = np.append(np.unique(lead[rows], return_index=True)[1], len(rows))
    if (sizes := np.diff(first_row)).max(initial=0) > MOST_DEVICE_ROWS:
        raise InputError(
            f"candidates: the device {layout.device[rows[first_row[sizes.argmax()]]]!r} has "
            f"{sizes.max()} rows, and the limit is {MOST_DEVICE_ROWS}. Rows with one device are "
            "picked together, so give each meter a device of its own."
        )
    return rows, first_row


def _check_count(count: object, sizes: np.ndarray) -> None:
    """`sizes` has each device's number of rows."""
    if not isinstance(count, Integral) or isinstance(count, bool) or count < 0:
        raise InputError(f"count must be a whole number, 0 or more, not {count!r}.")
    if int(count) > len(sizes):
        raise InputError(
            f"count is {count}, but the candidates offer only {len(sizes)}. Rows with one device "
            "count as one, and a row whose value is NaN or whose sigma is infinite is absent."
        )
    if (rows := np.sort(sizes)[::-1][: int(count)].sum()) > MOST_CHOSEN_ROWS:
        raise InputError(
            f"count is {count}, and so many picks may have {rows} rows. The limit is "
            f"{MOST_CHOSEN_ROWS}. Choose fewer, add them to the scan, and choose again."
        )


def _name(layout: Layout, row: int) -> str:
    return layout.device[row] or layout.describe(row, layout.topology)


def _problem(
    estimate: Estimate,
    candidates: Measurements,
    rows: np.ndarray,
    first_row: np.ndarray,
    quantity: Callable[[Estimate], Any] | None,
) -> Problem:
    """The state of the problem is that of `Covariance`, and then the candidates' common errors."""
    linear = Linearized.at(estimate)
    covariance, state = linear.factored(), linear.state()
    functions = [*map(Signature.of, candidates.layout.custom, candidates.parameters)]
    whitened = _whitened(state, candidates, functions, covariance.size)[rows]
    if len(wrong := rows[~np.isfinite(whitened.sum(axis=1))]):
        where = candidates.layout.describe(wrong[0], candidates.layout.topology)
        raise InputError(f"candidates: {where} has no finite derivative at the estimate.")
    width = whitened.shape[1]

    def covariance_times(vectors: np.ndarray) -> np.ndarray:
        found = covariance.times(vectors[:, : covariance.size])
        return np.hstack([found, vectors[:, covariance.size :]]) if width > len(found.T) else found

    if quantity is None:
        buses = estimate.network.n_buses
        quantities = sparse.eye_array(2 * buses, width, format="csr")
        variance = covariance.variances()[:buses].sum()
    else:
        quantities = _as_pairs(statistics.by_states(estimate, quantity), width)
        chunks = (quantities[k : k + 64].toarray() for k in range(0, quantities.shape[0], 64))
        variance = sum(np.vdot(chunk, covariance_times(chunk)) for chunk in chunks)

    held, island = linear.held_angles()
    reads_angle = _reads_angle(candidates, functions)[rows] & (abs(whitened).sum(axis=1) > 0)
    read = np.where(reads_angle, island[candidates.layout.bus(state.circuit.topology)[rows]], -1)
    if len(held := held[np.isin(island[held], read)]) > MOST_ANGLES:
        raise InputError(
            f"candidates: their angles would release {len(held)} held angles of the network's "
            f"islands, and the limit is {MOST_ANGLES}. Choose for fewer islands at a time."
        )
    turns, residuals = np.zeros((len(held), width)), []
    for turn, bus in zip(turns, held, strict=True):
        turn[: covariance.size], own = covariance.turned(bus)
        residuals.append(own)
    information = np.inner(residuals, residuals).reshape(len(held), -1) if len(held) else np.eye(0)
    releases = np.logical_or.reduceat(read[:, None] == island[held], first_row[:-1])
    parts = quantities, whitened, first_row, turns, information, releases
    return Problem(covariance_times, float(variance), *parts)


def _whitened(
    state: State, candidates: Measurements, functions: list[Signature], size: int
) -> sparse.csr_array:
    """Each row's derivatives over its sigma: by a state of this `size`, and then by each common
    error in units of that error's own sigma."""
    layout, common = candidates.layout, candidates.layout.common
    sigma = np.fmax(np.asarray(candidates.sigma), LEAST_SIGMA)
    is_angle = np.isin(layout.kind, ANGLE_KINDS)
    of_magnitude = np.where(is_angle, sigma[layout.partner], sigma)
    blur = np.where((layout.partner >= 0) & (of_magnitude < np.inf), of_magnitude, 0)
    h, jacobian = differentiate_rows(state, candidates, functions, blur)
    spread = np.asarray(candidates.common_sigma)[common.error] if len(common) else 0
    length = np.where(is_angle & (blur > 0), h[layout.partner], 1)
    by_bias = length / np.hypot(length, blur * is_angle)  # An idle line has no phasor to turn.
    shares = spread * np.where(common.is_gain[common.error], h[common.row], by_bias[common.row])
    errors = sparse.csr_array((shares, (common.row, common.error)), (len(layout), len(common)))
    return sparse.diags_array(1 / sigma) @ sparse.hstack([_as_pairs(jacobian, size), errors], "csr")


def _as_pairs(matrix: sparse.csr_array, width: int) -> sparse.csr_array:
    """The real matrix of Re(matrix @ x), for an x that has each real and imaginary part in turn."""
    columns = (2 * matrix.indices[:, None] + np.arange(2)).ravel()
    entries = matrix.data.astype(complex).conj().view(float), columns, 2 * matrix.indptr
    return sparse.csr_array(entries, (matrix.shape[0], width))


def _reads_angle(candidates: Measurements, functions: list[Signature]) -> np.ndarray:
    """(rows,) Whether each row reads an angle against the PMUs' time reference."""
    layout = candidates.layout
    found = np.append(np.isin(layout.kind, ABSOLUTE_KINDS), False)  # A row of -1 is the extra one.
    for custom, function, own in zip(layout.custom, functions, candidates.parameters, strict=True):
        found[custom.rows.T] = np.asarray(reads_absolute_angle(function, len(custom.rows), own))
    return found[:-1]
