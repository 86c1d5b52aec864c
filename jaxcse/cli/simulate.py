"""`jaxcse simulate`."""

import argparse
import os

import jax

from jaxcse.cli import arguments
from jaxcse.cli.console import Exit, say, tidy_stop
from jaxcse.errors import InputError, counted
from jaxcse.grid.network import Network
from jaxcse.io.networks import load_network
from jaxcse.io.scans import read_measurements, write_measurements
from jaxcse.io.sheet import MAX_ROWS
from jaxcse.measurements.scan import Measurements
from jaxcse.studies.layouts import LAYOUTS
from jaxcse.studies.simulation import add_noise, simulate

HELP = "write a simulated scan of a network"
DESCRIPTION = """\
Solve the network's power flow, and write what meters would read, with Gaussian noise.

  jaxcse simulate case1888rte --layout mixed --out example_scan.csv"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("network", metavar="NETWORK", help=arguments.NETWORK_HELP)
    parser.add_argument("--out", required=True, metavar="FILE", help="a .csv or .csv.gz file")
    parser.add_argument(
        "--layout",
        default="scada",
        help=f"{arguments.LAYOUT_HELP}, or those of a scan's file (default: scada)",
    )
    arguments.add_seed(parser)
    parser.add_argument("--no-noise", action="store_true", help="write the true values")
    parser.add_argument(
        "--scans",
        type=arguments.whole_number(1),
        metavar="N",
        help="write a time series of N scans, each with its own noise",
    )


def run(given: argparse.Namespace) -> Exit:
    arguments.refuse_input_as_out(given.out, given.network, given.layout)
    network = load_network(given.network)
    layout = _layout(given.layout, network)
    if given.scans is None:
        key = None if given.no_noise else jax.random.key(given.seed)
        scan = simulate(network, key, layout, seed=given.seed)
    else:
        scan = _series(simulate(network, None, layout, seed=given.seed), given)
    times = None if given.scans is None else range(1, given.scans + 1)
    with tidy_stop():
        write_measurements(given.out, scan, network, times=times)
    what = f"{counted(given.scans or 1, 'scan')} of {counted(len(scan), 'reading')}"
    say(f"Wrote {what} of {network.topology.name} to {given.out}")
    return Exit.DONE


def _layout(text: str, network: Network) -> str | Measurements:
    is_ready = text.lower() in map(str.lower, LAYOUTS)
    is_path = "." in text or os.path.isfile(text)
    return read_measurements(text, network) if is_path and not is_ready else text


def _series(exact: Measurements, given: argparse.Namespace) -> Measurements:
    if given.scans * len(exact) > MAX_ROWS:
        raise InputError(
            f"{given.scans:,} scans of {len(exact):,} readings are over the {MAX_ROWS:,} rows that "
            "a file may hold."
        )
    if given.no_noise:
        return exact
    keys = jax.random.split(jax.random.key(given.seed), given.scans)
    return exact.replace(value=jax.vmap(add_noise, (0, None, None))(keys, exact.value, exact.sigma))
