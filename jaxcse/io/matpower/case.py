"""A MATPOWER case as its file gives it, and the names of its columns."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxcse.errors import InputError

# A MATLAB value: a 2-D array, text, a struct, or None for one we have no use for (a cell array).
# One that we could not work out is the error that says why, to be raised if anything reads it.
Value = np.ndarray | str | dict[str, "Value"] | InputError | None

MAX_NUMBERS = 50_000_000  # In all the arrays that one file writes out or computes
TOO_MANY_NUMBERS = f"the file's arrays are over the limit of {MAX_NUMBERS:,} numbers"


@dataclasses.dataclass(frozen=True)
class Case:
    """The fields of `mpc`. `place(field, row)` names the file and, if it has lines, the line."""

    path: str
    fields: dict[str, Value]
    place: Callable[[str, int], str]


def readable(value: Value) -> Value:
    """The value, unless there is an error in its place."""
    if isinstance(value, InputError):
        raise value.with_traceback(None)
    return value


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# Columns count from 1. Each table is in the order in which its `idx_*` function returns the names,
# which is not always the order of the columns.
BUS = _numbered("PQ PV REF NONE") | _numbered(
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"
)
BRANCH = (
    _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", first=14)
    | _numbered("ANGMIN ANGMAX", first=12)
    | _numbered("MU_ANGMIN MU_ANGMAX", first=20)
)
GEN = (
    _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", first=22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", first=11)
)
COST = _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST")
DCLINE = _numbered("F_BUS T_BUS")

INDEX_FUNCTIONS = {"idx_bus": BUS, "idx_brch": BRANCH, "idx_gen": GEN, "idx_cost": COST}
