"""The tables of an estimate's taps and of its common errors."""

from typing import Any

import numpy as np

from jaxcse.grid.unknowns.states import Unknowns

WEAK = 0.5  # An unknown whose sigma keeps this share of its prior's is hardly determined.


def unknowns_of(estimate: Any) -> Unknowns:
    return estimate._setup.circuit.unknowns


def taps(estimate: Any, diagnosis: Any) -> dict[str, np.ndarray]:
    """Only a network that gives its tap changers' steps has the column `position`."""
    unknowns, topology = unknowns_of(estimate), estimate.network.topology
    branches, bus_ids = unknowns.taps, np.array(topology.bus_ids, object)
    columns = {
        "branch": np.array(topology.branch_ids, object)[branches],
        "from_bus": bus_ids[topology.from_bus[branches]],
        "to_bus": bus_ids[topology.to_bus[branches]],
        "given_tap": np.asarray(estimate.network._ratios())[..., branches],
        "tap": np.asarray(estimate.tap),
    }
    if np.isfinite(topology.controls.step[branches]).any():
        columns["position"] = topology.controls.position(branches, columns["tap"])
    if diagnosis is None:
        return columns
    sigma, prior = np.asarray(diagnosis.tap_sigma), unknowns.sigma[: unknowns.n_taps]
    return columns | {"tap_sigma": sigma, "determined": sigma < WEAK * prior}


def common_errors(estimate: Any, diagnosis: Any) -> dict[str, np.ndarray]:
    """The rows of one error may have several units, so the errors stay in per unit and radians."""
    common, prior = estimate.scan.layout.common, np.asarray(estimate.scan.common_sigma)
    columns = {
        "error": np.arange(len(common)),
        "kind": np.where(common.is_gain, "gain", "bias"),
        "rows": np.bincount(common.error, minlength=len(common)),
        "prior_sigma": prior,
        "value": np.asarray(estimate.common_errors),
    }
    if diagnosis is None:
        return columns
    sigma = np.asarray(diagnosis.common_error_sigma)
    return columns | {"sigma": sigma, "determined": sigma < WEAK * prior}
