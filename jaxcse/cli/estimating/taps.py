"""`jaxcse estimate --estimate-taps`, and what the command says of the taps that it estimated."""

import argparse
from typing import Any

import numpy as np

from jaxcse.cli import arguments
from jaxcse.cli.estimating.summary import Facts
from jaxcse.errors import InputError, counted, first_lines, listing
from jaxcse.estimation.result import Estimate
from jaxcse.grid.feeder import Feeder
from jaxcse.grid.network import Identifier, Network
from jaxcse.planning.unknowns import TAP_SIGMA
from jaxcse.reporting.tables import Columns
from jaxcse.reporting.unknowns import unknowns_of

CLEAR = 3.0  # Sigmas. A change beyond this is printed


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--estimate-taps",
        nargs="?",
        const="all",
        metavar="BRANCHES",
        help="estimate the tap ratios of all transformers (of a feeder: its regulators), or of "
        "branches such as 8,9,10, and write taps.csv; none keeps a feeder's controls as they are",
    )
    parser.add_argument(
        "--tap-sigma",
        type=float,
        metavar="X",
        help=f"how far the network's ratios may be off, or inf (default: {TAP_SIGMA})",
    )


def is_asked(given: argparse.Namespace) -> bool:
    return given.estimate_taps not in (None, "none")


def check_flags(given: argparse.Namespace) -> None:
    if given.tap_sigma is not None and not is_asked(given):
        raise InputError("--tap-sigma goes with --estimate-taps.")
    if given.tap_sigma is not None and not given.tap_sigma > 0:
        raise InputError(f"--tap-sigma must be positive, not {given.tap_sigma:g}.")


def chosen(network: Network, given: argparse.Namespace) -> str | dict[Identifier, Any]:
    """The option `taps` of an `Estimator`."""
    if (text := given.estimate_taps) in (None, "none"):
        return text or "auto"
    if text != "all":
        branches = arguments.identifiers("--estimate-taps", text, "branch", network.branch_ids)
    else:
        branches = [network.branch_ids[k] for k in _transformers(network)]
    return dict.fromkeys(branches, given.tap_sigma)


def _transformers(network: Network) -> np.ndarray:
    """The positions of the branches whose taps may have moved."""
    if isinstance(network, Feeder):
        may_move, mark = network.topology.controls.is_regulator, "a regulator's control"
    else:
        kv, mark = network.topology.base_kv, "a tap, a shift or two base voltages"
        may_move = (np.asarray(network.tap) != 1) | (np.asarray(network.shift) != 0)
        may_move |= kv[network.from_bus] != kv[network.to_bus]
    if not len(found := np.flatnonzero(may_move & np.asarray(network.in_service))):
        raise InputError(
            f"--estimate-taps: no branch in service has {mark}. List the transformers, as in "
            "--estimate-taps 8,9,10."
        )
    return found


class Findings:
    """What the tables of taps show, over all the scans that have an estimate."""

    def __init__(self) -> None:
        self.count = 0
        self._prior_sigma = np.nan  # This stays NaN if the taps have different priors.
        self._changes: dict[Identifier, tuple[float, str]] = {}  # Each tap's clearest, in sigmas
        self._undetermined: dict[Identifier, None] = {}

    def add(self, table: Columns, estimate: Estimate) -> None:
        """Take in one scan's table, which has the error bars."""
        if not estimate.converged:
            return
        self.count = len(table["branch"])
        if len(priors := np.unique(unknowns_of(estimate).sigma[: self.count])) == 1:
            self._prior_sigma = priors[0]
        self._undetermined |= dict.fromkeys(table["branch"][~table["determined"]])
        scores = abs(table["tap"] - table["given_tap"]) / table["tap_sigma"]
        for k in np.flatnonzero(scores > CLEAR):
            row = {name: column[k] for name, column in table.items()}
            change = scores[k], _sentence(row)
            self._changes[row["branch"]] = max(change, self._changes.get(row["branch"], change))

    def facts(self) -> Facts:
        return {
            "prior_sigma": self._prior_sigma,
            "estimated": self.count,
            "changed": sorted(self._changes, key=lambda branch: -self._changes[branch][0]),
            "undetermined": list(self._undetermined),
        }

    def lines(self) -> list[str]:
        changed = self.facts()["changed"]
        lines = [
            f"Estimated {counted(self.count, 'tap')}: {len(changed)} changed by over "
            f"{CLEAR:g} sigmas",
            *first_lines([self._changes[branch][1] for branch in changed]),
        ]
        if weak := list(self._undetermined):
            lines.append(f"The readings hardly determine the tap of branch {listing(weak)}")
        return lines


def _sentence(row: dict[str, Any]) -> str:
    when = f" at time {row['time']}" if "time" in row else ""
    return (
        f"Branch {row['branch']} (bus {row['from_bus']} to {row['to_bus']}) has a tap ratio of "
        f"{row['tap']:.4f}{when}, not {row['given_tap']:.4f} (sigma {row['tap_sigma']:.2g})"
    )
