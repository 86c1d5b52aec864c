"""The least-squares problem that one scan poses: targets, weights, and the unknowns that are held.

Which readings are present, which islands are live and where the angle is held all depend on
numbers, so they are masks here and never change the structure.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import add_at, take
from jaxcse.estimation.banks import Bank
from jaxcse.estimation.grid import Grid
from jaxcse.estimation.plan import Plan
from jaxcse.kkt.blocks import to_complex, to_pairs
from jaxcse.kkt.solver import Nodes
from jaxcse.measurements import weights
from jaxcse.measurements.meters import Meters, turns_with_frame
from jaxcse.measurements.weights import Readings

UNCONSTRAINED = 1e20  # The softness of a multiplier that has no work to do

# Times the base weight, on the diagonal of a coupler's current. It is on the left side only, so it
# does not move the optimum; it keeps a current that nothing determines where it started.
COUPLER_DAMPING = 1e-7


class Scan(NamedTuple):
    value: Array
    sigma: Array
    parameters: tuple[Any, ...]


class Terms(NamedTuple):
    """One bank's share of the objective. A complex entry holds one number for each part."""

    target: Array  # z
    parameters: tuple[Any, ...]  # Of the measurement function
    weight: Array  # 1 / sqrt(sigma^2 + slack^2), or 0 where the part is not used
    softness: Array | None  # (sigma / slack)^2, where there are multipliers
    share: Array | None  # sigma * weight, where there are multipliers


class Problem(NamedTuple):
    coefficients: dict[int, Array]
    terms: dict[int, Terms]
    nodes: Nodes
    valid: Array

    # Per island.
    energised: Array
    held: Array  # Whether its reference keeps the case's angle


def pose(plan: Plan, grid: Grid, scan: Scan) -> Problem:
    readings = {g: _readings(plan, grid, scan, g, bank) for g, bank in enumerate(plan.banks)}

    energised, clocked = grid.powered, jnp.array(False)
    for g, bank in enumerate(plan.banks):
        meters, bus = bank.meters, bank.meters.bus[:, 0]
        if len(index := np.flatnonzero(meters.reads_voltage)):
            energised |= grid.total(bus[index], take(weights.energises(meters, readings[g]), index))
        present = readings[g].present[:, 0] | readings[g].present[:, 1]
        if meters.custom is not None and meters.custom.has_parameters:
            turns = turns_with_frame(meters.custom, len(meters), _own_parameters(meters, scan))
            clocked |= grid.total(bus, present & turns)
        elif meters.absolute:
            clocked |= grid.total(bus, present)
    held = ~clocked | (plan.options.reference == "slack")

    terms, valid = {}, grid.valid
    for g, bank in enumerate(plan.banks):
        used = readings[g].present & grid.at(energised, bank.meters.bus).all(axis=1)[:, None]
        terms[g] = _terms(bank, readings[g], used, scan)
        if bank.meters.origin == "scan":
            sound = readings[g].sigma >= 0
            valid &= (sound[:, 0] & sound[:, 1] & jnp.isfinite(terms[g].weight)).all()

    bus = plan.bus_of_node
    dead = grid.is_open | (~grid.at(energised, bus) & (plan.state_of_node >= 0))
    freedom = jnp.where(dead, 0, 2 - (grid.is_reference & grid.at(held, bus))).astype(jnp.int8)
    nodes = Nodes(diagonal(plan, terms), freedom, grid.flat)
    return Problem({g: grid.coefficients[g] for g in terms}, terms, nodes, valid, energised, held)


def _readings(plan: Plan, grid: Grid, scan: Scan, g: int, bank: Bank) -> Readings:
    meters, present = bank.meters, grid.connected[g]
    if meters.origin == "scan":
        readings = weights.read(meters, scan.value, scan.sigma, plan.options.weights == "paper")
        return readings._replace(present=readings.present & present[:, None])

    zeros, sigma = jnp.zeros((len(meters), 2)), 0.0
    if meters.origin == "zero_injection":
        sigma = plan.pseudo_sigma
        if plan.automatic:
            bus, rows = plan.overrides[:, 0], plan.overrides[:, 1:]
            metered = (~jnp.isnan(scan.value[rows]) & (scan.sigma[rows] != jnp.inf)).all(axis=1)
            present &= ~take(grid.loaded.at[bus].max(metered), meters.bus[:, 0])
    return Readings(zeros, zeros + sigma, jnp.stack([present, present], 1), None)


def _own_parameters(meters: Meters, scan: Scan) -> Any:
    given = scan.parameters[meters.custom_index]
    return jax.tree.map(lambda leaf: leaf[meters.site] if leaf.ndim else leaf, given)


def _terms(bank: Bank, readings: Readings, used: Array, scan: Scan) -> Terms:
    target, parameters = weights.target(bank.meters, readings)
    if bank.meters.custom is not None:
        parameters = used.any(axis=1), _own_parameters(bank.meters, scan)

    sigma = jnp.where(used, readings.sigma, 1)
    if bank.slack is None:
        return Terms(target, parameters, to_complex(used / sigma), None, None)
    tight = bank.slack > 0
    weight = used * lax.rsqrt(sigma**2 + bank.slack**2)
    softness = jnp.where(tight & used, (sigma / np.where(tight, bank.slack, 1)) ** 2, UNCONSTRAINED)
    return Terms(target, parameters, *map(to_complex, (weight, softness, sigma * weight)))


def diagonal(plan: Plan, terms: dict[int, Terms]) -> Array:
    """What the matrix needs besides the meters' squares. Those put +1 on each multiplier, where
    Theorem 1 has minus its softness, which is 0 for a constraint."""
    is_coupler = plan.state_of_node >= plan.circuit.n_buses
    found = jnp.asarray(is_coupler * COUPLER_DAMPING * plan.base_weight * (1 + 1j))
    for g, bank in enumerate(plan.banks):
        if (softness := terms[g].softness) is not None:
            found = add_at(found, bank.multiplier, -1 - 1j - softness)
    return found


def with_values(plan: Plan, problem: Problem, value: Array) -> Problem:
    """The problem for other values of the same rows, if no weight depends on them."""
    terms = dict(problem.terms)
    for g, bank in enumerate(plan.banks):
        if bank.meters.origin == "scan":
            used = to_pairs(terms[g].weight) != 0
            own = jnp.where(used, take(value, np.maximum(bank.meters.rows, 0)), 0)
            target, parameters = weights.target(bank.meters, Readings(own, None, used, None))
            terms[g] = terms[g]._replace(target=target, parameters=parameters)
    return problem._replace(terms=terms)


def usage(plan: Plan, problem: Problem, rows: int) -> tuple[Array, Array]:
    """Whether each row is used, and the degrees of freedom."""
    used = {g: to_pairs(terms.weight) != 0 for g, terms in problem.terms.items()}
    unknowns = (problem.nodes.freedom * (plan.state_of_node >= 0)).sum()
    return by_row(plan, used, rows), sum(parts.sum() for parts in used.values()) - unknowns


def by_row(plan: Plan, by_bank: dict[int, Array], count: int) -> Array:
    """Arrays of the shape (meters, 2), as one in the order of the scan's rows."""
    scanned = [g for g in by_bank if plan.banks[g].meters.origin == "scan"]
    rows = np.concatenate([plan.banks[g].meters.rows.ravel() for g in scanned])
    place = np.argsort(rows, kind="stable")[len(rows) - count :].astype(np.int32)
    return take(jnp.concatenate([by_bank[g].ravel() for g in scanned]), place)
