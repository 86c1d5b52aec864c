"""The figures as tables and a chart, written into the manual."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib import style
from matplotlib.figure import Figure

from benchmarks.markdown import machine, table
from benchmarks.speed.timing import Row

MARK = "<!-- figures -->"
SIZES = {9241: "#1f5fa8", 1888: "#8ab4e3", 118: "#c9c9c9"}  # Buses, and the colour of their bars
TICKS = 0.2, 0.5, 1, 2, 5, 10, 20, 50


def _rounded(figure: float) -> str:
    return f"{figure:.0f}" if figure >= 100 else f"{figure:.3g}"


def with_targets(rows: Sequence[Row]) -> str:
    """Every row, for the developers. The manual leaves their targets out."""

    def cells(row: Row) -> list[str]:
        work = row.work if row.buses is None else f"{row.work}, {row.buses} buses"
        target = "" if row.target is None else f"{'at most ' * row.at_most}{row.target:g}"
        met = {True: "yes", False: "**no**", None: ""}[row.met]
        return [work, row.detail, f"{_rounded(row.figure)} {row.unit}", target, met]

    return table(["Work", "Times", "Result", "Target", "Met"], map(cells, rows), "--")


def write(rows: Sequence[Row], shares: dict[str, float], docs: Path) -> None:
    by_work: dict[str, dict[int, Row]] = {}
    for row in rows:
        if row.buses is not None:
            by_work.setdefault(row.work, {})[row.buses] = row
    _replace(docs / "performance.md", _main_table(by_work))
    with style.context("jaxcse.plot.style"):
        _chart(by_work).savefig(docs / "images/speed.png", dpi=120)

    others = ([r.work, r.detail, f"{_rounded(r.figure)} {r.unit}"] for r in rows if r.buses is None)
    stages = ([stage, f"{share:.0%}"] for stage, share in shares.items())
    _replace(
        docs / "reference/timings.md",
        table(["Work", "Times", "Result"], others, "--"),
        table(["Stage of a SCADA estimate on 9241 buses", "Share"], stages),
    )


def _replace(page: Path, *tables: str) -> None:
    before, _, after = page.read_text().split(MARK)
    text = "\n\n".join([f"Measured on {machine()}.", *tables])
    page.write_text(f"{before}{MARK}\n{text}\n{MARK}{after}")


def _main_table(by_work: dict[str, dict[int, Row]]) -> str:
    def cell(row: Row | None) -> str:
        return "" if row is None else f"**{float(f'{row.figure:.2g}'):g}** ({row.detail})"

    body = ([work, *(cell(own.get(size)) for size in SIZES)] for work, own in by_work.items())
    return table(["Work", *(f"{size} buses" for size in SIZES)], body)


def _chart(by_work: dict[str, dict[int, Row]]) -> Figure:
    """A bar starts at 1, so one that points to the left is a loss."""
    figure = Figure((8.5, 0.5 * len(by_work) + 1.2))
    axes, height = figure.subplots(), 0.8 / len(SIZES)
    for place, (size, colour) in enumerate(SIZES.items()):
        own = {k: rows[size].figure for k, rows in enumerate(by_work.values()) if size in rows}
        at, gains = [k + (place - 1) * height for k in own], [x - 1 for x in own.values()]
        axes.barh(at, gains, height, left=1, color=colour, label=f"{size} buses")
    axes.axvline(1, color="k", linewidth=0.8)
    axes.set(xscale="log", xlim=(0.1, 100), xlabel="Times as fast as power-grid-model")
    axes.set_xticks(TICKS, map(str, TICKS))
    axes.set_yticks(range(len(by_work)), [work.replace("`", "") for work in by_work])
    axes.grid(axis="x")
    axes.invert_yaxis()
    figure.legend(loc="outside upper right", ncols=len(SIZES))
    return figure
