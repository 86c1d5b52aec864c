"""The dense L D L^T of a few columns, for all the panels of a wave at once.

It is written out entry by entry. Every array then has one number for each panel or row, and XLA
makes two GPU kernels of each function here, where a loop over blocks takes four for each column.
"""

from itertools import product

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcse.kkt.blocks import entries
from jaxcse.kkt.schedule import Panels


def _places(width: int) -> list[tuple[int, int]]:
    """The real row and column of each entry of a triangle, block by block."""
    blocks = zip(*np.tril_indices(width), strict=True)
    return [(2 * i + r, 2 * j + c) for i, j in blocks for r, c in np.ndindex(2, 2)]


def _invert_pivot(
    a: Array, b: Array, c: Array, floor: Array, freedom: Array, x: Array, y: Array
) -> tuple[Array, ...]:
    """The inverse of [[a, b], [b, c]] in the same form. It is 0 on a direction in which the node
    may not move, and on one for which the pivot fails."""
    determinant = a * c - b * b
    is_regular = (freedom == 2) & (abs(determinant) > floor * (abs(a) + abs(b) + abs(c)))

    # Otherwise at most one direction is left: the node's own (x, y), or else the stronger axis.
    is_first = abs(a) >= abs(c)
    choices = (x * x, is_first), (x * y, jnp.zeros(())), (y * y, ~is_first)
    xx, xy, yy = (jnp.where(freedom == 1, own, axis) for own, axis in choices)
    along = a * xx + 2 * b * xy + c * yy
    is_left = is_regular | ((freedom > 0) & (abs(along) > floor))
    scale = is_left / jnp.where(is_regular, determinant, jnp.where(is_left, along, 1))
    both = (c, xx), (-b, xy), (a, yy)
    return tuple(scale * jnp.where(is_regular, full, partial) for full, partial in both)


def factor_triangles(matrix: Array, limits: Array, work: Panels) -> Array:
    """(panels, entries) Each triangle's blocks, with D^-1 on its diagonal and L below that.
    `limits`, (nodes, 4), has each node's floor, its freedom, and the parts of its direction."""
    size, places = 2 * work.node.shape[1], _places(work.node.shape[1])
    m = {
        (i, j): entries(matrix, work.triangle[:, k // 4], i % 2, j % 2)
        for k, (i, j) in enumerate(places)
    }
    for k in range(0, size, 2):
        own = (entries(limits, work.node[:, k // 2], place) for place in range(4))
        a, b, c = _invert_pivot(m[k, k], m[k + 1, k], m[k + 1, k + 1], *own)
        m[k, k], m[k, k + 1], m[k + 1, k], m[k + 1, k + 1] = a, b, b, c
        w = {i: (m[i, k], m[i, k + 1]) for i in range(k + 2, size)}
        for i, (u, v) in w.items():
            m[i, k], m[i, k + 1] = u * a + v * b, u * b + v * c
            for j in range(k + 2, i + 1):
                m[i, j] -= m[i, k] * w[j][0] + m[i, k + 1] * w[j][1]
    return jnp.stack([m[place] for place in places], 1)


def factor_rows(matrix: Array, triangles: Array, work: Panels) -> Array:
    """(rows, 2, width, 2, 2) The blocks of W = L D and of L, below the factored `triangles`."""
    width = work.node.shape[1]
    m = {place: entries(triangles, work.panel, k) for k, place in enumerate(_places(width))}

    def real_row(r: int) -> list[Array]:
        w = [entries(matrix, work.slot[:, k // 2], r, k % 2) for k in range(2 * width)]
        for i in range(2, 2 * width):
            w[i] -= sum(w[j] * m[i, j] for j in range(i - i % 2))
        return w + [w[k] * m[k, k] + w[k ^ 1] * m[k ^ 1, k] for k in range(2 * width)]

    rows = real_row(0), real_row(1)
    each = [row[2 * block + c] for block, row, c in product(range(2 * width), rows, (0, 1))]
    return jnp.stack(each, 1).reshape(-1, 2, width, 2, 2)
