"""Places for the buses in a plane, since a case has no coordinates.

Distances on the page should match the counts of branches between buses. Matching every pair would
take a dense matrix, so each bus is matched only to nearby buses and to a few *pivots* that are
spread over its island.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxcse.grid.graph import components
from jaxcse.grid.network import Network

PIVOTS = 60
ALL_PAIRS_UP_TO = 300  # In an island of up to so many buses, every bus is a pivot.
SWEEPS = 60
HUB = 30  # The neighbours of a bus with more branches are not matched to each other.
GAP = 1.5  # The space between islands, in lengths of a branch


def positions(network: Network) -> np.ndarray:
    """An (x, y) for each bus, in which a branch is about 1 long. Islands lie side by side."""
    n, ends = network.n_buses, network.topology.links[:2]
    graph = sparse.csr_array((ends[0] != ends[1], ends), (n, n))
    graph = (graph + graph.T).astype(float)
    graph.eliminate_zeros()

    island = components(n, *ends)
    order = np.argsort(island, kind="stable")
    islands = np.split(order, np.flatnonzero(np.diff(island[order])) + 1)
    islands.sort(key=len, reverse=True)
    drawn = [_embed(graph[buses][:, buses]) for buses in islands]
    xy = np.empty((n, 2))
    xy[np.concatenate(islands)] = np.concatenate(_side_by_side(drawn))
    return xy


def _embed(graph: sparse.csr_array) -> np.ndarray:
    n = graph.shape[0]
    if n <= 2:
        return np.array([[0.0, 0.0], [1.0, 0.0]])[:n]
    pivots, hops = _pivots(graph, n if n <= ALL_PAIRS_UP_TO else PIVOTS)

    # Start from the two main axes of the distances to the pivots. Noise separates the buses
    # whose distances are all equal.
    squared = hops**2
    centred = squared - squared.mean(0) - squared.mean(1)[:, None] + squared.mean()
    x, y = np.linalg.svd(centred, full_matrices=False)[0].T[:2]
    z = x + 1j * y
    z *= hops.mean() / abs(z[:, None] - z[pivots]).mean()
    z += np.random.default_rng(0).normal(0, 0.2, (n, 2)) @ [1, 1j]

    # A pivot stands for the buses that are closest to it, or for fewer of them from close by.
    share = np.bincount(hops.argmin(1), minlength=len(pivots))
    weight = np.minimum(share, squared) / np.maximum(squared, 1) * (hops > 0)
    bus, other, length = _nearby(graph)
    total = weight.sum(1) + np.bincount(bus, length**-2, n)

    # Each sweep moves a bus to the weighted mean of where its matches would have it.
    for _ in range(SWEEPS):
        far = (weight * _wanted(z[:, None], z[pivots], hops)).sum(1)
        near = _wanted(z[bus], z[other], length) / length**2
        z = (far + np.bincount(bus, near.real, n) + 1j * np.bincount(bus, near.imag, n)) / total

    z -= z.mean()
    z *= np.exp(-0.5j * np.angle((z**2).sum()))  # The long axis lies across the page.
    return np.stack([z.real, z.imag], 1)


def _wanted(z: np.ndarray, other: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """The point at `distance` from `other`, towards `z`."""
    away = z - other
    return other + away * (distance / np.maximum(abs(away), 1e-9))


def _pivots(graph: sparse.csr_array, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Buses that are each as far as can be from the earlier ones, and every bus's hops to them."""
    pivots, hops, nearest = [], [], np.full(graph.shape[0], np.inf)
    for _ in range(count):
        pivots.append(nearest.argmax())
        hops.append(csgraph.dijkstra(graph, indices=pivots[-1], unweighted=True))
        nearest = np.minimum(nearest, hops[-1])
    return np.array(pivots), np.stack(hops, 1)


def _nearby(graph: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs of buses that are one or two branches apart, and the distance of each pair."""
    through = graph[np.flatnonzero(np.diff(graph.indptr) <= HUB)]
    pairs = (2 * graph + (through.T @ through).sign()).tocoo()
    apart = pairs.row != pairs.col
    return pairs.row[apart], pairs.col[apart], np.where(pairs.data[apart] >= 2, 1.0, 2.0)


def _side_by_side(drawings: list[np.ndarray]) -> list[np.ndarray]:
    """The islands' drawings, moved into rows from the top left, to fill about a square."""
    sizes = np.array([np.ptp(xy, axis=0) + GAP for xy in drawings])
    width = max(sizes[:, 0].max(), 1.2 * sizes.prod(1).sum() ** 0.5)
    placed, left, top, height = [], 0.0, 0.0, 0.0
    for xy, (wide, tall) in zip(drawings, sizes, strict=True):
        if left + wide > width:
            left, top, height = 0.0, top - height, 0.0
        placed.append(xy - (xy[:, 0].min() - left, xy[:, 1].max() - top))
        left, height = left + wide, max(height, tall)
    return placed
