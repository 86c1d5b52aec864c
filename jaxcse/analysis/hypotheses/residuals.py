"""What an estimate shows for or against a hypothesis, besides its objective."""

import numpy as np

from jaxcse.estimation.result import Estimate
from jaxcse.grid.voltage_range import is_out_of_range
from jaxcse.measurements.kinds import ANGLE_KINDS
from jaxcse.measurements.layout import is_present
from jaxcse.measurements.scan import Measurements

# No working network leaves this range, in per unit. Below it lies the lower half of the nose curve.
POSSIBLE_VOLTAGE = 0.5, 2.0
LEAST_SIGMA = 1e-6  # This stands in for the sigma of an exact reading on a dead element


def ignored_residuals(estimate: Estimate) -> np.ndarray:
    """The weighted residuals of the rows on an open branch or a dead bus, and 0 elsewhere: (rows,).

    An estimate ignores those rows. But the model says that they read 0, and must answer for that.
    """
    scan = estimate.scan
    value, sigma = np.asarray(scan.value), np.asarray(scan.sigma)
    rows = np.flatnonzero(is_present(value, sigma) & ~np.asarray(estimate.used))
    partner = scan.layout.partner[rows]
    is_whole = (partner < 0) | is_present(value[partner], sigma[partner])
    rows = rows[is_whole & ~np.isin(scan.layout.kind[rows], ANGLE_KINDS)]
    residuals = np.zeros(len(value))
    residuals[rows] = residuals_from_zero(scan, rows)
    return residuals


@np.errstate(over="ignore", invalid="ignore")
def residuals_from_zero(scan: Measurements, rows: np.ndarray) -> np.ndarray:
    """The weighted residuals that some rows have if they should read 0."""
    return np.asarray(scan.value)[rows] / np.maximum(np.asarray(scan.sigma)[rows], LEAST_SIGMA)


def lacks_only(estimate: Estimate, rows: list[int], before: Estimate) -> bool:
    """Whether an estimate uses the same rows as an earlier one, except for these `rows`. It ignores
    further rows if one of these was the reading that showed their island to be live."""
    expected = np.array(before.used)
    expected[rows] = False
    return np.array_equal(estimate.used, expected)


def has_plausible_voltages(estimate: Estimate) -> bool:
    return not is_out_of_range(estimate.network.topology, np.asarray(estimate.voltage)).any()


def voltage_excess(estimate: Estimate) -> np.ndarray:
    """How far each bus lies outside `POSSIBLE_VOLTAGE`, or 0 if it is dead or unknown: (buses,)."""
    vm = _relative_vm(estimate)
    return np.where(vm > 0, abs(vm - np.clip(vm, *POSSIBLE_VOLTAGE)), 0)


def _relative_vm(estimate: Estimate) -> np.ndarray:
    return abs(np.asarray(estimate.voltage)) / estimate.network.topology.nominal_vm
