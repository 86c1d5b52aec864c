"""The words for an estimate that is ambiguous."""

import numpy as np

from jaxcse.errors import listing
from jaxcse.reporting.tables import Estimate


def ambiguous_buses(estimate: Estimate) -> str:
    """A list of the buses that are `ambiguous`, or "" if there is none."""
    buses = [estimate.network.bus_ids[k] for k in np.flatnonzero(estimate.ambiguous)]
    return listing(buses) if buses else ""


def describe_ambiguity(estimate: Estimate) -> str:
    """The sentences that name those buses and the remedy, or ""."""
    if not (buses := ambiguous_buses(estimate)):
        return ""
    return (
        f"Another state, which differs at bus {buses}, may fit the readings as well. Add "
        "readings of both P and Q there, since the others do not tell a flow's direction."
    )
