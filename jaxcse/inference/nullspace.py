"""The directions in which a scan is blind, found in SciPy when someone asks which they are.

Observability belongs to the layout, not to the values or the weights. So the Jacobian H is taken
at a random state that meets the network's own equations, with each row scaled to size 1. Random
vectors are then projected onto its null space, with pivoting and without forming H^T H.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sparse
from jax import Array
from scipy.sparse.linalg import splu

from jaxcse._compile import compiled
from jaxcse.kkt.symbolic import Group
from jaxcse.planning.meters import Source
from jaxcse.planning.plan import Inputs, Plan
from jaxcse.planning.setup import Setup
from jaxcse.problem.terms import build_problem
from jaxcse.solving.lagrangian import Lagrangian, Ports, Summand

RESOLUTION = 1e-11  # A singular value below this counts as 0.
MOVES = 1e-6  # A bus is blind if a null vector with entries of size 1 moves it by this much.
SPREAD = 0.1  # How far the random state lies from the flat one, in per unit and radians


class Jacobian(NamedTuple):
    """H at a random state. A real vector holds each state's real and imaginary parts in turn."""

    state: np.ndarray  # (states,) Complex: the buses' voltages, the couplers' currents, any others
    freedom: np.ndarray  # (states,) 2, or 1 if its angle is held, or 0 if it is dead
    moves: sparse.csr_array  # (2 * states, unknowns) From the free unknowns to the real state
    jacobian: sparse.csr_array  # (2 * meters, unknowns) H


@compiled
def _slopes(plan: Plan, inputs: Inputs, x: Array) -> tuple[Ports, list[Array], Array, Array]:
    """The slopes at x, which meters use both parts, and each node's freedom and flat start."""
    lagrangian = Lagrangian(plan.in_jax(), problem := build_problem(plan, inputs), robust=False)
    slopes = lagrangian.each(Summand.slopes, lagrangian.ports(x))
    used = [terms.weight.real * terms.weight.imag != 0 for terms in problem.terms]
    return slopes, used, problem.freedom, problem.flat


def _ports(
    group: Group, coefficients: np.ndarray, nodes: int, constrained: bool
) -> sparse.csr_array:
    """The matrix A, with a row for each port of each meter but its multiplier."""
    dense, direct = coefficients.shape[1], group.direct[:, : group.direct.shape[1] - constrained]
    count, (meter, port) = dense + direct.shape[1], np.nonzero(direct >= 0)
    row = np.append(group.element[:, None] * count + np.arange(dense), meter * count + dense + port)
    column = np.append(group.node.repeat(dense), group.direct[meter, port])
    values = np.append(coefficients[: len(group.node)], np.ones(len(meter)))
    return sparse.csr_array((values, (row, column)), (group.elements * count, nodes))


def as_real(matrix: sparse.csr_array) -> sparse.csr_array:
    """A complex matrix as one of 2x2 blocks."""
    return sparse.csr_array(
        sparse.kron(matrix.real, np.eye(2)) + sparse.kron(matrix.imag, [[0, -1], [1, 0]])
    )


def unit_rows(matrix: sparse.csr_array) -> sparse.csr_array:
    size = np.sqrt((matrix**2).sum(axis=1))
    return sparse.csr_array(sparse.diags_array(1 / np.where(size > 0, size, 1)) @ matrix)


