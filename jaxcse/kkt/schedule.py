"""The factorisation and the substitution as waves of independent work, for the array back end.

A wave costs a few kernel launches on a GPU, so there must be few waves. The elimination tree has
hundreds of levels, most of them in its thin top. So the tree is cut into *clusters*, which are
connected parts of a limited size, and a wave takes whole clusters that do not depend on each other.

- The factorisation eliminates each of its clusters as one dense *panel*.
- The substitution has larger clusters. L has a triangle within each, whose inverse is stored behind
  the factor's own blocks, so that a product solves for the whole cluster. This is a partitioned
  inverse of L.

A *stage* is a run of waves of one size, so one `lax.scan` runs it, and the compile time does not
grow with their number. A wave is padded with an index past the end. A write to that is dropped, and
a read gives the last block, which is 0. The block before the last is the identity.
"""

import heapq
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxcse._compile import to_jax
from jaxcse._padding import NOWHERE, padded, standard_size
from jaxcse.kkt.symbolic import Symbolic, pairs, runs

# These have an entry for every stage: the most nodes in a cluster, on each level of clusters.
# The last number serves all the higher levels. Low levels have many columns with few rows in
# common, so large clusters would only add zeros there.
PANELS = (1,) * 8, (4,)
TRIANGLES = (1, 2, 4), (8, 16, 32)

SLACK = 1.5  # Waves of wide panels have so much more room, so that few levels need a second wave.
LOW_TREE = 48  # A tree of fewer levels is not worth the time that compiling further stages takes.

# The tables of small patterns come in few shapes, so that such networks may share a program.
SMALL = 1024  # Nodes
LEAST_WAVES, LEAST_WIDTH = 8, 64


class Panels(NamedTuple):
    """A stage of the factorisation. A panel has a triangle of blocks, and rows below that."""

    node: np.ndarray  # (waves, panels, width) The node of each column
    triangle: np.ndarray  # (waves, panels, blocks) The triangle's slots, as `np.tril_indices` runs
    panel: np.ndarray  # (waves, rows) The panel of each row
    slot: np.ndarray  # (waves, rows, width) The row's block in each column

    # These are (waves, updates). Each pair of rows of a panel updates one block.
    left: np.ndarray
    right: np.ndarray
    target: np.ndarray


class Products(NamedTuple):
    """Waves of sums `target += left @ right`, each (waves, products). `left` is a slot. The other
    two are slots in a product of matrices, and nodes in one with a vector."""

    target: np.ndarray
    left: np.ndarray
    right: np.ndarray


class Sweep(NamedTuple):
    """A stage of the forward substitution. The back substitution is its transpose."""

    within: Products  # By the inverses of the clusters' triangles
    below: Products  # By the blocks of L that lie below those


class Schedule(NamedTuple):
    """What the array back end needs beyond the C kernel's arrays."""

    panels: tuple[Panels, ...]  # The factorisation in the fewest waves; none for a low tree
    columns: Panels  # The same by single columns, which the selected inverse retraces
    triangles: Products  # These form the inverses of the triangles,
    signs: np.ndarray  # (waves,) with this sign on each wave's products.
    sweeps: tuple[Sweep, ...]
    column: np.ndarray  # (blocks,) The column of each block below the diagonal of L
    pairs: tuple[np.ndarray, ...]  # For each group, (3, slots): two terms, and their block


def make_schedule(symbolic: Symbolic) -> Schedule:
    parent = symbolic.parent
    columns, wide = _Clusters(parent, [(1,)]), _Clusters(parent, PANELS)
    is_low = columns.level.max() < LOW_TREE
    panels = () if is_low else tuple(_panels(symbolic, nodes, wide) for nodes in wide.stages())
    triangles = _Clusters(parent, [sum(TRIANGLES, ())] if is_low else TRIANGLES)
    inverses = _Inverses(symbolic, triangles)

    def table(size: int, *rows: np.ndarray) -> np.ndarray:
        return np.stack([padded(row.astype(np.int32), size, NOWHERE) for row in rows])

    row, column = symbolic.row, symbolic.column
    schedule = Schedule(
        panels,
        _panels(symbolic, next(columns.stages()), columns),
        *inverses.products(),
        tuple(inverses.sweep(nodes) for nodes in triangles.stages()),
        table(inverses.size, np.where(row == column, NOWHERE, column))[0],
        tuple(table(standard_size(len(g.slot), 1024), *g.pairs, g.slot) for g in symbolic.groups),
    )
    return jax.tree.map(to_jax, schedule)


