"""Between jaxcse's states and pandapower's result tables."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxcse.errors import InputError, listing
from jaxcse.estimation.result import Estimate
from jaxcse.pandapower.model import Model, typed_errors
from jaxcse.pandapower.tables import Net

Fusing = str | Iterable[int] | None


def reporting_bus(model: Model, fuse: Fusing) -> np.ndarray:
    """For each bus, the position of the bus in whose row its injection is reported."""
    if isinstance(fuse, str) and fuse == "all":
        return model.fused
    if isinstance(fuse, str) or not (fuse is None or isinstance(fuse, Iterable)):
        raise InputError(
            f'fuse_buses_with_bb_switch must be "all", None or a list of buses, not {fuse!r}.'
        )
    position, buses = model.network.topology.bus_position, [] if fuse is None else list(fuse)
    if unknown := [bus for bus in buses if bus not in position]:
        raise InputError(f"fuse_buses_with_bb_switch: the net has no bus {listing(unknown)}.")
    chosen = np.isin(model.fused, model.fused[[position[bus] for bus in buses]])
    return np.where(chosen, model.fused, np.arange(len(chosen)))


def result_tables(model: Model, estimate: Estimate, reporter: np.ndarray) -> dict[str, Any]:
    """The `res_*_est` tables. A bus's power is what it consumes, with its shunts and wards."""
    network = model.network
    voltage, *flows = map(np.asarray, (estimate.voltage, estimate.flow_from, estimate.flow_to))
    shunts = abs(voltage) ** 2 * np.asarray(network.shunt).conj()

    # Fused buses inject, in sum, what leaves them by shunts and by branches other than their
    # switches. That is known even where the share of each bus is not.
    injection = np.zeros_like(voltage)
    np.add.at(injection, reporter, shunts)
    for bus, flow in zip((network.from_bus, network.to_bus), flows, strict=True):
        np.add.at(injection, reporter[bus[~model.ideal]], flow[~model.ideal])
    apart = np.isin(model.fused, model.fused[reporter != model.fused])
    if apart.any():
        injection[apart] = np.asarray(estimate.injection)[apart]

    with typed_errors("pandapower cannot fill its result tables"):
        tables = model.result_tables(voltage, *flows)
    power, is_ward = shunts - injection, np.isin(network.to_bus, model.sources)
    np.add.at(power, network.from_bus[is_ward], flows[0][is_ward])
    power = power[: model.n_named] * network.base_mva
    tables["res_bus_est"] = tables["res_bus_est"].assign(p_mw=power.real, q_mvar=power.imag)
    return tables


def stored_voltages(net: Net, model: Model) -> np.ndarray:
    """A start from `net.res_bus`. An auxiliary bus takes a neighbour's voltage, as at no load."""
    stored, network = net.res_bus.reindex(net.bus.index), model.network
    if stored.vm_pu.isna().all():
        raise InputError('init="results" needs the voltages of a power flow in net.res_bus.')
    voltage = np.full(network.n_buses, np.nan, complex)
    voltage[: model.n_named] = stored.vm_pu * np.exp(1j * np.radians(stored.va_degree))

    ratio = np.exp(-1j * np.asarray(network.shift)) / np.asarray(network.tap)
    ahead, back = (
        (network.from_bus, network.to_bus, ratio),
        (network.to_bus, network.from_bus, 1 / ratio),
    )
    for near, far, factor in (ahead, back, ahead, back):
        fill = np.isnan(voltage[far]) & ~np.isnan(voltage[near]) & np.asarray(network.in_service)
        voltage[far[fill]] = (voltage[near] * factor)[fill]
    return voltage
