"""The injection at a bus with very many branches, as a sum of further states.

A meter of an injection joins all the neighbours of its bus in one dense block, whose factor costs
the cube of their number. So such a *busbar* is cut into *sections* of a few branches, and those are
gathered in *groups*. Each section and each group has a state, which a linear law ties to its parts:

    s + sum(the currents of the section's branches) = 0,    t + sum(the s of the group) = 0.

The injection is then the shunt's current plus the sum of the t, and no block is large.
"""

import dataclasses

import numpy as np

from jaxcse._structure import Structure
from jaxcse.grid.graph import find_pairs
from jaxcse.grid.topology import Topology

MOST_BRANCHES = 64  # A dense block of so many costs about as much as a network of 1000 buses.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Busbars(Structure):
    """Each section or group is a *sum*. The sums have consecutive states, and ports for their laws.
    A section comes before its group."""

    first_state: int
    first_port: int

    bus: np.ndarray  # (sums,) The busbar
    group: np.ndarray  # (sums,) The sum that is a section's group, or -1 for a group
    ends: np.ndarray  # (3, ends) A busbar, one of its branches, and that branch's section there

    def __len__(self) -> int:
        return len(self.bus)

    @property
    def states(self) -> np.ndarray:
        return self.first_state + np.arange(len(self))

    @property
    def law_ports(self) -> np.ndarray:
        return self.first_port + np.arange(len(self))

    def split(self, entries: np.ndarray, branch: np.ndarray, first_injection: int) -> np.ndarray:
        """A circuit's `entries`, (3, any), with the busbars' injections made of sums. `branch` has
        each entry's branch, or -1. The first of the circuit's values is 1."""
        port, (bus, own, section) = entries[0], self.ends
        end = find_pairs((first_injection + bus, own + 1), (port, branch + 1))
        moved = np.where(end < 0, port, self.law_ports[section[end]])
        above = np.where(self.group < 0, first_injection + self.bus, self.law_ports[self.group])
        sums = [np.append(self.law_ports, above), np.tile(self.states, 2)]
        return np.hstack([[moved, *entries[1:]], [*sums, np.zeros(2 * len(self), int)]])


def find_busbars(topology: Topology, first_state: int, first_port: int) -> Busbars:
    """The sections of a balanced network's busbars. Each sum has about the cube root of its
    busbar's branches as its parts."""
    f, t, branch = topology.links
    at, branch = np.append(f, t), np.tile(branch, 2)
    bus: list[int] = []
    group, ends = [], [np.zeros((3, 0), int)]
    for busbar in np.flatnonzero(np.bincount(at) > MOST_BRANCHES).tolist():
        own = np.unique(branch[at == busbar])
        size, first = int(np.ceil(np.cbrt(len(own)))), len(bus)
        sections = -(-len(own) // size)
        groups = -(-sections // size)
        ends.append(np.stack(np.broadcast_arrays(busbar, own, first + np.arange(len(own)) // size)))
        group += [*(first + sections + np.arange(sections) // size), *[-1] * groups]
        bus += [busbar] * (sections + groups)
    return Busbars(
        first_state, first_port, np.array(bus, int), np.array(group, int), np.hstack(ends)
    )


NO_BUSBARS = Busbars(0, 0, np.zeros(0, int), np.zeros(0, int), np.zeros((3, 0), int))
