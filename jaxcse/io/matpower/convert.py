"""Check a MATPOWER case and turn it into a `Network`, in per unit and radians."""

import numpy as np

from jaxcse.errors import InputError
from jaxcse.grid.network import PQ, Network, build_network
from jaxcse.io.matpower.case import BRANCH, BUS, DCLINE, GEN, Case, readable

# Fields of MATPOWER's three-phase model, and of other programs that use its format. Each holds
# equipment that carries power between or into buses, so to pass over it would falsify an estimate.
_UNMODELLED = ("buslink", "switch", "storage", "convdc", "svc", "tcsc", "ssc", "vsc")


def to_network(case: Case, name: str) -> Network:
    """Format versions 1 and 2 agree in every column that is read here."""
    _check_fields(case)
    base_mva = _base_mva(case)
    bus = _Table(case, "bus", BUS, last="BASE_KV")
    gen = _Table(case, "gen", GEN, last="PMAX")
    branch = _Table(case, "branch", BRANCH, last="BR_STATUS")
    dcline = _Table(case, "dcline", DCLINE, last="T_BUS")

    ids = _bus_ids(bus)
    bus.refuse(~np.isin(bus["BUS_TYPE"], (1, 2, 3, 4)), "BUS_TYPE", "must be 1, 2, 3 or 4")
    branch.refuse(~np.isin(branch["BR_STATUS"], (0, 1)), "BR_STATUS", "must be 0 or 1")
    branch.refuse(branch["TAP"] < 0, "TAP", "cannot be negative")
    gen.refuse(np.isnan(gen.column("PMAX")), "PMAX", "must be a number")

    from_bus, to_bus = branch.buses("F_BUS", ids), branch.buses("T_BUS", ids)
    generator_bus = gen.buses("GEN_BUS", ids)
    dc_terminals = [dcline.buses(end, ids) for end in ("F_BUS", "T_BUS")]
    connected = bus["BUS_TYPE"] != BUS["NONE"]
    return build_network(
        name,
        base_mva,
        ids.tolist(),
        range(1, len(from_bus) + 1),
        bus_type=np.where(connected, bus["BUS_TYPE"], PQ),
        base_kv=bus["BASE_KV"],
        case_vm=bus["VM"],
        case_va=np.deg2rad(bus["VA"]),
        may_inject=np.isin(np.arange(len(ids)), dc_terminals) | (bus.extra("may_inject") != 0),
        shunt=bus["GS"] / base_mva + 1j * (bus["BS"] / base_mva),
        load=bus["PD"] / base_mva + 1j * (bus["QD"] / base_mva),
        from_bus=from_bus,
        to_bus=to_bus,
        r=branch["BR_R"],
        x=branch["BR_X"],
        g=branch.extra("g"),
        b=branch["BR_B"],
        tap=np.where(branch["TAP"] == 0, 1, branch["TAP"]),
        shift=np.deg2rad(branch["SHIFT"]),
        in_service=(branch["BR_STATUS"] == 1) & connected[from_bus] & connected[to_bus],
        series_asymmetry=branch.extra("r_asym") + 1j * branch.extra("x_asym"),
        shunt_asymmetry=branch.extra("g_asym") + 1j * branch.extra("b_asym"),
        generator_bus=generator_bus,
        generator_in_service=(gen["GEN_STATUS"] > 0) & connected[generator_bus],
        generator_capacity=gen.column("PMAX") / base_mva,
        generation=gen["PG"] / base_mva + 1j * (gen["QG"] / base_mva),
        setpoint=gen["VG"],
    )


