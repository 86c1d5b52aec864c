"""`StateEstimation`: one net's estimates and tests for bad data, as pandapower's class has them."""

import inspect
import logging
import numbers
from datetime import datetime
from typing import Any

import numpy as np

from jaxcse._traced import refuse_traced
from jaxcse.analysis.alarm import estimate_and_warn, warn_of_voltages
from jaxcse.analysis.bad_data import default_threshold, remove_bad_data
from jaxcse.errors import ConvergenceError, InputError, listing, quietly, warn
from jaxcse.estimation.estimator import Estimator, OneOffEstimator
from jaxcse.estimation.result import Estimate
from jaxcse.io.pandapower.model import Model, blank_results
from jaxcse.io.pandapower.tables import Net, Snapshot, check_is_net
from jaxcse.measurements.scan import Measurements
from jaxcse.pandapower.algorithms import Criterion, check_algorithm, choose_criterion, reweigh
from jaxcse.pandapower.conversion.constraints import ZeroInjection
from jaxcse.pandapower.conversion.posing import Posed, pose
from jaxcse.pandapower.conversion.results import (
    Fusing,
    reporting_bus,
    result_tables,
    start_voltages,
)
from jaxcse.pandapower.conversion.slacks import free_refuted_angles
from jaxcse.pandapower.errors import as_user_warnings
from jaxcse.reporting.energisation import agrees, disagreements

# An estimator suits sigmas down to this share of those that it analysed.
SHARPEST = 0.01
FALSE_REMOVAL = 0.01  # The chance that the default threshold removes a row of a clean table


class Floor(float):
    """A threshold that holds for the smallest tables, and grows with the number of rows."""


# About 3 in 1000 good rows exceed pandapower's fixed threshold, which is this number.
RN_MAX_THRESHOLD = Floor(3.0)


class Outcome(dict[str, Any]):
    """pandapower's `success`, `num_iterations`, `objective_function_value` and `time`, and jaxcse's
    whole `estimate`. It is true if the estimate converged."""

    def __bool__(self) -> bool:
        return self["success"]


