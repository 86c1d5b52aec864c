"""`jaxcse observe`."""

import argparse
import json

import jax
import numpy as np

from jaxcse.analysis.observability import Observability, survey
from jaxcse.cli import arguments
from jaxcse.cli.console import Exit, say
from jaxcse.cli.estimating.solving import every_reading, pick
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
        say(*str(found[0]).splitlines())
    else:
        say(f"Observable at {sum(each.observable for each in found)} of {len(times)} times.")
        for time, each in zip(times, found, strict=True):
            if not each.observable:
                say(f"Time {time}:", *str(each).splitlines())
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


def _facts(found: Observability) -> dict[str, object]:
    return {
        "observable": found.observable,
        "unobservable_buses": found.unobservable_buses,
        "islands": found.islands,
        "suggestions": [suggestion._asdict() for suggestion in found.suggestions],
    }
