"""What follows from a feeder's voltages and flows, taken phase by phase."""

import numpy as np
from jax import Array

from jaxcse._arrays import UNKNOWN
from jaxcse.grid.feeder_topology import FeederTopology
from jaxcse.measurements.parsing.pairing import pair_up

POSITIVE_SEQUENCE = np.exp(2j * np.pi * np.arange(3) / 3)


@np.errstate(invalid="ignore")
def unbalance(topology: FeederTopology, voltage: Array) -> Array:
    """(..., buses) The negative-sequence voltage of each bus's site over the positive, or NaN. At
    a site whose phases are in the order a, c, b, the two sequences change places."""
    phases = topology.phases[topology.site]
    start = topology.start[phases]
    is_forward = abs(start @ POSITIVE_SEQUENCE) >= abs(start @ POSITIVE_SEQUENCE.conj())
    rotation = np.where(is_forward[:, None], POSITIVE_SEQUENCE, POSITIVE_SEQUENCE.conj())
    positive, negative = (
        abs((voltage[..., phases] * t).sum(-1)) for t in (rotation, rotation.conj())
    )
    is_known = (phases >= 0).all(axis=1) & (positive > 0)
    return negative / (positive + ~is_known) + 0 / is_known  # The last term is NaN or 0.


def line_voltage(topology: FeederTopology, voltage: np.ndarray) -> np.ndarray:
    """(..., buses) The voltage from each bus to the next phase of its site, or NaN. It is in per
    unit of sqrt(3) times the bus's base voltage."""
    after = topology.next_phase
    return np.where(after < 0, UNKNOWN, voltage - voltage[..., after]) / np.sqrt(3)


def conductor_pairs(topology: FeederTopology) -> np.ndarray:
    """(pairs, 2) The conductors of one phase of one branch, at its from and its to side, or -1."""
    phase = np.unique(topology.phase[topology.conductor_bus], return_inverse=True)[1]
    place, is_from = (
        topology.conductor_branch * (phase.max() + 1) + phase,
        topology.conductor_terminal == 0,
    )
    return pair_up(place, is_from, ~is_from)
