"""Read a case from MATLAB's binary format, as `save -v6` and `save -v7` write it."""

import io
import math
import warnings

import numpy as np
import scipy.io

from jaxcse.errors import InputError
from jaxcse.io.matpower.case import Case, Value
from jaxcse.io.matpower.matlimits import checked


def unpack(data: bytes, path: str) -> Case:
    """The struct `mpc`, or else the only struct with buses, or else the separate variables."""
    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path}: jaxcse does not read v7.3 (HDF5) files. Save it with -v7.")
    try:
        with warnings.catch_warnings(action="ignore"):  # Of MATLAB's objects, which no case needs
            loaded = scipy.io.loadmat(io.BytesIO(checked(data, path)), spmatrix=False)
    except InputError:
        raise
    except Exception as error:  # SciPy has no one error for a damaged file
        raise InputError(f"{path}: the MAT-file is cut off or damaged ({error}).") from None

    variables = {name: _value(each) for name, each in loaded.items() if not name.startswith("__")}
    cases = {name: v for name, v in variables.items() if isinstance(v, dict) and "bus" in v}
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"{path}: {' and '.join(cases)} are all cases. Name one of them mpc.")
    fields = cases.get("mpc") or next(iter(cases.values()), variables)
    return Case(path, fields, lambda field, row: path)


def _value(array: object) -> Value:
    """A real matrix, text or one struct. Cells, sparse matrices and objects are None."""
    if math.prod(getattr(array, "shape", ())) == 0:
        return np.empty((0, 0))
    if type(array) is not np.ndarray:
        return None
    if array.dtype.names and array.size == 1:
        return {name: _value(array[name].item()) for name in array.dtype.names}
    if array.dtype.kind == "U":
        return "".join(array.ravel())
    return array if array.dtype.kind in "biuf" and array.ndim == 2 else None
