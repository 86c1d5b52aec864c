"""Finding the customers and meters that are on a wrong phase, from many scans at once."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxcse._compile import eagerly
from jaxcse._traced import refuse_jit, refuse_traced
from jaxcse.analysis.calibration.scans import one_by_one
from jaxcse.analysis.hypotheses import kinds
from jaxcse.analysis.identification.identify import check_level
from jaxcse.analysis.identification.phase_search import PhaseSearch
from jaxcse.analysis.identification.report import Suspect, figure
from jaxcse.errors import check_type, counted, warn
from jaxcse.estimation.estimator import Estimator, setup_of
from jaxcse.grid.network import Network
from jaxcse.measurements.scan import Measurements


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Phasing:
    """What `identify_phases` finds. `print` gives it as a report.

    Attributes:
        suspects: The customers and meters that are on a wrong phase, in the order of the rows. The
            `objective` of each is the final one, and that of a rival has the rival in its place.
        network: The feeder with each customer's load on its right phase.
        measurements: The scans with each row on its right phase: a list if they were given as one.
        used: Whether each scan has an estimate as given. The other scans are left out.
        initial_objective: The sum of the used scans' objectives as given.
        objective: That sum with the suspects corrected.
        degrees_of_freedom: Those of that sum.
    """

    suspects: tuple[Suspect, ...]
    network: Network
    measurements: Measurements | list[Measurements]
    used: np.ndarray
    initial_objective: float
    objective: float
    degrees_of_freedom: int

    def __str__(self) -> str:
        lines = []
        for suspect in self.suspects:
            rivals = (f"  The readings cannot tell that from: {each}" for each in suspect.rivals)
            lines += [str(suspect), *rivals]
        before = f"falls from {figure(self.initial_objective)} to" if self.suspects else "is"
        verdict = (
            f"No {'further ' * bool(self.suspects)}wrong phase stands out in "
            f"{counted(int(self.used.sum()), 'scan')}. The objective {before} "
            f"{figure(self.objective)} for {counted(self.degrees_of_freedom, 'degree')} of freedom."
        )
        return "\n".join([*lines, verdict])

    def __repr__(self) -> str:
        suspects = counted(len(self.suspects), "suspect")
        scans = counted(int(self.used.sum()), "scan")
        return f"Phasing({suspects} from {scans}: objective {figure(self.objective)})"


def identify_phases(
    estimator: Estimator, scans: Measurements | Sequence[Measurements], *, level: float = 0.01
) -> Phasing:
    """Find the customers and meters of a feeder that are on another phase than the scans say.

    The search is by least squares, and cannot run under a JAX transform. It warns if the readings
    do not fit even with the phases that it finds.

    Args:
        scans: One scan of the estimator's layout, a list of them, or a batch whose `value` has the
            shape (scans, rows). Scans at many different loads tell the most.
        level: The highest chance that scans with nothing wrong get a suspect.
    """
    check_type("estimator", estimator, Estimator)
    refuse_traced("identify_phases", estimator=estimator, scans=scans, level=level)
    refuse_jit("identify_phases decides in Python, so it cannot run under a transform.")
    check_level(level)
    with eagerly():
        read = one_by_one("identify_phases", setup_of(estimator), scans)[0]
        search = PhaseSearch(estimator, read, level)
        first = search.as_given()
        last, failed = search.run(first)
    if not last.is_plausible:
        warn(
            f"The readings do not fit even on the best phases that were found: the objective is "
            f"{figure(last.objective)} for {last.freedom} degrees of freedom, so those may be "
            "wrong. Check the sigmas, and try identify_errors on one scan."
        )
    suspects, corrections = search.suspects(last, failed), search.corrections(last.chosen)
    network = kinds.corrected(estimator.network, read[0], corrections)[0]

    def rewired(scan: Measurements) -> Measurements:
        return kinds.corrected(estimator.network, scan, corrections)[1]

    measurements = [*map(rewired, scans)] if isinstance(scans, Sequence) else rewired(scans)
    objectives = first.objective, last.objective
    return Phasing(suspects, network, measurements, first.converged, *objectives, last.freedom)