class StateEstimation:
    """Estimates one net again and again, as pandapower's class of this name does.

    Args:
        tolerance, maximum_iterations, algorithm: As for `jaxcse.pandapower.estimate`.
        logger: Gets the findings of the tests for bad data, at the level DEBUG.
        recycle: Whether to keep the converted net and the analysis of its meters for the next
            call. Either is made anew if the net's equipment, or its set of meters, has changed.

    Attributes:
        bad_data_present: The verdict of the last chi-square test, or None before the first.
    """

    @as_user_warnings
    def __init__(
        self,
        net: Net,
        tolerance: float = 1e-6,
        maximum_iterations: int = 50,
        algorithm: str = "wls",
        logger: logging.Logger | None = None,
        recycle: bool = False,
    ) -> None:
        check_algorithm(algorithm)
        self.net, self.algorithm, self.recycle = net, algorithm, recycle
        self.logger = logger or logging.getLogger(__name__)
        self.bad_data_present: bool | None = None
        self._limits = {"tolerance": tolerance, "max_iterations": maximum_iterations}
        self._converted: tuple[Snapshot, Model] | None = None
        self._analysed: tuple[Any, np.ndarray, Estimator] | None = None

    @as_user_warnings
    def estimate(
        self,
        v_start: Any = "flat",
        delta_start: Any = "flat",
        zero_injection: ZeroInjection = None,
        fuse_buses_with_bb_switch: Fusing = "all",
        algorithm: str = "wls",
        debug_mode: bool = False,
        *,
        throw: bool = True,
        **options: Any,
    ) -> Outcome:
        """Estimate from `net.measurement`, and fill the `res_*_est` tables.

        `v_start` is in per unit and `delta_start` in degrees. Each is "flat", "results", a number,
        or one number for each row of `net.bus`. The constructor chooses the algorithm. The other
        arguments are those of `jaxcse.pandapower.estimate`.
        """
        self._blank()
        if algorithm not in ("wls", self.algorithm):
            raise InputError(f"Give algorithm={algorithm!r} to StateEstimation, not to its method.")
        criterion, options = choose_criterion(self.algorithm, {**self._limits, **options})
        _check_options(options)
        fuse = fuse_buses_with_bb_switch
        buses = {"zero_injection": zero_injection, "fuse_buses_with_bb_switch": fuse}
        refuse_traced("Estimating a pandapower net", **buses, **options)

        model = self._model(zero_injection)
        reporter = reporting_bus(model, fuse)
        posed = pose(self.net, model, zero_injection, options.get("reference", "auto"))
        start = start_voltages(self.net, model, v_start, delta_start)
        options["zero_injection"] = posed.zero_injections
        scan = criterion.weigh(free_refuted_angles(model, posed.network, posed.scan, options))
        estimator = self._estimator(posed._replace(scan=criterion.weigh(posed.scan)), options)
        outcome = _minimise(criterion, estimator, scan, start, throw)
        if outcome:
            self.net.update(result_tables(model, outcome["estimate"], reporter))
        return outcome

    @as_user_warnings
    def perform_chi2_test(
        self,
        v_in_out: Any = None,
        delta_in_out: Any = None,
        calculate_voltage_angles: bool = True,
        chi2_prob_false: float = 0.05,
    ) -> bool:
        """Whether the chi-square test finds bad data: see `jaxcse.pandapower.chi2_analysis`."""
        self._blank()
        if not (isinstance(chi2_prob_false, numbers.Real) and 0 < float(chi2_prob_false) < 1):
            raise InputError(f"chi2_prob_false must lie between 0 and 1, not {chi2_prob_false!r}.")
        found = self._least_squares(v_in_out, delta_in_out)
        self.bad_data_present = bool(found.p_value < chi2_prob_false or not agrees(found))
        self.logger.debug("Chi-square test: %r, with a p-value of %.3g", found, found.p_value)
        return self.bad_data_present

    @as_user_warnings
    def perform_rn_max_test(
        self,
        v_in_out: Any = None,
        delta_in_out: Any = None,
        calculate_voltage_angles: bool = True,
        rn_max_threshold: float = RN_MAX_THRESHOLD,
    ) -> bool:
        """Whether all bad data could be removed: see `jaxcse.pandapower.remove_bad_data`."""
        self._blank()
        if not (isinstance(rn_max_threshold, numbers.Real) and float(rn_max_threshold) > 0):
            raise InputError(f"rn_max_threshold must be positive, not {rn_max_threshold!r}.")
        _, posed, estimator = self._for_testing()
        try:
            if isinstance(rn_max_threshold, Floor):
                by_size = default_threshold(estimator.diagnose(posed.scan), FALSE_REMOVAL)
                rn_max_threshold = max(float(rn_max_threshold), by_size)
            cleaning = remove_bad_data(estimator, posed.scan, threshold=rn_max_threshold)
        except ConvergenceError as error:
            warn(f"Nothing was removed. {error}")
            return False
        self.logger.debug("%s", cleaning)
        left = disagreements(cleaning.estimate)
        success = not (left or cleaning.kept or cleaning.zero_injections or cleaning.model_errors)
        if cleaning.ambiguous or not success:
            warn("\n".join([str(cleaning), *left]))

        table = self.net.measurement
        gone = [row for k in cleaning.removed for row in posed.readings[k].rows]
        self.net.measurement = table[~np.isin(np.arange(len(table)), gone)]
        with quietly():
            self._least_squares(v_in_out, delta_in_out)
        return success

    def __repr__(self) -> str:
        return f"StateEstimation(algorithm={self.algorithm!r}, recycle={self.recycle})"

    def _blank(self) -> None:
        check_is_net(self.net)
        blank_results(self.net)

    def _for_testing(self) -> tuple[Model, Posed, Estimator]:
        """The tests rest on least squares, whatever the algorithm."""
        model = self._model("aux_bus")
        posed = pose(self.net, model, "aux_bus", "auto")
        options = {**self._limits, "zero_injection": posed.zero_injections}
        scan = free_refuted_angles(model, posed.network, posed.scan, options)
        return model, posed._replace(scan=scan), self._estimator(posed, options)

    def _least_squares(self, v_start: Any, delta_start: Any) -> Estimate:
        """Estimate with no alarm for bad data, and fill the tables."""
        model, posed, estimator = self._for_testing()
        found = estimator(posed.scan, start=start_voltages(self.net, model, v_start, delta_start))
        self.net.update(result_tables(model, found, model.fused))
        return found

    def _model(self, zero_injection: ZeroInjection) -> Model:
        if not self.recycle:
            return Model(self.net)
        with_powers = isinstance(zero_injection, str) and zero_injection == "zero_pwr_bus"
        now = Snapshot(self.net, with_powers)
        if self._converted is None or self._converted[0] != now:
            self._converted, self._analysed = (now, Model(self.net)), None
        return self._converted[1]

    def _estimator(self, posed: Posed, options: dict[str, Any]) -> Estimator:
        if not self.recycle:
            return OneOffEstimator(posed.network, posed.scan, **options)
        key, sigma = (posed.scan.layout.structure, options), np.asarray(posed.scan.sigma)
        known = self._analysed
        if known is None or known[0] != key or _needs_analysis(known[1], sigma):
            known = self._analysed = key, sigma, Estimator(posed.network, posed.scan, **options)
        return known[2]


def _needs_analysis(analysed: np.ndarray, sigma: np.ndarray) -> bool:
    """Whether some reading has become far more accurate, or has ceased to be exact."""
    analysed, sigma = (np.nan_to_num(each, nan=np.inf) for each in (analysed, sigma))
    return bool(np.any((sigma < SHARPEST * analysed) | ((analysed == 0) & (sigma > 0))))


def _minimise(
    criterion: Criterion, estimator: Estimator, scan: Measurements, start: Any, throw: bool
) -> Outcome:
    if criterion.name == "wls":
        found = estimate_and_warn(estimator, scan, throw=throw, start=start)
    else:  # Whoever chooses another estimator expects bad data
        found = estimator(scan, start=start, throw=throw)
    count, success = int(found.iterations), bool(found.converged)
    if success and criterion.reweights:
        found, count, success = reweigh(criterion, estimator, found, throw)
    if success and criterion.name != "wls":
        warn_of_voltages(found)
    return Outcome(
        success=success,
        num_iterations=count,
        objective_function_value=float(found.objective),
        time=f"{datetime.now():%Y-%m-%d %H:%M:%S}",
        estimate=found,
    )


def _check_options(options: dict[str, Any]) -> None:
    if not options.pop("calculate_voltage_angles", True):
        raise InputError("calculate_voltage_angles cannot be false: phase shifts always count.")
    parameters = inspect.signature(Estimator).parameters.values()
    known = [each.name for each in parameters if each.kind == each.KEYWORD_ONLY]
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"There is no option {listing(unknown)}: choose from {', '.join(known)}.")
