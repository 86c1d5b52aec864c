"""UCTE-DEF files, whose nodes are our buses and whose busbar couplers are branches."""

from collections.abc import Iterator
from pathlib import Path

from jaxcse.errors import InputError, listing, warn
from jaxcse.grid.network import Network
from jaxcse.io.powsybl.buses import Buses
from jaxcse.io.powsybl.convert import to_network
from jaxcse.io.powsybl.library import load_grid
from jaxcse.io.text import read_text

# Each block of equipment, and the columns that name a row's element.
_NAME_WIDTH = {"N": 8, "L": 19, "T": 19, "R": 19, "TT": 19}


def read_ucte(path: Path, name: str) -> Network:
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
    grid = load_grid(path, "UCTE", {"network.uct": text})
    if tabled := [element for block, element in first_line if block == "TT"]:
        warn(f"{path}: pypowsybl does not apply the ##TT table of transformer {listing(tabled)}.")

    halves = grid.get_boundary_lines()
    if lost := set(halves.pairing_key[halves.paired & ((halves.p0 != 0) | (halves.q0 != 0))]):
        warn(f"{path}: pypowsybl leaves out the injection at X-node {listing(sorted(lost))}.")

    nodes = grid.get_bus_breaker_view_buses(attributes=[]).index
    line_of = {node: first_line.get(("N", node), len(text)) for node in nodes}
    return to_network(
        grid, name, Buses(grid, {n: n for n in sorted(nodes, key=line_of.__getitem__)})
    )


def _elements(text: str) -> Iterator[tuple[int, str, str]]:
    """The line, the block and the name of each row of equipment."""
    block = ""
    for line, row in enumerate(text.split("\n"), 1):
        if row.startswith("##"):
            block = "N" if row[2:3] == "Z" else "TT" if row[2:4] == "TT" else row[2:3]
        elif block in _NAME_WIDTH and row.strip():
            yield line, block, row[: _NAME_WIDTH[block]]
