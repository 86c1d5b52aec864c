"""The tap changers and the switched capacitors of a network."""

import dataclasses

import numpy as np

from jaxcse._structure import Structure

NOT_MOVED = -1  # The `leader` of a conductor that no tap and no capacitor's control acts on
TO_GROUND = -1  # The `far_end` of a coil that ends at the ground


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Controls(Structure):
    """The first fields are (branches,). A number that the network's file does not give is NaN."""

    has_tap: np.ndarray  # Whether the branch has a tap that can be estimated
    tap: np.ndarray  # On a feeder, the ratio in `case_admittance`
    lowest: np.ndarray  # The lowest ratio of the tap changer
    highest: np.ndarray  # The highest ratio, or a switched capacitor's whole over its closed part
    step: np.ndarray  # The change of the ratio from one position to the next
    is_regulator: np.ndarray  # Whether a control moves the tap
    is_switched: np.ndarray  # Whether the branch is a capacitor that a control switches

    # These are (conductors,). A tap scales the voltage across each coil of its winding, which lies
    # from a *leader* to a far end. A capacitor's conductors are each their own leader.
    leader: np.ndarray  # The conductor whose voltage this one's moves with, or `NOT_MOVED`
    far_end: np.ndarray  # The conductor at the other end of the leader's coil, or `TO_GROUND`

    @classmethod
    def balanced(cls, branches: int) -> "Controls":
        """Every branch has its tap at the from end, and the file says no more of it."""
        unknown, no = np.full(branches, np.nan), np.zeros(branches, bool)
        leader = np.append(np.arange(branches), np.full(branches, NOT_MOVED))
        far_end = np.full(2 * branches, TO_GROUND)
        return cls(~no, unknown, unknown, unknown, unknown, no, no, leader, far_end)

    def position(self, branches: np.ndarray, tap: np.ndarray) -> np.ndarray:
        """(..., taps) The position that is nearest to each ratio, counted from the middle one."""
        low, high = self.lowest[branches], self.highest[branches]
        return np.round((np.clip(tap, low, high) - (low + high) / 2) / self.step[branches]) + 0
