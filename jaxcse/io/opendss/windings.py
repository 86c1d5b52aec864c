"""Which of a transformer's nodes a tap moves, and against which other node.

A tap scales the voltage across each coil of its winding, and must leave all else as it is: the
other windings, and an impedance from a neutral to the ground. So one end of each coil stays, and
the other end moves, along with every node that another winding joins to it. In an autotransformer
the high side thus moves with the low side.
"""

from functools import lru_cache

import numpy as np

from jaxcse.grid.graph import components
from jaxcse.grid.grounding import GROUND
from jaxcse.io.opendss.circuit import Branch

LEAKAGE = 1e-6  # Of a winding's admittance. The engine's shunts against floating are far smaller


def moved_nodes(branch: Branch, winding: int) -> np.ndarray | None:
    """(moved, 3) Each node that the tap moves; the coil's end that it moves with, which may be the
    node itself; and that coil's other end, which may be `GROUND`. The result is None if the rest of
    the transformer joins the two ends of a coil."""
    is_auto = branch.name.startswith("autotrans.")
    own, local = np.unique(np.append(GROUND, branch.wiring), return_inverse=True)
    terminals = local[1:].reshape(branch.wiring.shape)  # The ground is 0 here.
    earthed = terminals[_has_neutral_impedance(branch) & (not is_auto), -1]
    wiring = tuple(tuple(terminal.tolist()) for terminal in terminals)
    found = _moved(wiring, tuple(earthed.tolist()), winding, is_auto)
    return None if found is None else own[found]


@lru_cache  # A feeder has thousands of transformers, and few ways of wiring them.
def _moved(
    terminals: tuple[tuple[int, ...], ...], earthed: tuple[int, ...], winding: int, is_auto: bool
) -> np.ndarray | None:
    """`moved_nodes` for nodes that count from 1. An impedance joins the `earthed` to the ground."""
    others = [_coils(np.array(terminal), is_auto) for terminal in terminals]
    coils, to_ground = others.pop(winding), np.outer(np.array(earthed, int), [1, 0])
    label = components(np.max(terminals) + 1, *np.vstack([*others, to_ground]).T)
    for ends in coils, coils[:, ::-1]:
        moving, staying = label[ends].T
        if len(set(moving)) == len(moving) and not np.isin(moving, [label[0], *staying]).any():
            coil, node = np.nonzero(moving[:, None] == label)
            return np.column_stack([node, ends[coil]])
    return None


def _has_neutral_impedance(branch: Branch) -> np.ndarray:
    """(windings,) Whether a current flows at the last conductor if a whole winding is raised."""
    windings, conductors = branch.wiring.shape
    own = np.einsum("iij->ij", branch.admittance.reshape(2 * (windings, conductors))[:, -1])
    return abs(own.sum(axis=1)) > LEAKAGE * abs(own[:, -1])


def _coils(terminal: np.ndarray, is_auto: bool) -> np.ndarray:
    """(coils, 2) The ends of a winding's coils. An autotransformer has a conductor for each end.
    Any other winding counts as a star, since that spans the same voltages as a delta does."""
    if is_auto:
        ends = terminal.reshape(2, -1).T
    else:
        centre = 0 if 0 in terminal else terminal[-1]
        ends = np.stack([terminal, np.full_like(terminal, centre)], 1)
    return np.unique(ends[ends[:, 0] != ends[:, 1]], axis=0)
