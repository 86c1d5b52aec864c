"""`jaxcse estimate`."""

import argparse
import dataclasses
from typing import NamedTuple

import numpy as np

from jaxcse import __version__
from jaxcse.cli import arguments, pictures
from jaxcse.cli.console import Exit, Progress, complain, say, tidy_stop
from jaxcse.cli.estimating import summary, taps
from jaxcse.cli.estimating.solving import Job, Solved
from jaxcse.cli.estimating.summary import Facts
from jaxcse.errors import EstimationError, InputError, UnobservableError, counted
from jaxcse.grid.network import Network
from jaxcse.io.networks import load_network
from jaxcse.io.results import Results, open_results
from jaxcse.io.scans import open_series
from jaxcse.measurements.parsing.series import Series
from jaxcse.measurements.scan import Measurements
from jaxcse.reporting.tables import tables

HELP = "estimate the state from a scan, or from a time series"
DESCRIPTION = """\
Estimate the bus voltages, and write buses.csv, branches.csv, measurements.csv and summary.json.
A scan is a table with one reading to a row. A `time` column makes it a series.

  kind,bus,branch,side,value,sigma,unit
  vm,1,,,1.06,0.005,pu
  p,,1,from,156.9,2,MW

With --tags, SCAN is a historian's export: a column of times and one for each name in the tags, or
the columns time, name and value.

Exit status: 0 estimated, 2 bad input, 3 unobservable or not converged (at any time)."""

_WITHIN_HINT = "If the stamps of one scan differ, join them with --within."


class _Output(NamedTuple):
    results: Results
    plot: bool
    diagnosis: bool  # Whether the error bars go into every table, and not only into that of taps
    taps: taps.Findings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for the results")
    parser.add_argument("--plot", action="store_true", help="save pictures too (needs matplotlib)")
    either = parser.add_mutually_exclusive_group()
    either.add_argument(
        "--no-diagnosis",
        action="store_true",
        help="leave out the error bars and normalised residuals, which compiles less",
    )
    either.add_argument(
        "--bad-data", action="store_true", help="remove gross errors, largest first"
    )
    parser.add_argument(
        "--threshold",
        type=float,
        metavar="X",
        help="the normalised residual above which --bad-data removes a reading (default: what a "
        "clean scan of this size exceeds once in 100)",
    )
    parser.add_argument(
        "--observable-part",
        action="store_true",
        help="if some buses are unobservable, estimate the others",
    )
    parser.add_argument(
        "--identify-errors",
        action="store_true",
        help="find and correct wrong readings, switches, taps, impedances and zero injections, and "
        "write suspects.csv",
    )
    taps.add_arguments(parser)
    arguments.add_inputs(parser)
    arguments.add_options(parser)


def run(given: argparse.Namespace) -> Exit:
    _check_flags(given)
    network = load_network(given.network)
    with open_series(given.scan, network, **arguments.series_form(given)) as readings:
        return _estimate(given, network, readings)


def _estimate(given: argparse.Namespace, network: Network, readings: Series | Measurements) -> Exit:
    options, has_taps = arguments.read_options(given, network), taps.is_asked(given)
    job = Job(
        network,
        options | {"taps": taps.chosen(network, given)},
        diagnose=(has_taps or not given.no_diagnosis) and given.loss != "absolute",
        bad_data=given.bad_data,
        threshold=given.threshold,
        observable_part=given.observable_part,
        identify=given.identify_errors,
    )
    hint = [_WITHIN_HINT] if given.tags and given.within is None else []
    with tidy_stop(), open_results(given.out, arguments.input_files(given)) as results:
        out = _Output(results, given.plot, not given.no_diagnosis, taps.Findings())
        if isinstance(readings, Series):
            facts, lines = _series(job, readings, out, hint)
        else:
            facts, lines = _one(job, readings, out)
        if out.taps.count:
            facts, lines = facts | {"taps": out.taps.facts()}, lines + out.taps.lines()
        about = {"network": given.network, "scan": given.scan, "options": options}
        about |= {name: getattr(given, name) for name in ("tags", "within", "date_order")}
        facts["warnings"] = given.warnings
        names = results.publish({"jaxcse_version": __version__, **about, **facts})

    say(*lines, f"Wrote {', '.join(names)} in {given.out}")
    if failed := facts.get("scans_failed"):
        causes = summary.failure_lines(facts["times"])
        complain(
            "error", "\n".join([f"No estimate for {counted(failed, 'scan')}.", *causes, *hint])
        )
        return Exit.NO_ESTIMATE
    return Exit.DONE


def _check_flags(given: argparse.Namespace) -> None:
    if given.threshold is not None and not given.bad_data:
        raise InputError("--threshold goes with --bad-data.")
    if given.identify_errors and given.bad_data:
        raise InputError("--identify-errors finds bad data too, so leave out --bad-data.")
    if given.loss == "absolute" and (given.bad_data or taps.is_asked(given)):
        flag = "--bad-data" if given.bad_data else "--estimate-taps"
        raise InputError(f"{flag} needs error bars, which --loss absolute does not give.")
    taps.check_flags(given)
    if not given.out:
        raise InputError("--out needs the name of a folder.")
    if given.plot:
        pictures.check_available()


def _one(job: Job, scan: Measurements, out: _Output) -> tuple[Facts, list[str]]:
    try:
        solved = job.one(scan)
    except UnobservableError as error:
        hint = "" if job.observable_part else " --observable-part estimates the other buses."
        raise UnobservableError(f"{error}{hint}", error.buses) from None
    _write_tables(out, solved)
    if out.plot:
        pictures.save_scan(out.results, solved)
    facts = summary.scan_facts(solved)
    return facts, summary.scan_lines(solved, facts)


def _series(job: Job, series: Series, out: _Output, hint: list[str]) -> tuple[Facts, list[str]]:
    results, plot, times = out.results, out.plot, series.times
    each: list[Facts] = []
    progress = Progress(len(times))
    progress.show(0)
    for time, solved in zip(times, job.series(series), strict=True):
        _write_tables(out, solved, time)
        each.append({"time": time, **summary.scan_facts(solved)})
        progress.show(len(each))

    facts = summary.series_facts(each)
    if facts["scans_failed"] == len(times):
        causes = summary.failure_lines(each)
        raise EstimationError("\n".join(["No scan has an estimate.", *causes, *hint]))
    results.append("times", table := summary.series_table(each))
    if plot and len(times) == 1:
        pictures.save_scan(results, solved)
    elif plot:
        pictures.save_series(results, table)
    return facts, summary.series_lines(job.network, each)


def _write_tables(out: _Output, solved: Solved, time: str | None = None) -> None:
    results, times = out.results, None if time is None else [time]
    found = tables(solved.estimate, solved.diagnosis, times=times)
    if solved.diagnosis is not None and found.taps is not None:
        out.taps.add(found.taps, solved.estimate)
        if not out.diagnosis:
            found = dataclasses.replace(tables(solved.estimate, times=times), taps=found.taps)
    if solved.cleaning is not None:
        rows = np.arange(len(solved.estimate.scan))
        found.measurements["removed"] = np.isin(rows, solved.cleaning.removed)
    if (errors := solved.identification) is not None:
        before, after = np.isnan([solved.estimate.scan.value, errors.measurements.value])
        found.measurements["removed"] = after & ~before
        suspects = errors.table()
        when = {} if time is None else {"time": np.full(len(suspects["kind"]), time, object)}
        results.append("suspects", when | suspects)
    for name, columns in found.items():
        results.append(name, columns)
