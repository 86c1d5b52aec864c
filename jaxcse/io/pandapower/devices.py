"""Power electronics, which pandapower converts only for a power flow, as ordinary elements.

A compensator or a converter at a bus is an injection there, which the estimate finds as it finds a
load. A series compensator is a reactance at its present firing angle.
"""

from typing import Any

import numpy as np

from jaxcse.errors import InputError, listing, warn
from jaxcse.io.pandapower.tables import CONVERTERS, Net

_DC_TABLES = ("bus_dc", "line_dc", "load_dc", "source_dc")


def replace_devices(net: Net, name: str) -> None:
    """In a working copy. A tcsc becomes an impedance that follows the net's own. The others become
    loads of their last power flow's power, or an external grid if they form an island's voltage."""
    import pandapower as pp

    for table in (table for table in CONVERTERS if len(net[table])):
        rows, forms = net[table], forms_voltage(net[table])
        net["load"], net["ext_grid"] = net.load.reset_index(drop=True), net.ext_grid.copy()
        p, q = (np.nan_to_num(_last_result(net, table, key))[~forms] for key in ("p_mw", "q_mvar"))
        if not forms.all():
            pp.create_loads(net, rows.bus[~forms], p, q, in_service=rows.in_service.values[~forms])
        for row in rows[forms].itertuples():
            pp.create_ext_grid(net, row.bus, row.control_value_ac)

    if len(net.tcsc):
        net["impedance"], on_base = net.impedance.copy(), _tcsc_reactances(net, name)
        for row, x in zip(net.tcsc.itertuples(), on_base, strict=True):
            ends = row.from_bus, row.to_bus
            pp.create_impedance(net, *ends, 0, x, net.sn_mva, in_service=row.in_service)
    net.update({table: net[table].iloc[:0] for table in (*CONVERTERS, "tcsc", *_DC_TABLES)})


def forms_voltage(converters: Any) -> np.ndarray:
    """Whether each converter of a table is in service as the slack of its AC side."""
    if "control_mode_ac" not in converters:
        return np.zeros(len(converters), bool)
    return (converters.control_mode_ac.values == "slack") & converters.in_service.to_numpy(bool)


def warn_of_unknown_powers(net: Net) -> None:
    """For a network that is taken without a scan, and so most likely for a power flow."""
    unknown = [
        f"{table} {label}"
        for table in CONVERTERS
        for rows in [net[table]]
        for label in rows.index[
            rows.in_service.to_numpy(bool)
            & ~forms_voltage(rows)
            & np.isnan(_last_result(net, table, "q_mvar"))
        ]
    ]
    if unknown:
        warn(
            f"No power flow has given the power of {listing(unknown)}. An estimate finds it, but "
            "power_flow and simulate take it as 0."
        )


def _last_result(net: Net, table: str, column: str) -> np.ndarray:
    """For each element, or NaN."""
    results = net.get(f"res_{table}")
    if results is None or column not in results:
        return np.full(len(net[table]), np.nan)
    return results[column].reindex(net[table].index).to_numpy(float, na_value=np.nan)


@np.errstate(all="ignore")
def _tcsc_reactances(net: Net, name: str) -> np.ndarray:
    """In per unit: a capacitor, in parallel with a reactor that conducts for part of each cycle."""
    tcsc, column = net.tcsc, "thyristor_firing_angle_degree"
    on, solved = tcsc.in_service.to_numpy(bool), _last_result(net, "tcsc", column)
    controlled = on & tcsc.controllable.to_numpy(bool)
    if (unsolved := controlled & np.isnan(solved)).any():
        warn(
            f"{name}: tcsc {listing(tcsc.index[unsolved])} is controllable, and no power flow has "
            f"set its angle, so it is taken at its {column}. If that is the present setting, set "
            "controllable to False."
        )
    angle = np.radians(np.where(controlled & ~unsolved, solved, tcsc[column].to_numpy(float)))
    conducts = (2 * (np.pi - angle) + np.sin(2 * angle)) / np.pi
    ohms = 1 / (conducts / tcsc.x_l_ohm.to_numpy(float) + 1 / tcsc.x_cvar_ohm.to_numpy(float))
    if (wrong := on & ~(np.isfinite(ohms) & (ohms != 0))).any():
        raise InputError(
            f"{name}: tcsc {listing(tcsc.index[wrong])}: x_l_ohm, x_cvar_ohm and the firing angle "
            "give a reactance that is 0 or not finite."
        )
    return np.where(on, ohms, 1) * net.sn_mva / net.bus.vn_kv.loc[tcsc.from_bus].values ** 2
