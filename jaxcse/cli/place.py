"""`jaxcse place`."""

import argparse
import json
from typing import Any

import numpy as np

from jaxcse.cli import arguments
from jaxcse.cli.console import Exit, say, tidy_stop
from jaxcse.cli.pictures import DOTS_PER_INCH
from jaxcse.errors import InputError, counted, quietly
from jaxcse.estimation.estimator import OneOffEstimator
from jaxcse.grid.network import Identifier, Network
from jaxcse.io.networks import load_network
from jaxcse.io.results import FORMAT_VERSION
from jaxcse.io.scans import read_measurements, write_measurements
from jaxcse.measurements.scan import Measurements
from jaxcse.plot import canvas, charts
from jaxcse.studies.placement.choice import MeterChoice, choose_meters
from jaxcse.studies.placement.error_bars import without_noise
from jaxcse.studies.placement.pmus import MAX_SIGMA, TIME_LIMIT, Placement, place_pmus, pmu_scan

HELP = "find the fewest PMUs that make a network observable, or the most accurate ones"
DESCRIPTION = """\
Find the fewest PMUs that make every energised bus observable, with error bars within --max-sigma.
Each reads its bus's voltage and the currents of all its branches. --count adds the PMUs that lower
the voltages' error most.

  jaxcse place case118 --out example_pmus.csv
  jaxcse simulate case118 --layout example_pmus.csv --out example_scan.csv
  jaxcse place case118 --existing example_scan.csv --count 5 --plot example_error.png

Exit status: 0 placed, 2 bad input, 3 no placement would do."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("network", metavar="NETWORK", help=arguments.NETWORK_HELP)
    parser.add_argument("--existing", metavar="SCAN", help="a scan of the meters that are there")
    parser.add_argument(
        "--forbidden", metavar="BUSES", help="the buses that cannot have a PMU, such as 7,12,30"
    )
    parser.add_argument(
        "--survive-loss", action="store_true", help="stay observable if any one new PMU is lost"
    )
    parser.add_argument(
        "--time-limit",
        type=float,
        default=TIME_LIMIT,
        metavar="SECONDS",
        help=f"of the search, which then gives its best so far (default: {TIME_LIMIT:g})",
    )
    parser.add_argument(
        "--max-sigma",
        type=float,
        default=MAX_SIGMA,
        metavar="PU",
        help=f"the limit on each voltage's standard deviation, or inf (default: {MAX_SIGMA:g})",
    )
    parser.add_argument(
        "--count",
        type=arguments.whole_number(0),
        metavar="N",
        help="place N new PMUs: those that are needed, and then the most accurate",
    )
    parser.add_argument(
        "--plot", metavar="FILE", help="with --count, draw the error against the number of PMUs"
    )
    parser.add_argument(
        "--out", metavar="FILE", help="write the PMUs' rows as a .csv or .csv.gz file, valued 0"
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    arguments.add_file_form(parser)
    arguments.add_options(parser, ["zero_injection"])


def run(given: argparse.Namespace) -> Exit:
    _check_flags(given)
    network, existing, forbidden = load_network(given.network), None, []
    if given.existing is not None:
        existing = read_measurements(given.existing, network, **arguments.file_form(given))
    if given.forbidden is not None:
        forbidden = arguments.identifiers("--forbidden", given.forbidden, "bus", network.bus_ids)
    options = arguments.read_options(given, network)
    found = place_pmus(
        network,
        existing=existing,
        forbidden=forbidden,
        survive_loss=given.survive_loss,
        time_limit=given.time_limit,
        max_sigma=given.max_sigma,
        **options,
    )
    facts = {name: getattr(found, name) for name in ("buses", "optimal", "lower_bound")}
    lines, pmus = _lines(found, given.max_sigma), found.measurements
    if given.count is not None:
        choice = _choose(network, existing, found, forbidden, given.count, options)
        more = _chosen(network, choice)
        pmus = Measurements.concatenate([pmus, choice.measurements])
        facts |= {"buses": [*found.buses, *more["chosen"]], **more}
        facts["optimal"] &= not more["chosen"]
        lines = lines * bool(found.buses) + _choice_lines(more["chosen"], more["rms_error_pu"])

    say(*[json.dumps({"format_version": FORMAT_VERSION, **facts})] if given.json else lines)
    written = []
    with tidy_stop():
        if given.out is not None:
            write_measurements(given.out, pmus, network)
            written.append(f"Wrote {counted(len(pmus), 'row')} to {given.out}")
        if given.plot is not None:
            _save_plot(given.plot, choice)
            written.append(f"Wrote {given.plot}")
    say(*written * (not given.json))
    return Exit.DONE


def _check_flags(given: argparse.Namespace) -> None:
    """Before the search, which may be long."""
    if given.out is not None:
        if not given.out.lower().endswith((".csv", ".csv.gz")):
            raise InputError(f"--out must be a .csv or a .csv.gz file, not {given.out!r}.")
        arguments.refuse_input_as_out(given.out, given.network, given.existing)
    if given.plot is not None:
        if given.count is None:
            raise InputError("--plot shows the error against the number of PMUs, so give --count.")
        if not given.plot.lower().endswith((".png", ".svg", ".pdf")):
            raise InputError(f"--plot must be a .png, .svg or .pdf file, not {given.plot!r}.")
        canvas.matplotlib("figure")


def _choose(
    network: Network,
    existing: Measurements | None,
    needed: Placement,
    forbidden: list[Identifier],
    count: int,
    options: dict[str, Any],
) -> MeterChoice:
    """The most accurate further PMUs, which bring the `needed` ones up to the `count`."""
    taken = {*needed.buses, *forbidden}
    free = np.array([bus not in taken for bus in network.bus_ids])
    if not (least := len(needed.buses)) <= count <= least + free.sum():
        raise InputError(
            f"--count must be from {least}, which are the PMUs that this network needs, to "
            f"{least + free.sum()}, which are the buses that can have one. It is {count}."
        )
    meters = [needed.measurements] if existing is None else [existing, needed.measurements]
    with quietly():  # The placement has given the warnings.
        scan = without_noise(network, Measurements.concatenate(meters))
        estimator = OneOffEstimator(network, scan, **options)
    return choose_meters(estimator, scan, pmu_scan(network, free), count - least)


def _chosen(network: Network, choice: MeterChoice) -> dict[str, list[Any]]:
    """The bus of each pick, and the voltages' error before the first pick and after each."""
    pmus, variance = choice.measurements, np.append(choice.initial_variance, choice.variance)
    error = np.sqrt(variance / network.n_buses)
    return {"chosen": pmus.bus[pmus.kind == "vm"].tolist(), "rms_error_pu": error.tolist()}


