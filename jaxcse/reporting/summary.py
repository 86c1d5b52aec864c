"""What an estimate and a diagnosis say of themselves: in one line, and in a notebook."""

import numpy as np

from jaxcse._display import summary
from jaxcse._traced import is_traced
from jaxcse.reporting.ambiguity import ambiguous_buses
from jaxcse.reporting.consistency import fit_test
from jaxcse.reporting.energisation import agrees, disagreements
from jaxcse.reporting.tables import Diagnosis, Estimate
from jaxcse.solving.solution import Status

WORST = 3  # A summary names so many of the worst readings.


def one_line(estimate: Estimate) -> str:
    if not _is_known(estimate):
        return "Estimate(traced)"
    if estimate.status.ndim:
        return f"Estimate(batch of {estimate.status.shape}: {np.sum(estimate.converged)} converged)"
    if not estimate.converged:
        return f"Estimate({_outcome(estimate)})"
    size = abs(np.asarray(estimate.voltage))
    live = size[_live(estimate)]
    return (
        f"Estimate({_outcome(estimate)}: {len(size)} buses "
        f"at {live.min():.3f} to {live.max():.3f} pu, objective {_fit(estimate)})"
    )


def as_html(estimate: Estimate, diagnosis: Diagnosis = None) -> str | None:
    """The summary as a table for a notebook. If the numbers are not at hand the result is None, and
    the notebook shows `one_line`."""
    if not _is_known(estimate) or is_traced(diagnosis):
        return None
    kind = "Estimate" if diagnosis is None else "Diagnosis"
    title, status = f"{kind} of {estimate.network.topology.name}", np.asarray(estimate.status)
    if status.ndim:
        return summary(f"{title}: a batch of shape {status.shape}", count_statuses(status))
    if not estimate.converged:
        return summary(title, {"Status": _outcome(estimate), "Cause": Status(int(status)).advice})

    more = {} if diagnosis is None else error_bars(diagnosis)
    heading = "Residual in sigmas" if diagnosis is None else "Normalised residual"
    score = np.asarray(estimate.residual if diagnosis is None else diagnosis.normalized_residual)
    layout, topology = estimate.scan.layout, estimate.network.topology
    worst = [
        (layout.describe(row, topology), f"{score[row]:.2f}")
        for row in np.argsort(-abs(score), kind="stable")[:WORST]
        if score[row]
    ]
    return summary(title, facts(estimate) | more, ("Worst readings", heading), worst)


def facts(estimate: Estimate) -> dict[str, object]:
    """The rows of the summary of a single estimate. A row whose value is None is left out."""
    if not estimate.converged:
        return {"Status": _outcome(estimate)}
    size, live = abs(np.asarray(estimate.voltage)), _live(estimate)
    low, high = (
        f"{size[k]:.3f} pu at bus {estimate.network.bus_ids[k]}"
        for k in (live[size[live].argmin()], live[size[live].argmax()])
    )
    return {
        "Status": _outcome(estimate),
        "Voltages": f"from {low} to {high}",
        "Unobservable buses": int(np.isnan(size).sum()) or None,
        "Readings used": f"{np.asarray(estimate.used).sum()} of {len(estimate.scan)}",
        "Objective": f"{_fit(estimate)}, p-value {float(estimate.p_value):.2g}",
        "Contradiction": " ".join(disagreements(estimate)) or None,
    }


def error_bars(diagnosis: Diagnosis) -> dict[str, object]:
    def widest(sigma: np.ndarray, unit: str) -> str:
        k = np.nan_to_num(sigma).argmax()
        return f"{sigma[k]:.2g}{unit} at bus {diagnosis.estimate.network.bus_ids[k]}"

    verdict = "passed" if diagnosis.passed else "failed"
    return {
        "Chi-square test": f"{verdict} at a level of {diagnosis.level:g}",
        "Largest sigma of a magnitude": widest(np.asarray(diagnosis.vm_sigma), " pu"),
        "Largest sigma of an angle": widest(np.degrees(np.asarray(diagnosis.va_sigma)), "°"),
        "Critical readings": np.asarray(diagnosis.critical).sum(),
    }


def count_statuses(status: np.ndarray) -> dict[str, int]:
    codes, counts = np.unique(status, return_counts=True)
    return {_words(code).capitalize(): int(n) for code, n in zip(codes, counts, strict=True)}


def _is_known(estimate: Estimate) -> bool:
    """Whether an estimate has numbers. JAX also builds some of tracers, or of no arrays at all."""
    return not is_traced(estimate) and hasattr(estimate.status, "shape")


def _words(status: int) -> str:
    return Status(int(status)).name.lower().replace("_", " ")


def _outcome(estimate: Estimate) -> str:
    said = f"{_words(estimate.status)} after {estimate.iterations} iterations"
    options = estimate.options
    if not estimate.converged:
        return said
    if options.loss != "absolute" and fit_test(estimate, options).alarming:
        return f"{said}, but implausible, as the readings cannot all be true"
    if not agrees(estimate):
        return f"{said}, but implausible, as the readings and the network differ on what is live"
    if buses := ambiguous_buses(estimate):
        return f"{said}, but implausible, as another state fits as well at bus {buses}"
    return said if estimate.plausible else f"{said}, but implausible"


def _fit(estimate: Estimate) -> str:
    return f"{estimate.objective:.6g} for {estimate.degrees_of_freedom} degrees of freedom"


def _live(estimate: Estimate) -> np.ndarray:
    """The buses that have a voltage and are no neutrals, or all if there is none."""
    size = abs(np.asarray(estimate.voltage))
    is_live = size * estimate.network.topology.nominal_vm > 0
    return np.flatnonzero(is_live | ~is_live.any())
