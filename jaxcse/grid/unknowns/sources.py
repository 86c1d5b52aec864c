"""The voltages behind a feeder's sources.

A source with the impedance matrix Z keeps the angles of e = u + Z i, where u are the voltages at
its terminals and i the currents that it injects. The angles of u move with the load.
"""

import dataclasses

import numpy as np

from jaxcse._structure import Structure
from jaxcse.grid.grounding import Forms


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sources(Structure):
    """Each phase of each source has a form of the voltages and a form of the injected currents.
    Their sum is e, turned back by the angle that it keeps, so its imaginary part is 0."""

    of_voltages: Forms  # The first bus of each form is the phase's own.
    of_currents: Forms

    def __len__(self) -> int:
        return len(self.of_voltages)


def find_sources(
    sources: list[tuple[np.ndarray, np.ndarray, np.ndarray]],
    voltage: np.ndarray,
    current: np.ndarray,
) -> Sources:
    """Each source has its phases' buses, the bus that each returns to or -1, and its Z. The
    `voltage` and the injected `current` are those of the solved case, by bus."""
    of_voltages, of_currents = [], []
    for buses, returns, impedance in sources:
        for bus, back, row in zip(buses, returns, impedance, strict=True):
            ends = np.array([bus, back] if back >= 0 else [bus])
            signs = np.array([1, -1])[: len(ends)]
            turn = np.exp(-1j * np.angle(signs @ voltage[ends] + row @ current[buses]))
            of_voltages.append((ends, turn * signs))
            of_currents.append((buses, turn * row))
    return Sources(Forms.of(of_voltages), Forms.of(of_currents))
