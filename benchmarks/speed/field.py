"""Scans as the field and studies give them, against power-grid-model: with new sigmas, with meters
out, and with branches out."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from power_grid_model import initialize_array

import jaxcse
from benchmarks.peer import Peer
from benchmarks.speed.against_peer import LARGE, contest, fastest, peer_jobs
from benchmarks.speed.optimum import Referee
from benchmarks.speed.timing import Row, draws, in_turns, ms, scan_of, solved
from jaxcse.grid.graph import spanning_forest
from jaxcse.measurements.kinds import POWER_KINDS, Kind
from jaxcse.measurements.layout import Side

OUT = 0.01  # The share of the meters that are out
SIGMA_RANGE = 0.8, 1.25  # Each meter's sigma is the analysed one times a factor in this range.
TARGETS = {LARGE: 10, "case1888rte": 3.5, "case118": None}
BATCH, CHECKED = 32, 8  # The referee, which is slow, checks one scan in so many.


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
    estimator, peer = jaxcse.Estimator(network, scan), Peer(network, scan)
    rng, whole = np.random.default_rng(0), np.asarray(draws(LARGE, "scada", BATCH))
    absent = np.array([_absent_rows(network, scan, rng) for _ in whole])
    values = np.where(absent, np.nan, whole)
    batched = jax.vmap(lambda z: estimator(scan.replace(value=z)).voltage)
    ours = partial(batched, jax.device_put(values))

    # To the peer, a sensor that is out has an infinite sigma.
    update = peer.scada_update(whole)
    sigma = np.where(absent, np.inf, np.asarray(scan.sigma))
    update["sym_power_sensor"]["p_sigma"] = sigma[:, peer.p] * peer.watts
    update["sym_power_sensor"]["q_sigma"] = sigma[:, peer.q] * peer.watts
    update["sym_voltage_sensor"]["u_sigma"] = sigma[:, peer.vm] * peer.volts
    work = f"A batch of {BATCH}, with other meters out in each scan"
    yield _batch_row(work, ours, peer, update, [network] * BATCH, scan, values)


def outages() -> Iterator[Row]:
    network, scan, _ = scan_of(LARGE, "scada")
    estimator, peer = jaxcse.Estimator(network, scan), Peer(network, scan)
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
    update, opened = (
        peer.scada_update(read),
        initialize_array("update", "generic_branch", (BATCH, 1)),
    )
    opened["id"][:, 0] = peer.branches[closed.argmin(axis=1)]
    opened["from_status"] = opened["to_status"] = 0
    update["generic_branch"] = opened
    work = f"A batch of {BATCH}, with another branch out in each scan"
    yield _batch_row(work, ours, peer, update, networks, scan, read)


def _batch_row(
    work: str,
    ours: Callable[[], jax.Array],
    peer: Peer,
    update: dict[str, Any],
    networks: list[jaxcse.Network],
    scan: jaxcse.Measurements,
    values: np.ndarray,
) -> Row:
    scenarios = list(zip(np.asarray(ours()), networks, values, strict=True))
    for voltage, network, value in scenarios[::CHECKED]:
        present = _present(scan.replace(value=value))
        Referee(network, present).check(voltage, present.value)
    times = in_turns({"ours": ours} | peer_jobs(peer, update), 3, warm=False)
    theirs = fastest(times)[0]
    return Row(
        work, ms(times["ours"] / BATCH), theirs / times["ours"], 12, buses=len(solved(LARGE)[1])
    )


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
