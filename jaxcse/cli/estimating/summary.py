"""What the command reports of an estimate: the facts for summary.json, and the printed lines."""

from typing import Any

import numpy as np

from jaxcse.analysis.bad_data import Cleaning, default_threshold
from jaxcse.cli.estimating.solving import Solved
from jaxcse.errors import counted, first_lines, listing
from jaxcse.estimation.failure import ILL_CONDITIONED
from jaxcse.estimation.result import PLAUSIBLE_LEVEL, Estimate
from jaxcse.grid.network import Network
from jaxcse.planning.voltage_range import HIGHEST, LOWEST, is_out_of_range
from jaxcse.reporting.ambiguity import describe_ambiguity
from jaxcse.reporting.energisation import disagreements
from jaxcse.solving.solution import Status

Facts = dict[str, Any]

FALSE_ALARMS = 0.01  # The share of clean scans in which the verdict says that a reading stands out


def describe_network(network: Network) -> str:
    sizes = counted(network.n_buses, "bus"), counted(network.n_branches, "branch")
    return f"{network.topology.name}: {', '.join(sizes)}"


def scan_facts(solved: Solved) -> Facts:
    estimate, blind = solved.cleaned, solved.unobservable_buses
    status, p_value = Status(int(estimate.status)), float(estimate.p_value)
    converged = status == Status.CONVERGED
    nominal = estimate.network.topology.nominal_vm
    vm = np.where(nominal > 0, abs(np.asarray(estimate.voltage)), 0)  # A neutral does not count
    live = vm[vm > 0] if (vm > 0).any() else np.array([np.nan])
    problems = _doubts(estimate, p_value) if converged else [_cause(status, solved)]
    problems += disagreements(estimate) if converged else []
    model_errors = solved.cleaning.model_errors if solved.cleaning else ()
    problems += [f"The network does not fit the readings. {error}" for error in model_errors]
    facts = {
        "status": (Status.UNOBSERVABLE if blind and not converged else status).name.lower(),
        "plausible": bool(estimate.plausible) and not model_errors,
        "problems": problems,
        "iterations": int(estimate.iterations),
        "objective": float(estimate.objective),
        "degrees_of_freedom": int(estimate.degrees_of_freedom),
        "p_value": p_value,
        "readings_used": int(np.asarray(estimate.used).sum()),
        "vm_min_pu": float(live.min()),
        "vm_max_pu": float(live.max()),
        "unobservable_buses": blind,
    }
    if solved.identification is not None:
        facts["suspects"] = [str(suspect) for suspect in solved.identification.suspects]
    return facts | ({"bad_data": _bad_data(solved.cleaning)} if solved.cleaning else {})


def _doubts(estimate: Estimate, p_value: float) -> list[str]:
    network, doubts = estimate.network, []
    if (outside := is_out_of_range(network.topology, np.asarray(estimate.voltage))).any():
        buses = listing(network.bus_ids[k] for k in np.flatnonzero(outside))
        doubts.append(f"The voltage is outside {LOWEST} to {HIGHEST} pu at bus {buses}.")
    if ambiguity := describe_ambiguity(estimate):
        doubts.append(ambiguity)
    if not p_value >= PLAUSIBLE_LEVEL:
        doubts.append(
            f"The chi-square test fails (p = {p_value:.2g}): a reading, a sigma or the network "
            "is wrong."
        )
    return doubts


def _cause(status: Status, solved: Solved) -> str:
    if solved.unobservable_buses:
        return f"Unobservable at bus {listing(solved.unobservable_buses)}."
    return ILL_CONDITIONED if status == Status.UNOBSERVABLE else status.advice


def _bad_data(cleaning: Cleaning) -> Facts:
    line = cleaning.measurements.layout.line
    return {
        "threshold": cleaning.threshold,
        "removed": line[list(cleaning.removed)].tolist(),
        "ambiguous": [
            {"rows": line[list(rows)].tolist(), "zero_injections": buses}
            for rows, buses in cleaning.ambiguous
        ],
        "kept": line[list(cleaning.kept)].tolist(),
        "zero_injections": cleaning.zero_injections,
        "model_errors": cleaning.model_errors,
    }


def scan_lines(solved: Solved, facts: Facts) -> list[str]:
    estimate = solved.estimate
    lines = [
        f"{describe_network(estimate.network)}, {facts['readings_used']} of "
        f"{counted(len(estimate.scan), 'reading')} used",
        f"Converged in {counted(facts['iterations'], 'iteration')}: objective "
        f"{facts['objective']:.6g} for {counted(facts['degrees_of_freedom'], 'degree')} of freedom "
        f"(p = {facts['p_value']:.2g})",
        f"Voltages from {facts['vm_min_pu']:.4f} to {facts['vm_max_pu']:.4f} pu",
    ]
    if blind := solved.unobservable_buses:
        lines.append(f"Unobservable, and left empty: bus {listing(blind)}")
    if solved.diagnosis is not None:
        score = np.asarray(solved.diagnosis.normalized_residual)
        if score[row := int(abs(score).argmax())]:
            where = estimate.scan.layout.describe(row, estimate.network.topology)
            lines.append(f"Largest normalised residual: {score[row]:.2f}, in {where}")
        if critical := int(np.asarray(solved.diagnosis.critical).sum()):
            lines.append(f"Errors cannot be seen in {counted(critical, 'critical reading')}")
    if solved.cleaning is not None:
        lines += first_lines(str(solved.cleaning).splitlines())
    if solved.identification is not None:
        *findings, conclusion = str(solved.identification).splitlines()
        lines += [*first_lines(findings), conclusion]
    if facts["plausible"]:
        return [*lines, _verdict(solved, facts)]
    return lines + [f"NOT PLAUSIBLE. {problem}" for problem in facts["problems"]]