def meter_rows(slope: np.ndarray, ports: sparse.csr_array) -> sparse.csr_array:
    """Two real rows of size 1 for each meter, from its slopes and its ports' complex rows."""
    blocks, count = slope.T.copy().view(float).reshape(-1, 2, 2).mT, slope.shape[1]
    start, shape = np.arange(count + 1) * (len(slope) // 2), (2 * count, 2 * len(blocks))
    by_port = sparse.bsr_array((blocks, np.arange(len(blocks)), start), shape)
    return unit_rows(sparse.csr_array(by_port @ as_real(ports)))


def project(matrix: sparse.csr_array, vectors: np.ndarray) -> np.ndarray:
    """The part of each column of `vectors` that lies in the null space of a real matrix, whose
    rows have sizes of 1 or less."""
    matrix = matrix[abs(matrix).sum(axis=1) > 0]
    rows, columns = matrix.shape
    if not rows or not columns:
        return vectors
    # This solves (H^T H + r^2) v' = r^2 v, which keeps the null part of v and shrinks the rest.
    system = [
        [RESOLUTION * sparse.eye_array(rows), matrix],
        [matrix.T, -RESOLUTION * sparse.eye_array(columns)],
    ]
    factor = splu(sparse.block_array(system, format="csc"))
    for _ in range(3):
        vectors = factor.solve(
            np.vstack([np.zeros((rows, vectors.shape[1])), -RESOLUTION * vectors])
        )[rows:]
    return vectors


def null_samples(matrix: sparse.csr_array, count: int) -> np.ndarray:
    """Random vectors of the null space, as columns. They are the same on every call."""
    return project(matrix, np.random.default_rng(1).normal(size=(matrix.shape[1], count)))


def linearise(setup: Setup, inputs: Inputs) -> Jacobian:
    """The Jacobian of the rows that are present in these padded inputs."""
    plan, patterns = setup.plan, setup.symbolic.groups
    node, x = (
        np.asarray(plan.state_node)[: setup.circuit.n_states],
        np.zeros(len(plan.role), complex),
    )
    coefficients = jax.device_get(inputs.admittances.coefficients)
    each: Any = zip(patterns, coefficients, plan.groups, strict=False)
    ports = [_ports(p, a, len(x), group.scale is not None)[:, node] for p, a, group in each]
    _, used, *by_node = jax.device_get(_slopes(plan, inputs, x))
    freedom, direction = (array[node] for array in by_node)

    # Each state moves along `direction` and across it, as far as it is free to.
    along = as_real(sparse.diags_array(np.where(freedom == 1, direction, 1), format="csr"))
    moves = along[:, np.flatnonzero(freedom[:, None] > np.arange(2))]

    equations = []  # A meter's first port is the injected current, Ohm's law, or a further state.
    for group, pattern, own, counts in zip(plan.groups, patterns, ports, used, strict=False):
        chosen = np.flatnonzero(counts & (np.asarray(group.source) > Source.SCAN))
        equations.append(own[chosen * (own.shape[0] // pattern.elements)])
    constraints = unit_rows(as_real(sparse.vstack(equations, format="csr"))) @ moves
    wish = direction.view(float) + SPREAD * np.random.default_rng(0).normal(size=2 * len(freedom))
    state = (moves @ project(constraints, (moves.T @ wish)[:, None])).ravel().view(complex)

    # Rows are scaled before the held unknowns go, so that one which sees only those stays 0.
    x[node] = state
    each = zip(jax.device_get(_slopes(plan, inputs, x)[0]), patterns, ports, strict=False)
    rows = [
        meter_rows(np.asarray(slope)[:, : pattern.elements], own) for slope, pattern, own in each
    ]
    return Jacobian(state, freedom, moves, sparse.vstack(rows, format="csr") @ moves)


def drift(linear: Jacobian) -> np.ndarray:
    """A few random changes of the real state that no reading notices, as columns."""
    return linear.moves @ null_samples(linear.jacobian, 4)


def reach(changes: np.ndarray) -> np.ndarray:
    """The largest entry in each pair of rows: how far a state, or a meter, moves."""
    return abs(changes).reshape(-1, 2 * changes.shape[1]).max(axis=1)


def blind_buses(setup: Setup, inputs: Inputs) -> np.ndarray:
    """The positions of the buses whose voltages the scan does not determine."""
    moved = reach(drift(linearise(setup, inputs)))
    return np.flatnonzero(moved[: setup.circuit.n_buses] > MOVES)
