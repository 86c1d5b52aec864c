"""pypowsybl itself: importing it, and having it read files that we hold in memory."""

import io
import logging
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from jaxcse.errors import InputError

# pypowsybl and pandas are optional, so their types cannot be named here.
Iidm = Any  # A pypowsybl.network.Network, whose model is called IIDM
Table = Any  # One of its data frames, indexed by identifier


def import_pypowsybl(path: Path) -> ModuleType:
    # Its import logs a remark on extras of its own before it gives its logger a handler.
    logger = logging.getLogger("powsybl")
    if not logger.handlers:
        logger.addHandler(logging.NullHandler())
    try:
        import pypowsybl
    except ImportError as error:
        raise InputError(
            f"{path}: this format needs pypowsybl, which cannot be imported ({error}). Install the "
            "`powsybl` extra, or run `pip install pypowsybl`."
        ) from None
    return pypowsybl


def load_grid(
    path: Path, kind: str, files: Mapping[str, bytes | str], options: Mapping[str, str] = {}
) -> Iidm:
    """The grid in `files`. They go as an archive, so pypowsybl sees no other file of the folder,
    and gets text as UTF-8."""
    pypowsybl, archive = import_pypowsybl(path), io.BytesIO()
    with zipfile.ZipFile(archive, "w") as zipped:
        for name, content in files.items():
            zipped.writestr(name, content)
    try:
        return pypowsybl.network.load_from_binary_buffer(archive, dict(options))
    except pypowsybl.PyPowsyblError as error:
        cause = " ".join(str(error).split()).rstrip(".")
        raise InputError(f"{path}: pypowsybl cannot read this as {kind}: {cause}.") from None


@contextmanager
def in_physical_units(grid: Iidm) -> Iterator[None]:
    """Have the grid's tables in ohms, siemens, kV, MW and degrees, whatever its owner chose."""
    chosen, grid.per_unit = grid.per_unit, False
    try:
        yield
    finally:
        grid.per_unit = chosen
