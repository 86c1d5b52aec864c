"""power-grid-model's datasets, read as its symmetric Newton-Raphson estimator reads them."""

import re
from pathlib import Path

from jaxcse.errors import InputError
from jaxcse.grid.network import Network
from jaxcse.io.balance import Snapshot, snapshot_of
from jaxcse.io.pgm.datasets import Source, is_dataset, open_dataset
from jaxcse.io.pgm.grid import Grid
from jaxcse.io.pgm.sensors import read_sensors
from jaxcse.io.pgm.updates import scenarios
from jaxcse.io.text import read_text
from jaxcse.measurements.scan import Measurements, new_scan

__all__ = [
    "Source",
    "is_dataset",
    "is_its_json",
    "read_file",
    "read_network",
    "read_scan",
    "read_scans",
]


def is_its_json(path: Path) -> bool:
    """Tells its files from pandapower's, in whose tables every quotation mark is escaped."""
    return re.search(r'"(is_batch|u_rated)"', read_text(path)) is not None


def read_network(source: Source, name: str = "network") -> Network:
    """The network of an input dataset."""
    return Grid(open_dataset(source).as_input(), name).network


def read_file(path: Path, name: str) -> Snapshot:
    """An input dataset stores no solved state, so there is nothing to check its network by."""
    return snapshot_of(read_network(path, name), has_voltage=False)


def read_scan(source: Source, network: Network) -> Measurements:
    """The scan of an input dataset's sensors."""
    return _scan(Grid(open_dataset(source).as_input()), network)


def read_scans(
    source: Source, network: Network, tags: Source | None
) -> tuple[tuple[str, ...] | None, Measurements]:
    """The scenarios' numbers and scans, of a batch update of the input dataset `tags`."""
    dataset = open_dataset(source)
    if dataset.is_input:
        return None, _scan(Grid(dataset.as_input()), network)
    if tags is None:
        raise InputError(
            f"{dataset.label}: an update does not say where its sensors are. Give the input "
            "dataset as tags."
        )
    grid = Grid(open_dataset(tags).as_input())
    grid.check_is(network)
    count, tables = scenarios(grid.dataset, dataset)
    return tuple(map(str, range(count))), new_scan(*read_sensors(grid, tables, dataset.label))


def _scan(grid: Grid, network: Network) -> Measurements:
    grid.check_is(network)
    tables = {name: table[None] for name, table in grid.dataset.tables.items()}
    layout, value, sigma = read_sensors(grid, tables, grid.dataset.label)
    return new_scan(layout, value[0], sigma[0])
