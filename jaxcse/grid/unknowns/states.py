"""Further unknowns, as further states and ports of a `Circuit`.

An *unknown* is a real number with a Gaussian prior of mean 0: the change of a tap's ratio, the
change of a switched capacitor's state, an error that some readings have in common, or a *drift* of
the angles behind a source, as in sources.py. It is the real part of a state of its own.

Every port must stay a linear form of the state, so each *product* of an unknown and a port is a
state too, which a law ties to its two factors. A tap whose ratio grows by the share d puts an ideal
transformer 1 + d : 1 in front of each coil of its winding. The branch then sees u + w in place of
the coil's voltage u, and the coil's current i becomes i + j, with

    w = -u d / (1 + d),    j = -i d / (1 + d).

The *boost* w adds to the voltage of the coil's leader and of the conductors that move with it, as
controls.py has them, and i is the sum of their currents. The current j enters at the leader, and
leaves at the coil's far end. A capacitor needs only w = -u d at each conductor, which takes the
share d off its admittance.

The states are the unknowns (taps, capacitors, errors, drifts), then each w, and then each j.
"""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxcse._structure import Structure
from jaxcse.grid.graph import find_pairs
from jaxcse.grid.unknowns.controls import TO_GROUND

if TYPE_CHECKING:
    from jaxcse.grid.topology import Topology


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Unknowns(Structure):
    """The ports are, in this order: each row's common bias and common gain; a pair of ports that
    are always 0; each u + w; each i + j; each tap's and capacitor's d; and each state as it is."""

    first_state: int
    first_port: int

    branch: np.ndarray  # (controls,) The branch of each tap, and then that of each capacitor
    sigma: np.ndarray  # (controls,) The standard deviation of each of those unknowns' priors
    n_taps: int
    conductor: np.ndarray  # (boosts,) The leader of each w. Those of the taps also have a j.
    control: np.ndarray  # (boosts,) The tap or the capacitor of each w, in rising order

    n_errors: int
    error: np.ndarray  # (shares,) A common error, counted from 0
    slot: np.ndarray  # (shares,) Twice a row that has that error, plus 1 if the error is a gain

    n_drifts: int

    @property
    def taps(self) -> np.ndarray:
        """(taps,) The branch of each tap."""
        return self.branch[: self.n_taps]

    @property
    def tapped(self) -> np.ndarray:
        """(currents,) The leader of each j."""
        return self.conductor[self.control < self.n_taps]

    def __len__(self) -> int:
        return len(self.branch) + self.n_errors + self.n_drifts

    # The numbers of the states.

    @property
    def n_states(self) -> int:
        return len(self) + len(self.conductor) + len(self.tapped)

    @property
    def states(self) -> np.ndarray:
        """(unknowns,) The state of each unknown."""
        return self.first_state + np.arange(len(self))

    @property
    def drifts(self) -> np.ndarray:
        """(drifts,) The state of each drift."""
        return self.states[len(self) - self.n_drifts :]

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
    def total_ports(self) -> np.ndarray:
        """(boosts + currents,) The port of each u + w, and then that of each i + j."""
        return self.zero_port + 2 + np.arange(len(self.products))

    @property
    def share_ports(self) -> np.ndarray:
        """(controls,) The port of each d."""
        return self.zero_port + 2 + len(self.products) + np.arange(len(self.branch))

    def state_port(self, state: np.ndarray) -> np.ndarray:
        first = self.zero_port + 2 + len(self.products) + len(self.branch)
        return first + state - self.first_state

    @property
    def n_ports(self) -> int:
        last = self.state_port(np.array(self.first_state + self.n_states))
        return int(last) - self.first_port if len(self) else 0

    # The entries.

    def entries(self, topology: "Topology") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries that these ports have on any network, each (entries,): the port, the state,
        and the branch whose ratio's inverse is the entry's value, or -1 if the value is 1."""
        controls, errors = np.split(self.states, [len(self.branch)])
        every, boosted = (
            np.append(self.states, self.products),
            self.total_ports[: len(self.conductor)],
        )
        tap = np.where(np.arange(len(self.branch)) < self.n_taps, self.branch, -1)
        layout: list[tuple[np.ndarray, np.ndarray, np.ndarray | int]] = [
            (self.first_port + self.slot, errors[self.error], -1),
            (boosted, topology.conductor_bus[self.conductor], -1),
            (boosted, self.products[: len(self.conductor)], -1),
            (self.share_ports, controls, tap),
            (self.state_port(every), every, -1),
        ]
        port, state, ratio = np.hstack([np.broadcast_arrays(*each) for each in layout])
        return port, state, ratio

    def boosts(
        self, topology: "Topology", branch: np.ndarray, state: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of a circuit's entries that belong to these branches and read these states: those that
        must read a w as well, the state of that w, and the conductor that it moves."""
        moved, of_boost = self._moved(topology)
        known = topology.conductor_branch[moved], topology.conductor_bus[moved]
        found = find_pairs(known, (branch, state))
        own = found[found >= 0]
        return np.flatnonzero(found >= 0), self.products[of_boost[own]], moved[own]

    def coils(self, topology: "Topology") -> tuple[np.ndarray, np.ndarray]:
        """The conductors whose currents add up to an i + j, and the port of that sum."""
        moved, of_boost = self._moved(topology)
        is_tap = of_boost < len(self.tapped)
        return moved[is_tap], self.total_ports[len(self.conductor) + of_boost[is_tap]]

    def far_ends(self, topology: "Topology") -> tuple[np.ndarray, np.ndarray]:
        """The positions of the coils that do not end at the ground, and the conductors there."""
        far_end = topology.controls.far_end[self.tapped]
        return np.flatnonzero(far_end != TO_GROUND), far_end[far_end != TO_GROUND]

    def _moved(self, topology: "Topology") -> tuple[np.ndarray, np.ndarray]:
        """The conductors that a w moves, and the position of that w among the boosts."""
        boost = find_pairs((0, self.conductor), (0, topology.controls.leader))
        return np.flatnonzero(boost >= 0), boost[boost >= 0]


_NONE = np.zeros(0, int)
NO_UNKNOWNS = Unknowns(0, 0, _NONE, np.zeros(0), 0, _NONE, _NONE, 0, _NONE, _NONE, 0)
