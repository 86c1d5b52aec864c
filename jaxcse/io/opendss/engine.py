"""An OpenDSS engine of our own, which leaves the process and the user's folders as they were."""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from jaxcse.errors import InputError, JaxcseError

Engine: TypeAlias = Any  # A context of dss-python, which is an extra

LEAST_ITERATIONS = 200  # Of the power flow and of its controls. OpenDSS's own 15 are often too few
_CONTROLS_HUNT = 485  # The engine's number for that error

# These settings hold for every engine in the process. Ours needs these values, and the user's
# are put back afterwards.
_SETTINGS = {
    **dict.fromkeys(("AllowChangeDir", "AllowDOScmd", "AllowEditor", "AllowForms"), False),
    "AdvancedTypes": False,
    "COMErrorResults": True,
    "CompatFlags": 0,
}
_ERROR_SETTINGS = dict.fromkeys(("UseExceptions", "EarlyAbort", "ExtendedErrors"), True)
_LOCK = threading.Lock()


@contextmanager
def engine(path: Path) -> Iterator[Engine]:
    """Whatever it writes goes to a temporary folder. Its errors become ours, about `path`."""
    try:
        import dss
    except ImportError:
        raise JaxcseError(
            f"{path}: an OpenDSS script needs dss-python: install the `opendss` extra, or run "
            "`pip install dss-python`."
        ) from None

    with _LOCK, tempfile.TemporaryDirectory(prefix="jaxcse-") as folder, ExitStack() as undo:
        for owner, settings in (dss.DSS, _SETTINGS), (dss.DSS.Error, _ERROR_SETTINGS):
            for name, value in settings.items():
                if (before := getattr(owner, name)) != value:
                    undo.callback(setattr, owner, name, before)
                    setattr(owner, name, value)
        try:
            own = dss.DSS.NewContext()
            undo.callback(own.ClearAll)  # It closes the files in the folder
            own.DataPath = folder
            yield own
        except dss.DSSException as error:
            raise InputError(f"{path}: {complaint(error)}") from None


def solve(dss: Engine) -> bool:
    """One snapshot, with the controls at work unless the script has turned them off. Tells whether
    they came to rest."""
    from dss import DSSException

    solution = dss.ActiveCircuit.Solution
    solution.MaxIterations = max(solution.MaxIterations, LEAST_ITERATIONS)
    solution.MaxControlIterations = max(solution.MaxControlIterations, LEAST_ITERATIONS)
    try:
        dss.Text.Command = "solve"
    except DSSException as error:
        if error.args[0] != _CONTROLS_HUNT:
            raise
        return False
    return True


def complaint(error: Exception) -> str:
    """The engine's message, on one line."""
    return f"OpenDSS says: {' '.join(str(error.args[-1]).split())[:400]}"
