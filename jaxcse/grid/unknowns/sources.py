"""The voltages behind a feeder's sources.

A source with the impedance matrix Z keeps the angles of e = u + Z i, where u are the voltages at
its terminals and i the currents that it delivers. The angles of u move with the load.

A load or a generator on the source's own buses takes a part of i that no reading tells, since a row
reads a bus's net injection. That part is the current of the feeder's `load` there, plus a Gaussian
error. The error moves only the few angles of e, so it needs one real unknown for each of those.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxcse._structure import Structure
from jaxcse.grid.grounding import GROUND, Forms

# The loads on a source's buses may change together, and each bus's alone as well. Both changes
# have this sigma in P and in Q, as a share of the rating. Switching off is then within two sigmas.
LOAD_SIGMA = 0.5


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sources(Structure):
    """Each phase of each source has a form of the voltages and a form of the delivered currents.
    Their sum is e, turned back by the angle that it keeps, so its imaginary part is 0."""

    of_voltages: Forms  # The first bus of each form is the phase's own.
    of_currents: Forms
    loaded: np.ndarray  # (loads,) The sources' buses that have a load, in rising order

    # (phases, unknowns) What each standard normal unknown adds to the imaginary parts
    spread: np.ndarray

    def __len__(self) -> int:
        return len(self.of_voltages)


NO_SOURCES = Sources(Forms.of([]), Forms.of([]), np.zeros(0, int), np.zeros((0, 0)))


class Source(NamedTuple):
    """One source, or several that share a bus. In per unit."""

    buses: np.ndarray  # (phases,)
    returns: np.ndarray  # (phases,) The neutral that each phase returns to, or GROUND
    seen: (
        np.ndarray
    )  # (phases, phases) The identity, less any common mode that the source leaves free
    impedance: np.ndarray  # (phases, phases)


def find_sources(
    sources: list[Source], voltage: np.ndarray, current: np.ndarray, rating: dict[int, float]
) -> Sources:
    """The `voltage` and the `current` that the sources deliver are those of the solved case, by
    bus. `rating` has the rated current of the loads on each of the sources' buses that has any."""
    of_voltages, of_currents, spreads = [], [], []
    for buses, returns, seen, impedance in sources:
        neutral = np.where(returns == GROUND, 0, voltage[returns])
        behind = seen @ voltage[buses] - neutral + impedance @ current[buses]
        turn = np.exp(-1j * np.angle(behind))
        for k, own in enumerate(turn):
            ends = np.append(np.roll(buses, -k), returns[k])
            weights = np.append(np.roll(seen[k], -k), -1 * (returns[k] != GROUND))
            of_voltages.append((ends[weights != 0], own * weights[weights != 0]))
            of_currents.append((buses, own * impedance[k]))
        rated = np.array([rating.get(bus, 0) for bus in buses.tolist()]) * np.sign(voltage[buses])
        by_bus = LOAD_SIGMA * turn[:, None] * impedance * rated
        spreads.append(_root(np.column_stack([by_bus, by_bus.sum(axis=1)])))
    forms = Forms.of(of_voltages), Forms.of(of_currents)
    return Sources(*forms, np.array(sorted(rating), int), scipy.linalg.block_diag(*spreads))


def _root(slopes: np.ndarray) -> np.ndarray:
    """(phases, rank) A root of the covariance of the imaginary parts of `slopes` times a vector
    whose entries have standard normal real and imaginary parts."""
    directions, sizes, _ = np.linalg.svd(np.hstack([slopes.real, slopes.imag]), full_matrices=False)
    return (directions * sizes)[:, sizes > 1e-9 * sizes[0]]
