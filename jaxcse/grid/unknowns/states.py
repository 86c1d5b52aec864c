"""Further unknowns, as further states and ports of a `Circuit`.

An *unknown* is a real number with a Gaussian prior of mean 0: the change of a tap's ratio, the
change of a switched capacitor's state, or an error that some readings have in common. It is the
real part of a state of its own.

Every port must stay a linear form of the state, so each *product* of an unknown and a port is a
state too, which a law ties to its two factors. A tap whose ratio grows by the share d puts an ideal
transformer 1 + d : 1 in front of each conductor of its winding. The branch then sees u + w in place
of that conductor's voltage u, and the conductor's current i becomes i + j, with

    w = -u d / (1 + d),    j = -i d / (1 + d).

A capacitor needs only w = -u d, which takes the share d off its admittance.

The states are the unknowns (taps, capacitors, errors), then each w, and then each j.
"""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxcse._structure import Structure
from jaxcse.grid.graph import find_pairs

if TYPE_CHECKING:
    from jaxcse.grid.topology import Topology


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Unknowns(Structure):
    """The ports are, in this order: each row's common bias and common gain; a pair of ports that
    are always 0; each u + w; each tap's and capacitor's d; and each of the states as it is."""

    first_state: int
    first_port: int

    branch: np.ndarray  # (controls,) The branch of each tap, and then that of each capacitor
    sigma: np.ndarray  # (controls,) The standard deviation of each of those unknowns' priors
    n_taps: int
    conductor: np.ndarray  # (boosts,) The conductor of each w. Those of the taps also have a j.
    control: np.ndarray  # (boosts,) The tap or the capacitor of each w, in rising order

    n_errors: int
    error: np.ndarray  # (shares,) A common error, counted from 0
    slot: np.ndarray  # (shares,) Twice a row that has that error, plus 1 if the error is a gain

    @property
    def taps(self) -> np.ndarray:
        """(taps,) The branch of each tap."""
        return self.branch[: self.n_taps]

    @property
    def tapped(self) -> np.ndarray:
        """(currents,) The conductor of each j."""
        return self.conductor[self.control < self.n_taps]

    def __len__(self) -> int:
        return len(self.branch) + self.n_errors

    # The numbers of the states.

    @property
    def n_states(self) -> int:
        return len(self) + len(self.conductor) + len(self.tapped)

    @property
    def states(self) -> np.ndarray:
        """(unknowns,) The state of each unknown."""
        return self.first_state + np.arange(len(self))

    @property
    def products(self) -> np.ndarray:
        """(boosts + currents,) The state of each w, and then that of each j."""
        return self.first_state + np.arange(len(self), self.n_states)

    @property
    def currents(self) -> np.ndarray:
        """(currents,) The state of each j."""
        return self.products[len(self.conductor) :]

    # The numbers of the ports.

    @property
    def zero_port(self) -> int:
        return self.first_port + 2 * (int(self.slot.max(initial=-1)) // 2 + 1)

    def error_port(self, row: np.ndarray, is_gain: bool) -> np.ndarray:
        """The port that sums the biases, or the gains, of each row. A row of -1 has none."""
        port = self.first_port + 2 * row + is_gain
        return np.where(np.isin(port, self.first_port + self.slot), port, self.zero_port)

    @property
    def boosted_ports(self) -> np.ndarray:
        """(boosts,) The port of each u + w."""
        return self.zero_port + 2 + np.arange(len(self.conductor))

    @property
    def share_ports(self) -> np.ndarray:
        """(controls,) The port of each d."""
        return self.zero_port + 2 + len(self.conductor) + np.arange(len(self.branch))

    def state_port(self, state: np.ndarray) -> np.ndarray:
        first = self.zero_port + 2 + len(self.conductor) + len(self.branch)
        return first + state - self.first_state

    @property
    def n_ports(self) -> int:
        last = self.state_port(np.array(self.first_state + self.n_states))
        return int(last) - self.first_port if len(self) else 0

    # The entries.

    def entries(self, topology: "Topology") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries of these ports, each (entries,): the port, the state, and the branch whose
        ratio's inverse is the entry's value, or -1 if the value is 1."""
        controls, errors = np.split(self.states, [len(self.branch)])
        every = np.append(self.states, self.products)
        tap = np.where(np.arange(len(self.branch)) < self.n_taps, self.branch, -1)
        layout: list[tuple[np.ndarray, np.ndarray, np.ndarray | int]] = [
            (self.first_port + self.slot, errors[self.error], -1),
            (self.boosted_ports, topology.conductor_bus[self.conductor], -1),
            (self.boosted_ports, self.products[: len(self.conductor)], -1),
            (self.share_ports, controls, tap),
            (self.state_port(every), every, -1),
        ]
        port, state, ratio = np.hstack([np.broadcast_arrays(*each) for each in layout])
        return port, state, ratio

    def boosts(
        self, topology: "Topology", branch: np.ndarray, state: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of a circuit's entries that belong to these branches and read these states: those that
        must read a w as well, and the state of that w."""
        known = self.branch[self.control], topology.conductor_bus[self.conductor]
        boost = find_pairs(known, (branch, state))
        return np.flatnonzero(boost >= 0), self.products[boost[boost >= 0]]


_NONE = np.zeros(0, int)
NO_UNKNOWNS = Unknowns(0, 0, _NONE, np.zeros(0), 0, _NONE, _NONE, 0, _NONE, _NONE)
