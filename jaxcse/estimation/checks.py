"""Checks on what an estimator is given, with messages in the user's terms."""

import warnings
from collections.abc import Iterable

import jax
import numpy as np

from jaxcse.errors import InputError, JaxcseWarning, listing
from jaxcse.estimation.plan import Plan
from jaxcse.grid.network import ARRAYS, Identifier, Network, Topology
from jaxcse.measurements.layout import VOLTAGE_KINDS, Kind, Layout, Side
from jaxcse.measurements.scan import Measurements
from jaxcse.measurements.weights import DEAD_VOLTAGE


def check_types(network: object, scan: object) -> None:
    for name, given, wanted in (("network", network, Network), ("scan", scan, Measurements)):
        if not isinstance(given, wanted):
            raise InputError(
                f"The {name} must be a {wanted.__name__}, not a {type(given).__name__}."
            )


def check_single(network: Network | None, scan: Measurements) -> None:
    arrays = [scan.value, scan.sigma, *jax.tree.leaves(network)]
    if batch := [array.shape for array in arrays if array.ndim != 1]:
        raise InputError(
            f"An estimator takes one scenario, but an array has shape {batch[0]}. For a batch, use "
            "jax.vmap(lambda z: estimator(scan.replace(value=z)))(values)."
        )


def zero_injection_buses(
    topology: Topology, given: str | Iterable[Identifier]
) -> np.ndarray | None:
    """The buses' positions, or None for "auto"."""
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


def check_numbers(network: Network, layout: Layout, value: np.ndarray, sigma: np.ndarray) -> None:
    """Raise if a network of NumPy arrays, or a scan, holds a number that makes no sense."""
    topology, present = network.topology, ~np.isnan(value) & (sigma != np.inf)
    _refuse_rows(layout, topology, present & np.isinf(value), "the value is infinite")
    _refuse_rows(layout, topology, present & ~(sigma >= 0), "sigma is negative or NaN")
    for name in ARRAYS:
        array = getattr(network, name)
        wrong = ~np.isfinite(array) | (array <= 0 if name == "tap" else False)
        if wrong.any() and name not in ("generation", "setpoint"):
            element, ids = (
                ("bus", topology.bus_ids)
                if name in ("shunt", "load")
                else ("branch", topology.branch_ids)
            )
            where = listing(ids[k] for k in np.flatnonzero(wrong))
            raise InputError(f"At {element} {where}, {name} cannot be {array[wrong][0]}.")


def check_extremes(
    plan: Plan, network: Network, layout: Layout, value: np.ndarray, sigma: np.ndarray
) -> None:
    """Raise if a sigma or an impedance has become 0, which takes a different matrix."""
    advice = "which it was not when the Estimator was built. Build a new one"
    exact = ~np.isnan(value) & (sigma < 1e-150)
    for bank in plan.banks:
        if bank.slack is not None and bank.meters.origin == "scan":
            exact[bank.meters.rows[bank.slack > 0]] = False
    _refuse_rows(layout, network.topology, exact, f"sigma is 0, {advice}")

    shorted = network.in_service & (network.r == 0) & (network.x == 0)
    shorted[plan.circuit.couplers] = False
    if shorted.any():
        where = listing(network.branch_ids[k] for k in np.flatnonzero(shorted))
        raise InputError(f"At branch {where}, the impedance is 0, {advice}.")


def warn_of_idle_rows(
    plan: Plan, network: Network, layout: Layout, value: np.ndarray, sigma: np.ndarray
) -> None:
    """Warn of the readings that lie on an open branch or a de-energised island."""
    present = ~np.isnan(value) & (sigma != np.inf)
    present &= present[layout.partner] | (layout.partner < 0)
    island = plan.islands.usual_reference
    at = island[layout.bus(network.topology)]
    magnitude = np.where(layout.kind == Kind.VM, np.arange(len(value)), layout.partner)
    reads_dead = (magnitude >= 0) & (value[magnitude] <= DEAD_VOLTAGE)
    shows_life = present & np.isin(layout.kind, VOLTAGE_KINDS) & ~reads_dead
    live = np.append(island[plan.islands.has_generator], at[shows_life])

    on_branch = (layout.side != Side.BUS) & (layout.kind != Kind.CUSTOM)
    opened = on_branch & ~np.append(network.in_service, True)[layout.index * on_branch]
    dead = ~np.isin(at, live) & ~opened
    for custom in layout.custom:
        rows = custom.rows[~np.isin(island[custom.buses], live).all(axis=1)]
        dead[rows[rows >= 0]] = True
    for rows, cause in ((opened, "a branch that is out of service"), (dead, "a de-energised bus")):
        if (rows & present).any():
            which = _describe(layout, network.topology, rows & present)
            warnings.warn(
                f"Left out the readings on {cause}: {which}.", JaxcseWarning, stacklevel=4
            )


def _describe(layout: Layout, topology: Topology, chosen: np.ndarray) -> str:
    rows = np.flatnonzero(chosen)
    more = f"; and {len(rows) - 5} more" if len(rows) > 5 else ""
    return "; ".join(layout.describe(row, topology) for row in rows[:5]) + more


def _refuse_rows(layout: Layout, topology: Topology, wrong: np.ndarray, cause: str) -> None:
    if wrong.any():
        raise InputError(f"{_describe(layout, topology, wrong)}: {cause}.")
