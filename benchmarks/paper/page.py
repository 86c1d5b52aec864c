"""Writes the results into the page, between its two markers."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.markdown import machine

from . import published, tables
from .claims import CLAIMS
from .experiments import Results
from .figure import plot_convergence

PAGE = Path(__file__).parents[2] / "docs" / "paper.md"
FIGURE = "images/paper-convergence.png"
BEGIN, END = "<!-- Begin: written by python -m benchmarks.paper -->", "<!-- End -->"


def write_page(results: Results, folder: Path) -> Path:
    before, rest = PAGE.read_text(encoding="utf-8").split(BEGIN)
    text = "\n\n".join([before + BEGIN, *_paragraphs(results), rest[rest.index(END) :]])
    (folder / PAGE.name).write_text(text, encoding="utf-8")
    if results.stress:
        plot_convergence(results, folder / FIGURE)
    return folder / PAGE.name


def _paragraphs(results: Results) -> Iterator[str]:
    scope = results.scope
    yield f"Measured on {machine()}. **The paper's figures are in brackets.**"
    yield "## The claims"
    findings = {claim: check(results) for claim, check in CLAIMS.items()}
    rows = [(claim, f"**{found.verdict}**", found.figure) for claim, found in findings.items()]
    yield tables.table(("Claim", "Verdict", "Our figure"), rows, align="---")
    yield "## The instances"
    yield tables.counts(results)

    yield "## Matrices, iterations and times"
    yield f"Over {scope.runs} draws. The speed-up is CNE's time over CEC's."
    for with_zeros, heading in [(False, "Without"), (True, "With")]:
        yield f"### {heading} zero injections"
        yield tables.matrices(results, with_zeros)
        yield tables.times(results, with_zeros)
    yield "The paper has no times for REC. *Default* is `Estimator` with no option set."
    yield tables.other_times(results)

    if results.accuracy["paper"]:
        yield "## Accuracy"
        yield (
            f"Means over {scope.draws} draws, with zero injections. An improvement factor has its "
            "standard error after it, and favours CEC if it is above 1."
        )
        for weights, heading in [("paper", "the paper's weights"), ("sigma", "the true weights")]:
            for index in published.INDICES if results.accuracy[weights] else ():
                yield f"### `{index}` with {heading}"
                yield tables.accuracy(results, weights, index)

    if results.stress:
        yield f"## The stress test on {scope.stressed}"
        yield (
            f"Mean iterations over {scope.runs} draws. No power flow was found beyond the last "
            "row. *Default* means jaxcse's default options, the tolerance of 1e-6 among them."
        )
        yield tables.stress(results)
        yield f"![The size of each step of CEC and REC, on the first draw]({FIGURE})"
    if results.updates:
        yield "## The block update"
        yield tables.block_update(results)
        fastest = min(results.updates, key=lambda name: results.updates[name].ns)
        yield f"The fastest here: {tables.ARITHMETICS[fastest]}."
