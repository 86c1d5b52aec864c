"""`jaxcse estimate --estimate-taps`."""

import argparse
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcse.analysis.calibration.calibrate import calibrate
from jaxcse.cli import arguments
from jaxcse.cli.console import counted
from jaxcse.cli.solving import Job, every_reading, pick
from jaxcse.cli.summary import Facts, first_lines
from jaxcse.errors import EstimationError, InputError, listing
from jaxcse.estimation.estimator import Estimator, OneOffEstimator
from jaxcse.grid.network import Identifier, Network
from jaxcse.measurements.scan import Measurements

PRIOR_SIGMA = 0.1  # A tap changer's usual range, either way. It holds only what the readings cannot
WEAK = 0.5  # A tap whose sigma keeps this share of the prior's is hardly determined
CLEAR = 3.0  # Sigmas. A change beyond this is printed


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--estimate-taps",
        nargs="?",
        const="all",
        metavar="BRANCHES",
        help="estimate the tap ratios of all transformers, or of branches such as 8,9,10, and "
        "write taps.csv",
    )
    parser.add_argument(
        "--tap-sigma",
        type=float,
        metavar="X",
        help=f"how far the network's ratios may be off, or inf (default: {PRIOR_SIGMA})",
    )


def check_flags(given: argparse.Namespace) -> None:
    if given.tap_sigma is not None and given.estimate_taps is None:
        raise InputError("--tap-sigma goes with --estimate-taps.")
    if given.tap_sigma is not None and not given.tap_sigma > 0:
        raise InputError(f"--tap-sigma must be positive, not {given.tap_sigma:g}.")
    advice = {
        "bad_data": "--loss huber gives gross errors less weight.",
        "identify_errors": "That finds wrong taps too.",
        "observable_part": "Every bus must be observable.",
    }
    for name, hint in advice.items() if given.estimate_taps is not None else ():
        if getattr(given, name):
            raise InputError(f"--estimate-taps cannot go with --{name.replace('_', '-')}. {hint}")


class Taps(NamedTuple):
    network: Network  # With the estimated ratios
    table: dict[str, np.ndarray]
    prior_sigma: float
    freedom: float  # The degrees of freedom that they took from each scan

    def facts(self) -> Facts:
        branch, determined = self.table["branch"], self.table["determined"]
        return {
            "prior_sigma": self.prior_sigma,
            "estimated": len(branch),
            "changed": branch[self._changed].tolist(),
            "undetermined": branch[~determined].tolist(),
        }

    def lines(self) -> list[str]:
        facts, rows = self.facts(), zip(*self.table.values(), strict=True)
        lines = [
            f"Estimated {counted(facts['estimated'], 'tap')}: {len(facts['changed'])} changed by "
            f"over {CLEAR:g} sigmas"
        ]
        each = [
            f"Branch {branch} (bus {first} to {second}) has a tap ratio of {tap:.4f}, not "
            f"{old:.4f} (sigma {sigma:.2g})"
            for branch, first, second, old, tap, sigma, _ in rows
        ]
        lines += first_lines([each[k] for k in self._changed])
        if weak := facts["undetermined"]:
            lines.append(f"The readings hardly determine the tap of branch {listing(weak)}")
        return lines

    @property
    def _changed(self) -> np.ndarray:
        """The clearest first."""
        score = abs(self.table["tap"] - self.table["given_tap"]) / self.table["tap_sigma"]
        return np.argsort(-score)[: np.count_nonzero(score > CLEAR)]


def estimate_taps(job: Job, scans: Measurements, given: argparse.Namespace) -> Taps:
    """From one scan, or from all those of a series that have an estimate."""
    network, prior = job.network, given.tap_sigma or PRIOR_SIGMA
    branches = _branches(network, given.estimate_taps)
    is_series = scans.value.ndim > 1
    estimator = OneOffEstimator(
        network, every_reading(scans) if is_series else scans, **job.options
    )
    each = _with_estimates(estimator, scans) if is_series else [scans]
    found = calibrate(estimator, each if is_series else scans, tap=branches, prior_sigma=prior)

    at = [network.topology.branch_position[branch] for branch in branches]
    bus_ids, sigma = np.array(network.bus_ids, object), np.asarray(found.sigma["tap"])
    table: dict[str, Any] = {
        "branch": np.array(branches, object),
        "from_bus": bus_ids[network.from_bus[at]],
        "to_bus": bus_ids[network.to_bus[at]],
        "given_tap": np.asarray(network.tap)[at],
        "tap": np.asarray(found.value["tap"]),
        "tap_sigma": sigma,
        "determined": sigma < WEAK * prior,
    }
    return Taps(found.network, table, prior, np.sum(1 - (sigma / prior) ** 2) / len(each))


def _branches(network: Network, text: str) -> list[Identifier]:
    if text != "all":
        return arguments.identifiers("--estimate-taps", text, "branch", network.branch_ids)
    kv = network.topology.base_kv
    transforms = (np.asarray(network.tap) != 1) | (np.asarray(network.shift) != 0)
    transforms |= kv[network.from_bus] != kv[network.to_bus]
    if not len(found := np.flatnonzero(transforms & np.asarray(network.in_service))):
        raise InputError(
            "--estimate-taps: no branch in service has a tap, a shift or two base voltages. List "
            "the transformers, as in --estimate-taps 8,9,10."
        )
    return [network.branch_ids[k] for k in found]


def _with_estimates(estimator: Estimator, scans: Measurements) -> list[Measurements]:
    scans = jax.device_get(scans)
    each = (pick(scans, k) for k in range(len(scans.value)))
    if not (found := [scan for scan in each if estimator(scan, throw=False).converged]):
        raise EstimationError(
            "No scan has an estimate, so none tells of the taps. Without --estimate-taps, the "
            "command gives the causes."
        )
    return found
