"""`jaxcse place`."""

import argparse
import json

from jaxcse.cli import arguments
from jaxcse.cli.console import Exit, counted, say, tidy_stop
from jaxcse.errors import InputError
from jaxcse.io.networks import load_network
from jaxcse.io.results import FORMAT_VERSION
from jaxcse.io.scans import read_measurements, write_measurements
from jaxcse.studies.placement.pmus import TIME_LIMIT, Placement, place_pmus

HELP = "find the fewest PMUs that make a network observable"
DESCRIPTION = """\
Find the fewest PMUs that make every energised bus observable. Each reads its bus's voltage and the
currents of all its branches.

  jaxcse place case118 --out example_pmus.csv
  jaxcse simulate case118 --layout example_pmus.csv --out example_scan.csv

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
        "--out", metavar="FILE", help="write the PMUs' rows as a .csv or .csv.gz file, valued 0"
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    arguments.add_file_form(parser)
    arguments.add_options(parser, ["zero_injection"])


def run(given: argparse.Namespace) -> Exit:
    if given.out is not None:
        _check_out(given)
    network, existing, forbidden = load_network(given.network), None, []
    if given.existing is not None:
        existing = read_measurements(given.existing, network, **arguments.file_form(given))
    if given.forbidden is not None:
        forbidden = arguments.identifiers("--forbidden", given.forbidden, "bus", network.bus_ids)
    found = place_pmus(
        network,
        existing=existing,
        forbidden=forbidden,
        survive_loss=given.survive_loss,
        time_limit=given.time_limit,
        **arguments.read_options(given, network),
    )

    if given.json:
        facts = {name: getattr(found, name) for name in ("buses", "optimal", "lower_bound")}
        say(json.dumps({"format_version": FORMAT_VERSION, **facts}))
    else:
        say(*_lines(found))
    if given.out is not None:
        with tidy_stop():
            write_measurements(given.out, found.measurements, network)
        say(*[f"Wrote {counted(len(found.measurements), 'row')} to {given.out}"] * (not given.json))
    return Exit.DONE


def _check_out(given: argparse.Namespace) -> None:
    """Before the search, which may be long."""
    if not given.out.lower().endswith((".csv", ".csv.gz")):
        raise InputError(f"--out must be a .csv or a .csv.gz file, not {given.out!r}.")
    arguments.refuse_input_as_out(given.out, given.network, given.existing)


def _lines(found: Placement) -> list[str]:
    if not found.buses:
        return ["No PMU is needed: every energised bus is observable."]
    verdict = "No fewer would do."
    if not found.optimal:
        verdict = (
            f"The time ran out. At least {found.lower_bound} are needed, and a longer --time-limit "
            "may narrow the gap."
        )
    buses = ", ".join(map(str, found.buses))
    return [f"{counted(len(found.buses), 'PMU')}, at bus {buses}", verdict]
