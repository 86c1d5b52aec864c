"""Scans as the field and studies give them, against power-grid-model: with new sigmas, with meters
out, and with branches out."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

import jaxcse
from benchmarks.peer import Peer
from benchmarks.speed.against_peer import LARGE, contest, fastest, peer_jobs
from benchmarks.speed.optimum import Referee
from benchmarks.speed.timing import Row, draws, in_turns, ms, scan_of
from jaxcse.grid.graph import spanning_forest
from jaxcse.measurements.kinds import POWER_KINDS, Kind
from jaxcse.measurements.layout import Side

OUT = 0.01  # The share of the meters that are out
SIGMA_RANGE = 0.8, 1.25  # Each meter's sigma is the analysed one times a factor in this range.
TARGETS = {LARGE: 10, "case1888rte": 3.5, "case118": None}
BATCH, CHECKED = 32, 16  # The referee, which is slow, checks one scan in so many.


def single_estimates() -> Iterator[Row]:
    works = {
        "scada": "SCADA, with new sigmas and 1% of the meters out",
        "mixed": "The same, with injections and 60% of the flows",
    }
    for case, target in TARGETS.items():
        for layout, work in works.items():
            network, *scans = scan_of(case, layout)
            analysed, scan = map(_without_pmus, scans)
            rng, meter = np.random.default_rng(0), _meters(scan)
            scan = scan.replace(
                value=np.where(_absent_rows(network, scan, rng), np.nan, scan.value),
                sigma=scan.sigma * rng.uniform(*SIGMA_RANGE, meter.max() + 1)[meter],
            )
            yield contest(work, network, analysed, scan, Peer(network, _present(scan)), target)


def meters_out() -> Iterator[Row]:
    network, scan, _ = scan_of(LARGE, "scada")
    estimator, rng = jaxcse.Estimator(network, scan), np.random.default_rng(0)
    absent = np.array([_absent_rows(network, scan, rng) for _ in range(BATCH)])
    values = np.where(absent, np.nan, draws(LARGE, "scada", BATCH))
    batched = jax.vmap(lambda z: estimator(scan.replace(value=z)).voltage)
    work = f"A batch of {BATCH}, with other meters out in each scan"
    yield _batch_row(work, partial(batched, jax.device_put(values)), [network] * BATCH, values)


def outages() -> Iterator[Row]:
    network, scan, _ = scan_of(LARGE, "scada")
    estimator = jaxcse.Estimator(network, scan)
    rng, networks, values = np.random.default_rng(0), [], []
    for branch in rng.permutation(_spare_branches(network, scan, rng)):
        switched = network.replace(in_service=np.arange(network.n_branches) != branch)
        truth = np.asarray(jaxcse.power_flow(switched, throw=False))
        if np.isfinite(truth).all():
            networks.append(switched)
            values.append(jaxcse.simulate(switched, len(values), scan, voltage=truth).value)
        if len(networks) == BATCH:
            break

    def estimate(z: jax.Array, in_service: jax.Array) -> jax.Array:
        switched = network.replace(in_service=in_service)
        return estimator(scan.replace(value=z), network=switched).voltage

    closed, read = np.array([each.in_service for each in networks]), np.array(values)
    ours = partial(jax.vmap(estimate), *jax.device_put((read, closed)))
    work = f"A batch of {BATCH}, with another branch out in each scan"
    yield _batch_row(work, ours, networks, read)


def _batch_row(
    work: str, ours: Callable[[], jax.Array], networks: list[jaxcse.Network], values: np.ndarray
) -> Row:
    """The peer refuses some scans with meters out, so it gets a batch with nothing out."""
    network, scan, _ = scan_of(LARGE, "scada")
    peer = Peer(network, scan)
    update = peer.scada_update(np.asarray(draws(LARGE, "scada", BATCH)))
    scenarios = list(zip(np.asarray(ours()), networks, values, strict=True))
    for voltage, switched, value in scenarios[::CHECKED]:
        present = _present(scan.replace(value=value))
        Referee(switched, present).check(voltage, present.value)
    times = in_turns({"ours": ours} | peer_jobs(peer, update), 3, warm=False)
    theirs = fastest(times)[0]
    return Row(work, ms(times["ours"] / BATCH), theirs / times["ours"], 12, buses=network.n_buses)


def _without_pmus(scan: jaxcse.Measurements) -> jaxcse.Measurements:
    layout = scan.layout
    return scan.select(np.isin(layout.kind, (*POWER_KINDS, Kind.VM)) & (layout.partner < 0))


def _present(scan: jaxcse.Measurements) -> jaxcse.Measurements:
    return scan.select(~np.isnan(scan.value))


def _meters(scan: jaxcse.Measurements) -> np.ndarray:
    """(rows,) The number of each row's meter. The P and the Q of one place share theirs."""
    layout = scan.layout
    places = np.stack([layout.kind == Kind.VM, layout.side, layout.index], axis=1)
    return np.unique(places, axis=0, return_inverse=True)[1]


def _spare_branches(
    network: jaxcse.Network, scan: jaxcse.Measurements, rng: np.random.Generator
) -> np.ndarray:
    """The metered branches outside a random spanning forest of those. No bus needs their meters."""
    metered = np.unique(scan.layout.index[scan.layout.side != Side.BUS])
    ends = (np.asarray(end)[metered] for end in (network.from_bus, network.to_bus))
    parent, link, _ = spanning_forest(network.n_buses, *ends, rng.permutation(len(metered)))
    return np.delete(metered, link[parent != np.arange(network.n_buses)])


def _absent_rows(
    network: jaxcse.Network, scan: jaxcse.Measurements, rng: np.random.Generator
) -> np.ndarray:
    """(rows,) The rows of random voltmeters and spare flow meters. The scan stays observable."""
    layout, meter = scan.layout, _meters(scan)
    is_spare = (layout.side != Side.BUS) & np.isin(
        layout.index, _spare_branches(network, scan, rng)
    )
    candidates = np.unique(meter[is_spare | (layout.kind == Kind.VM)])
    return np.isin(meter, rng.choice(candidates, round(OUT * meter.max()), replace=False))
