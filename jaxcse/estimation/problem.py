"""The least-squares problem that one scan poses: targets, weights, and the unknowns held."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import add_at, take
from jaxcse.estimation.banks import Bank
from jaxcse.estimation.grid import Grid
from jaxcse.estimation.plan import Plan
from jaxcse.estimation.presence import Scan, by_row, find_presence, own_parameters
from jaxcse.kkt.blocks import to_complex, to_pairs
from jaxcse.kkt.solver import Nodes
from jaxcse.measurements import weights
from jaxcse.measurements.weights import Readings

UNCONSTRAINED = 1e20  # The softness of a multiplier that has no work to do

# Times the base weight, on the diagonal of a coupler's current. It is on the left side only, so it
# does not move the optimum; it keeps a current that nothing determines where it started.
COUPLER_DAMPING = 1e-7


class Terms(NamedTuple):
    """One bank's share of the objective. A complex entry holds one number for each part."""

    target: Array  # z
    parameters: tuple[Any, ...]  # Of the measurement function
    weight: Array  # 1 / sqrt(sigma^2 + slack^2), or 0 where the part is not used
    softness: Array | None  # (sigma / slack)^2, where there are multipliers
    share: Array | None  # sigma * weight, where there are multipliers

    @property
    def used(self) -> Array:
        """Whether each part counts, shaped (meters, 2)."""
        return to_pairs(self.weight) != 0


class Problem(NamedTuple):
    coefficients: dict[int, Array]
    terms: dict[int, Terms]
    nodes: Nodes
    valid: Array

    # Per island.
    energised: Array
    held: Array  # Whether its reference keeps the case's angle


def pose(plan: Plan, grid: Grid, scan: Scan) -> Problem:
    readings, used, energised, held = find_presence(plan, grid, scan)
    terms, valid = {}, grid.valid
    for g, bank in enumerate(plan.banks):
        terms[g] = _terms(bank, readings[g], used[g], scan)
        if bank.meters.origin == "scan":
            sound = readings[g].sigma >= 0
            valid &= (sound[:, 0] & sound[:, 1] & jnp.isfinite(terms[g].weight)).all()

    bus = plan.bus_of_node
    dead = grid.is_open | (~grid.at(energised, bus) & (plan.state_of_node >= 0))
    freedom = jnp.where(dead, 0, 2 - (grid.is_reference & grid.at(held, bus))).astype(jnp.int8)
    nodes = Nodes(diagonal(plan, terms), freedom, grid.flat)
    return Problem({g: grid.coefficients[g] for g in terms}, terms, nodes, valid, energised, held)


def _terms(bank: Bank, readings: Readings, used: Array, scan: Scan) -> Terms:
    target, parameters = weights.target(bank.meters, readings)
    if bank.meters.custom is not None:
        parameters = used.any(axis=1), own_parameters(bank.meters, scan)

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
            used = terms[g].used
            own = jnp.where(used, take(value, np.maximum(bank.meters.rows, 0)), 0)
            target, parameters = weights.target(bank.meters, Readings(own, None, used, None))
            terms[g] = terms[g]._replace(target=target, parameters=parameters)
    return problem._replace(terms=terms)


def usage(plan: Plan, problem: Problem, rows: int) -> tuple[Array, Array]:
    """Whether each row is used, and the degrees of freedom."""
    used = {g: terms.used for g, terms in problem.terms.items()}
    return by_row(plan, used, rows), degrees_of_freedom(plan, problem)


def degrees_of_freedom(plan: Plan, problem: Problem) -> Array:
    unknowns = (problem.nodes.freedom * (plan.state_of_node >= 0)).sum()
    return sum(terms.used.sum() for terms in problem.terms.values()) - unknowns
