"""Sensors that refute what a dataset has switched off, and that no row of a scan can stand for."""

from collections.abc import Mapping

import numpy as np

from jaxcse.errors import InputError, listing
from jaxcse.io.pgm.branches import BASE_VA
from jaxcse.io.pgm.datasets import APPLIANCES
from jaxcse.io.pgm.grid import Grid
from jaxcse.io.pgm.readings import Readings
from jaxcse.reporting.energisation import shows_flow, shows_voltage

ADVICE = "Correct the statuses, or give the sensor an infinite sigma."


def refuse_live_sensors(
    grid: Grid, tables: Mapping[str, np.ndarray], label: str, voltage: Readings, power: Readings
) -> None:
    """Raise if a voltage at a dead node, or the power of an idle appliance or shunt, is clearly
    not 0. The `tables` have a leading axis of scenarios."""

    def refuse(read: Readings, is_wrong: np.ndarray, cause: str) -> None:
        if is_wrong.any():
            sensors = listing(read.ids[is_wrong.any(axis=0)].tolist())
            scenarios = listing(np.flatnonzero(is_wrong.any(axis=1)).tolist())
            when = f" in scenario {scenarios}" * (len(is_wrong) > 1)
            raise InputError(f"{label}: sensor {sensors}{when}: {cause}. {ADVICE}")

    volts, is_dead = grid.rated_volts(voltage.measured), ~grid.is_live[grid.buses(voltage.measured)]
    is_high = shows_voltage(voltage.value[0] / volts, np.sqrt(voltage.variance[0]) / volts)
    refuse(voltage, is_high & is_dead, "a voltage is read at a node that no source supplies")

    flows = shows_flow(power.value / BASE_VA, np.sqrt(power.variance) / BASE_VA).any(axis=0)
    for name in *APPLIANCES, "shunt":
        base = grid.dataset.tables[name]
        sensors = np.flatnonzero(np.isin(power.measured, base["id"]))
        order = np.argsort(base["id"])
        own = order[np.searchsorted(base["id"], power.measured[sensors], sorter=order)]
        is_idle, state = np.zeros_like(flows), "is off"
        is_idle[:, sensors] = tables[name]["status"][:, own] == 0
        if name == "shunt":  # Its rows would read the voltage, and so show a dead node to be live.
            is_idle[:, sensors] |= ~grid.is_live[grid.buses(base["node"][own])]
            state += ", or that no source supplies"
        refuse(power, flows & is_idle, f"a power is read on a {name} that {state}")
