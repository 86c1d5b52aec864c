"""What may be wrong with a scan or its network, and how each such error is corrected.

A hypothesis is data: new values for a few entries of the arrays of the scan or the network. A new
kind of hypothesis is one more function that returns such edits.
"""

import dataclasses
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from jaxcse.analysis.branches import branches_of
from jaxcse.analysis.hypotheses.phases import Wiring, moved_loads, moved_rows
from jaxcse.grid.network import Network
from jaxcse.measurements.scan import Measurements

# Users see the first six names as `Suspect.kind`.
READING = "reading"
STATUS = "status"
TAP = "tap"
IMPEDANCE = "impedance"
ZERO_INJECTION = "zero_injection"
PHASE = "phase"
CONVENTION = "convention"

SCAN_ARRAYS = "value", "sigma"  # Any other array that an edit names belongs to the network


class Parameter(NamedTuple):
    """A parameter of a branch, which is corrected by one fitted factor on each of its arrays."""

    arrays: tuple[str, ...]  # Their names, as `Branches` knows them
    prior: np.ndarray  # (arrays, arrays): the covariance of the factors' logarithms


# The priors are wide. They hold a factor that the readings leave free, and they keep a resistance
# 50 times too large from standing in for a tap that is one step off.
PARAMETERS = {
    TAP: Parameter(("tap",), np.array([[0.1**2]])),
    IMPEDANCE: Parameter(("r", "x"), np.array([[2.0, 1.4], [1.4, 2.0]])),
}


class Edit(NamedTuple):
    """The assignment `array[at] = value`, to a copy of an array of the scan or the network."""

    array: str
    at: int | list[int] | np.ndarray
    value: float | np.ndarray


@dataclasses.dataclass(frozen=True)
class Hypothesis:
    """One thing that may be wrong. Two hypotheses are equal if they name the same error.

    Attributes:
        kind: One of the names above.
        position: The position of the row, the branch or the bus. A metering point goes by its
            first row, and any other error of many rows has -1.
        edits: The changes that correct the error.
        unknowns: How many real numbers the correction frees to fit the readings.
        words: The description of an error that no one position identifies.
        wiring: For a wrong phase, where the rows and the loads really are. That changes the
            structure of the problem, and no array's entries.
    """

    kind: str
    position: int
    edits: tuple[Edit, ...] = dataclasses.field(compare=False)
    unknowns: int = dataclasses.field(default=0, compare=False)
    words: str = ""
    wiring: Wiring | None = dataclasses.field(default=None, compare=False)

    @property
    def is_fitted(self) -> bool:
        """Whether the value of each edit is multiplied by a factor that a trial must fit."""
        return self.kind in PARAMETERS


# The hypotheses that are taken as true, in the order in which they were found. Each maps to the
# logarithms of its fitted factors, shaped (edits,) if it `is_fitted` and (0,) if not.
Corrections = Mapping[Hypothesis, np.ndarray]


def wrong_reading(scan: Measurements, row: int) -> Hypothesis:
    """A reading is wrong, and is left out. Either row of a polar phasor takes the other along."""
    rows = rows_of(scan, row)
    return Hypothesis(READING, row, (Edit("value", rows, np.nan),), unknowns=len(rows))


def wrong_status(network: Network, branch: int) -> Hypothesis:
    """A branch is open though the model has it closed, or the reverse."""
    is_closed = bool(np.asarray(network.in_service)[branch])
    return Hypothesis(STATUS, branch, (Edit("in_service", branch, not is_closed),))


def wrong_parameter(network: Network, kind: str, branch: int) -> Hypothesis:
    """One of a branch's `PARAMETERS` is wrong. No factor can change an entry that is 0."""
    edits = tuple(
        Edit(array, branch, branches_of(network).values(array, np.array([branch])).item())
        for array in PARAMETERS[kind].arrays
    )
    return Hypothesis(kind, branch, edits, unknowns=sum(edit.value != 0 for edit in edits))


def wrong_zero_injection(bus: int) -> Hypothesis:
    """A bus injects after all. Any load frees its P and Q, since no estimate reads the size."""
    return Hypothesis(ZERO_INJECTION, bus, (Edit("load", bus, 1.0),), unknowns=2)


def wrong_phase(wiring: Wiring) -> Hypothesis:
    """A metering point has this wiring."""
    return Hypothesis(PHASE, int(wiring.rows[0]), (), words=str(wiring.row_buses), wiring=wiring)


def corrected(
    network: Network, scan: Measurements, corrections: Corrections
) -> tuple[Network, Measurements]:
    """The network and the scan after the corrections. Either is the same object if unchanged."""
    network, scan = _rewired(network, scan, corrections)
    of_network: dict[str, np.ndarray] = {}
    of_scan: dict[str, np.ndarray] = {}
    for hypothesis, logs in corrections.items():
        for k, (name, at, value) in enumerate(hypothesis.edits):
            if hypothesis.is_fitted:
                branch, fitted = np.array([at]), value * np.exp(logs[k : k + 1])
                network = branches_of(network).adjusted(name, branch, fitted)
                continue
            owner, copies = (scan, of_scan) if name in SCAN_ARRAYS else (network, of_network)
            if name not in copies:
                copies[name] = np.array(getattr(owner, name))
            copies[name][at] = value
    return (
        network.replace(**of_network) if of_network else network,
        scan.replace(**of_scan) if of_scan else scan,
    )


def connection(network: Network, hypotheses: Iterable[Hypothesis]) -> np.ndarray:
    """(buses,) The bus at which the hypotheses put the load of each bus."""
    found = np.arange(network.n_buses)
    for wiring in (each.wiring for each in hypotheses if each.wiring):
        found[wiring.loads] = wiring.load_buses
    return found


def _rewired(
    network: Network, scan: Measurements, hypotheses: Collection[Hypothesis]
) -> tuple[Network, Measurements]:
    if not (wirings := [each.wiring for each in hypotheses if each.wiring]):
        return network, scan
    rows, buses, loads, _ = map(np.concatenate, zip(*wirings, strict=True))
    scan = dataclasses.replace(scan, layout=moved_rows(network.topology, scan.layout, rows, buses))
    return moved_loads(network, connection(network, hypotheses)) if len(loads) else network, scan


def rows_of(scan: Measurements, row: int) -> list[int]:
    """The rows that are kept or left out together: this row, and the rest of its polar phasor."""
    return [k for k in (row, int(scan.layout.partner[row])) if k >= 0]
