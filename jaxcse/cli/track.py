"""`jaxcse track`."""

import argparse
import sys
from contextlib import suppress
from typing import Any

import numpy as np

from jaxcse import __version__, plot
from jaxcse.cli import arguments, pictures
from jaxcse.cli.console import Exit, say, tidy_stop
from jaxcse.cli.estimating.solving import every_reading, pick
from jaxcse.errors import InputError, counted
from jaxcse.estimation.estimator import Estimator
from jaxcse.grid.network import Identifier, Network
from jaxcse.io.results import Results, open_results
from jaxcse.io.scans import read_measurements
from jaxcse.measurements.scan import Measurements
from jaxcse.plot import canvas
from jaxcse.solving.solution import Status
from jaxcse.tracking.drift import load_drift
from jaxcse.tracking.inputs import read_times
from jaxcse.tracking.result import Track, tables_of
from jaxcse.tracking.track import track

HELP = "estimate a time series as a whole, with readings of mixed rates"
DESCRIPTION = """\
Estimate all the scans of a series together, so that no scan need be observable by itself. Write
buses.csv, branches.csv, measurements.csv, times.csv and summary.json.

The drift says how fast the grid changes. If each load changes by about 2% in a minute:

  jaxcse track case118 example_series.csv --drift 0.02 --over 60 --out results

Exit status: 0 estimated, 2 bad input, 3 unobservable or not converged."""

OPTIONS = "zero_injection", "reference", "backend", "tolerance", "max_iterations", "huber_threshold"
ROWS_AT_ONCE = 200_000  # The tables are written in pieces of about so many readings or buses.

# How much of the bar is full when each stage begins.
SOLVING, TESTING, ERROR_BARS, WRITING = 0.0, 0.45, 0.5, 0.8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for the results")
    either = parser.add_mutually_exclusive_group(required=True)
    either.add_argument(
        "--drift", type=float, metavar="SHARE", help="how much each load changes, such as 0.02"
    )
    either.add_argument(
        "--drift-file",
        metavar="FILE",
        help="a scan whose rows change slowly, each by its sigma; the values are ignored",
    )
    parser.add_argument(
        "--over", type=float, default=1.0, metavar="SECONDS", help="in this time (default: 1)"
    )
    parser.add_argument("--causal", action="store_true", help="use no later scan for any estimate")
    parser.add_argument(
        "--window",
        type=arguments.whole_number(2),
        default=20,
        metavar="N",
        help="the scans that --causal remembers if the drift has over 1000 rows (default: 20)",
    )
    parser.add_argument(
        "--loss",
        choices=("squared", "huber"),
        default="squared",
        help="huber keeps gross errors and jumps from spreading (default: squared)",
    )
    parser.add_argument("--no-error-bars", action="store_true", help="leave them out, for speed")
    parser.add_argument(
        "--plot",
        nargs="?",
        const="",
        metavar="BUSES",
        help="save a picture of these buses, such as 7,12, or of those that vary most",
    )
    arguments.add_inputs(parser)
    arguments.add_options(parser, OPTIONS)


def run(given: argparse.Namespace) -> Exit:
    _check_flags(given)
    network, times, scans = arguments.read_inputs(given)
    if times is None:
        raise InputError(f"{given.scan}: the file has no times. Use `jaxcse estimate` for a scan.")
    order = np.argsort(read_times(times)[0], kind="stable")
    times, scans = tuple(times[k] for k in order), pick(scans, order)
    drift, options = _read_drift(given, network), arguments.read_options(given, network)
    buses = (
        arguments.identifiers("--plot", given.plot, "bus", network.bus_ids) if given.plot else None
    )

    inputs = [*arguments.input_files(given), *filter(None, [given.drift_file])]
    with tidy_stop(), open_results(given.out, inputs) as results, _Bar() as bar:
        bar.show(SOLVING, f"Estimating {counted(len(times), 'scan')}")
        estimator = Estimator(network, every_reading(scans), **options)
        if drift is None:
            drift = load_drift(estimator, relative=given.drift, over=given.over)
        found = track(
            estimator, scans, times, drift=drift, causal=given.causal, window=given.window
        )
        bar.show(TESTING, "Testing the fit")
        facts = _facts(found, not given.no_error_bars)
        _write_tables(results, found, not given.no_error_bars, bar)
        if given.plot is not None:
            _save_picture(results, found, buses)
        asked = "network", "scan", "tags", "within", "drift", "drift_file", "over", "causal"
        about = {name: vars(given)[name] for name in asked} | {"options": options}
        summary = {"jaxcse_version": __version__, **about, **facts, "warnings": given.warnings}
        names = results.publish(summary)
        bar.show(1, "Done")
    say(*_lines(found, facts), f"Wrote {', '.join(names)} in {given.out}")
    return Exit.DONE


