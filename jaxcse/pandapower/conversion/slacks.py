"""Name the external grids whose angles cannot all hold, and free angles that the readings refute.

The angles of an island's external grids are exact constraints. A wrong one bends the whole
estimate, and the residuals then blame readings that are right.
"""

from typing import Any

import numpy as np
from scipy.special import chdtri

from jaxcse.analysis.bad_data import remove_bad_data
from jaxcse.analysis.hypotheses.residuals import has_plausible_voltages
from jaxcse.errors import quietly, warn
from jaxcse.estimation.estimator import Estimator
from jaxcse.estimation.result import Estimate
from jaxcse.grid.network import Network
from jaxcse.io.pandapower.model import Model, Slack
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.scan import Measurements
from jaxcse.pandapower.conversion.readings import ADDED

SAME_DEG = 1e-6  # Angles that differ by less are one angle, written with some rounding
HALF_CLOCK_DEG = 15  # A vector group turns the voltage by a multiple of 30 degrees
UNSOLVED_DEG = 1  # A smaller disagreement is not what keeps an estimate from converging
FALSE_ALARM = 1e-6  # The chance that noise alone makes right angles look wrong
MOST_GROSS = 10  # So many gross errors are set aside before the angles are judged


def warn_of_set_angles(model: Model, counts: np.ndarray) -> None:
    """What the net alone shows. `counts` says, per bus, whether a slack there keeps its angle."""
    slacks = [slack for slack in model.slacks if counts[slack.bus]]
    first_of_group: dict[int, Slack] = {}
    first_of_island: dict[int, Slack] = {}
    for slack in slacks:
        other = first_of_group.setdefault(model.fused[slack.bus], slack)
        if abs(_wrapped(slack.va_deg - other.va_deg)) > SAME_DEG:
            warn(
                f"{_pair(other, slack)}: they are at one bus, or at buses that closed switches "
                "join, so only one of the angles is held. Give them the same va_degree."
            )
        other = first_of_island.setdefault(model.reference[slack.bus], slack)
        apart = _wrapped(slack.va_deg - other.va_deg)
        shift = _wrapped(model.no_load_deg[slack.bus] - model.no_load_deg[other.bus])
        if abs(_wrapped(apart - shift)) > abs(apart) + HALF_CLOCK_DEG:
            warn(
                f"{_pair(other, slack)}: the transformers between them turn the voltage by "
                f"{shift:.6g} degrees. With no load, {slack.name} would be at "
                f"{_wrapped(other.va_deg + shift):.6g} degrees."
            )


def free_refuted_angles(
    model: Model, network: Network, scan: Measurements, options: dict[str, Any]
) -> Measurements:
    """The scan, without the rows that hold the slacks' angles if the readings refute those.

    A warning gives the angle that fits. With `reference="slack"` the rows stay all the same.
    """
    layout = scan.layout
    added = (layout.line == ADDED) & (layout.kind == Kind.VA) & (np.asarray(scan.sigma) == 0)
    if not added.any():
        return scan
    freed = scan.replace(value=np.where(added, np.nan, scan.value))
    with quietly():
        estimator = Estimator(network, scan, **{**options, "loss": "squared"})
        held, free = estimator(scan, throw=False), estimator(freed, throw=False)
        # A gross error pulls at the angles too, so the other readings must refute them.
        if _fits_better(free, held, added.sum(), 1) and not free.plausible:
            cleaning = remove_bad_data(estimator, freed, max_removals=MOST_GROSS, throw=False)
            if cleaning.model_errors:
                return scan
            free, rest = cleaning.estimate, cleaning.measurements.value
            held = estimator(scan.replace(value=np.where(added, scan.value, rest)), throw=False)
    variance = max(float(free.objective) / max(int(free.degrees_of_freedom), 1), 1)
    if not (_fits_better(free, held, added.sum(), variance) and has_plausible_voltages(free)):
        return scan

    found = np.angle(np.asarray(free.voltage), deg=True)
    first_of_island: dict[int, Slack] = {}
    gaps = []
    for slack in model.slacks:
        other = first_of_island.setdefault(model.reference[slack.bus], slack)
        needed = _wrapped(other.va_deg + found[slack.bus] - found[other.bus])
        gaps.append((abs(_wrapped(needed - slack.va_deg)), other, slack, needed))
    gap, other, slack, needed = max(gaps)
    if not held.converged and gap <= UNSOLVED_DEG:
        return scan
    must_hold = options.get("reference") == "slack"
    outcome = (
        'reference="slack" overrules them' if must_hold else "the estimate follows the readings"
    )
    warn(
        f"{_pair(other, slack)}: the readings put {slack.name} at {needed:.2f} degrees, and "
        f"{outcome}. Correct its va_degree."
    )
    return scan if must_hold else freed


def _fits_better(free: Estimate, held: Estimate, angles: int, variance: float) -> bool:
    """Whether freeing so many angles gains more than noise of this variance, in sigmas^2, can."""
    gain = float(held.objective) - float(free.objective) if held.converged else np.inf
    return bool(free.converged and gain > variance * chdtri(angles, FALSE_ALARM))


def _pair(one: Slack, other: Slack) -> str:
    return (
        f"The external grids {one.name} at {one.va_deg:.6g} degrees and {other.name} at "
        f"{other.va_deg:.6g} degrees have incompatible angles"
    )


def _wrapped(degrees: float) -> float:
    return (degrees + 180) % 360 - 180
