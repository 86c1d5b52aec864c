"""Readings at the terminal of a shunt or a ward.

The network holds the admittances of such elements, so no injection or flow is what their meters
read. Each meter becomes a function of its bus's voltage and of the currents that leave the bus.
"""

import dataclasses
from collections import defaultdict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcse.grid.network import Network
from jaxcse.io.pandapower.model import Model
from jaxcse.measurements import functions
from jaxcse.measurements.scan import Measurements, new_scan
from jaxcse.pandapower.conversion.readings import Reading, to_scan

_PARTS = ("p", "q", "im")


def terminal(voltage: jax.Array, currents: jax.Array, meter: dict[str, Any]) -> jax.Array:
    """The P, the Q or the size of the current that an element injects."""
    current = meter["admittance"] * voltage[0] + jnp.sum(meter["counts"] * currents)
    power = functions.power(current, voltage[0])
    parts = jnp.stack([power.real, power.imag, functions.magnitude(current).real])
    return jnp.sum(meter["part"] * parts)


def scan_with_terminals(model: Model, network: Network, readings: list[Reading]) -> Measurements:
    """The scan of the readings, in their order. Those at terminals must come last."""
    metered = [reading for reading in readings if reading.terminal]
    scan = to_scan(network, readings[: len(readings) - len(metered)])
    if not metered:
        return scan

    ends = _branch_ends(model)
    sites = [ends[reading.bus] for reading in metered]
    most = max(map(len, sites))
    counts = np.zeros((len(metered), most), complex)
    for row, (reading, own) in enumerate(zip(metered, sites, strict=True)):
        if reading.terminal != "shunt":
            counts[row, : len(own)] = [not branch.startswith("xward") for branch, _ in own]

    # A scan of the same rows as injections gives their labels, and their numbers in per unit.
    plain = to_scan(network, metered)
    longer = scan.with_function(
        network,
        terminal,
        value=plain.value,
        sigma=plain.sigma,
        buses=[[reading.bus] for reading in metered],
        ends=[own + own[:1] * (most - len(own)) for own in sites],
        parameters={
            "admittance": np.array([_admittance(model, reading) for reading in metered]),
            "counts": counts,
            "part": np.array([[r.kind == part for part in _PARTS] for r in metered], float),
        },
    )
    labels: dict[str, Any] = {
        key: np.append(getattr(scan.layout, key), getattr(plain.layout, key))
        for key in ("unit", "scale", "name", "line")
    }
    layout = dataclasses.replace(longer.layout, **labels)
    return dataclasses.replace(
        new_scan(layout, longer.value, longer.sigma), parameters=longer.parameters
    )


def _branch_ends(model: Model) -> dict[Any, list[tuple[str, str]]]:
    """At each bus, by its label."""
    topology, ends = model.network.topology, defaultdict(list)
    for side, buses in (("from", topology.from_bus), ("to", topology.to_bus)):
        for branch, bus in zip(topology.branch_ids, buses.tolist(), strict=True):
            ends[topology.bus_ids[bus]].append((str(branch), side))
    return ends


def _admittance(model: Model, reading: Reading) -> complex:
    """A shunt injects minus its own current. Wards, with any other elements that make up the bus's
    injection, inject what leaves by the branches and by the shunts."""
    if reading.terminal == "shunt":
        assert reading.element is not None
        return -model.shunts[reading.element[1]][1]
    return sum((own for bus, own in model.shunts.values() if bus == reading.bus), 0j)
