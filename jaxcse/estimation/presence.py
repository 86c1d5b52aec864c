"""What takes part in an estimate: the readings that are used, the islands that are live, and those
whose reference holds the angle.

All of it depends on numbers, so it comes as masks and never changes the structure. NumPy arrays
give NumPy arrays, so the analysis and the compiled estimate follow one rule.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcse._arrays import add_at, namespace, take
from jaxcse.estimation.grid import Grid
from jaxcse.estimation.plan import Plan
from jaxcse.measurements import weights
from jaxcse.measurements.meters import Meters, turns_with_frame
from jaxcse.measurements.scan import Measurements
from jaxcse.measurements.weights import Readings


class Scan(NamedTuple):
    """The numbers of a scan, without the layout that would make each file compile anew."""

    value: Array
    sigma: Array
    parameters: tuple[Any, ...]

    @classmethod
    def of(cls, scan: Measurements) -> "Scan":
        return cls(scan.value, scan.sigma, scan.parameters)


class Presence(NamedTuple):
    # By bank.
    readings: dict[int, Readings]
    used: dict[int, Any]  # (meters, 2): present, and in service on a live island

    # Per island.
    energised: Any
    held: Any  # Whether its reference keeps the case's angle


def find_presence(plan: Plan, grid: Grid, scan: Scan) -> Presence:
    meters = {g: bank.meters for g, bank in enumerate(plan.banks)}
    readings = {g: _readings(plan, grid, scan, own) for g, own in meters.items()}
    present = {g: readings[g].present & grid.connected[g][:, None] for g in meters}

    energised, clocked = grid.powered, np.array(False)
    for g, own in meters.items():
        bus, either = own.bus[:, 0], present[g][:, 0] | present[g][:, 1]
        if len(index := np.flatnonzero(own.reads_voltage)):
            shows_life = take(weights.energises(own, readings[g]), index)
            energised = energised | grid.total(bus[index], shows_life)
        if own.custom is not None and own.custom.has_parameters:
            turns = turns_with_frame(own.custom, len(own), own_parameters(own, scan))
            clocked = clocked | grid.total(bus, either & namespace(grid, scan).asarray(turns))
        elif own.absolute:
            clocked = clocked | grid.total(bus, either)

    used = {g: present[g] & grid.at(energised, meters[g].bus).all(axis=1)[:, None] for g in meters}
    return Presence(readings, used, energised, ~clocked | (plan.options.reference == "slack"))


def _readings(plan: Plan, grid: Grid, scan: Scan, meters: Meters) -> Readings:
    if meters.origin == "scan":
        return weights.read(meters, scan.value, scan.sigma, plan.options.weights == "paper")

    xp, sigma = namespace(grid, scan), 0.0
    zeros, present = xp.zeros((len(meters), 2)), xp.ones((len(meters), 2), bool)
    if meters.origin == "zero_injection":
        sigma = plan.pseudo_sigma
        if plan.automatic:
            bus, rows = plan.overrides[:, 0], plan.overrides[:, 1:]
            metered = weights.is_present(scan.value[rows], scan.sigma[rows]).all(axis=1)
            present = present & ~take(add_at(grid.loaded, bus, metered), meters.bus)
    return Readings(zeros, zeros + sigma, present, None)


def own_parameters(meters: Meters, scan: Scan) -> Any:
    """Those of a custom function, for the sites of these meters."""
    given = scan.parameters[meters.custom_index]
    return jax.tree.map(lambda leaf: leaf[meters.site] if leaf.ndim else leaf, given)


def by_row(plan: Plan, by_bank: dict[int, Any], count: int) -> Any:
    """Arrays of the shape (meters, 2), as one in the order of the scan's rows."""
    scanned = [g for g in by_bank if plan.banks[g].meters.origin == "scan"]
    rows = np.concatenate([plan.banks[g].meters.rows.ravel() for g in scanned])
    place = np.argsort(rows, kind="stable")[len(rows) - count :].astype(np.int32)
    return take(namespace(by_bank).concatenate([by_bank[g].ravel() for g in scanned]), place)


def matrix_size(plan: Plan, grid: Grid, presence: Presence) -> int:
    """The rows of Theorem 1's matrix, as the paper counts them. A bus and a zero injection each
    have a row and its conjugate."""
    size = 2 * plan.circuit.n_buses
    for g, bank in enumerate(plan.banks):
        if bank.meters.origin != "coupler":
            size += int((presence.used[g] & (presence.readings[g].sigma == 0)).sum())
    if plan.options.method != "cne":  # Whose reference is eliminated
        holds = grid.at(presence.energised & presence.held, plan.bus_of_node)
        size += int((grid.is_reference & holds).sum())
    return size
