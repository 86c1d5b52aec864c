"""What follows from a feeder's voltages and flows, taken phase by phase."""

from typing import Any

import numpy as np

from jaxcse._arrays import UNKNOWN
from jaxcse._padding import pad
from jaxcse.grid.feeder import FeederTopology
from jaxcse.measurements.layout import Side
from jaxcse.measurements.parsing.pairing import pair_up

POSITIVE_SEQUENCE = np.exp(2j * np.pi * np.arange(3) / 3)


@np.errstate(invalid="ignore")
def unbalance(topology: FeederTopology, voltage: Any) -> Any:
    """A site whose phases are in the order a, c, b has its sequences the other way round."""
    phases = topology.phases[topology.site]
    start = topology.start[phases]
    is_forward = abs(start @ POSITIVE_SEQUENCE) >= abs(start @ POSITIVE_SEQUENCE.conj())
    turn = np.where(is_forward[:, None], POSITIVE_SEQUENCE, POSITIVE_SEQUENCE.conj())
    positive, negative = (abs((voltage[..., phases] * t).sum(-1)) for t in (turn, turn.conj()))
    is_known = (phases >= 0).all(axis=1) & (positive > 0)
    return negative / (positive + ~is_known) + 0 / is_known  # The last term is NaN or nothing


def line_voltage(topology: FeederTopology, voltage: np.ndarray) -> np.ndarray:
    """From each bus to the next phase of its site, in per unit of sqrt(3) times the bus's base."""
    after = topology.next_phase
    return np.where(after < 0, UNKNOWN, voltage - voltage[..., after]) / np.sqrt(3)


def side_total(topology: FeederTopology, side: Side, by_conductor: Any) -> Any:
    conductors = np.split(topology.sides, 2)[side == Side.TO]
    with_zero = pad(by_conductor, by_conductor.shape[-1] + 1)  # For the conductors numbered -1
    return with_zero[..., conductors].sum(-1)


def conductor_pairs(topology: FeederTopology) -> np.ndarray:
    """(rows, 2): each branch's conductors of one phase, at its from and its to side, or -1."""
    phase = np.unique(topology.phase[topology.conductor_bus], return_inverse=True)[1]
    place, is_from = (
        topology.conductor_branch * (phase.max() + 1) + phase,
        topology.conductor_terminal == 0,
    )
    return pair_up(place, is_from, ~is_from)
