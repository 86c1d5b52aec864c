"""power-grid-model's estimator on a jaxcse network and scan.

Every bus gets one nominal voltage, so per-unit values carry over. A bus that may inject gets a
load of no power; one without any appliance is a zero injection to the peer, as it is to jaxcse.
"""

from typing import Any

import numpy as np
from power_grid_model import PowerGridModel, initialize_array

import jaxcse
from jaxcse.grid.network import SLACK
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Side

VOLTS = 1e5
METHODS = ("iterative_linear", "newton_raphson")
BRANCH_FROM, BRANCH_TO, NODE = 0, 1, 9  # The peer's MeasuredTerminalType
GLOBAL_ANGLE = 1


class Peer:
    """The model is built once, here. `left_out` counts the current phasors that the peer cannot
    take, because it allows no power and current sensor on one branch end."""

    def __init__(self, network: jaxcse.Network, scan: jaxcse.Measurements) -> None:
        self.network, self.layout, self.next_id = network, scan.layout, 0
        self.watts = network.base_mva * 1e6
        self.data: dict[Any, Any] = {}
        self._add_network()
        self._add_sensors(np.asarray(scan.value), np.asarray(scan.sigma))
        self.model = PowerGridModel(self.data)

    def estimate(self, method: str, update: Any = None, tolerance: float = 1e-6) -> np.ndarray:
        """The complex voltages, of the scan or of each scenario of an `update`."""
        nodes = self.model.calculate_state_estimation(
            calculation_method=method,
            error_tolerance=tolerance,
            max_iterations=200,
            output_component_types={"node": ["u_pu", "u_angle"]},
            update_data=update,
            threading=0 if update else -1,
        )["node"]
        return nodes["u_pu"] * np.exp(1j * nodes["u_angle"])

    def scada_update(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """A batch of new power and voltage readings, one scenario for each row of `values`."""
        update = {}
        for sensor in ("sym_power_sensor", "sym_voltage_sensor"):
            update[sensor] = initialize_array(
                "update", sensor, (len(values), len(self.data[sensor]))
            )
            update[sensor]["id"] = self.data[sensor]["id"]
        update["sym_power_sensor"]["p_measured"] = values[:, self.p] * self.watts
        update["sym_power_sensor"]["q_measured"] = values[:, self.q] * self.watts
        update["sym_voltage_sensor"]["u_measured"] = values[:, self.vm] * VOLTS
        return update

    def _add(self, component: str, count: int, **columns: Any) -> np.ndarray:
        array = self.data[component] = initialize_array("input", component, count)
        array["id"] = self.next_id + np.arange(count)
        self.next_id += count
        for name, column in columns.items():
            array[name] = column
        return array["id"]

    def _add_network(self) -> None:
        network, topology, ohms = self.network, self.network.topology, VOLTS**2 / self.watts
        self._add("node", network.n_buses, u_rated=VOLTS)
        self.branches = self._add(
            "generic_branch",
            network.n_branches,
            from_node=network.from_bus,
            to_node=network.to_bus,
            from_status=network.in_service,
            to_status=network.in_service,
            r1=network.r * ohms,
            x1=network.x * ohms,
            g1=network.g / ohms,
            b1=network.b / ohms,
            k=network.tap,
            theta=network.shift,
        )
        shunt = np.asarray(network.shunt) / ohms
        at = np.flatnonzero(shunt)
        self._add("shunt", len(at), node=at, status=1, g1=shunt[at].real, b1=shunt[at].imag)
        slack = np.flatnonzero(topology.bus_type == SLACK)
        self._add("source", len(slack), node=slack, status=1, u_ref=1.0)
        at = np.union1d(
            np.flatnonzero((network.load != 0) | topology.may_inject), topology.generator_bus
        )
        self._add("sym_load", len(at), node=at, status=1, type=0, p_specified=0, q_specified=0)

    def _add_sensors(self, value: np.ndarray, sigma: np.ndarray) -> None:
        layout = self.layout
        place = layout.index.astype(np.int64) * 3 + layout.side
        on_branch = layout.side != Side.BUS
        target = np.where(on_branch, self.branches[layout.index * on_branch], layout.index)
        terminal = np.array([NODE, BRANCH_FROM, BRANCH_TO])[layout.side]

        p, q, vm, im = (
            np.flatnonzero(layout.kind == k) for k in (Kind.P, Kind.Q, Kind.VM, Kind.IM)
        )
        self.p, self.q, self.vm = p, q, _ = p[np.argsort(place[p])], q[np.argsort(place[q])], vm
        if not np.array_equal(place[p], place[q]):
            raise ValueError("The peer needs P and Q in pairs.")
        self._add(
            "sym_power_sensor",
            len(p),
            measured_object=target[p],
            measured_terminal_type=terminal[p],
            p_measured=value[p] * self.watts,
            q_measured=value[q] * self.watts,
            p_sigma=sigma[p] * self.watts,
            q_sigma=sigma[q] * self.watts,
        )
        self._add(
            "sym_voltage_sensor",
            len(vm),
            measured_object=target[vm],
            u_measured=value[vm] * VOLTS,
            u_sigma=sigma[vm] * VOLTS,
            u_angle_measured=np.where(layout.partner[vm] >= 0, value[layout.partner[vm]], np.nan),
        )

        taken = im[~np.isin(place[im], place[p])]
        self.left_out = len(im) - len(taken)
        ia, amperes = layout.partner[taken], self.watts / (np.sqrt(3) * VOLTS)
        self._add(
            "sym_current_sensor",
            len(taken),
            measured_object=target[taken],
            measured_terminal_type=terminal[taken],
            angle_measurement_type=GLOBAL_ANGLE,
            i_measured=value[taken] * amperes,
            i_sigma=sigma[taken] * amperes,
            i_angle_measured=value[ia],
            i_angle_sigma=sigma[ia],
        )
