"""UCTE-DEF files, whose nodes are our buses and whose busbar couplers are branches."""

from collections.abc import Iterator
from pathlib import Path

from jaxcse.errors import InputError
from jaxcse.io.balance import Snapshot
from jaxcse.io.powsybl.buses import Buses
from jaxcse.io.powsybl.convert import to_snapshot
from jaxcse.io.powsybl.library import load_grid
from jaxcse.io.powsybl.tap_tables import apply_tap_tables
from jaxcse.io.powsybl.ties import boundary_lines, joined_ties, separate_halves
from jaxcse.io.text import read_text

# Each block of equipment, and the columns that name a row's element.
_NAME_WIDTH = {"N": 8, "L": 19, "T": 19, "R": 19, "TT": 19}


def read_ucte(path: Path, name: str) -> Snapshot:
    """The network, with its nodes in the file's order."""
    text = read_text(path)
    first_line: dict[tuple[str, str], int] = {}
    for line, block, element in _elements(text):
        earlier = first_line.setdefault((block, element), line)
        if earlier != line and block != "TT":
            raise InputError(f"{path}, line {line}: {element} is defined on line {earlier} too.")
        for node in (element[:8], element[9:17]) if block in ("L", "T") else ():
            if ("N", node) not in first_line:
                raise InputError(f"{path}, line {line}: there is no node {node!r}.")
    grid = load_grid(path, "UCTE", {"network.uct": apply_tap_tables(path, text, _elements(text))})

    nodes = grid.get_bus_breaker_view_buses(attributes=[]).index
    line_of = {node: first_line.get(("N", node), len(text)) for node in nodes}
    buses = Buses(grid, {node: node for node in sorted(nodes, key=line_of.__getitem__)})

    # An X-node that injects between two lines is a bus. Each line carries the node's whole power.
    lines = boundary_lines(grid)
    halves = lines[lines.paired & ((lines.drawn_mva != 0) | lines.holds_voltage)]
    is_first = [line.startswith(node) for line, node in halves.pairing_key.items()]
    ties = [
        joined_ties(grid, buses, as_pi=True, apart=set(halves.tie_line_id)),
        *separate_halves(halves.assign(starts_at_node=is_first, open_at_node=False), buses),
    ]
    at_nodes = halves.drop_duplicates("pairing_key")
    at_nodes = at_nodes.assign(bus_id=at_nodes.pairing_key, bus_breaker_bus_id=at_nodes.pairing_key)
    return to_snapshot(grid, name, buses, ties=ties, at_nodes=at_nodes)


def _elements(text: str) -> Iterator[tuple[int, str, str]]:
    """The line, the block and the name of each row of equipment."""
    block = ""
    for line, row in enumerate(text.split("\n"), 1):
        if row.startswith("##"):
            block = "N" if row[2:3] == "Z" else "TT" if row[2:4] == "TT" else row[2:3]
        elif block in _NAME_WIDTH and row.strip():
            yield line, block, row[: _NAME_WIDTH[block]]
