"""Checks on what an estimator is given, with messages in the user's terms."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxcse._traced import is_traced, refuse_traced
from jaxcse.errors import InputError, check_type, listing, warn
from jaxcse.grid.network import Identifier, Network, Topology
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Layout, Side, is_present
from jaxcse.measurements.scan import Measurements
from jaxcse.planning.constraints import VANISHING_SIGMA
from jaxcse.planning.plan import Admittances
from jaxcse.planning.setup import Setup


def _check_precision() -> None:
    if not jax.enable_x64.value:
        raise InputError(
            "An estimate needs double precision, but jax_enable_x64 has been switched off. Switch "
            "it on again, or work inside `with jax.enable_x64(True):`."
        )


def check_types(network: object, scan: object) -> None:
    _check_precision()
    check_type("network", network, Network)
    check_type("scan", scan, Measurements)


def check_single(network: Network | None, scan: Measurements) -> None:
    _check_flat(scan.value, scan.sigma, *jax.tree.leaves(network))


def _check_flat(*arrays: Any) -> None:
    for array in arrays:
        if len(array.shape) != 1:
            raise InputError(
                f"An estimator takes one scenario, but an array has shape {array.shape}. For a "
                "series, use jax.vmap(estimator)(scans). For a batch of values, use jax.vmap("
                "lambda z: estimator(scan.replace(value=z)))(values). The first scan of a series "
                "is jax.tree.map(lambda x: x[0], scans)."
            )


def check_call(setup: Setup, network: Network | None, scan: Measurements) -> None:
    _check_precision()
    check_type("scan", scan, Measurements)
    _check_flat(scan.value, scan.sigma)
    if scan.layout.structure != setup.layout.structure:
        raise InputError(
            "This scan's rows are not those that the Estimator analysed. Mark a missing "
            "reading with a value of NaN, or build a new Estimator."
        )
    if network is None:
        return
    check_type("network", network, Network)
    _check_flat(*jax.tree.leaves(network))
    if network.topology.structure != setup.network.topology.structure:
        raise InputError(
            "This network's buses, branches or generators are not those that the Estimator "
            "analysed. Use network.replace(...), or build a new Estimator."
        )


def check_fingerprint(
    setup: Setup, fingerprint: jax.Array, admittances: Admittances
) -> Admittances:
    """Loading a saved estimator's arrays into another estimator leaves the latter's setup in place.
    Raise if that has mixed two analyses; or, if a trace hides it, make the network invalid."""
    if fingerprint is setup.fingerprint:
        return admittances
    if is_traced(fingerprint):
        return admittances._replace(valid=admittances.valid & (fingerprint == setup.fingerprint))
    if np.asarray(fingerprint) != setup.fingerprint:
        raise InputError(
            "This Estimator holds the arrays of another one, which had another network, layout or "
            "options. Load saved arrays only into an Estimator that was built in the same way."
        )
    return admittances


def zero_injection_buses(
    topology: Topology, given: str | Iterable[Identifier]
) -> np.ndarray | None:
    """The buses' positions, or None for "auto"."""
    refuse_traced("A list of buses", zero_injection=given)
    if isinstance(given, str) or not isinstance(given, Iterable):
        if given not in ("auto", "none"):
            raise InputError(
                f'zero_injection must be "auto", "none" or a list of buses, not {given!r}.'
            )
        return None if given == "auto" else np.zeros(0, int)
    buses = [bus.item() if hasattr(bus, "item") else bus for bus in given]
    if unknown := [
        repr(bus) for bus in buses if isinstance(bus, bool) or bus not in topology.bus_position
    ]:
        raise InputError(f"zero_injection: the network has no bus {listing(unknown)}.")
    return np.unique([topology.bus_position[bus] for bus in buses]).astype(int)


