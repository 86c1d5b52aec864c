"""What `identify_errors` returns, and how it reads in words and as a table."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxcse._display import summary
from jaxcse.analysis.hypotheses.kinds import IMPEDANCE, PHASE, READING, STATUS, TAP, ZERO_INJECTION
from jaxcse.analysis.hypotheses.phases import Wiring
from jaxcse.errors import JaxcseError, counted
from jaxcse.estimation.diagnosis import Diagnosis
from jaxcse.estimation.result import Estimate
from jaxcse.grid.network import Identifier, Network
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Layout, Side
from jaxcse.measurements.scan import Measurements

if TYPE_CHECKING:
    import pandas

NAMED_RIVALS = 5  # The printed report names at most so many rivals of a suspect

Value = bool | float | complex  # A status; a reading or a tap; an impedance or an injection


@dataclasses.dataclass(frozen=True, repr=False)
class Suspect:
    """One thing that seems wrong. Numbers are in per unit and radians.

    Attributes:
        kind: "reading", "status", "tap", "impedance", "zero_injection" or "phase".
        element: A reading's position from 0, or the identifier of a branch or a bus. For a wrong
            phase it is the first bus whose rows belong elsewhere.
        value: The corrected value. By kind, it is what the row should read, whether the branch is
            closed, its ratio, its r + jx, the bus's P + jQ, generation less load, or the right
            phase for each of the `given` ones, such as "b" for "a", or "ca" for "ac".
        given: What the scan or the network said instead.
        objective: The objective with this suspect and the earlier suspects corrected. It is NaN if
            those corrections give no estimate.
        rivals: Suspects that explain the same error as well, with odds within 20 to 1, the
            likeliest first. A rival's `objective` has the rival corrected in this suspect's place.
        description: The finding, as a sentence.
    """

    kind: str
    element: Identifier
    value: Value | str
    given: Value | str
    objective: float
    rivals: tuple["Suspect", ...]
    description: str

    def __str__(self) -> str:
        return self.description

    def __repr__(self) -> str:
        value = self.value if self.kind in (STATUS, PHASE) else f"{self.value:.5g}"
        return (
            f"Suspect({self.kind} {self.element!r}: value {value}, objective "
            f"{figure(self.objective)}, {counted(len(self.rivals), 'rival')})"
        )


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Identification:
    """What `identify_errors` finds. `print` gives it as a report.

    Attributes:
        suspects: The errors that were accepted, the likeliest first.
        network: The network with the suspects' states, taps and impedances corrected, a load at
            each bus that injects after all, and each customer's load on its right phase.
        measurements: The scan with NaN for the values of the suspect readings, and with each
            meter's rows on their right phases.
        estimate: The estimate of that network and that scan.
        initial_objective: The objective before any correction, or NaN if there was no estimate.
        complete: False if more errors were in sight when `max_suspects` was reached.
    """

    suspects: tuple[Suspect, ...]
    network: Network
    measurements: Measurements
    estimate: Estimate
    initial_objective: float
    complete: bool
    _diagnose: Callable[[], Diagnosis]

    @cached_property
    def diagnosis(self) -> Diagnosis:
        """The `estimate` with its error bars, which take the corrections as certain."""
        return self._diagnose()

    def table(self) -> dict[str, np.ndarray]:
        """The suspects, each followed by its rivals, as columns in engineering units."""
        rows = [
            {"suspect": rank, "accepted": each is suspect, **self._cells(each)}
            for rank, suspect in enumerate(self.suspects, 1)
            for each in (suspect, *suspect.rivals)
        ]
        return {name: np.array([row[name] for row in rows], kind) for name, kind in COLUMNS.items()}

    def to_frame(self) -> "pandas.DataFrame":
        """The `table` as a pandas data frame. It needs the extra `frames`."""
        try:
            import pandas
        except ImportError:
            raise JaxcseError("A data frame needs pandas: install the `frames` extra.") from None
        return pandas.DataFrame(self.table())

    def _cells(self, suspect: Suspect) -> dict[str, object]:
        """One row of the `table`, by the names of its columns."""
        kind, element, layout = suspect.kind, suspect.element, self.measurements.layout
        cells: dict[str, object] = {"row": None, "name": "", "bus": None, "branch": None}
        if kind == READING:
            k, topology = int(element), self.network.topology
            cells |= {"row": int(layout.line[k]), "name": layout.name[k]}
            if layout.kind[k] != Kind.CUSTOM:
                cells["bus"] = topology.bus_ids[layout.bus(topology)[k]]
                if layout.side[k] != Side.BUS:
                    cells["branch"] = topology.branch_ids[layout.index[k]]
            unit, scale = str(layout.unit[k]), layout.scale[k]
        elif kind == ZERO_INJECTION:
            cells["bus"], unit, scale = element, "MVA", self.network.base_mva
        elif kind == PHASE:
            cells["bus"], unit, scale = element, "", np.nan
        else:
            cells["branch"], unit, scale = element, "" if kind == STATUS else "pu", 1.0
        for name in "given", "value":
            number = np.nan if kind == PHASE else getattr(suspect, name)
            cells[name] = scale * number.real
            cells[f"{name}_imag"] = scale * number.imag if isinstance(number, complex) else np.nan
        return vars(suspect) | cells | {"unit": unit}

    def __str__(self) -> str:
        lines, before = [], self.initial_objective
        for suspect in self.suspects:
            lines.append(f"{suspect} {_progress(before, suspect)}")
            before, rivals = suspect.objective, suspect.rivals
            if rivals:
                lines.append("  The readings cannot tell that from:")
            # Until the last correction, the objectives also hold the errors that are yet to come.
            is_last = suspect is self.suspects[-1]
            lines += [f"  - {rival}{_instead(rival) * is_last}" for rival in rivals[:NAMED_RIVALS]]
            if len(rivals) > NAMED_RIVALS:
                lines.append(f"  - And {len(rivals) - NAMED_RIVALS} more.")
        return "\n".join([*lines, self._verdict()])

    def _verdict(self) -> str:
        estimate = self.estimate
        if not estimate.converged:
            return "There is no estimate, and no correction that was tried brings one about."
        # Only the final estimate has the user's loss. The earlier objectives are of least squares.
        name = "absolute loss" if estimate.options.loss == "absolute" else "objective"
        fit = (
            f"The {name} is {figure(float(estimate.objective))} for "
            f"{counted(int(estimate.degrees_of_freedom), 'degree')} of freedom"
        )
        if not self.complete:
            return f"More seems wrong, but the search stopped at max_suspects. {fit}."
        found = "No further error stands out." if self.suspects else "No error stands out."
        if not estimate.plausible:
            return f"{found} {fit}, and the estimate is not plausible: check sigmas and units."
        return f"{found} {fit}."

    def __repr__(self) -> str:
        return f"Identification({counted(len(self.suspects), 'suspect')}: {self.estimate!r})"

    def _repr_html_(self) -> str:
        facts = {"Objective as given": figure(self.initial_objective), "Now": self._verdict()}
        rows = (
            (suspect, figure(suspect.objective), _named(suspect.rivals))
            for suspect in self.suspects
        )
        headings = "Suspect", "Objective after it", "The readings cannot tell it from"
        return summary(f"Errors in {self.network.topology.name}", facts, headings, rows)


def _named(rivals: tuple[Suspect, ...]) -> str:
    more = [f"And {len(rivals) - NAMED_RIVALS} more."] * (len(rivals) > NAMED_RIVALS)
    return " ".join([*map(str, rivals[:NAMED_RIVALS]), *more])


# The columns of `Identification.table`, with their types.
COLUMNS = {
    "suspect": int, "accepted": bool, "kind": object, "row": object, "name": object, "bus": object,
    "branch": object, "unit": object, "given": float, "given_imag": float, "value": float,
    "value_imag": float, "objective": float, "description": object,
}  # fmt: skip


def describe(
    kind: str, k: int, given: Value, value: Value, network: Network, scan: Measurements
) -> str:
    """A finding about the row, branch or bus at position k, as a sentence."""
    if kind == READING:
        layout = scan.layout
        reads, should = (f"{layout.scale[k] * x:.5g} {layout.unit[k]}" for x in (given, value))
        where = layout.describe(k, network.topology)
        where = "R" + where[1:] if where.startswith("row ") and not layout.source else where
        return f"{where} seems wrong: it reads {reads}, and the rest say {should}."
    if kind == ZERO_INJECTION:
        power = value * network.base_mva
        verb, power = ("inject", power) if power.real > 0 else ("draw", -power)
        return (
            f"Bus {network.bus_ids[k]} seems to {verb} {power.real:.4g} MW and {power.imag:.4g} "
            "Mvar, and not to be a zero injection."
        )
    topology = network.topology
    ends = (topology.site_ids[topology.site[end[k]]] for end in (network.from_bus, network.to_bus))
    branch = f"Branch {network.branch_ids[k]} (bus {' to '.join(map(str, dict.fromkeys(ends)))})"
    if kind == TAP:
        return f"{branch} seems to have a tap ratio of {value:.4f}, not {given:.4f}."
    if kind == IMPEDANCE:
        return f"{branch} seems to have an impedance of {value:.4g} pu, not {given:.4g}."
    return f"{branch} seems {'closed' if value else 'open'}."


def name_wiring(
    wiring: Wiring, network: Network, layout: Layout, objective: float, rivals: tuple[Suspect, ...]
) -> Suspect:
    """A metering point's right wiring in the user's terms. The network and layout are as given."""
    topology, row = network.topology, wiring.rows[0]
    pairs = np.unique([layout.bus(topology)[wiring.rows], wiring.row_buses], axis=1)
    pairs = pairs[:, pairs[0] != pairs[1]]
    given, value = topology.phase_names[pairs[:, np.argsort(topology.phase_names[pairs[0]])]]
    who = "customer" if np.asarray(network.load)[wiring.loads].any() else "meter"
    into = (
        "" if layout.side[row] == Side.BUS else f", into {network.branch_ids[layout.index[row]]},"
    )
    words = (
        f"The {who} at bus {topology.site_ids[topology.site[pairs[0, 0]]]}{into} seems to be on "
        f"phase{'s' * (len(given) > 1)} {', '.join(value)}, not {', '.join(given)}."
    )
    element = network.bus_ids[min(pairs[0], key=topology.phase_names.__getitem__)]
    return Suspect(PHASE, element, "".join(value), "".join(given), objective, rivals, words)


def _instead(rival: Suspect) -> str:
    """The sentence that says what accepting a rival would give."""
    if np.isnan(rival.objective):
        return " There would be no estimate."
    return f" The objective would be {figure(rival.objective)}."


def _progress(before: float, suspect: Suspect) -> str:
    """The sentence that says what correcting a suspect does to the objective."""
    if np.isnan(after := suspect.objective):
        return "That alone gives no estimate."
    if np.isnan(before):
        return f"There is then an estimate, with an objective of {figure(after)}."
    if after < before:
        return f"The objective falls from {figure(before)} to {figure(after)}."
    is_closing = suspect.kind == STATUS and bool(suspect.value)
    cause = "The model left out the readings that show it. " * is_closing
    return f"{cause}The objective is {figure(after)}."


def figure(number: float) -> str:
    return f"{number:.0f}" if 100 <= number < 1e7 else f"{number:.3g}"
