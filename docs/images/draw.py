"""Redraw the manual's pictures. The benchmarks draw speed.png and paper-convergence.png."""

import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

import jaxcse

FOLDER = Path(__file__).resolve().parent
DOTS_PER_INCH = 150
TUTORIAL = "tutorial-voltages", "tutorial-residuals", "tutorial-guesses"  # In the page's order


def draw_tutorial() -> None:
    """Run the tutorial's own code, so that its pictures are those that a reader gets."""
    page = (FOLDER.parent / "tutorial.md").read_text("utf-8")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    for name, number in zip(TUTORIAL, plt.get_fignums(), strict=True):
        plt.figure(number).savefig(FOLDER / f"{name}.png", dpi=DOTS_PER_INCH)


def draw_cases() -> None:
    for plot, case in (jaxcse.plot.voltages, "case118"), (jaxcse.plot.network, "case9241pegase"):
        network = jaxcse.load_network(case)
        scan = jaxcse.simulate(network, 0)
        ax = plot(jaxcse.Estimator(network, scan).diagnose(scan))
        ax.figure.savefig(FOLDER / f"{plot.__name__}.png", dpi=DOTS_PER_INCH)


if __name__ == "__main__":
    draw_tutorial()
    draw_cases()
