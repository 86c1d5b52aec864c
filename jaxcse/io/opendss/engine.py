"""An OpenDSS engine of our own, which leaves the process and the user's folders as they were."""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxcse.errors import InputError, JaxcseError

# These hold for every engine in the process, the user's too, so they are put back afterwards.
_FLAGS = "AllowChangeDir", "AllowDOScmd", "AllowEditor", "AllowForms"
_LOCK = threading.Lock()


@contextmanager
def engine(path: Path) -> Iterator[Any]:
    """Whatever it writes goes to a temporary folder. Its errors become ours, about `path`."""
    try:
        import dss
    except ImportError:
        raise JaxcseError(
            f"{path}: an OpenDSS script needs dss-python: install the `opendss` extra, or run "
            "`pip install dss-python`."
        ) from None

    with _LOCK, tempfile.TemporaryDirectory(prefix="jaxcse-") as folder:
        before = {flag: getattr(dss.DSS, flag) for flag in _FLAGS}
        try:
            for flag in _FLAGS:
                setattr(dss.DSS, flag, False)
            own = dss.DSS.NewContext()
            own.DataPath = folder
            try:
                yield own
            finally:
                own.ClearAll()  # It closes the files in the folder
        except dss.DSSException as error:
            raise InputError(f"{path}: {complaint(error)}") from None
        finally:
            for flag, value in before.items():
                setattr(dss.DSS, flag, value)


def complaint(error: Exception) -> str:
    """The engine's message, on one line."""
    return f"OpenDSS says: {' '.join(str(error.args[-1]).split())[:400]}"
