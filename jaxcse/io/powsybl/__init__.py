"""CGMES, UCTE and XIIDM files, and pypowsybl's networks.

pypowsybl reads each file into a network of its own, which we call a *grid*. `convert` turns a grid
into a `Network`. pypowsybl passes over some of a file without a word, so `cgmes` and `ucte` each
look through their file for what the grid lacks.
"""

from pathlib import Path

from jaxcse.grid.network import Network
from jaxcse.io.balance import Snapshot
from jaxcse.io.powsybl.buses import Buses
from jaxcse.io.powsybl.cgmes import read_cgmes
from jaxcse.io.powsybl.convert import to_snapshot
from jaxcse.io.powsybl.library import Iidm, in_physical_units, load_grid
from jaxcse.io.powsybl.ucte import read_ucte
from jaxcse.io.text import read_bytes

__all__ = ["read_cgmes", "read_grid", "read_ucte", "read_xiidm"]


def read_grid(grid: Iidm) -> Network:
    """The working variant of a pypowsybl network, which is left as it was."""
    with in_physical_units(grid):
        return to_snapshot(grid, grid.id, Buses(grid), grid.nominal_apparent_power).network


def read_xiidm(path: Path, name: str) -> Snapshot:
    """The network in a file of pypowsybl's own format."""
    grid = load_grid(path, "XIIDM", {"network.xiidm": read_bytes(path)})
    return to_snapshot(grid, name, Buses(grid))
