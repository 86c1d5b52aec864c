"""gridstate's estimator on a jaxcse network and a scan of flows and voltage magnitudes.

Every bus gets 10 kV on 100 MVA, so an ohm is one per unit. gridstate has no constraints, so a zero
injection is a pair of accurate readings.
"""

from typing import Any

import gridstate
import numpy as np
from gridstate.constants import MeasurementObjectType, MeasurementType, NodeType
from gridstate.contract.tables import SE_INPUT, SE_OUTPUT, io_dtype
from gridstate.working import Working

import jaxcse
from jaxcse.grid.network import SLACK
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Side

KV, MVA = 10.0, 100.0
ZERO_SIGMA = 1e-4  # Per unit
KINDS = {
    Kind.P: MeasurementType.POWER_P,
    Kind.Q: MeasurementType.POWER_Q,
    Kind.VM: MeasurementType.VOLTAGE,
}


class GridstatePeer:
    def __init__(self, network: jaxcse.Network, scan: jaxcse.Measurements) -> None:
        topology, tap, shunt = network.topology, np.asarray(network.tap), np.asarray(network.shunt)
        role = np.where(topology.bus_type == SLACK, NodeType.SLACK, NodeType.PQ)
        nodes = _table(
            "nodes", network.n_buses, node_type=role, voltage_nominal=KV, voltage_magnitude=KV,
            shunt_g=shunt.real, shunt_b=shunt.imag,
        )  # fmt: skip
        branches = _table(  # Its impedances and from-end shunts lie before the ideal transformer
            "branches", network.n_branches, from_node=network.from_bus + 1,
            to_node=network.to_bus + 1, tap_ratio=tap, phase_shift=network.shift,
            resistance=network.r * tap**2, reactance=network.x * tap**2,
            susceptance_from=network.b / 2 / tap**2, susceptance_to=network.b / 2,
        )  # fmt: skip
        readings = np.concatenate([_readings(scan), *_zero_injections(network)])
        readings["id"] = 1 + np.arange(len(readings))
        generators = np.zeros(0, SE_INPUT.generators.input_dtype())
        self.model = Working.from_arrays(
            nodes=nodes, branches=branches, measurements=readings, generators=generators
        )

    def estimate(self) -> np.ndarray:
        """The complex voltages, with the slack's angle at 0, or NaN if it does not converge."""
        found = gridstate.estimate(
            self.model, huber_c=0, reconcile_balance=False, include_quality_summary=False
        )
        return found.v_pu * np.exp(1j * found.delta_rad) * (1 if found.success else np.nan)


def _readings(scan: jaxcse.Measurements) -> np.ndarray:
    layout = scan.layout
    at_bus = layout.side == Side.BUS
    unit = np.where(at_bus, KV, MVA)
    return _table(
        "measurements", len(scan), object_id=layout.index + 1, branch_side=layout.side - 1,
        object_type=np.where(at_bus, MeasurementObjectType.NODE, MeasurementObjectType.BRANCH),
        measurement_type=[KINDS[kind] for kind in layout.kind], value=scan.value * unit,
        variance=(scan.sigma * unit) ** 2,
    )  # fmt: skip


def _zero_injections(network: jaxcse.Network) -> list[np.ndarray]:
    topology = network.topology
    idle = (np.asarray(network.load) == 0) & (topology.bus_type != SLACK) & ~topology.may_inject
    bus = np.setdiff1d(np.flatnonzero(idle), topology.generator_bus)
    common = {"object_type": MeasurementObjectType.NODE, "object_id": bus + 1, "branch_side": -1}
    return [
        _table(
            "measurements",
            len(bus),
            measurement_type=kind,
            variance=(ZERO_SIGMA * MVA) ** 2,
            **common,
        )
        for kind in (MeasurementType.POWER_INJECTION_P, MeasurementType.POWER_INJECTION_Q)
    ]


def _table(name: str, count: int, **columns: Any) -> np.ndarray:
    table = np.zeros(count, io_dtype(getattr(SE_INPUT, name), getattr(SE_OUTPUT, name)))
    for column, values in {"id": 1 + np.arange(count), "status": True, **columns}.items():
        table[column] = values
    return table
