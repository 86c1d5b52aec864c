"""An estimate as tables in engineering units. docs/command.md describes the columns."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np

from jaxcse._arrays import UNKNOWN
from jaxcse._traced import refuse_traced
from jaxcse.errors import InputError
from jaxcse.grid.feeder_topology import FeederTopology
from jaxcse.measurements.scan import data_frame
from jaxcse.reporting import phases, unknowns

# These classes import this module for their `to_frames`, so it cannot import them. It reads only
# their public attributes.
Estimate: TypeAlias = Any
Diagnosis: TypeAlias = Any

Columns = dict[str, np.ndarray]
Table = TypeVar("Table")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tables(Mapping[str, Table], Generic[Table]):
    """The tables of an estimate. `.buses` and `["buses"]` are the same. An estimate that has
    no taps, or no common errors, has None for that attribute, and lacks the key."""

    buses: Table
    branches: Table
    measurements: Table
    taps: Table | None = None
    common_errors: Table | None = None

    def __getitem__(self, name: str) -> Table:
        if (table := vars(self)[name]) is None:
            raise KeyError(name)
        return table

    def __iter__(self) -> Iterator[str]:
        return (name for name, table in vars(self).items() if table is not None)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        return f"Tables({', '.join(self)})"


@np.errstate(over="ignore")  # A huge number may become infinite in its own unit.
def tables(
    estimate: Estimate, diagnosis: Diagnosis | None = None, *, times: Sequence[Any] | None = None
) -> Tables[Columns]:
    """The buses, branches and readings, and any taps and common errors, as columns of NumPy
    arrays, in the order of the input.

    Powers are in MW and Mvar, angles in degrees, and each reading is in the unit it was given in.
    A `diagnosis` adds the error bars and the normalised residuals. What is unknown is NaN.

    A batch has the rows of one scenario after another, and a first column `scenario` that counts
    them from 0; or `time`, if `times` names them.

    >>> import jaxcse
    >>> network = jaxcse.load_network("case14")
    >>> estimate = jaxcse.estimate(network, jaxcse.simulate(network, 0))
    >>> list(tables(estimate).buses)
    ['bus', 'vm_pu', 'va_deg', 'p_mw', 'q_mvar', 'vm_kv']
    """
    refuse_traced("A table", "Make it outside.", estimate=estimate, diagnosis=diagnosis)
    batch = estimate.status.shape
    count = int(np.prod(batch))
    if diagnosis is not None and diagnosis.critical.shape != estimate.used.shape:
        raise InputError("The diagnosis is not that of this estimate.")
    if times is not None and len(times) != count:
        raise InputError(f"There are {len(times)} times for {count} estimates.")

    estimate, diagnosis = jax.device_get((estimate, diagnosis))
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

    has_phases = isinstance(estimate.network.topology, FeederTopology)
    parts = FEEDER_TABLES if has_phases else BALANCED_TABLES
    further, own = {}, unknowns.unknowns_of(estimate)
    if own.n_taps:
        further["taps"] = flat(unknowns.taps(estimate, diagnosis))
    if own.n_errors:
        further["common_errors"] = flat(unknowns.common_errors(estimate, diagnosis))
    return Tables(*(flat(part(estimate, diagnosis)) for part in parts), **further)


def to_frames(
    estimate: Estimate, diagnosis: Diagnosis | None = None, *, times: Sequence[Any] | None = None
) -> Tables[Any]:
    """`tables`, as pandas data frames. It needs the extra `frames`."""
    found = tables(estimate, diagnosis, times=times)
    return Tables(**{name: data_frame(columns) for name, columns in found.items()})


def _buses(estimate: Estimate, diagnosis: Diagnosis | None) -> Columns:
    return _bus_values(estimate) | _bus_statistics(diagnosis)


def _feeder_buses(estimate: Estimate, diagnosis: Diagnosis | None) -> Columns:
    topology, values = estimate.network.topology, _bus_values(estimate)
    line = abs(phases.line_voltage(topology, np.asarray(estimate.voltage)))
    return {
        **_with_phase(values, "bus", topology.phase_names),
        "vm_ll_pu": line,
        "vm_ll_kv": line * np.sqrt(3) * topology.known_kv,
        "unbalance_percent": 100 * np.asarray(estimate.unbalance),
        "distance_km": topology.distance_km,
        **_bus_statistics(diagnosis),
    }


def _bus_values(estimate: Estimate) -> Columns:
    topology = estimate.network.topology
    vm, power = np.abs(estimate.voltage), np.asarray(estimate.injection) * topology.base_mva
    return {
        "bus": _identifiers(topology.bus_ids),
        "vm_pu": vm,
        "va_deg": np.angle(np.where(vm == 0, 0, estimate.voltage), deg=True),
        "p_mw": power.real,
        "q_mvar": power.imag,
        "vm_kv": vm * topology.known_kv,
    }


def _bus_statistics(diagnosis: Diagnosis | None) -> Columns:
    if diagnosis is None:
        return {}
    multiplier = np.asarray(diagnosis.normalized_multiplier)
    return {
        "vm_sigma_pu": np.asarray(diagnosis.vm_sigma),
        "va_sigma_deg": np.degrees(diagnosis.va_sigma),
        "p_normalized_multiplier": np.where(multiplier.real == 0, np.nan, multiplier.real),
        "q_normalized_multiplier": np.where(multiplier.imag == 0, np.nan, multiplier.imag),
    }


class _End(NamedTuple):
    """One end of each row of the table of branches."""

    bus: np.ndarray  # (rows,) This is -1 where a feeder's branch lacks the row's phase at this end.
    flow: np.ndarray  # (..., rows) P + jQ
    sigma: np.ndarray | None  # (..., rows) The sigma of P plus j times that of Q, if it is known


def _branches(estimate: Estimate, diagnosis: Diagnosis | None) -> Columns:
    topology, ends = estimate.network.topology, {}
    for name, bus in ("from", topology.from_bus), ("to", topology.to_bus):
        sigma = diagnosis and getattr(diagnosis, f"flow_{name}_sigma")
        ends[name] = _End(bus, np.asarray(getattr(estimate, f"flow_{name}")), sigma)
    branch = np.arange(len(topology.from_bus))
    return _flows(estimate, branch, ends, _identifiers(topology.bus_ids))


def _feeder_branches(estimate: Estimate, diagnosis: Diagnosis | None) -> Columns:
    """A feeder has a row for each phase of each branch, and more rows for a third winding."""
    topology, flow = estimate.network.topology, np.asarray(estimate.conductor_flow)
    pairs, ends = phases.conductor_pairs(topology), {}
    for name, own in zip(("from", "to"), pairs.T, strict=True):
        sigma = diagnosis and diagnosis.conductor_flow_sigma[..., own]
        bus = np.where(own < 0, -1, topology.conductor_bus[own])
        ends[name] = _End(bus, np.where(own < 0, UNKNOWN, flow[..., own]), sigma)
    either, bus_ids = pairs.max(axis=1), np.array([*topology.bus_ids, None], object)
    columns = _flows(estimate, topology.conductor_branch[either], ends, bus_ids)
    return _with_phase(columns, "branch", topology.phase_names[topology.conductor_bus[either]])


def _flows(
    estimate: Estimate, branch: np.ndarray, ends: dict[str, _End], bus_ids: np.ndarray
) -> Columns:
    """The table of branches, from each row's branch and its two ends."""
    topology, mva = estimate.network.topology, estimate.network.base_mva
    columns: Columns = {
        "branch": _identifiers(topology.branch_ids)[branch],
        **{f"{name}_bus": bus_ids[end.bus] for name, end in ends.items()},
        "in_service": np.asarray(estimate.network.in_service)[..., branch],
    }
    for name, (bus, flow, _) in ends.items():
        vm = np.abs(estimate.voltage)[..., bus]
        current = abs(flow) / np.where(vm == 0, 1, vm)
        columns |= {
            f"p_{name}_mw": flow.real * mva,
            f"q_{name}_mvar": flow.imag * mva,
            f"i_{name}_pu": current,
            f"i_{name}_ka": current * topology.base_ka[bus],
        }
    loss = np.add(*(np.where(end.bus < 0, 0, end.flow) for end in ends.values())) * mva
    columns |= {"p_loss_mw": loss.real, "q_loss_mvar": loss.imag}
    for name, end in ends.items():
        if end.sigma is not None:
            sigma = np.where(np.isnan(end.flow), UNKNOWN, end.sigma * mva)
            columns |= {f"p_{name}_sigma_mw": sigma.real, f"q_{name}_sigma_mvar": sigma.imag}
    return columns


def _measurements(estimate: Estimate, diagnosis: Diagnosis | None) -> Columns:
    scan, layout, used = estimate.scan, estimate.scan.layout, np.asarray(estimate.used)
    value, fitted = layout.scale * scan.value, layout.scale * np.asarray(estimate.fitted)
    columns = {
        "row": layout.line,
        **layout.columns(),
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


BALANCED_TABLES = _buses, _branches, _measurements
FEEDER_TABLES = _feeder_buses, _feeder_branches, _measurements


def _with_phase(columns: Columns, after: str, phase: np.ndarray) -> Columns:
    """The columns, with a column `phase` after the one that is named."""
    items, place = list(columns.items()), list(columns).index(after) + 1
    return dict([*items[:place], ("phase", phase), *items[place:]])


def _identifiers(ids: Sequence[int | str]) -> np.ndarray:
    """The identifiers as an array: of integers if they all are integers, and else of objects."""
    array = np.array(ids)
    return array if array.dtype.kind == "i" else np.array(ids, object)
