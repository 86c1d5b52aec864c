"""Tie lines: pairs of *halves*, each from a bus to the boundary node at which they meet.

pypowsybl keeps no bus for that node. Where the two halves are not simply one line, they stay two
branches, and the node becomes a bus.
"""

from collections.abc import Collection, Iterator

import numpy as np

from jaxcse.io.powsybl.branches import Branches, End, end_of, winding
from jaxcse.io.powsybl.buses import Buses, complex_column, located
from jaxcse.io.powsybl.library import Iidm, Table


def boundary_lines(grid: Iidm) -> Table:
    """The halves, and the lines that have no partner. `drawn_mva` is what the node draws."""
    columns = ["r", "x", "g", "b", "p0", "q0", "p", "q", "paired", "pairing_key", "tie_line_id"]
    lines = grid.get_boundary_lines(attributes=[*columns, *located()])
    beyond = grid.get_boundary_lines_generation().reindex(lines.index)
    generated = np.nan_to_num(complex_column(beyond, "target_p", "target_q"))
    return lines.assign(
        paired=lines.paired.to_numpy(bool),
        drawn_mva=complex_column(lines, "p0", "q0") - generated,
        holds_voltage=beyond.voltage_regulator_on.eq(True),
    )


def joined_ties(grid: Iidm, buses: Buses, *, as_pi: bool, apart: Collection[str] = ()) -> Branches:
    """One branch for each tie line that is not `apart`. In a grid, a half has its whole shunt at
    its own bus. In a CGMES or UCTE file it is a pi section, like any line."""
    sides = ["boundary_line1_id", "boundary_line2_id"]
    ties, lines = grid.get_tie_lines(attributes=sides).drop(list(apart)), boundary_lines(grid)
    halves = [lines.loc[ties[side]] for side in sides]
    z1, z2 = (complex_column(half, "r", "x") for half in halves)
    y1, y2 = (complex_column(half, "g", "b") for half in halves)
    z = z1 + z2
    if as_pi:  # The star of z1, z2 and the shunt at the node becomes a triangle
        at_node = (y1 + y2) / 2
        z = z + z1 * z2 * at_node
        share1, share2 = (np.divide(far, z, np.full_like(z, 0.5), where=z != 0) for far in (z2, z1))
        y1, y2 = y1 / 2 + share1 * at_node, y2 / 2 + share2 * at_node
    start, end = (end_of(half, buses) for half in halves)
    return Branches(list(ties.index), start, end, z, y1, y2)


def separate_halves(halves: Table, buses: Buses, transformers: Table = None) -> Iterator[Branches]:
    """A branch for each of these `boundary_lines`, and a bus for each node, named by its key.

    `halves` has two more columns: whether the half `starts_at_node`, and whether it is
    `open_at_node`. `transformers` has the `winding_columns` of the halves that are not lines.
    """
    not_lines = set(() if transformers is None else transformers.index)
    for key, pair in halves.groupby("pairing_key", sort=False):
        # The node has the voltage level of a line that ends at it.
        pair = pair.loc[sorted(pair.index, key=not_lines.__contains__)]
        beside = end_of(pair.iloc[:1], buses)
        position = buses.add([key], beside.kv, beside.bus)
        for name in pair.index:
            half = pair.loc[[name]]
            inner = end_of(half, buses)
            node = End(position, ~half.open_at_node.to_numpy(bool), beside.kv)
            start, end = (node, inner) if half.starts_at_node.item() else (inner, node)
            if name in not_lines:
                yield winding(transformers.loc[[name]], "", [name], start, end)
            else:
                y = complex_column(half, "g", "b") / 2
                yield Branches([name], start, end, complex_column(half, "r", "x"), y, y)
