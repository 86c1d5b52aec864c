"""Writes the claims into one page and the tables into another, each between its two markers."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from benchmarks.markdown import machine

from . import published, tables
from .claims import CLAIMS
from .experiments import Results
from .figure import plot_convergence

DOCS = Path(__file__).parents[2] / "docs"
CLAIMS_PAGE = "paper.md"
TABLES_PAGE = "reference/paper_tables.md"
FIGURE = "images/paper-convergence.png"
BEGIN, END = "<!-- Begin: written by python -m benchmarks.paper -->", "<!-- End -->"


def write_pages(results: Results, folder: Path) -> None:
    """Write both pages and the figure, at the paths in `folder` that they have in docs/."""
    _write(CLAIMS_PAGE, _claims(results), folder)
    _write(TABLES_PAGE, _tables(results), folder)
    if results.stress:
        plot_convergence(results, folder / FIGURE)


def _write(page: str, paragraphs: Iterable[str], folder: Path) -> None:
    before, rest = (DOCS / page).read_text(encoding="utf-8").split(BEGIN)
    preface = f"Measured on {machine()}. **The paper's figures are in brackets.**"
    text = "\n\n".join([before + BEGIN, preface, *paragraphs, rest[rest.index(END) :]])
    (folder / page).parent.mkdir(parents=True, exist_ok=True)
    (folder / page).write_text(text, encoding="utf-8")


def _claims(results: Results) -> Iterator[str]:
    yield "## The claims"
    findings = {claim: check(results) for claim, check in CLAIMS.items()}
    rows = [(claim, f"**{found.verdict}**", found.figure) for claim, found in findings.items()]
    yield tables.table(("Claim", "Verdict", "Our figure"), rows, align="---")


def _tables(results: Results) -> Iterator[str]:
    scope = results.scope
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
        yield f"![The size of each step of CEC and REC, on the first draw](../{FIGURE})"
    if results.updates:
        yield "## The block update"
        yield tables.block_update(results)
        fastest = min(results.updates, key=lambda name: results.updates[name].ns)
        yield f"The fastest here: {tables.ARITHMETICS[fastest]}."