class _Clusters:
    """The elimination tree, cut into the fewest levels of clusters that these `widths` allow. A
    cluster goes by its root, which is its last node."""

    def __init__(self, parent: np.ndarray, widths: Sequence[Sequence[int]]) -> None:
        above, most = parent.tolist(), [width for stage in widths for width in stage]

        # A node joins the clusters of its highest children if they all fit, and otherwise starts
        # a level of its own. A root's parent is -1, which is the extra entry.
        level, size = [0] * (len(above) + 1), [1] * (len(above) + 1)
        for node, up in enumerate(above):
            if size[node] > most[min(level[node], len(most) - 1)]:
                level[node], size[node] = level[node] + 1, 1
            if level[node] > level[up]:
                level[up], size[up] = level[node], 1
            size[up] += size[node] * (level[node] == level[up])

        root, depth = list(range(len(above))), [0] * len(above)
        for node, up in reversed(list(enumerate(above))):
            if up >= 0 and level[node] == level[up]:
                root[node], depth[node] = root[up], depth[up] + 1

        self.parent, self.root = parent, np.array(root)
        self.depth = np.array(depth)  # Each node's distance from the root of its cluster
        self.level = np.array(level[:-1])
        self.stage = np.digitize(self.level, np.cumsum([*map(len, widths)])[:-1])

    def stages(self) -> Iterator[np.ndarray]:
        """The nodes of each stage, cluster by cluster."""
        order = np.argsort(self.root, kind="stable")
        return (order[self.stage[order] == stage] for stage in np.unique(self.stage))

    def waves(self, roots: np.ndarray, *loads: np.ndarray, slack: float = 1) -> np.ndarray:
        """(nodes,) The wave of each of a stage's clusters, which have these `roots`. Each of the
        `loads`, (clusters,), has its own room in a wave, which is `slack` times a level's mean.

        Of the clusters whose children are done, those farthest from the top go first. The others
        wait, and fill the waves of the thin levels.
        """
        levels = len(np.unique(self.level[roots]))
        room = [_width(max(int(slack * load.sum() / levels), load.max())) - 1 for load in loads]
        number = np.full(len(self.root) + 1, -1)
        number[roots] = np.arange(len(roots))
        parent = number[np.append(self.root, -1)[self.parent[roots]]]
        waiting = np.bincount(parent + 1, minlength=len(roots) + 1)[1:].tolist()
        above, load, priority = (
            parent.tolist(),
            np.transpose(loads).tolist(),
            [0] * (len(roots) + 1),
        )
        for k in reversed(range(len(roots))):
            priority[k] = priority[above[k]] - 1

        ready = sorted((priority[k], k) for k in range(len(roots)) if not waiting[k])
        wave, count = np.zeros(len(self.root), int), 0
        while ready:
            left, taken = room, []
            while ready and all(a <= b for a, b in zip(load[ready[0][1]], left, strict=True)):
                taken.append(k := heapq.heappop(ready)[1])
                left = [a - b for a, b in zip(left, load[k], strict=True)]
            for up in (above[k] for k in taken if above[k] >= 0):
                waiting[up] -= 1
                if not waiting[up]:
                    heapq.heappush(ready, (priority[up], up))
            wave[roots[taken]], count = count, count + 1
        return wave[self.root]


def _width(items: int) -> int:
    """The length of a wave of so many items. Its last place is always padding."""
    return standard_size(items + 1, LEAST_WIDTH, fine=items > 256)


def _length(symbolic: Symbolic, waves: int) -> int:
    """The length of a stage of so many waves."""
    return standard_size(waves, LEAST_WAVES) if symbolic.nodes <= SMALL else waves


class _Table:
    """Items laid out in so many waves, each in the `wave` that is given for it."""

    def __init__(self, wave: np.ndarray, waves: int) -> None:
        count = np.bincount(wave, minlength=1)
        self.wave, self.place = wave, np.empty(len(wave), np.int32)
        self.place[np.argsort(wave, kind="stable")] = runs(count)[1]
        self.shape = waves, _width(count.max())

    def of(self, values: np.ndarray) -> np.ndarray:
        """(waves, width, ...) The table of these values, which are (items, ...)."""
        table = np.full(self.shape + values.shape[1:], NOWHERE, np.int32)
        table[self.wave, self.place] = values
        return table