def _lines(found: Placement, max_sigma: float) -> list[str]:
    if not found.buses:
        return ["No PMU is needed: every energised bus is observable."]
    verdict = "No fewer would do."
    if not found.optimal:
        verdict = f"At least {found.lower_bound} are needed. The time ran out"
        verdict += f", or --max-sigma {max_sigma:g} took more PMUs." if max_sigma < np.inf else "."
    buses = ", ".join(map(str, found.buses))
    return [f"{counted(len(found.buses), 'PMU')}, at bus {buses}", verdict]


def _choice_lines(buses: list[Identifier], error: list[float]) -> list[str]:
    each = zip(buses, error[1:], strict=True)
    return [
        f"{counted(len(buses), 'PMU')} for accuracy, from an RMS error of {error[0]:.3g} pu",
        *(f"  bus {bus}: {left:.3g} pu" for bus, left in each),
    ]


def _save_plot(path: str, choice: MeterChoice) -> None:
    figure = canvas.matplotlib("figure").Figure(canvas.CHART, layout="constrained")
    charts.accuracy(choice, figure.add_subplot()).set_ylabel("Root of the summed variance (pu)")
    try:
        figure.savefig(path, dpi=DOTS_PER_INCH)
    except OSError as error:
        raise InputError(f"--plot: {path} cannot be written: {error.strerror}.") from None
