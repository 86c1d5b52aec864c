"""The directions in which a scan is blind, found on the host when someone asks which they are.

Observability belongs to the layout, not to the values or the weights. So the Jacobian H is taken
at a random state that meets the network's own equations, with each row scaled to size 1. Random
vectors are then projected onto its null space, with pivoting and without forming H^T H.
"""

from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from jaxcse._compile import compiled
from jaxcse.estimation.grid import Grid
from jaxcse.estimation.lagrangian import Lagrangian
from jaxcse.estimation.plan import Plan
from jaxcse.estimation.problem import Problem, Scan, pose

RESOLUTION = 1e-11  # A singular value below this counts as 0
MOVES = 1e-6  # A bus is blind if a null vector with entries of size 1 moves it by this much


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


def project(matrix: sparse.csr_array, vectors: np.ndarray) -> np.ndarray:
    """The part of each column of `vectors` that lies in the null space of a real matrix."""
    size = np.sqrt((matrix**2).sum(axis=1))
    matrix = sparse.diags_array(1 / size[size > 0]) @ matrix[size > 0]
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


def blind_directions(
    plan: Plan, grid: Grid, scan: Scan, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """A generic state, and `count` random changes of it that no reading notices, as columns."""
    rng, problem = np.random.default_rng(0), _pose(plan, grid, scan)
    ports = {g: _ports(plan, problem, g) for g in problem.terms}
    freedom, direction = (np.asarray(array)[plan.node] for array in problem.nodes[1:])
    live = np.flatnonzero(freedom > 0)

    equations = [sparse.csr_array((0, plan.nodes), dtype=complex)]
    for g, bank in enumerate(plan.banks):
        if bank.meters.origin != "scan":  # The first port is the current, or Ohm's law
            first = ports[g][:: ports[g].shape[0] // len(bank.meters)]
            equations.append(first[np.asarray(problem.terms[g].weight) != 0])
    wish = direction * np.exp(
        0.1 * rng.normal(size=len(freedom)) + 0.1j * rng.normal(size=len(freedom))
    )
    state, x = np.zeros_like(wish), np.zeros(plan.nodes, complex)
    constraints = as_real(sparse.vstack(equations, format="csr")[:, plan.node[live]])
    state[live] = project(constraints, wish[live].view(float)[:, None]).ravel().view(complex)
    x[plan.node] = state

    rows = []
    for g, slope in _slopes(plan, problem, x).items():
        blocks = np.asarray(slope).view(float).reshape(-1, 2, 2).mT
        start = np.arange(len(slope) + 1) * slope.shape[1]
        rows.append(
            sparse.bsr_array((blocks, np.arange(len(blocks)), start))
            @ as_real(ports[g][:, plan.node])
        )

    # Each state moves along `direction` and across it, as far as it is free to.
    along = as_real(sparse.diags_array(np.where(freedom == 1, direction, 1), format="csr"))
    moves = along[:, np.flatnonzero(freedom[:, None] > np.arange(2))]
    jacobian = sparse.csr_array(sparse.vstack(rows) @ moves)
    null = moves @ project(jacobian, rng.normal(size=(moves.shape[1], count)))
    return state, null[::2] + 1j * null[1::2]


def blind_buses(plan: Plan, grid: Grid, scan: Scan) -> np.ndarray:
    """The positions of the buses whose voltages the scan does not determine."""
    _, changes = blind_directions(plan, grid, scan, 2)
    return np.flatnonzero(abs(changes[: plan.circuit.n_buses]).max(axis=1) > MOVES)
