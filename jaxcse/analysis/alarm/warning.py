"""The estimate of a one-call front end, which warns if the readings cannot all be true."""

from functools import partial
from typing import Any

import numpy as np

from jaxcse.analysis.alarm.causes import Search, voltage_excess, worst_rows
from jaxcse.errors import ConvergenceError, listing, warn
from jaxcse.estimation.estimator import Estimator, compile_with_residuals
from jaxcse.estimation.result import Estimate
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.options import Options
from jaxcse.reporting.consistency import NOISE_REACH, misfit, noise_scale

NAMED = 3  # Readings, and causes
NO_CAUSE = (
    "No one common fault explains it. Check the signs, units and sigmas of the readings, and the "
    "taps and switches near the worst. jaxcse.remove_bad_data finds several gross errors, and "
    "jaxcse.identify_errors a wrong switch, tap or impedance too."
)


def estimate_and_warn(
    estimator: Any,
    scan: Measurements,
    options: Options,
    *,
    throw: bool,
    varies_network: bool,
    **call: Any,
) -> Estimate:
    """`estimator(scan, throw=throw, **call)`, outside any transform. If it does not converge, the
    error gains the likely cause. `varies_network` says whether the estimator takes `network=`."""
    if options.loss == "absolute":  # The alarm and its search rest on sums of squares
        return estimator(scan, throw=throw, **call)
    if isinstance(estimator, Estimator):
        compile_with_residuals(estimator)
    solve = partial(estimator, throw=False, **call)
    search = Search(solve, estimator.network, scan, options, varies_network)
    try:
        found: Estimate = estimator(scan, throw=throw, **call)
    except ConvergenceError as error:
        if causes := search.likely_causes(None):
            raise ConvergenceError(f"{error} {_fit_if(causes)}") from None
        raise
    if not found.converged:
        return found

    signs = [_bad_fit(found, options)] if misfit(found, options).alarming else []
    if not signs and (excess := voltage_excess(found)).any():
        # Noise alone can put a loosely measured bus anywhere, so ask the error bars.
        spread = np.asarray(estimator.diagnose(scan, throw=False, **call).vm_sigma)
        impossible = excess > NOISE_REACH * noise_scale(found, options) * spread
        signs += [_bad_voltages(found, impossible)] if impossible.any() else []
    if signs:
        causes = search.likely_causes(found)
        warn(" ".join([*signs, _fit_if(causes) if causes else NO_CAUSE]))
    return found


def _bad_fit(found: Estimate, options: Options) -> str:
    layout, topology = found.scan.layout, found.network.topology
    size = abs(np.asarray(found.residual))
    unit = "sigmas" if options.weights == "sigma" else "in weighted pu"
    worst = "; ".join(
        f"{layout.describe(row, topology)}, off by {size[row]:.3g} {unit}"
        for row in worst_rows(found, NAMED)
    )
    return (
        f"The readings cannot all be true: the objective is {float(found.objective):.4g} for "
        f"{int(found.degrees_of_freedom)} degrees of freedom. The worst: {worst}."
    )


def _bad_voltages(found: Estimate, impossible: np.ndarray) -> str:
    size, bus_ids = abs(np.asarray(found.voltage)), found.network.bus_ids
    where = listing(
        (f"bus {bus_ids[k]} at {size[k]:.3g} pu" for k in np.flatnonzero(impossible)), NAMED
    )
    return f"The readings cannot all be true, or this is a false optimum: it puts {where}."


def _fit_if(causes: list[str]) -> str:
    return f"The readings fit if {', or if '.join(causes[:NAMED])}."
