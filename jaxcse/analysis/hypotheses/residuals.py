"""What an estimate shows for or against a hypothesis, besides its objective."""

import numpy as np

from jaxcse.estimation.result import Estimate
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.voltage_range import is_out_of_range, voltage_share
from jaxcse.reporting.energisation import LEAST_SIGMA

# No working network leaves this range, in per unit. Below it lies the lower half of the nose curve.
POSSIBLE_VOLTAGE = 0.5, 2.0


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
    return voltage_share(estimate.network.topology, np.asarray(estimate.voltage))
