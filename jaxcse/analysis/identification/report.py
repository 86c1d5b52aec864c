"""What `identify_errors` returns, and how it reads in words and as a table."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxcse._display import summary
from jaxcse.analysis.hypotheses.kinds import IMPEDANCE, READING, STATUS, TAP, ZERO_INJECTION
from jaxcse.errors import JaxcseError
from jaxcse.estimation.diagnosis import Diagnosis
from jaxcse.estimation.result import Estimate
from jaxcse.grid.network import Identifier, Network
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Side
from jaxcse.measurements.scan import Measurements

if TYPE_CHECKING:
    import pandas

NAMED_RIVALS = 5  # The printed report names at most so many rivals of a suspect

Value = bool | float | complex  # A status; a reading or a tap; an impedance or an injection


@dataclasses.dataclass(frozen=True, repr=False)
class Suspect:
    """One thing that seems wrong. Numbers are in per unit and radians.

    Attributes:
        kind: "reading", "status", "tap", "impedance" or "zero_injection".
        element: A reading's position from 0, or the identifier of a branch or a bus.
        value: The corrected value. By kind, it is what the row should read, whether the branch is
            closed, its ratio, its r + jx, or the bus's P + jQ, generation less load.
        given: What the scan or the network said instead.
        objective: The objective with this suspect and the earlier suspects corrected. It is NaN if
            those corrections give no estimate.
        rivals: Suspects that explain the same error as well, with odds within 20 to 1, the
            likeliest first. A rival's `objective` has the rival corrected in this suspect's place.
        description: The finding, as a sentence.
    """

    kind: str
    element: Identifier
    value: Value
    given: Value
    objective: float
    rivals: tuple["Suspect", ...]
    description: str

    def __str__(self) -> str:
        return self.description

    def __repr__(self) -> str:
        value = self.value if self.kind == STATUS else f"{self.value:.5g}"
        return (
            f"Suspect({self.kind} {self.element!r}: value {value}, objective "
            f"{_figure(self.objective)}, {_counted(len(self.rivals), 'rival')})"
        )


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Identification:
    """What `identify_errors` finds. `print` gives it as a report.

    Attributes:
        suspects: The errors that were accepted, the likeliest first.
        network: The network with the suspects' states, taps and impedances corrected, and a load
            at each bus that injects after all.
        measurements: The scan with NaN for the values of the suspect readings.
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
        else:
            cells["branch"], unit, scale = element, "" if kind == STATUS else "pu", 1.0
        for name in "given", "value":
            number = getattr(suspect, name)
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
            f"The {name} is {_figure(float(estimate.objective))} for "
            f"{_counted(int(estimate.degrees_of_freedom), 'degree')} of freedom"
        )
        if not self.complete:
            return f"More seems wrong, but the search stopped at max_suspects. {fit}."
        found = "No further error stands out." if self.suspects else "No error stands out."
        if not estimate.plausible:
            return f"{found} {fit}, and the estimate is not plausible: check sigmas and units."
        return f"{found} {fit}."

    def __repr__(self) -> str:
        return f"Identification({_counted(len(self.suspects), 'suspect')}: {self.estimate!r})"

    def _repr_html_(self) -> str:
        facts = {"Objective as given": _figure(self.initial_objective), "Now": self._verdict()}
        rows = (
            (suspect, _figure(suspect.objective), _named(suspect.rivals))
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
    ends = (network.bus_ids[end[k]] for end in (network.from_bus, network.to_bus))
    branch = "Branch {} (bus {} to {})".format(network.branch_ids[k], *ends)
    if kind == TAP:
        return f"{branch} seems to have a tap ratio of {value:.4f}, not {given:.4f}."
    if kind == IMPEDANCE:
        return f"{branch} seems to have an impedance of {value:.4g} pu, not {given:.4g}."
    return f"{branch} seems {'closed' if value else 'open'}."


def _instead(rival: Suspect) -> str:
    """The sentence that says what accepting a rival would give."""
    if np.isnan(rival.objective):
        return " There would be no estimate."
    return f" The objective would be {_figure(rival.objective)}."


def _progress(before: float, suspect: Suspect) -> str:
    """The sentence that says what correcting a suspect does to the objective."""
    if np.isnan(after := suspect.objective):
        return "That alone gives no estimate."
    if np.isnan(before):
        return f"There is then an estimate, with an objective of {_figure(after)}."
    if after < before:
        return f"The objective falls from {_figure(before)} to {_figure(after)}."
    is_closing = suspect.kind == STATUS and bool(suspect.value)
    cause = "The model left out the readings that show it. " * is_closing
    return f"{cause}The objective is {_figure(after)}."


def _figure(number: float) -> str:
    return f"{number:.0f}" if 100 <= number < 1e7 else f"{number:.3g}"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