class _Table:
    """One matrix of a case, of which nothing is read beyond the column `last`. `table["PD"]` is a
    column, checked to be finite."""

    def __init__(self, case: Case, field: str, columns: dict[str, int], last: str) -> None:
        self.case, self.field, self.columns = case, field, columns
        width = columns[last]
        matrix = _matrix(case, field) if field in case.fields else np.empty(0)
        self.matrix = matrix if matrix.size else np.empty((0, width))
        if (found := self.matrix.shape[1]) < width:
            raise _error(
                case, field, f"has {found} columns, but needs at least {width}, up to {last}"
            )

    def column(self, name: str) -> np.ndarray:
        return self.matrix[:, self.columns[name] - 1]

    def __getitem__(self, name: str) -> np.ndarray:
        self.refuse(~np.isfinite(self.column(name)), name, "must be finite")
        return self.column(name)

    def refuse(self, wrong: np.ndarray, name: str, cause: str) -> None:
        if wrong.any():
            row, *others = np.flatnonzero(wrong).tolist()
            more = f" ({len(others) + 1} rows have this fault)" if others else ""
            number = repr(self.column(name)[row].item()).removesuffix(".0")
            fault = f"row {row + 1}: {name} is {number}, but {cause}{more}"
            raise _error(self.case, self.field, fault, row)

    def buses(self, name: str, ids: np.ndarray) -> np.ndarray:
        """The position of each bus that a column names."""
        order = np.argsort(ids)
        positions = order[np.searchsorted(ids[order], self[name]).clip(max=len(ids) - 1)]
        self.refuse(ids[positions] != self[name], name, "there is no such bus")
        return positions

    def extra(self, name: str) -> np.ndarray:
        """A column in a field of its own: pandapower's `branch_g`, or our `bus_may_inject`."""
        field = f"{self.field}_{name}"
        if field not in self.case.fields:
            return np.zeros(len(self.matrix))
        column = _matrix(self.case, field).ravel()
        if len(column) != len(self.matrix) or not np.isfinite(column).all():
            raise _error(self.case, field, f"must hold one finite number for each {self.field}")
        return column


def _error(case: Case, field: str, cause: str, row: int = 0) -> InputError:
    return InputError(f"{case.place(field, row)}: {field} {cause}.")


def _matrix(case: Case, field: str) -> np.ndarray:
    value = readable(case.fields[field])
    if not isinstance(value, np.ndarray):
        raise _error(case, field, "must be a full matrix of real numbers")
    return np.asarray(value, float)


def _check_fields(case: Case) -> None:
    if missing := [f for f in ("baseMVA", "bus", "gen", "branch") if f not in case.fields]:
        raise InputError(
            f"{case.path}: the file defines no {' and no '.join(missing)}, "
            "so it is cut off or is not a MATPOWER case."
        )
    version = readable(case.fields.get("version", "2"))
    if isinstance(version, np.ndarray) and version.size == 1:
        version = f"{version.item():g}"
    if not isinstance(version, str) or version not in ("1", "2"):
        raise _error(case, "version", "must be '1' or '2'")
    for field in _UNMODELLED:
        if field in case.fields and np.size(np.asarray(case.fields[field])):
            raise _error(case, field, "holds equipment that jaxcse does not model")


def _base_mva(case: Case) -> float:
    base = _matrix(case, "baseMVA")
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise _error(case, "baseMVA", "must be one positive number")
    return base.item()


def _bus_ids(bus: _Table) -> np.ndarray:
    ids = bus["BUS_I"]
    if not len(ids):
        raise _error(bus.case, "bus", "has no rows")
    # Beyond its significant bits, a float stands for more than one whole number.
    is_single = np.asarray(bus.case.fields["bus"]).dtype.char == "f"
    bits, reason = (24, " in a matrix of single precision") if is_single else (53, "")
    whole = (ids == np.floor(ids)) & (abs(ids) < 2**bits)
    bus.refuse(~whole, "BUS_I", f"must be a whole number below 2^{bits}{reason}")
    repeated = np.ones(len(ids), bool)
    repeated[np.unique(ids, return_index=True)[1]] = False
    bus.refuse(repeated, "BUS_I", "an earlier row has that number")
    return ids.astype(np.int64)