def _panels(symbolic: Symbolic, nodes: np.ndarray, clusters: _Clusters) -> Panels:
    roots, width = np.unique(clusters.root[nodes], return_counts=True)
    first, end = symbolic.column_start[roots] + 1, symbolic.column_start[roots + 1]
    below = end - first
    loads = below, below * (below + 1) // 2
    wave = clusters.waves(roots, *loads, slack=SLACK if width.max() > 1 else 1)[roots]

    node = np.full((len(roots), standard_size(width.max())), NOWHERE)
    node[runs(width)] = nodes
    triangle = symbolic.find(*(node[:, index] for index in np.tril_indices(node.shape[1])))
    panel, place = runs(below)
    row = symbolic.row[first[panel] + place]
    left, right = pairs(np.cumsum(below) - below, np.cumsum(below))
    target = symbolic.slot(row[left], row[right])

    panels, rows, updates = (
        _Table(each, _length(symbolic, wave.max() + 1))
        for each in (wave, wave[panel], wave[panel[left]])
    )
    return Panels(
        *map(panels.of, (node, triangle)),
        *map(rows.of, (panels.place[panel], symbolic.find(row[:, None], node[panel]))),
        *map(updates.of, (rows.place[left], rows.place[right], target)),
    )


class _Inverses:
    """The inverse X of the triangle of L in each cluster. The column of a node has a block for
    each of the node's ancestors in the cluster."""

    def __init__(self, symbolic: Symbolic, clusters: _Clusters) -> None:
        self.symbolic, self.clusters, depth = symbolic, clusters, clusters.depth
        self.first = np.cumsum(depth) - depth
        self.size = standard_size(symbolic.blocks + depth.sum() + 2, 1024, fine=True)
        ancestors = [np.arange(len(depth))]
        for _ in range(depth.max()):
            ancestors.append(clusters.parent[ancestors[-1]])
        self.ancestor = np.array(ancestors)  # (steps up, nodes)

    def slot(self, steps: np.ndarray, node: np.ndarray) -> np.ndarray:
        """That of X in the column of each node, and the row of its ancestor so many steps up."""
        return np.where(steps, self.symbolic.blocks + self.first[node] + steps - 1, self.size - 2)

    def products(self) -> tuple[Products, np.ndarray]:
        """Each round doubles the triangles that are inverted, by X21 = -X22 L21 X11. Its first
        phase stores -L21 X11 in the place of X21, and its second multiplies that by X22."""
        depth = self.clusters.depth
        a, b = pairs(self.first, self.first + depth)
        k = runs(depth)[0][a]

        # The path from k leads through j to i, and X_ik gets a product of blocks (i, j) and (j, k).
        to_i, to_j = a - self.first[k] + 1, b - self.first[k]
        i, j = self.ancestor[to_i, k], self.ancestor[to_j, k]
        round_of_i, round_of_j = (np.frexp(depth[k] ^ depth[node])[1] for node in (i, j))
        is_second = round_of_j == round_of_i
        left = np.where(is_second, self.slot(to_i - to_j, j), self.symbolic.find(i, j))
        phase = 2 * round_of_i + is_second

        # A second phase reads the blocks that it changes. It may take several waves, so the rows
        # that the others do not read go first.
        order = np.lexsort((-to_i, phase))
        order = order[left[order] != NOWHERE]
        phases, count = np.unique(phase[order], return_counts=True)
        room = _width(len(order) // max(len(phases), 1)) - 1
        needed, (own, place) = -(-count // room), runs(count)
        waves = _length(self.symbolic, needed.sum())
        table = _Table((np.cumsum(needed) - needed)[own] + place // room, waves)
        slots = self.slot(to_i, k), left, self.slot(to_j, k)
        signs = padded(np.repeat(phases % 2 * 2.0 - 1, needed), waves)
        return Products(*(table.of(each[order]) for each in slots)), signs

    def sweep(self, nodes: np.ndarray) -> Sweep:
        """The stage of the substitution that has these nodes."""
        symbolic, root = self.symbolic, self.clusters.root
        own, steps = runs(self.clusters.depth[nodes] + 1)
        node = nodes[own]
        within = self.ancestor[steps, node], self.slot(steps, node), node
        leaves = root[symbolic.row] != root[symbolic.column]
        slot = np.flatnonzero(leaves & np.isin(symbolic.column, nodes))
        below = symbolic.row[slot], slot, symbolic.column[slot]

        roots = np.unique(root[nodes])
        loads = (np.bincount(root[part[2]], minlength=len(root))[roots] for part in (within, below))
        wave = self.clusters.waves(roots, *loads)
        waves = _length(symbolic, wave.max() + 1)
        tables = ((_Table(wave[part[2]], waves), part) for part in (within, below))
        return Sweep(*(Products(*map(table.of, part)) for table, part in tables))