def _verdict(solved: Solved, facts: Facts) -> str:
    """What a plausible estimate shows, and no more than that."""
    if not facts["degrees_of_freedom"]:
        return "Plausible, but no reading is spare, so a wrong one would not show."
    if solved.estimate.options.loss == "absolute":
        return "Plausible, but with --loss absolute the test of fit can miss a wrong reading."
    if _has_outlier(solved):
        return (
            "Plausible as a whole, but the largest normalised residual is too large for noise. "
            "Try --bad-data or --identify-errors."
        )
    if _is_corrected(facts):
        return "Plausible. After these corrections, the readings fit the network."
    return "Plausible. The readings fit the network."


def _has_outlier(solved: Solved) -> bool:
    """Whether a reading stands out that no search has judged. In a large scan, the chi-square test
    can pass in spite of such a reading."""
    if solved.diagnosis is None or solved.cleaning or solved.identification:
        return False
    score = abs(np.asarray(solved.diagnosis.normalized_residual))
    return bool((score > default_threshold(solved.diagnosis, FALSE_ALARMS)).any())


def _is_corrected(facts: Facts) -> bool:
    return bool(facts.get("suspects") or facts.get("bad_data", {}).get("removed"))


def series_facts(scans: list[Facts]) -> Facts:
    estimated = [scan for scan in scans if scan["status"] == "converged"]
    sums = "iterations", "objective", "degrees_of_freedom"
    return {
        "status": "converged" if len(estimated) == len(scans) else "incomplete",
        "plausible": all(scan["plausible"] for scan in scans),
        **{name: sum(scan[name] for scan in estimated) for name in sums},
        "scans": len(scans),
        "scans_failed": len(scans) - len(estimated),
        "times": scans,
    }


def series_table(scans: list[Facts]) -> dict[str, np.ndarray]:
    """The columns of times.csv."""
    columns = {
        name: np.array([scan[name] for scan in scans])
        for name, fact in scans[0].items()
        if np.isscalar(fact)
    }
    columns["unobservable_buses"] = np.array([len(scan["unobservable_buses"]) for scan in scans])
    if "bad_data" in scans[0]:
        columns["removed"] = np.array([len(scan["bad_data"]["removed"]) for scan in scans])
    if "suspects" in scans[0]:
        columns["suspects"] = np.array([len(scan["suspects"]) for scan in scans])
    return columns | {"problems": np.array([" ".join(scan["problems"]) for scan in scans], object)}


def series_lines(network: Network, scans: list[Facts]) -> list[str]:
    estimated = [scan for scan in scans if scan["status"] == "converged"]
    doubted = [scan for scan in estimated if not scan["plausible"]]
    lines = [
        describe_network(network),
        f"Estimated {len(estimated)} of {counted(len(scans), 'scan')}",
        f"Voltages from {min(scan['vm_min_pu'] for scan in estimated):.4f} to "
        f"{max(scan['vm_max_pu'] for scan in estimated):.4f} pu",
    ]
    if partial := [scan["time"] for scan in estimated if scan["unobservable_buses"]]:
        lines.append(f"Unobservable buses were left empty at time {listing(partial)}")
    if "bad_data" in scans[0]:
        found = [scan["bad_data"] for scan in scans]
        removed = counted(sum(len(each["removed"]) for each in found), "reading")
        groups = counted(sum(len(each["ambiguous"]) for each in found), "group")
        lines.append(f"Removed {removed} as bad data, with {groups} of ambiguous suspects")
    if "suspects" in scans[0]:
        each = [f"At time {scan['time']}: {said}" for scan in scans for said in scan["suspects"]]
        lines += first_lines(each) or ["No error stands out."]
    if not doubted:
        corrected = " after these corrections" if any(map(_is_corrected, estimated)) else ""
        return [*lines, f"Plausible{corrected} at every time that has an estimate."]
    return lines + first_lines([f"NOT PLAUSIBLE at {_problems(scan)}" for scan in doubted])


def failure_lines(scans: list[Facts]) -> list[str]:
    return first_lines([f"At {_problems(scan)}" for scan in scans if scan["status"] != "converged"])


def _problems(scan: Facts) -> str:
    return f"time {scan['time']}: {' '.join(scan['problems'])}"
