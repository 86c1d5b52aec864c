"""A `Network` as the text of a MATPOWER case: the inverse of `convert`."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxcse._traced import refuse_traced
from jaxcse.errors import InputError, listing
from jaxcse.grid.columns import COLUMNS
from jaxcse.grid.network import ARRAYS, Network
from jaxcse.io.matpower.case import BRANCH, BUS, GEN

_NO_COLUMN = ("g", "series_asymmetry", "shunt_asymmetry")
_LARGEST_BUS = 2**53  # Beyond it, a float stands for more than one whole number
_LONGEST_NAME = 63  # Of a MATLAB function
_KEYWORD = re.compile(
    "break|case|catch|classdef|continue|else|elseif|end|for|function|global|if|otherwise|parfor|"
    "persistent|return|spmd|switch|try|while"
)


def format_case(network: Network, name: str) -> str:
    """A function of format version 2. A network has no limits, so they are written wide open."""
    refuse_traced("write_network", network=network)
    case: Any = jax.tree.map(np.asarray, network)
    _refuse_what_it_cannot_hold(case)
    topology, base, ids = case.topology, case.base_mva, np.array(case.bus_ids)

    def mva(per_unit: np.ndarray) -> np.ndarray:
        return _undo(lambda power: power / base, per_unit, per_unit * base)

    def degrees(angle: np.ndarray) -> np.ndarray:
        return _undo(np.deg2rad, angle, np.rad2deg(angle))

    bus = dict(
        BUS_I=ids, BUS_TYPE=topology.bus_type, PD=mva(case.load.real), QD=mva(case.load.imag),
        GS=mva(case.shunt.real), BS=mva(case.shunt.imag), BUS_AREA=1, VM=topology.case_vm,
        VA=degrees(topology.case_va), BASE_KV=topology.base_kv, ZONE=1, VMAX=np.inf,
    )  # fmt: skip
    gen = dict(
        GEN_BUS=ids[topology.generator_bus], PG=mva(case.generation.real),
        QG=mva(case.generation.imag), QMAX=np.inf, QMIN=-np.inf, VG=case.setpoint, MBASE=base,
        GEN_STATUS=topology.generator_in_service, PMAX=mva(topology.generator_capacity),
    )  # fmt: skip
    branch = dict(
        F_BUS=ids[case.from_bus], T_BUS=ids[case.to_bus], BR_R=case.r, BR_X=case.x, BR_B=case.b,
        TAP=np.where((case.tap == 1) & (case.shift == 0), 0, case.tap), SHIFT=degrees(case.shift),
        BR_STATUS=case.in_service, ANGMIN=-360, ANGMAX=360,
    )  # fmt: skip
    parts = [
        f"function mpc = {_function_name(name)}\n% Written by jaxcse, without limits or costs.",
        f"mpc.version = '2';\nmpc.baseMVA = {_number(base)};",
        _table("bus", BUS, "BUS_I", "VMIN", bus),
        _table("gen", GEN, "GEN_BUS", "APF", gen),
        _table("branch", BRANCH, "F_BUS", "ANGMAX", branch),
    ]
    if topology.may_inject.any():
        flags = "".join(f"\t{flag:d};\n" for flag in topology.may_inject.tolist())
        parts.append(
            "% 1 for a bus that is never a zero injection. MATPOWER does not read this.\n"
            f"mpc.bus_may_inject = [\n{flags}];"
        )
    return "\n\n".join(parts) + "\n"


def _refuse_what_it_cannot_hold(case: Any) -> None:
    generators = range(1, len(case.topology.generator_bus) + 1)
    ids = {"bus": case.bus_ids, "branch": case.branch_ids, "generator": generators}
    faults = []

    def refuse(element: str, wrong: Any, what: str) -> None:
        if names := [repr(ids[element][k]) for k in np.flatnonzero(wrong)]:
            faults.append(f"{what} ({element} {listing(names, 4)})")

    for name in ARRAYS:
        element, array = COLUMNS[name][0], getattr(case, name)
        if array.ndim != 1:
            raise InputError(f"A file holds one network, but {name} has shape {array.shape}.")
        refuse(element, ~np.isfinite(array), f"{name} that is not finite")
        if name in _NO_COLUMN:
            refuse(element, array != 0, f"{name} other than 0")
    refuse("branch", case.tap <= 0, "tap that is not positive")
    unnumbered = [isinstance(bus, str) or abs(bus) >= _LARGEST_BUS for bus in case.bus_ids]
    refuse("bus", unnumbered, "bus_ids other than whole numbers below 2^53")
    renamed = [branch != row for row, branch in enumerate(case.branch_ids, 1)]
    refuse("branch", renamed, "branch_ids other than the rows, counted from 1")
    if faults:
        raise InputError(f"A MATPOWER case cannot hold {'; nor '.join(faults)}.")


def _undo(
    read: Callable[[np.ndarray], np.ndarray], wanted: np.ndarray, guess: np.ndarray
) -> np.ndarray:
    """Numbers near `guess` that the reader turns into exactly `wanted`, the short ones first.
    Where rounding leaves no such number, the guess is off by one unit in the last place."""
    short = np.array([float(f"{number:.15g}") for number in guess.tolist()])
    candidates = [short, guess, np.nextafter(guess, -np.inf), np.nextafter(guess, np.inf)]
    return np.select([read(candidate) == wanted for candidate in candidates], candidates, guess)


def _table(
    field: str, numbers: Mapping[str, int], first: str, last: str, columns: Mapping[str, Any]
) -> str:
    """A matrix with the columns from `first` to `last`, of which those not given are 0."""
    heading = {number: name for name, number in numbers.items()}
    names = [heading[number] for number in range(numbers[first], numbers[last] + 1)]
    matrix = np.column_stack(np.broadcast_arrays(*(columns.get(name, 0.0) for name in names)))
    rows = "".join("\t" + "\t".join(map(_number, row)) + ";\n" for row in matrix.tolist())
    value = f"[\n{rows}]" if rows else f"zeros(0, {len(names)})"
    return "%\t" + "\t".join(names) + f"\nmpc.{field} = {value};"


def _number(number: float) -> str:
    return repr(number).removesuffix(".0").replace("inf", "Inf")


def _function_name(name: str) -> str:
    """MATLAB goes by the file's name, so this one need only be legal."""
    legal = re.sub(r"[^A-Za-z0-9_]", "_", name)
    is_safe = legal[:1].isalpha() and not _KEYWORD.fullmatch(legal)
    return (legal if is_safe else f"case_{legal}")[:_LONGEST_NAME]
