"""A dataset's tables, from a file or a dictionary, through power-grid-model's own library."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxcse.errors import InputError, listing
from jaxcse.io.text import FilePath, read_bytes, read_text

Source = FilePath | Mapping[Any, Any]

BRANCHES = "line", "asym_line", "link", "generic_branch", "transformer"
THREE_WINDINGS = "three_winding_transformer"
# The sign that turns each appliance's power into an injection.
APPLIANCES = {"source": 1, "sym_gen": 1, "asym_gen": 1, "sym_load": -1, "asym_load": -1}
SENSORS = tuple(
    f"{phases}_{quantity}_sensor"
    for quantity in ("voltage", "power", "current")
    for phases in ("sym", "asym")
)
MODELLED = "node", *BRANCHES, THREE_WINDINGS, "shunt", *APPLIANCES, *SENSORS
# These act only in a power flow or a short circuit, and never in an estimate.
IDLE = "transformer_tap_regulator", "voltage_regulator", "fault"


class Dataset(NamedTuple):
    """Each component's structured array. In an update it may be `indptr` and `data` instead."""

    label: str  # For messages
    tables: dict[str, Any]
    is_input: bool

    def as_input(self) -> "Dataset":
        """The dataset with a table for every component, once its own library has accepted it."""
        if not self.is_input:
            raise InputError(
                f"{self.label}: this is an update, and not an input dataset. read_series takes an "
                "update, with the input dataset as tags."
            )
        if any(isinstance(table, dict) or table.ndim != 1 for table in self.tables.values()):
            raise InputError(f"{self.label}: an input dataset cannot be a batch.")
        with _errors_of(self.label) as library:
            library.PowerGridModel(self.tables)  # It checks identifiers, references and clocks.
            empty = {name: library.initialize_array("input", name, 0) for name in MODELLED}
        return self._replace(tables=empty | self.tables)

    def refuse(
        self, name: str, table: np.ndarray, is_wrong: np.ndarray | np.bool, cause: str
    ) -> None:
        """Raise if any component is wrong. The arrays may have a leading axis of scenarios."""
        if is_wrong.any():
            ids = np.unique(table["id"][is_wrong]).tolist()
            raise InputError(f"{self.label}: {name} {listing(ids)}: {cause}.")

    def require(self, name: str, *fields: str, where: np.ndarray | bool = True) -> np.ndarray:
        """A component's table, in which these fields hold finite numbers."""
        table = self.tables[name]
        for field in fields:
            is_wrong = is_missing(table[field]) | np.isinf(table[field])
            self.refuse(name, table, is_wrong & where, f"{field} is missing or infinite")
        return table

    def positive(self, name: str, *fields: str) -> None:
        """Refuse a component unless these fields hold positive numbers."""
        table = self.require(name, *fields)
        for field in fields:
            self.refuse(name, table, table[field] <= 0, f"{field} must be positive")


def is_missing(column: np.ndarray) -> np.ndarray:
    """A missing integer is the lowest of its type."""
    return np.isnan(column) if column.dtype.kind == "f" else column == np.iinfo(column.dtype).min


def filled(column: np.ndarray, default: np.ndarray | float) -> np.ndarray:
    """The column as floats, with a default for what is missing."""
    return np.where(is_missing(column), default, column.astype(float))


def is_dataset(source: object) -> bool:
    """Whether this is a dictionary of its components, or a path with one of its suffixes."""
    if isinstance(source, Mapping):
        return any(_name(key) in MODELLED for key in source) and "bus" not in source
    return isinstance(source, str | os.PathLike) and _has_suffix(source, "json", "msgpack", "pgmb")


def open_dataset(source: Source) -> Dataset:
    """An input or an update dataset. Any other is refused."""
    label = "the dataset" if isinstance(source, Mapping) else os.fsdecode(source)
    with _errors_of(label) as library:
        if isinstance(source, Mapping):
            tables = _as_rows(library, source)
        elif _has_suffix(source, "json"):
            tables = library.utils.json_deserialize(read_text(source))
        else:
            tables = library.utils.msgpack_deserialize(read_bytes(source))
        tables = {_name(key): table for key, table in tables.items()}
        types = [each for each in ("input", "update") if _is_of_type(library, tables, each)]
    if not types:
        raise InputError(f"{label}: this dataset holds results, and is no input and no update.")
    if unknown := [name for name in tables if name not in (*MODELLED, *IDLE)]:
        raise InputError(f"{label}: jaxcse does not model {listing(unknown)}.")
    return Dataset(label, tables, types[0] == "input")


def _as_rows(library: ModuleType, given: Mapping[Any, Any]) -> dict[Any, Any]:
    """The serialiser checks the arrays, and gives columnar ones back as structured arrays."""
    nodes = given.get("node", {})
    fields = nodes.dtype.names if isinstance(nodes, np.ndarray) else nodes
    dataset_type = library.DatasetType("input" if "u_rated" in (fields or ()) else "update")
    packed = library.utils.msgpack_serialize(dict(given), dataset_type, use_compact_list=True)
    return library.utils.msgpack_deserialize(packed)


def _is_of_type(library: ModuleType, tables: dict[str, Any], dataset_type: str) -> bool:
    return all(
        (table["data"] if isinstance(table, dict) else table).dtype
        == library.initialize_array(dataset_type, name, 0).dtype
        for name, table in tables.items()
    )


def _name(key: object) -> object:
    """A dictionary's keys are text, or members of the library's `ComponentType`."""
    return getattr(key, "value", key)


def _has_suffix(path: FilePath, *suffixes: str) -> bool:
    return os.fsdecode(path).lower().removesuffix(".gz").endswith(tuple(f".{s}" for s in suffixes))


@contextmanager
def _errors_of(label: str) -> Iterator[ModuleType]:
    """Yields the library, and turns what it raises for bad data into an `InputError`."""
    try:
        import power_grid_model
        import power_grid_model.errors
        import power_grid_model.utils
    except ImportError as error:
        raise InputError(
            f"{label}: this needs power-grid-model, which cannot be imported ({error}). Install "
            "the `pgm` extra, or run `pip install power-grid-model`."
        ) from None
    bad_data = ValueError, TypeError, LookupError, AttributeError
    try:
        yield power_grid_model
    except InputError:
        raise
    except (power_grid_model.errors.PowerGridError, *bad_data) as error:
        cause = " ".join(str(error).partition("Try validate_input_data")[0].split())
        raise InputError(f"{label}: power-grid-model refuses this dataset: {cause}") from None
