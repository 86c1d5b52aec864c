"""Between jaxcse's states and pandapower's result tables."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxcse.errors import InputError, listing
from jaxcse.estimation.result import Estimate
from jaxcse.io.pandapower.model import Model, typed_errors
from jaxcse.io.pandapower.tables import Net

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


def start_voltages(net: Net, model: Model, v_start: Any, delta_start: Any) -> np.ndarray | None:
    """None for our own start. An auxiliary bus takes a neighbour's voltage, as at no load."""
    vm = _start_column(net, "v_start", v_start, "vm_pu")
    va = _start_column(net, "delta_start", delta_start, "va_degree")
    if va is None:  # Magnitudes alone are a worse start than our first step
        return None
    network = model.network
    voltage = np.full(network.n_buses, np.nan, complex)
    voltage[: model.n_named] = (1 if vm is None else vm) * np.exp(1j * np.radians(va))

    ratio = np.exp(-1j * np.asarray(network.shift)) / np.asarray(network.tap)
    ahead, back = (
        (network.from_bus, network.to_bus, ratio),
        (network.to_bus, network.from_bus, 1 / ratio),
    )
    for near, far, factor in (ahead, back, ahead, back):
        fill = np.isnan(voltage[far]) & ~np.isnan(voltage[near]) & np.asarray(network.in_service)
        voltage[far[fill]] = (voltage[near] * factor)[fill]
    return voltage


def _start_column(net: Net, name: str, given: Any, column: str) -> np.ndarray | None:
    if given is None or (isinstance(given, str) and given in ("flat", "slack")):
        return None
    if isinstance(given, str) and given == "results":
        stored = net.res_bus[column].reindex(net.bus.index)
        if stored.isna().all():
            raise InputError('init="results" needs the voltages of a power flow in net.res_bus.')
        return stored.to_numpy(float)
    try:
        if hasattr(given, "reindex"):
            given = given.reindex(net.bus.index)
        return np.broadcast_to(np.asarray(given, float), len(net.bus))
    except (TypeError, ValueError):
        raise InputError(
            f'{name} must be "flat", "results", a number, or one for each of the {len(net.bus)} '
            "buses."
        ) from None
