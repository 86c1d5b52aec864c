"""The figures as a table and a plot, written into the manual."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.markdown import machine, table
from benchmarks.speed.timing import Row

MARK = "<!-- figures -->"


def cells(row: Row) -> list[str]:
    figure = f"{row.figure:.0f}" if row.figure >= 100 else f"{row.figure:.3g}"
    target = "" if row.target is None else f"{'at most ' if row.at_most else ''}{row.target:g}"
    met = {True: "yes", False: "**no**", None: ""}[row.met]
    return [row.work, row.detail, f"{figure} {row.unit}", target, met]


def text(
    rows: Sequence[Row], shares: dict[str, float], missing: Sequence[str], targets: bool = True
) -> str:
    """The `targets` are the developers' own, so the manual leaves them out."""
    headings = ["Work", "Times", "Result", "Target", "Met"][: None if targets else 3]
    body = (cells(row)[: len(headings)] for row in rows)
    parts = [f"Measured on {machine()}.", table(headings, body, "--")]
    if missing:
        parts.append(f"These parts of the benchmark are not measured: {', '.join(missing)}.")
    if shares:
        stages = ([stage, f"{share:.0%}"] for stage, share in shares.items())
        parts.append(table(["Stage of a SCADA estimate on 9241 buses", "Share"], stages))
    return "\n\n".join(parts)


def write(
    rows: Sequence[Row], shares: dict[str, float], missing: Sequence[str], docs: Path
) -> None:
    before, _, after = (docs / "performance.md").read_text().split(MARK)
    (docs / "performance.md").write_text(
        f"{before}{MARK}\n{text(rows, shares, missing, targets=False)}\n{MARK}{after}"
    )

    rows = [row for row in rows if row.unit == "times" and "peer" in row.detail][::-1]
    figure = Figure((8, 0.3 * len(rows) + 1), layout="constrained")
    axes, names = figure.subplots(), [row.work.replace("`", "") for row in rows]
    gains = [row.figure - 1 for row in rows]  # A bar to the left of 1 is a loss
    bars = axes.barh(names, gains, left=1, color="#8fb8de", log=True)
    axes.bar_label(bars, [cells(row)[2].split()[0] for row in rows], padding=2)
    axes.axvline(1, color="k", linewidth=0.8)
    axes.set(xlabel="Times as fast as power-grid-model", xlim=(0.05, 200))
    figure.savefig(docs / "images/speed.png", dpi=100)
