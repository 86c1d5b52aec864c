"""More PMUs, until no voltage's error bar is too wide.

The fewest PMUs that see every bus can leave long chains of zero injections, which magnify noise. So
PMUs are added beside the worst buses. Then each PMU that those have made needless is removed.
"""

import time
from collections.abc import Callable, Iterable

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import dijkstra

from jaxcse.analysis.observability import observe
from jaxcse.errors import ConvergenceError, quietly
from jaxcse.estimation.estimator import OneOffEstimator
from jaxcse.grid.network import Identifier, Network
from jaxcse.measurements.scan import Measurements
from jaxcse.studies.placement.coverage import Coverage
from jaxcse.studies.simulation import simulate

Sigmas = Callable[[np.ndarray], np.ndarray]  # From a mask of the buses with a PMU, each bus's sigma

LOAD_SHARES = 1, 0.5, 0.25, 0  # The first of these that has a power flow is the operating point.


def without_noise(network: Network, layout: Measurements) -> Measurements:
    """What the meters read at the network's operating point. A PMU's accuracy depends on that."""
    load, generation = np.asarray(network.load), np.asarray(network.generation)
    for share in LOAD_SHARES:
        lighter = network.replace(load=share * load, generation=share * generation)
        if not np.isnan((scan := simulate(lighter, None, layout, throw=False)).value).all():
            return scan
    raise ConvergenceError(
        f"{network.topology.name} has no power flow, even with no load, so the PMUs' error bars "
        "are unknown. With max_sigma=inf, a placement need only be observable."
    )


def voltage_sigmas(
    network: Network,
    layout: Measurements,
    owner: np.ndarray,
    zero_injection: str | Iterable[Identifier],
) -> Sigmas:
    """`layout` has the rows of every PMU that may be placed, and `owner` has the bus of each row's
    PMU, or -1 for an existing meter. One analysis then serves every placement."""
    with quietly():
        whole = without_noise(network, layout)
        estimator = OneOffEstimator(network, whole, zero_injection=zero_injection)

    def sigmas(chosen: np.ndarray) -> np.ndarray:
        scan = whole.replace(value=np.where((owner < 0) | chosen[owner], whole.value, np.nan))
        found = estimator.diagnose(scan, throw=False)
        if found.estimate.converged:
            vm = abs(np.asarray(found.estimate.voltage))
            return np.hypot(np.asarray(found.vm_sigma), vm * np.asarray(found.va_sigma))
        with quietly():  # Rounding can hide a bus that is seen only weakly.
            blind = observe(network, scan, zero_injection=zero_injection).unobservable_buses
        position = [network.topology.bus_position[bus] for bus in blind]
        return np.where(np.isin(np.arange(len(chosen)), position) | (not blind), np.inf, 0)

    return sigmas


def narrowed(
    coverage: Coverage,
    sigmas: Sigmas,
    max_sigma: float,
    chosen: np.ndarray,
    allowed: np.ndarray,
    survive_loss: bool,
    seconds: float,
) -> np.ndarray:
    """A mask of buses, from one that is observable. PMUs at all the `allowed` buses must do. The
    removals stop after so many `seconds`."""
    near, first, chosen = coverage.covers[:, : coverage.n_buses], chosen, chosen.copy()
    while (excess := np.where((own := sigmas(chosen)) > max_sigma, own.clip(max=1e6), 0)).any():
        free, merit, reach = allowed & ~chosen, near @ excess**2, near @ near
        left = excess > 0  # One PMU may mend several buses, so those near it wait for a round.
        for bus in np.argsort(-excess, kind="stable")[: left.sum()]:
            if left[bus] and free.any():
                site = _nearest(near, bus, free, merit)
                chosen[site], free[site], left[reach[[site]].indices] = True, False, False

    deadline, added = time.monotonic() + seconds, chosen & ~first
    beside = chosen & first & (near @ (near @ added) > 0)
    for bus in np.append(np.flatnonzero(beside), np.flatnonzero(added)):
        if time.monotonic() >= deadline or chosen.sum() == first.sum():
            break
        chosen[bus] = False
        is_blind = coverage.blind_spots(chosen, survive_loss).shape[0]
        chosen[bus] = is_blind or (sigmas(chosen) > max_sigma).any()
    return chosen


def _nearest(near: sparse.csr_array, bus: int, free: np.ndarray, merit: np.ndarray) -> int:
    """Of the free buses from which a PMU sees this bus, or else of the nearest, the best one."""
    if not free[sites := near[[bus]].indices].any():
        hops = np.where(free, dijkstra(near, indices=bus, unweighted=True), np.inf)
        sites = np.flatnonzero(hops == hops.min())
    sites = sites[free[sites]]
    return int(sites[merit[sites].argmax()])
