"""An estimate as three tables in engineering units. docs/command.md describes the columns."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from operator import itemgetter
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from scipy import sparse

from jaxcse._compile import is_traced
from jaxcse.errors import InputError, JaxcseError
from jaxcse.estimation.result import UNDETERMINED, Estimate
from jaxcse.estimation.uncertainty import Diagnosis
from jaxcse.grid.network import Topology
from jaxcse.measurements.layout import ANGLE_KINDS, POWER_KINDS, VOLTAGE_KINDS, Kind, Side

Columns = dict[str, np.ndarray]
Table = TypeVar("Table")

UNKNOWN = complex(np.nan, np.nan)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tables(Mapping[str, Table], Generic[Table]):
    """The tables of an estimate. `.buses` and `["buses"]` are the same."""

    buses: Table
    branches: Table
    measurements: Table

    def __getitem__(self, name: str) -> Table:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))

    def __repr__(self) -> str:
        return f"Tables({', '.join(self)})"


def tables(
    estimate: Estimate, diagnosis: Diagnosis | None = None, *, times: Sequence[Any] | None = None
) -> Tables[Columns]:
    """The buses, branches and readings as columns of NumPy arrays, in the order of the input.

    Powers are in MW and Mvar, angles in degrees, and each reading is in the unit it was given in.
    A `diagnosis` adds the error bars and the normalised residuals. What is unknown is NaN.

    A batch has the rows of one scenario after another, and a first column `scenario` that counts
    them from 0; or `time`, if `times` names them.

    >>> import jax, jaxcse
    >>> network = jaxcse.load_network("case14")
    >>> estimate = jaxcse.estimate(network, jaxcse.simulate(network, jax.random.key(0)))
    >>> list(tables(estimate).buses)
    ['bus', 'vm_pu', 'va_deg', 'p_mw', 'q_mvar', 'vm_kv']
    """
    if not isinstance(estimate, Estimate) or not isinstance(diagnosis, Diagnosis | None):
        raise InputError("Tables are made from an Estimate and, if there is one, its Diagnosis.")
    if is_traced((estimate, diagnosis)):
        raise InputError("Tables need numbers: make them outside jit, vmap and grad.")
    batch = estimate.status.shape
    count = int(np.prod(batch))
    if not count:
        raise InputError("The batch has no scenario.")
    if diagnosis is not None and diagnosis.critical.shape != estimate.used.shape:
        raise InputError("The diagnosis is not that of this estimate.")
    if times is not None and len(times) != count:
        raise InputError(f"There are {len(times)} times for {count} estimates.")

    estimate, diagnosis = jax.device_get((estimate, diagnosis))
    each = [_derive(jax.tree.map(itemgetter(k), estimate)) for k in np.ndindex(batch)]
    derived = jax.tree.map(lambda *arrays: np.reshape(arrays, (*batch, len(arrays[0]))), *each)
    if times is not None:
        labels = {"time": np.array(list(times), object)}
    else:
        labels = {"scenario": np.arange(count)} if batch else {}

    def flat(columns: Columns) -> Columns:
        rows = len(next(iter(columns.values())))
        first = {name: label.repeat(rows) for name, label in labels.items()}
        return first | {
            name: np.broadcast_to(column, (*batch, rows)).flatten()
            for name, column in columns.items()
        }

    parts = _buses, _branches, _measurements
    return Tables(*(flat(part(estimate, diagnosis, derived)) for part in parts))


def to_frames(
    estimate: Estimate, diagnosis: Diagnosis | None = None, *, times: Sequence[Any] | None = None
) -> Tables[Any]:
    """`tables`, as pandas data frames. It needs the extra `frames`."""
    try:
        import pandas
    except ImportError:
        raise JaxcseError(
            "Data frames need pandas: install the `frames` extra, or run `pip install pandas`."
        ) from None
    return Tables(*map(pandas.DataFrame, tables(estimate, diagnosis, times=times).values()))


def _derive(estimate: Estimate) -> Columns:
    """The injections, flows and fitted readings of one estimate of NumPy arrays. `Estimate`'s own
    would each be compiled, which takes far longer than a whole table."""
    network, plan = jax.device_get(estimate.network), estimate._origin.plan
    layout = estimate.scan.layout
    circuit, u = plan.circuit, np.asarray(estimate.voltage)
    port, state, source = circuit.entries
    matrix = sparse.csr_array((circuit.values(network)[source], (port, state)))
    ports = matrix @ np.append(u, estimate._unknowns[plan.node[len(u) :]])
    unknown = abs(matrix[:, len(u) :] @ estimate._drift) * circuit.ohms > UNDETERMINED

    def current(side: Any, index: np.ndarray, read: Any = False) -> np.ndarray:
        at = circuit.current_port(side, index)
        return np.where(unknown[at] & ~np.asarray(read), UNKNOWN, ports[at])

    ends = {
        "injection": np.arange(len(u)),
        "flow_from": network.from_bus,
        "flow_to": network.to_bus,
    }
    powers = {
        name: u[bus] * current(side, np.arange(len(bus))).conj()
        for side, (name, bus) in zip(Side, ends.items(), strict=True)
    }
    if layout.custom:  # Only JAX can evaluate these
        return powers | {"fitted": np.asarray(estimate.fitted)}

    kind, value = layout.kind, np.asarray(estimate.scan.value)
    v, i = u[layout.bus(network.topology)], current(layout.side, layout.index, estimate.used)
    y = np.select([np.isin(kind, VOLTAGE_KINDS), np.isin(kind, POWER_KINDS)], [v, v * i.conj()], i)
    angle = np.angle(y + 0)  # That of -0 would be half a turn
    parts = {
        (Kind.VM, Kind.IM): abs(y),
        ANGLE_KINDS: angle + 2 * np.pi * np.round(np.nan_to_num(value - angle) / (2 * np.pi)),
        (Kind.V_RE, Kind.P, Kind.I_RE): y.real,
    }
    fitted = np.select([np.isin(kind, kinds) for kinds in parts], list(parts.values()), y.imag)
    return powers | {"fitted": fitted}


def _buses(estimate: Estimate, diagnosis: Diagnosis | None, derived: Columns) -> Columns:
    topology = estimate.network.topology
    vm, power = np.abs(estimate.voltage), derived["injection"] * topology.base_mva
    columns = {
        "bus": _identifiers(topology.bus_ids),
        "vm_pu": vm,
        "va_deg": np.angle(np.where(vm == 0, 0, estimate.voltage), deg=True),
        "p_mw": power.real,
        "q_mvar": power.imag,
        "vm_kv": vm * _base_kv(topology),
    }
    if diagnosis is None:
        return columns
    multiplier = np.asarray(diagnosis.normalized_multiplier)
    return columns | {
        "vm_sigma_pu": np.asarray(diagnosis.vm_sigma),
        "va_sigma_deg": np.degrees(diagnosis.va_sigma),
        "p_normalized_multiplier": np.where(multiplier.real == 0, np.nan, multiplier.real),
        "q_normalized_multiplier": np.where(multiplier.imag == 0, np.nan, multiplier.imag),
    }


def _branches(estimate: Estimate, diagnosis: Diagnosis | None, derived: Columns) -> Columns:
    topology = estimate.network.topology
    mva, bus_ids = topology.base_mva, _identifiers(topology.bus_ids)
    columns = {
        "branch": _identifiers(topology.branch_ids),
        "from_bus": bus_ids[topology.from_bus],
        "to_bus": bus_ids[topology.to_bus],
        "in_service": np.asarray(estimate.network.in_service),
    }
    for end, bus in ("from", topology.from_bus), ("to", topology.to_bus):
        flow, vm = derived[f"flow_{end}"], np.abs(estimate.voltage)[..., bus]
        current = abs(flow) / np.where(vm == 0, 1, vm)
        columns |= {
            f"p_{end}_mw": flow.real * mva,
            f"q_{end}_mvar": flow.imag * mva,
            f"i_{end}_pu": current,
            f"i_{end}_ka": current * mva / (np.sqrt(3) * _base_kv(topology)[bus]),
        }
    loss = (derived["flow_from"] + derived["flow_to"]) * mva
    columns |= {"p_loss_mw": loss.real, "q_loss_mvar": loss.imag}
    if diagnosis is not None:
        for end in "from", "to":
            sigma = getattr(diagnosis, f"flow_{end}_sigma") * mva
            sigma = np.where(np.isnan(derived[f"flow_{end}"]), complex(np.nan, np.nan), sigma)
            columns |= {f"p_{end}_sigma_mw": sigma.real, f"q_{end}_sigma_mvar": sigma.imag}
    return columns


def _measurements(estimate: Estimate, diagnosis: Diagnosis | None, derived: Columns) -> Columns:
    topology, scan = estimate.network.topology, estimate.scan
    layout, used = scan.layout, np.asarray(estimate.used)
    placed = layout.kind != Kind.CUSTOM
    on_branch = placed & (layout.side != Side.BUS)
    branch = np.full(len(layout), None)
    branch[on_branch] = np.array(topology.branch_ids, object)[layout.index[on_branch]]
    value, fitted = layout.scale * scan.value, layout.scale * derived["fitted"]
    columns = {
        "row": layout.line,
        "name": layout.name,
        "kind": np.array([kind.name.lower() for kind in Kind])[layout.kind],
        "bus": np.where(placed, np.array(topology.bus_ids, object)[layout.bus(topology)], branch),
        "branch": branch,
        "side": np.array(["", "from", "to"])[layout.side * on_branch],
        "device": layout.device,
        "unit": layout.unit,
        "value": value,
        "sigma": layout.scale * scan.sigma,
        "estimate": fitted,
        "residual": value - fitted,
        "weighted_residual": np.where(used, estimate.residual, np.nan),
        "used": used,
    }
    if diagnosis is None:
        return columns
    critical = np.asarray(diagnosis.critical)
    return columns | {
        "normalized_residual": np.where(used & ~critical, diagnosis.normalized_residual, np.nan),
        "redundancy": np.where(used, diagnosis.redundancy, np.nan),
        "critical": critical,
    }


def _identifiers(ids: Sequence[int | str]) -> np.ndarray:
    """Integers if they all are, and never integers turned into text."""
    array = np.array(ids)
    return array if array.dtype.kind == "i" else np.array(ids, object)


def _base_kv(topology: Topology) -> np.ndarray:
    return np.where(topology.base_kv > 0, topology.base_kv, np.nan)
