"""What opening each branch would cut off from the generators. On a radial feeder that rules out
nearly every opening, which the linearisation alone cannot see."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csgraph

from jaxcse.grid.network import Network

LARGEST = 1e100  # Larger amounts count as this, so that their sums stay finite


def cut_off(network: Network, amount: np.ndarray, sources: np.ndarray | None = None) -> np.ndarray:
    """(branches,) The sum of an `amount`, (buses,), over the sites that each closed branch alone
    joins to a generator, or else to the buses at the positions `sources`."""
    topology, root = network.topology, len(network.topology.site_ids)
    site, branch = topology.site, topology.conductor_branch

    # A branch has an edge from its first site to each of its others. A root feeds the generators.
    key = branch.astype(np.int64) * root + site[topology.conductor_bus]
    branch, last = np.divmod(np.unique(key[np.asarray(network.in_service)[branch]]), root)
    running = topology.generator_bus[topology.generator_in_service]
    fed = site[running if sources is None else sources]
    first = np.append(site[network.from_bus[branch]], np.full(len(fed), root))
    last = np.append(last, fed)
    graph = sparse.csr_matrix((np.ones(len(first)), (first, last)), (root + 1, root + 1))
    parent = csgraph.breadth_first_order(graph, root, directed=False)[1]

    # Each edge adds a random whole number at one end, and takes it away at the other. An edge of
    # the tree is in no loop if the sites beyond it then hold just its own number.
    mark = np.random.default_rng(0).integers(1, 2**36, len(first)).astype(float)
    held = np.bincount(last, mark, root + 1) - np.bincount(first, mark, root + 1)
    own = np.bincount(site, np.minimum(amount, LARGEST), root + 1)
    held, beyond = _subtree_sums(parent, held), _subtree_sums(parent, own)
    child = np.where(parent[last] == first, last, first)
    is_bridge = (parent[child] == first + last - child) & (abs(held[child]) == mark)
    by_edge = np.where(is_bridge, beyond[child], 0)[: len(branch)]
    return np.bincount(branch, by_edge, network.n_branches).astype(float)


def _subtree_sums(parent: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each vertex's value plus those of all its descendants. A root has a negative `parent`. Each
    round doubles the number of generations that are summed."""
    while (has_parent := parent >= 0).any():
        values = values + np.bincount(parent[has_parent], values[has_parent], len(values))
        parent = np.where(has_parent, parent[parent.clip(0)], -1)
    return values
