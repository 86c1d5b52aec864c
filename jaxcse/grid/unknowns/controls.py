"""The tap changers and the switched capacitors of a network."""

import dataclasses

import numpy as np

from jaxcse._structure import Structure

NO_TAP = -1  # The `terminal` of a branch that has no tap which could be estimated


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Controls(Structure):
    """Each field is (branches,). A number that the network's file does not give is NaN."""

    terminal: np.ndarray  # The terminal whose winding has the tap, from 0, or `NO_TAP`
    tap: np.ndarray  # On a feeder, the ratio that the branch's admittances were read with
    lowest: np.ndarray  # The lowest ratio of the tap changer
    highest: np.ndarray  # The highest ratio of the tap changer
    step: np.ndarray  # The change of the ratio from one position to the next
    is_regulator: np.ndarray  # Whether a control moves the tap
    is_switched: np.ndarray  # Whether the branch is a capacitor that a control switches

    @classmethod
    def balanced(cls, branches: int) -> "Controls":
        """Every branch has its tap at the from end, and the file says no more of it."""
        unknown, no = np.full(branches, np.nan), np.zeros(branches, bool)
        return cls(np.zeros(branches, int), unknown, unknown, unknown, unknown, no, no)

    def position(self, branches: np.ndarray, tap: np.ndarray) -> np.ndarray:
        """(..., taps) The position that is nearest to each ratio, counted from the middle one."""
        low, high = self.lowest[branches], self.highest[branches]
        return np.round((np.clip(tap, low, high) - (low + high) / 2) / self.step[branches]) + 0
