"""`jaxcse observe`."""

import argparse
import json

import jax
import numpy as np

from jaxcse.analysis.observability import Observability, survey
from jaxcse.cli import arguments
from jaxcse.cli.console import Exit, counted, say
from jaxcse.cli.estimating.solving import every_reading, pick
from jaxcse.cli.estimating.summary import first_lines
from jaxcse.errors import listing
from jaxcse.estimation.estimator import Estimator, OneOffEstimator
from jaxcse.io.results import FORMAT_VERSION
from jaxcse.measurements.layout import is_present
from jaxcse.measurements.scan import Measurements

HELP = "name the unobservable buses, and readings that would restore them"
DESCRIPTION = """\
Find the buses whose voltage the readings do not determine, the observable islands, and the fewest
readings to add. Only the places of the readings count, not their values.

Exit status: 0 observable, 2 bad input, 3 unobservable (in a series, at any time)."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON, with the lists in full")
    arguments.add_inputs(parser)
    arguments.add_options(parser, ["zero_injection", "reference"])


def run(given: argparse.Namespace) -> Exit:
    network, times, scan = arguments.read_inputs(given)
    analysed = scan if times is None else every_reading(scan)
    estimator = OneOffEstimator(network, analysed, **arguments.read_options(given, network))
    found = [survey(estimator, scan)[0]] if times is None else _each(estimator, scan)

    observable = all(each.observable for each in found)
    if given.json:
        facts = _facts(found[0])
        if times is not None:
            by_time = [{"time": t, **_facts(each)} for t, each in zip(times, found, strict=True)]
            facts = {"observable": observable, "times": by_time}
        say(json.dumps({"format_version": FORMAT_VERSION, **facts}))
    elif times is None:
        say(*_lines(found[0]))
    else:
        say(f"Observable at {sum(each.observable for each in found)} of {len(times)} times.")
        for time, each in zip(times, found, strict=True):
            if not each.observable:
                say(f"Time {time}:", *_lines(each))
    return Exit.DONE if observable else Exit.NO_ESTIMATE


def _each(estimator: Estimator, scans: Measurements) -> list[Observability]:
    """Scans that have the same readings share one analysis."""
    scans = jax.device_get(scans)
    present = is_present(scans.value, scans.sigma)
    _, first, pattern = np.unique(
        np.packbits(present, axis=1), axis=0, return_index=True, return_inverse=True
    )
    found = [survey(estimator, pick(scans, k))[0] for k in first]
    return [found[k] for k in pattern.ravel()]


def _lines(found: Observability) -> list[str]:
    """The report in words. A count always has its noun, and identifiers always follow "bus"."""
    if found.observable:
        return [str(found)]
    blind = found.unobservable_buses
    islands = [f"{counted(len(buses), 'bus')}: bus {listing(buses)}" for buses in found.islands]
    readings = [str(suggestion) for suggestion in found.suggestions]
    return [
        f"The readings leave {counted(len(blind), 'bus')} unobservable: bus {listing(blind, 30)}",
        f"The network falls into {counted(len(islands), 'observable island')}:",
        *(f"  {line}" for line in first_lines(islands)),
        f"To make every bus observable, add {counted(len(readings), 'reading')}:",
        *(f"  {line}" for line in first_lines(readings)),
    ]


def _facts(found: Observability) -> dict[str, object]:
    return {
        "observable": found.observable,
        "unobservable_buses": found.unobservable_buses,
        "islands": found.islands,
        "suggestions": [suggestion._asdict() for suggestion in found.suggestions],
    }
