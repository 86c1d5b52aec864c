"""The directions in which a scan is blind, found on the host when someone asks which they are.

Observability belongs to the layout, not to the values or the weights. So the Jacobian H is taken
at a random state that meets the network's own equations, with each row scaled to size 1. Random
vectors are then projected onto its null space, with pivoting and without forming H^T H.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from jaxcse._compile import compiled
from jaxcse.estimation.grid import Grid
from jaxcse.estimation.lagrangian import Lagrangian
from jaxcse.estimation.plan import Plan
from jaxcse.estimation.presence import Scan
from jaxcse.estimation.problem import Problem, pose

RESOLUTION = 1e-11  # A singular value below this counts as 0
MOVES = 1e-6  # A bus is blind if a null vector with entries of size 1 moves it by this much
SPREAD = 0.1  # Of the random state about the flat one, in per unit and radians


class Linearisation(NamedTuple):
    """A real vector holds the real and the imaginary part of each state in turn."""

    state: np.ndarray  # Complex: the buses, then the couplers
    freedom: np.ndarray  # Of each: 2, or 1 for a held reference, or 0 if it is dead
    moves: sparse.csr_array  # From the unknowns that are not held, to the real state
    jacobian: sparse.csr_array  # H, by those unknowns


@compiled
def _pose(plan: Plan, grid: Grid, scan: Scan) -> Problem:
    return pose(plan, grid, scan)


@compiled
def _slopes(plan: Plan, problem: Problem, x: Any) -> dict[int, Any]:
    lagrangian = Lagrangian(plan, problem, robust=False)
    ports = lagrangian.ports(x)
    return {g: part.slopes(ports[g], 1.0) for g, part in lagrangian.parts.items()}


def _ports(plan: Plan, problem: Problem, g: int) -> sparse.csr_array:
    """A, with a row for each port of each meter."""
    group, coefficients = plan.solver.symbolic.groups[g], np.asarray(problem.coefficients[g])
    dense, count = coefficients.shape[1], coefficients.shape[1] + bool(len(group.direct))
    own = group.node[group.term_start[: len(group.direct)] + group.direct]
    row = np.append(
        group.element[:, None] * count + np.arange(dense), np.arange(len(own)) * count + dense
    )
    entries = (
        np.append(coefficients, np.ones(len(own))),
        (row, np.append(group.node.repeat(dense), own)),
    )
    return sparse.csr_array(entries, (group.elements * count, plan.nodes))


def as_real(matrix: sparse.csr_array) -> sparse.csr_array:
    """A complex matrix as one of 2x2 blocks."""
    return sparse.csr_array(
        sparse.kron(matrix.real, np.eye(2)) + sparse.kron(matrix.imag, [[0, -1], [1, 0]])
    )


def unit_rows(matrix: sparse.csr_array) -> sparse.csr_array:
    size = np.sqrt((matrix**2).sum(axis=1))
    return sparse.csr_array(sparse.diags_array(1 / np.where(size > 0, size, 1)) @ matrix)


def meter_rows(slope: Any, ports: sparse.csr_array) -> sparse.csr_array:
    """Two real rows of size 1 for each meter, from its slopes and its ports' complex rows."""
    blocks = np.asarray(slope).view(float).reshape(-1, 2, 2).mT
    start = np.arange(len(slope) + 1) * slope.shape[1]
    shape = 2 * len(slope), 2 * len(blocks)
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


def linearise(plan: Plan, grid: Grid, scan: Scan) -> Linearisation:
    problem = _pose(plan, grid, scan)
    ports = {g: _ports(plan, problem, g)[:, plan.node] for g in problem.terms}
    freedom, direction = (np.asarray(array)[plan.node] for array in problem.nodes[1:])

    # Each state moves along `direction` and across it, as far as it is free to.
    along = as_real(sparse.diags_array(np.where(freedom == 1, direction, 1), format="csr"))
    moves = along[:, np.flatnonzero(freedom[:, None] > np.arange(2))]

    equations = [sparse.csr_array((0, len(freedom)), dtype=complex)]
    for g, bank in enumerate(plan.banks):
        if bank.meters.origin != "scan":  # The first port is the current, or Ohm's law
            first = ports[g][:: ports[g].shape[0] // len(bank.meters)]
            equations.append(first[np.asarray(problem.terms[g].weight) != 0])
    constraints = unit_rows(as_real(sparse.vstack(equations, format="csr"))) @ moves
    wish = direction.view(float) + SPREAD * np.random.default_rng(0).normal(size=2 * len(freedom))
    state = (moves @ project(constraints, (moves.T @ wish)[:, None])).ravel().view(complex)

    # Rows are scaled before the held unknowns go, so that one which sees only those stays 0.
    x = np.zeros(plan.nodes, complex)
    x[plan.node] = state
    rows = [meter_rows(slope, ports[g]) for g, slope in _slopes(plan, problem, x).items()]
    return Linearisation(state, freedom, moves, sparse.vstack(rows, format="csr") @ moves)


def drift(linear: Linearisation) -> np.ndarray:
    """A few random changes of the real state that no reading notices, as columns."""
    return linear.moves @ null_samples(linear.jacobian, 4)


def reach(changes: np.ndarray) -> np.ndarray:
    """The largest entry in each pair of rows: how far a state, or a meter, moves."""
    return abs(changes).reshape(-1, 2 * changes.shape[1]).max(axis=1)


def blind_buses(plan: Plan, grid: Grid, scan: Scan) -> np.ndarray:
    """The positions of the buses whose voltages the scan does not determine."""
    moved = reach(drift(linearise(plan, grid, scan)))
    return np.flatnonzero(moved[: plan.circuit.n_buses] > MOVES)
