"""The results as Markdown tables. The paper's figure follows ours in brackets."""

import math
from typing import Any

from benchmarks.markdown import table

from . import published
from .accuracy import METHODS
from .experiments import Results

ARITHMETICS = {
    "scalar": "Complex, scalar",
    "complex": "Complex, AVX2 with fused add-subtract",
    "real": "Real 2x2, AVX2 (the kernel's)",
}


def beside(ours: Any, theirs: Any, form: str = "") -> str:
    shown = "none" if isinstance(ours, float) and math.isnan(ours) else format(ours, form)
    return shown if theirs is None else f"{shown} ({theirs:{form}})"


def _failed(failures: int) -> str:
    return f", **{failures} failed**" if failures else ""


def counts(results: Results) -> str:
    header = "Instance", "Buses", "Branches", "SCADA", "V PMU", "I PMU", "Zero injections"
    rows = [(n, *map(beside, ours, published.COUNTS[n])) for n, ours in results.counts.items()]
    return table(header, rows)


def matrices(results: Results, with_zeros: bool) -> str:
    rows = []
    for name, speed in results.speed[with_zeros].items():
        nonzeros = results.nonzeros[with_zeros][name]
        ours = speed["cne"].size, speed["cec"].size, nonzeros["cne"], nonzeros["cec"]
        rows.append((name, *map(beside, ours, published.SPEED[with_zeros][name])))
    return table(("Instance", "Size, CNE", "Size, CEC", "Non-zeros, CNE", "Non-zeros, CEC"), rows)


def times(results: Results, with_zeros: bool) -> str:
    rows = []
    for name, speed in results.speed[with_zeros].items():
        cne, cec, paper = speed["cne"], speed["cec"], published.SPEED[with_zeros][name]
        rows.append((
            name,
            beside(cne.iterations, paper.iterations_cne, ".2f") + _failed(cne.failures),
            beside(cec.iterations, paper.iterations_cec, ".2f") + _failed(cec.failures),
            beside(cne.ms, paper.ms_cne, ".2f"),
            beside(cec.ms, paper.ms_cec, ".2f"),
            beside(results.slowdown(with_zeros, name, "cne"), paper.speed_up, ".2f"),
        ))  # fmt: skip
    header = "Instance", "Iterations, CNE", "Iterations, CEC", "CNE, ms", "CEC, ms", "Speed-up"
    return table(header, rows)


def other_times(results: Results) -> str:
    def cells(name: str, method: str) -> tuple[str, ...]:
        if (speed := results.speed[True][name].get(method)) is None:
            return "", "", ""
        iterations = f"{speed.iterations:.2f}{_failed(speed.failures)}"
        return iterations, f"{speed.ms:.2f}", f"{results.slowdown(True, name, method):.2f}"

    header = [
        "Instance",
        *("Iterations, REC", "REC, ms", "REC / CEC"),
        *("Iterations, default", "Default, ms", "Default / CEC"),
    ]
    return table(header, [(n, *cells(n, "rec"), *cells(n, "default")) for n in results.counts])


def accuracy(results: Results, weights: str, index: str) -> str:
    rows = []
    for name, found in results.accuracy[weights].items():
        paper = published.INDICES[index][name]._asdict() if weights == "paper" else {}
        row = [name]
        for method in METHODS:
            mean = beside(found.mean(index, method), paper.get(method), ".3g")
            row.append(mean + _failed(found.failures[method]))
            if method != "cec":
                factor, error = found.factor(index, method)
                theirs = f" ({paper[f'factor_{method}']:.3f})" if paper else ""
                row.append(f"{factor:.3f} ± {error:.3f}{theirs}")
        rows.append(row)
    return table(("Instance", "CEC", "CNE", "CNE / CEC", "REC", "REC / CEC"), rows)


def stress(results: Results) -> str:
    rows = []
    for load in results.stress:
        theirs = published.STRESS.get(load.multiplier) if results.has_papers_stress else None
        paper = theirs._asdict() if theirs else {}
        rows.append((
            f"{load.multiplier:.4f}",
            beside(load.bus, paper.get("bus")),
            beside(load.lowest_voltage, paper.get("lowest_voltage"), ".5f"),
            *(
                beside(found.iterations, paper.get(method), ".3g") + _failed(found.failures)
                for method, found in load.methods.items()
            ),
        ))  # fmt: skip
    defaults = ("Default CEC", "Default REC") * results.scope.extras
    return table(("Load", "Bus", "Lowest voltage", "CEC", "REC", *defaults), rows)


def block_update(results: Results) -> str:
    scalar = results.updates["scalar"].ns
    rows = [
        (ARITHMETICS[name], f"{ns:.2f}", f"{scalar / ns:.2f}", f"{difference:.0e}")
        for name, (ns, difference) in results.updates.items()
    ]
    return table(("Arithmetic", "ns an update", "Speed-up", "Differs from the others by"), rows)
