"""The arguments that several commands take, and what they stand for."""

import argparse
import inspect
import os
from collections.abc import Callable, Iterable
from typing import Any

from jaxcse.errors import InputError, listing
from jaxcse.estimation.estimator import Estimator
from jaxcse.grid.network import Identifier, Network
from jaxcse.io import pgm
from jaxcse.io.networks import load_network
from jaxcse.io.scans import read_series
from jaxcse.measurements.scan import Measurements
from jaxcse.measurements.stamps import DATE_ORDERS
from jaxcse.planning.options import CHOICES
from jaxcse.studies.layouts import LAYOUTS

NETWORK_HELP = (
    "a MATPOWER case's name, or a file: MATPOWER .m or .mat, pandapower .json, PSS/E .raw or "
    ".rawx, CGMES .zip or folder, UCTE .uct, .xiidm, OpenDSS .dss, or power-grid-model .json or "
    ".msgpack"
)
LAYOUT_HELP = f"the meters: {', '.join(LAYOUTS)}"

# Each option of `Estimator`: its type, and its help.
OPTIONS: dict[str, tuple[type, str]] = {
    "method": (str, "complex equality-constrained, complex normal equations, or real polar"),
    "zero_injection": (str, "auto, none, or the buses that inject nothing, such as 7,12,30"),
    "reference": (str, "let PMUs set an island's angles, or always hold the slack's"),
    "backend": (str, "the C kernel or pure JAX; auto is the former on a CPU"),
    "tolerance": (float, "stop when a step changes no voltage by more, in pu"),
    "max_iterations": (int, "the limit on the steps"),
    "loss": (str, "huber gives gross errors less weight; absolute less still, with no error bars"),
    "huber_threshold": (float, "the residual, in sigmas, beyond which Huber's loss is linear"),
    "constraint": (str, "what a zero injection holds at 0 (default: current for cec, else power)"),
    "weights": (str, "1 / sigma^2, or the paper's 1 on SCADA and 5 on PMU readings"),
    "pseudo_weight": (float, "of a zero injection in cne (default: 25 times a power reading's)"),
    "initial": (str, "take a first step in polar form, or start flat"),
    "steps": (str, "guarded steps that reuse factors, or textbook Gauss-Newton"),
}


def add_inputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("network", metavar="NETWORK", help=NETWORK_HELP)
    scan_help = (
        "the readings: a .csv, .csv.gz, .xlsx or .parquet file, or a power-grid-model dataset"
    )
    parser.add_argument("scan", metavar="SCAN", help=scan_help)
    add_file_form(parser)
    group = parser.add_argument_group("a historian's export")
    group.add_argument(
        "--tags",
        metavar="FILE",
        help="what each name in SCAN reads: the columns of a scan but value, and a name",
    )
    group.add_argument(
        "--within", type=float, metavar="SECONDS", help="join stamps that are at most so far apart"
    )
    group.add_argument("--date-order", choices=DATE_ORDERS, help="of dates such as 01/02/2025")


def add_file_form(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the scan")
    group.add_argument(
        "--decimal", metavar="MARK", help="the decimal mark, '.' or ',', if the file leaves it open"
    )
    group.add_argument("--encoding", metavar="NAME", help="the file's code page, such as cp1251")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")


def read_inputs(given: argparse.Namespace) -> tuple[Network, tuple[str, ...] | None, Measurements]:
    """The network, the times if the file has any, and the scan or scans."""
    network = load_network(given.network)
    return network, *read_series(given.scan, network, **series_form(given))


def input_files(given: argparse.Namespace) -> list[str]:
    """What `add_inputs` names, which no result may replace."""
    return [name for name in (given.network, given.scan, given.tags) if name]


def series_form(given: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments for `read_series`."""
    tags = given.tags
    if tags is None and pgm.is_dataset(given.network) and pgm.is_dataset(given.scan):
        tags = given.network
    return {"tags": tags, "within": given.within, "date_order": given.date_order} | file_form(given)


def refuse_input_as_out(out: str, *inputs: str | None) -> None:
    """Refuse an `--out` that is one of the command's inputs, under any name."""
    for source in filter(None, inputs):
        if os.path.isfile(source) and os.path.isfile(out) and os.path.samefile(source, out):
            raise InputError(f"{source}: --out would replace it. Choose another file.")


def file_form(given: argparse.Namespace) -> dict[str, Any]:
    return {"decimal": given.decimal, "encoding": given.encoding, "sheet": given.sheet}


def add_options(parser: argparse.ArgumentParser, names: Iterable[str] = OPTIONS) -> None:
    group = parser.add_argument_group("the estimator")
    for name in names:
        (kind, text), default = OPTIONS[name], inspect.signature(Estimator).parameters[name].default
        group.add_argument(
            f"--{name.replace('_', '-')}",
            type=kind,
            choices=CHOICES.get(name),
            default=default,
            metavar=None if name in CHOICES else {str: "BUSES", int: "N", float: "X"}[kind],
            help=text if default is None else f"{text} (default: {default})",
        )


def read_options(given: argparse.Namespace, network: Network) -> dict[str, Any]:
    """The keyword arguments for `Estimator`."""
    options = {name: value for name, value in vars(given).items() if name in OPTIONS}
    if options.get("zero_injection", "auto") not in ("auto", "none"):
        buses = identifiers("--zero-injection", given.zero_injection, "bus", network.bus_ids)
        options["zero_injection"] = buses
    return options


def identifiers(flag: str, text: str, element: str, ids: Iterable[Identifier]) -> list[Identifier]:
    """From a list with commas."""
    known = {str(each): each for each in ids}
    names = [name.strip() for name in text.split(",")]
    if unknown := [repr(name) for name in names if name not in known]:
        raise InputError(f"{flag}: the network has no {element} {listing(unknown)}.")
    return [known[name] for name in names]


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seed",
        type=whole_number(0),
        default=0,
        metavar="N",
        help="of the noise, and of the meters' places where the layout has a choice (default: 0)",
    )


def whole_number(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or not least <= int(text) < 2**63:
            raise argparse.ArgumentTypeError(f"needs a whole number, {least} or more, not {text!r}")
        return int(text)

    return parse
