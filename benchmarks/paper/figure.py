"""The plot of the convergence under stress."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from . import published
from .experiments import Results
from .stress import TOLERANCE

MOST_STEPS = 15  # Shown of an iteration that does not converge
STYLES = {"cec": {"color": "C0", "marker": "o"}, "rec": {"color": "C1", "marker": "s"}}


@matplotlib.style.context("jaxcse.plot.style")
def plot_convergence(results: Results, path: Path) -> None:
    """At the paper's last load, and at ours."""
    loads, theirs = {load.multiplier: load for load in results.stress}, max(published.STRESS)
    figure = Figure(figsize=(9, 4))
    left, right = figure.subplots(1, 2, sharey=True)
    for axes, multiplier in [(left, theirs), (right, max(loads))]:
        for method, style in STYLES.items():
            _draw(axes, loads[multiplier].methods[method].steps, label=method.upper(), **style)
            if axes is left and results.has_papers_stress:
                label = f"{method.upper()}, published"
                _draw(axes, published.STEPS[method], label=label, ls=":", mfc="none", **style)
        axes.axhline(TOLERANCE, color="0.5", linewidth=0.8, label="Tolerance")
        axes.set(title=f"{results.scope.stressed}, load times {multiplier:g}", xlabel="Iteration")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    left.set_ylabel("Largest change of a voltage, pu")
    handles, labels = left.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels))
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130, metadata={"Software": None})


def _draw(axes: Any, steps: Sequence[float] | np.ndarray, **style: Any) -> None:
    shown = steps[:MOST_STEPS]
    axes.semilogy(np.arange(1, len(shown) + 1), shown, markersize=5, **style)