def _check_flags(given: argparse.Namespace) -> None:
    for flag, number in ("--drift", given.drift), ("--over", given.over):
        if number is not None and not 0 < number < np.inf:
            raise InputError(f"{flag} needs a positive number, not {number}.")
    if not given.out:
        raise InputError("--out needs the name of a folder.")
    if given.plot is not None:
        if given.no_error_bars:
            raise InputError("--plot draws the error bars, so leave out --no-error-bars.")
        pictures.check_available()


def _read_drift(given: argparse.Namespace, network: Network) -> Measurements | None:
    if given.drift_file is None:
        return None
    drift = read_measurements(given.drift_file, network)
    return drift.replace(sigma=np.asarray(drift.sigma) / given.over**0.5)


def _facts(found: Track, error_bars: bool) -> dict[str, Any]:
    return {
        "scans": len(found.times),
        "scans_without_estimate": np.count_nonzero(found.status),
        "objective": float(found.objective),
        "degrees_of_freedom": int(found.degrees_of_freedom),
        "plausible": bool(found.plausible),
        "verdict": found.verdict,
        "sampling_error": found.sampling_error if error_bars else None,
    }


def _lines(found: Track, facts: dict[str, Any]) -> list[str]:
    lines = [
        f"Tracked {found.network.topology.name} through {counted(facts['scans'], 'scan')}, from "
        f"{found.times[0]} to {found.times[-1]}",
        f"Objective {facts['objective']:.5g}, for {facts['degrees_of_freedom']} degrees of freedom",
        f"{'Plausible' if facts['plausible'] else 'NOT PLAUSIBLE'}. {facts['verdict']}",
    ]
    if early := facts["scans_without_estimate"]:
        lines.append(f"The readings give no estimate before {found.times[early]}.")
    if error := facts["sampling_error"]:
        lines.append(f"The error bars are sampled, and each is good to about {error:.0%}.")
    return lines


def _write_tables(results: Results, found: Track, error_bars: bool, bar: "_Bar") -> None:
    if error_bars:
        bar.show(ERROR_BARS, "Finding the error bars")
    count, size = len(found.times), max(ROWS_AT_ONCE // (4 * found.network.n_buses), 1)
    for first in range(0, count, size):
        tables = tables_of(found, slice(first, first + size), error_bars)
        bar.show(WRITING + (1 - WRITING) * first / count, "Writing the tables")
        for name, columns in tables.items():
            results.append(name, columns)
    vm = np.ma.masked_invalid(abs(np.asarray(found.voltage)) / found.network.topology.nominal_vm)
    vm = np.ma.masked_equal(vm, 0)
    by_time = {
        "time": np.array(found.times, object),
        "status": np.array([Status(each).name.lower() for each in np.asarray(found.status)]),
        "vm_min_pu": vm.min(axis=1).filled(np.nan),
        "vm_max_pu": vm.max(axis=1).filled(np.nan),
    }
    results.append("times", by_time)


def _save_picture(results: Results, found: Track, buses: list[Identifier] | None) -> None:
    figure = canvas.matplotlib("figure").Figure(canvas.MAP, layout="constrained")
    for ax, quantity in zip(figure.subplots(2, sharex=True), ("vm", "va"), strict=True):
        plot.bands(found, buses, ax, quantity=quantity)
    figure.savefig(results.path("voltages.png"), dpi=pictures.DOTS_PER_INCH)


class _Bar:
    """A progress bar: one line on a terminal, and a line for each stage in a log."""

    WIDTH = 20

    def __enter__(self) -> "_Bar":
        self._stage, self._on_terminal = "", sys.stderr is not None and sys.stderr.isatty()
        return self

    def show(self, share: float, stage: str) -> None:
        line = f"[{'#' * round(share * self.WIDTH):<{self.WIDTH}}] {stage}"
        if self._on_terminal or stage != self._stage:
            self._print(f"\r{line:<60}" if self._on_terminal else f"{line}\n")
        self._stage = stage

    def __exit__(self, *_: object) -> None:
        self._print("\n" * self._on_terminal)

    def _print(self, text: str) -> None:
        if sys.stderr is not None:
            with suppress(OSError):
                print(text, end="", file=sys.stderr, flush=True)
