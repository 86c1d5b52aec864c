"""The fewest rows, out of some candidates, that remove the null space of a sparse matrix.

Rows that are independent on some null vectors are independent of the matrix and of each other, so
each lowers the nullity by one. Pivoted QR on random null vectors finds such rows. It is dense, so
it is done apart for each *region*: columns that move, and that rows or candidates tie together.

One region can have thousands of dimensions. It is then cut into patches, and the null vectors that
lie within one patch go first. Larger patches follow, and few dimensions are left for the whole.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from scipy.sparse import csgraph

from jaxcse.grid.graph import components
from jaxcse.inference.nullspace import MOVES, null_samples

SAMPLES = 48
FIRST_PATCH = 24  # Columns, on average

# A pivot must have this share of a round's largest. In a patch it must be good outright, since a
# better candidate may cross the border.
PIVOT_SHARE = 1e-3
PIVOT_IN_PATCH = 0.05


def complete(matrix: sparse.csr_array, candidates: sparse.csr_array) -> np.ndarray:
    """The positions of the chosen candidates. A longer row is preferred; none may exceed 1."""
    chosen, size = np.zeros(0, int), FIRST_PATCH
    whole = np.zeros(matrix.shape[1], int)
    while True:
        current = sparse.vstack([matrix, candidates[chosen]], format="csr")
        new = _choose(current, candidates, whole, MOVES)
        if not new:
            return np.sort(chosen)
        if max(map(len, new)) > SAMPLES * 0.75 and size < len(whole):
            while size < len(whole):
                patch = _patches(sparse.vstack([matrix, candidates], format="csr"), size)
                local = _choose(_cut(current, patch), candidates, patch, PIVOT_IN_PATCH)
                chosen, size = np.concatenate([chosen, *local]), 4 * size
                current = sparse.vstack([matrix, candidates[chosen]], format="csr")
        else:
            chosen = np.concatenate([chosen, *new])


def _choose(
    matrix: sparse.csr_array, candidates: sparse.csr_array, patch: np.ndarray, least: float
) -> list[np.ndarray]:
    """For each region, independent candidates that move with its patch alone."""
    null = null_samples(matrix, SAMPLES) / np.sqrt(SAMPLES)
    moving = np.flatnonzero(np.linalg.norm(null, axis=1) > MOVES / 10)
    images = candidates @ null
    strength = np.linalg.norm(images, axis=1)

    touched = candidates[:, moving]
    patches = np.bincount(_pieces(touched, patch[moving])[0], minlength=len(images))
    usable = np.flatnonzero((patches == 1) & (strength > least))
    if not len(usable):
        return []
    touched, least = touched[usable], max(least, PIVOT_SHARE * strength[usable].max())
    links = sparse.vstack([touched, matrix[:, moving]]).tocoo()
    region = components(sum(links.shape), links.row, links.shape[0] + links.col)[: len(usable)]

    order, found = np.argsort(region, kind="stable"), []
    for rows in np.split(usable[order], np.flatnonzero(np.diff(region[order])) + 1):
        triangle, pivots = scipy.linalg.qr(images[rows].T, mode="r", pivoting=True)
        found.append(rows[pivots[: np.count_nonzero(abs(triangle.diagonal()) >= least)]])
    return [rows for rows in found if len(rows)]


def _patches(rows: sparse.csr_array, size: int) -> np.ndarray:
    """A label for each column: the nearest of some random ones, by way of shared rows."""
    count = rows.shape[1]
    seeds = np.random.default_rng(size).choice(count, count // size, replace=False)
    graph = sparse.csr_matrix(abs(rows).T @ abs(rows))
    search = {"unweighted": True, "min_only": True, "return_predecessors": True}
    return np.maximum(csgraph.dijkstra(graph, indices=seeds, **search)[2], -1) + 1


def _pieces(matrix: sparse.csr_array, patch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A piece is a row's entries in one patch. The row of each piece, and each entry's piece."""
    entries, width = matrix.tocoo(), np.int64(patch.max(initial=0) + 1)
    keys, piece = np.unique(entries.row * width + patch[entries.col], return_inverse=True)
    return keys // width, piece


def _cut(matrix: sparse.csr_array, patch: np.ndarray) -> sparse.csr_array:
    """A row for each piece. Its null vectors are sums of the matrix's that lie in one patch."""
    entries, (rows, piece) = matrix.tocoo(), _pieces(matrix, patch)
    return sparse.csr_array((entries.data, (piece, entries.col)), (len(rows), matrix.shape[1]))
