"""Three-phase feeders: against power-grid-model, and against a large balanced network."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxcse
from benchmarks.generated_feeder import Design, FeederPeer
from benchmarks.speed.against_peer import fastest, peer_jobs
from benchmarks.speed.studies import LARGE, _peak_gigabytes
from benchmarks.speed.timing import Row, apart, in_turns, ms, scan_of
from jaxcse.measurements.kinds import Kind

AGREEMENT = 1e-6  # Per unit
LARGE_SITES = 2834  # Of three nodes each

# The peer holds the source's angles only as firmly as it does its most accurate voltage reading. So
# the source's voltmeters are this good, in per unit, to give both the same problem.
SOURCE_SIGMA = 1e-5


def feeders() -> Iterator[Row]:
    design = Design.random(1000)
    feeder, estimator, scan = _study(design)
    peer: Any = FeederPeer(design, feeder, scan)
    ours = {"ours": lambda: estimator(scan).voltage}
    gap = float(abs(peer.estimate("newton_raphson", tolerance=1e-9) - ours["ours"]()).max())
    if not gap <= AGREEMENT:
        raise AssertionError(f"The feeder's estimate is {gap:.1e} pu from the peer's.")
    times = in_turns(ours | peer_jobs(peer), 11, 3)
    theirs, said = fastest(times)
    detail = f"{ms(times['ours'])}; {said}; they agree to {gap:.0e} pu"
    yield Row("One estimate, three-phase feeder of 1000 buses", detail, theirs / times["ours"], 2)

    feeder, estimator, scan = _study(Design.random(LARGE_SITES))
    network, analysed, other = scan_of(LARGE, "scada")
    balanced = jaxcse.Estimator(network, analysed)
    jobs = {"feeder": lambda: estimator(scan).voltage, LARGE: lambda: balanced(other).voltage}
    times = in_turns(jobs, 7, 3)
    work, ratio = f"feeder of {feeder.n_buses} nodes", times["feeder"] / times[LARGE]
    detail = ms(times["feeder"])
    yield Row(f"One estimate, {work}", detail, ratio, 3, True, "9241-bus estimates")
    yield Row(f"Peak memory, {work}, from loading to an estimate", "", apart(_peak), 1, True, "GB")


def _study(design: Design) -> tuple[Any, jaxcse.Estimator, jaxcse.Measurements]:
    """The feeder, an estimator, and a scan that it has not seen, of the default layout."""
    feeder = design.feeder()
    truth = feeder.topology.case_vm * np.exp(1j * feeder.topology.case_va)
    layout = jaxcse.simulate(feeder, None, voltage=truth)
    at_source = (layout.layout.device == "substation") & (layout.layout.kind == Kind.VM)
    layout = layout.replace(sigma=np.where(at_source, SOURCE_SIGMA, layout.sigma))
    analysed, scan = (jaxcse.simulate(feeder, key, layout, voltage=truth) for key in (0, 1))
    return feeder, jaxcse.Estimator(feeder, analysed), scan


def _peak() -> float:
    _, estimator, scan = _study(Design.random(LARGE_SITES))
    estimator(scan)
    return _peak_gigabytes()