def warn_of_busy_buses(network: Network, zeros: np.ndarray | None) -> None:
    """Warn if the buses listed as zero injections have a load, or a generator in service."""
    topology = network.topology
    listed = np.zeros(0, int) if zeros is None else zeros
    busy = {
        "a load": np.flatnonzero(np.asarray(network.load) != 0),
        "a generator in service": topology.generator_bus[topology.generator_in_service],
    }
    found = [
        f"{what} at bus {listing(topology.bus_ids[k] for k in both)}"
        for what, buses in busy.items()
        if len(both := np.intersect1d(listed, buses))
    ]
    if found:
        warn(
            f"zero_injection: the network has {', and '.join(found)}. The injection there is held "
            "at 0 all the same. If power does flow there, take the bus off the list."
        )


def check_numbers(network: Network, scan: Any) -> None:
    """Raise if a network or a scan, of NumPy arrays, holds a number that makes no sense."""
    if not len(scan):
        raise InputError("The scan has no readings.")
    layout, value, sigma = scan.layout, scan.value, scan.sigma
    topology, present = network.topology, is_present(value, sigma)
    _refuse_rows(layout, topology, present & np.isinf(value), "the value is infinite")
    _refuse_rows(layout, topology, present & ~(sigma >= 0), "sigma is negative or NaN")
    for name in (field.name for field in dataclasses.fields(network)[1:]):
        array = getattr(network, name)
        wrong = ~np.isfinite(array) | (array <= 0 if name == "tap" else False)
        if wrong.any() and name not in ("generation", "setpoint"):
            element, ids = topology.owners(name, np.flatnonzero(wrong))
            raise InputError(f"At {element} {listing(ids)}, {name} cannot be {array[wrong][0]}.")


def check_extremes(setup: Setup, network: Network, scan: Any) -> None:
    """Raise if a sigma or an impedance has become 0, which takes a different matrix."""
    advice = "which it was not when the Estimator was built. Build a new one"
    exact = ~np.isnan(scan.value) & (scan.sigma < VANISHING_SIGMA)
    exact &= ~setup.sigma_range.is_constrained
    _refuse_rows(scan.layout, network.topology, exact, f"sigma is 0, {advice}")

    branches = network._branch_summary()
    shorted = branches.in_service & (branches.impedance == 0)
    shorted[network.topology.links[2][setup.circuit.couplers]] = False
    if shorted.any():
        where = listing(network.branch_ids[k] for k in np.flatnonzero(shorted))
        raise InputError(f"At branch {where}, the impedance is 0, {advice}.")


def warn_of_idle_rows(setup: Setup, scan: Any, used: Callable[[], Any]) -> None:
    """Warn of the readings on an open branch or a de-energised island. Only the latter need to ask
    which rows are `used`."""
    layout, switching = scan.layout, jax.device_get(setup.switching)
    present = is_present(scan.value, scan.sigma)
    present &= (layout.partner < 0) | present[layout.partner]
    opened = (layout.side != Side.BUS) & (layout.kind != Kind.CUSTOM)
    opened &= ~switching.in_service[layout.link]
    idle = {"a branch that is out of service": opened}
    if not switching.powered[switching.reference[: setup.circuit.n_buses]].all():
        idle["a de-energised bus"] = ~opened & ~used()[: len(layout)]
    for cause, rows in idle.items():
        if (rows := rows & present).any():
            where = _describe(layout, setup.network.topology, rows)
            warn(
                f"Left out the readings on {cause}: {where}. An estimate is plausible only if "
                "they are about 0."
            )


def _describe(layout: Layout, topology: Topology, chosen: np.ndarray) -> str:
    rows = np.flatnonzero(chosen)
    more = f"; and {len(rows) - 5} more" if len(rows) > 5 else ""
    return "; ".join(layout.describe(row, topology) for row in rows[:5]) + more


def _refuse_rows(layout: Layout, topology: Topology, wrong: np.ndarray, cause: str) -> None:
    if wrong.any():
        raise InputError(f"{_describe(layout, topology, wrong)}: {cause}.")
