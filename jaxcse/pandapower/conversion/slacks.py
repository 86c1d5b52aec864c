"""Name the external grids whose angles cannot all hold.

The angles of an island's external grids are exact constraints. A wrong one bends the whole
estimate, and the residuals then blame readings that are right.
"""

from typing import Any

import numpy as np
from scipy.special import chdtri

from jaxcse.errors import quietly, warn
from jaxcse.estimation.estimator import Estimator
from jaxcse.grid.network import Network
from jaxcse.io.pandapower.model import Model, Slack
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.scan import Measurements
from jaxcse.pandapower.conversion.readings import ADDED

SAME_DEG = 1e-6  # Angles that differ by less are one angle, written with some rounding
HALF_CLOCK_DEG = 15  # A vector group turns the voltage by a multiple of 30 degrees
UNSOLVED_DEG = 1  # A smaller disagreement is not what keeps an estimate from converging
FALSE_ALARM = 1e-6  # The chance that noise alone makes right angles look wrong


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


def warn_of_refuted_angles(
    model: Model, network: Network, scan: Measurements, options: dict[str, Any]
) -> None:
    """What the readings show: they fit only if an island's slacks do not keep their angles."""
    layout = scan.layout
    added = (layout.line == ADDED) & (layout.kind == Kind.VA) & (np.asarray(scan.sigma) == 0)
    if not added.any():
        return
    with quietly():
        estimator = Estimator(network, scan, **options)
    held = estimator(scan, throw=False)
    if held.plausible:
        return
    free = estimator(scan.replace(value=np.where(added, np.nan, scan.value)), throw=False)
    gain = float(held.objective) - float(free.objective)
    if not free.plausible or gain < chdtri(added.sum(), FALSE_ALARM):
        return

    found = np.angle(np.asarray(free.voltage), deg=True)
    first_of_island: dict[int, Slack] = {}
    gaps = []
    for slack in model.slacks:
        other = first_of_island.setdefault(model.reference[slack.bus], slack)
        needed = _wrapped(other.va_deg + found[slack.bus] - found[other.bus])
        gaps.append((abs(_wrapped(needed - slack.va_deg)), other, slack, needed))
    gap, other, slack, needed = max(gaps)
    if held.converged or gap > UNSOLVED_DEG:
        warn(
            f"{_pair(other, slack)}: the readings put {slack.name} at {needed:.2f} degrees. "
            "Correct its va_degree, or add a va reading, which frees the grids' angles."
        )


def _pair(one: Slack, other: Slack) -> str:
    return (
        f"The external grids {one.name} at {one.va_deg:.6g} degrees and {other.name} at "
        f"{other.va_deg:.6g} degrees have incompatible angles"
    )


def _wrapped(degrees: float) -> float:
    return (degrees + 180) % 360 - 180
