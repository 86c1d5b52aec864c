"""A PYPOWER dictionary: a MATPOWER case that is already in memory."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcse._traced import refuse_traced
from jaxcse.errors import InputError
from jaxcse.io.matpower.case import Case, Value

_PLACE = "The case dictionary"

# The dictionary that pandapower solves has these after MATPOWER's 21 columns of `branch`. Its
# temperature-dependent power flow and its short circuits add more after them.
_PANDAPOWER_COLUMNS = ("r_asym", "x_asym", "g", "g_asym", "b_asym")
_MATPOWER_WIDTH = 21


def as_case(dictionary: Mapping[str, Any]) -> Case:
    """The case, in arrays that the dictionary does not share."""
    if missing := [key for key in ("baseMVA", "bus", "gen", "branch") if key not in dictionary]:
        raise InputError(f"{_PLACE} has no {' and no '.join(missing)}, as PYPOWER's cases do.")
    tables = {key: dictionary[key] for key in ("baseMVA", "bus", "gen", "branch")}
    refuse_traced("A case dictionary", "Use Network.from_arrays.", **tables)
    fields = {key: _value(key, item) for key, item in dictionary.items()}
    branch, width = fields["branch"], _MATPOWER_WIDTH + len(_PANDAPOWER_COLUMNS)
    if "internal" in fields and isinstance(branch, np.ndarray) and branch.shape[1] >= width:
        for name, column in zip(_PANDAPOWER_COLUMNS, branch.T[_MATPOWER_WIDTH:width], strict=True):
            fields[f"branch_{name}"] = column
    return Case(_PLACE, fields, lambda field, row: _PLACE)


def _value(key: str, item: Any) -> Value:
    """As MATLAB would hold it. What is no matrix is a fault only if it is read."""
    if isinstance(item, str):
        return item
    if item is None:
        return np.empty((0, 0))
    fault = InputError(f"{_PLACE}: {key} must be a full matrix of real numbers.")
    try:
        array = np.array(item, ndmin=2)
        array = np.array(array.tolist(), ndmin=2) if array.dtype == object else array
    except (TypeError, ValueError):
        return fault
    if array.ndim > 2 or array.dtype.kind not in "biufc" or np.ma.is_masked(item):
        return fault
    return fault if np.iscomplexobj(array) and array.imag.any() else array.real
