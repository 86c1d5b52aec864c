"""A network alone, from a pandapower net or from its JSON.

pandapower's loader imports any module that a file names, and builds objects from it. So the file is
first read as plain JSON, and the loader sees only tables of numbers and text.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from jaxcse.errors import InputError
from jaxcse.grid.network import PQ, Network
from jaxcse.io.balance import Snapshot
from jaxcse.io.pandapower.devices import warn_of_unknown_powers
from jaxcse.io.pandapower.model import Model, typed_errors
from jaxcse.io.pandapower.tables import (
    CHARACTERISTICS,
    CONVERTERS,
    SETTINGS,
    TABLES,
    Net,
    import_pandapower,
)
from jaxcse.io.text import FilePath, read_text

_NET = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet"}
_FRAME = {"_module": "pandas.core.frame", "_class": "DataFrame"}

_TABLES = (*TABLES, *CHARACTERISTICS, "res_bus")
_SETTINGS = ("version", "format_version", *SETTINGS)


def read_net(net: Net) -> Network:
    """The network of a net, on which the scan from `convert` has its meaning too.

    A net made for estimation often has no loads, only readings of them. So a bus at which
    `net.measurement` has a power or a current other than 0, even a NaN, is no zero injection.
    """
    model, table = Model(net), net.measurement
    warn_of_unknown_powers(net)
    with typed_errors("Cannot read net.measurement"):
        value = table.value.to_numpy(float, na_value=np.nan)
        injects = table.measurement_type.isin(["p", "q", "i"]) & (value != 0)
        metered = set(table.element[injects & (table.element_type == "bus")].tolist())
    topology = model.network.topology
    is_metered = np.array([bus in metered for bus in topology.bus_ids])
    return model.with_topology(may_inject=topology.may_inject | is_metered)


def read_pandapower_json(path: Path, name: str) -> Snapshot:
    """The network in a file from `pandapower.to_json`, which may be gzipped.

    Buses keep their index labels, and branches are named like "line 3". Measurements and
    controllers in the file are not read, and of the results only `res_bus`, as the stored state.
    """
    pandapower, text = import_pandapower(), read_text(path)
    with typed_errors(f"{path}: cannot read this as a pandapower network"):
        plain = json.dumps({**_NET, "_object": _electrical_part(json.loads(text), path)})
        net = pandapower.from_json_string(plain, convert=True)
    flags = (net[table].get("tap_dependent_impedance") for table in ("trafo", "trafo3w"))
    if any(flag is not None and flag.any() for flag in flags):
        raise InputError(
            f"{path}: tap_dependent_impedance needs Python objects, which are not loaded from a "
            "file. If you trust it, use pandapower.from_json and jaxcse.pandapower.convert."
        )
    model = Model(net, name)
    warn_of_unknown_powers(net)
    with typed_errors(f"{path}: cannot read res_bus"):
        return _stored_state(model.network, net)


def _stored_state(network: Network, net: Net) -> Snapshot:
    """`res_bus` has the power that each bus draws, its shunts' included. Of the buses that the
    conversion adds, only the source of an extended ward injects."""
    stored = net.res_bus.reindex(list(network.bus_ids))
    vm, va_deg, mw, mvar = (
        stored[column].to_numpy(float, na_value=np.nan)
        for column in ("vm_pu", "va_degree", "p_mw", "q_mvar")
    )
    injection = vm**2 * np.asarray(network.shunt).conj() - (mw + 1j * mvar) / network.base_mva
    is_added = np.arange(network.n_buses) >= len(net.bus)
    injection[is_added & (network.topology.bus_type == PQ)] = 0
    unlisted = [net.dcline.from_bus, net.dcline.to_bus, *(net[table].bus for table in CONVERTERS)]
    is_unknown = stored.index.isin(np.concatenate(unlisted))  # `res_bus` leaves out their power

    # With calculate_voltage_angles=False, pandapower solves as if no transformer shifted the phase.
    voltage, ends = vm * np.exp(1j * np.deg2rad(va_deg)), [network.from_bus, network.to_bus]
    across = np.deg2rad(va_deg[ends[0]] - va_deg[ends[1]])
    shift = np.asarray(network.shift)
    lacks_shift = (shift != 0) & ~(np.cos(across - shift) > np.cos(across))
    is_unknown[np.stack(ends)[:, lacks_shift]] = True
    return Snapshot(network, voltage, np.where(is_unknown, complex(np.nan, np.nan), injection))


def _electrical_part(document: Any, path: FilePath) -> dict[str, Any]:
    is_net = isinstance(document, dict) and document.get("_class") == _NET["_class"]
    content = document["_object"] if is_net else document
    content = json.loads(content) if is_net and isinstance(content, str) else content
    if not isinstance(content, dict) or "bus" not in content:
        raise InputError(f"{path}: this JSON file is not a pandapower network.")

    part = {key: _plain(json.dumps(content[key])) for key in _SETTINGS if key in content}
    for name in (name for name in _TABLES if name in content):
        table = content[name]
        if not isinstance(table, dict) or table.get("_class") != _FRAME["_class"]:
            raise InputError(f"{path}: {name} is not a table as pandapower 2 or 3 writes one.")
        form = {key: _plain(json.dumps(table[key])) for key in ("orient", "dtype") if key in table}
        part[name] = {**_FRAME, **form, "_object": json.dumps(_plain(table["_object"]))}
    return part


def _plain(text: str) -> Any:
    """JSON in which a saved NumPy number is that number, and any other saved object is None."""

    def disarm(item: dict[str, Any]) -> Any:
        if "_module" not in item:
            return item
        return item.get("_object") if item["_module"] == "numpy" else None

    return json.loads(text, object_hook=disarm)
