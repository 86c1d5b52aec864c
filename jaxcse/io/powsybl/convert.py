"""Turn a grid into a `Network`, and see that none of its equipment is left out."""

from collections.abc import Collection, Sequence

import numpy as np

from jaxcse.errors import InputError, listing
from jaxcse.grid.islands import components
from jaxcse.grid.network import Identifier, Network, build_network
from jaxcse.io.powsybl.branches import Branches, branch_columns
from jaxcse.io.powsybl.buses import Buses
from jaxcse.io.powsybl.injections import bus_columns
from jaxcse.io.powsybl.library import Iidm

# pypowsybl's types of equipment that has terminals. One that a later version adds is refused.
_MODELLED = (
    "LINE", "TWO_WINDINGS_TRANSFORMER", "THREE_WINDINGS_TRANSFORMER", "BOUNDARY_LINE", "LOAD",
    "GENERATOR", "BATTERY", "SHUNT_COMPENSATOR", "STATIC_VAR_COMPENSATOR", "BUSBAR_SECTION",
    "HVDC_CONVERTER_STATION",
)  # fmt: skip
_CONVERTERS = ("LINE_COMMUTATED_CONVERTER", "VOLTAGE_SOURCE_CONVERTER")  # Of a detailed DC grid


def to_network(
    grid: Iidm,
    name: str,
    buses: Buses,
    base_mva: float = 100.0,
    *,
    branches: Sequence[Branches] = (),
    injecting: Collection[Identifier] = (),
    without_kv: Collection[Identifier] = (),
) -> Network:
    """The keywords are for what the file has and the grid lacks: further branches, further buses
    that inject, and the buses whose nominal voltage pypowsybl made up."""
    if not len(buses):
        raise InputError(f"{name}: the network has no bus.")
    columns = branch_columns(grid, buses, base_mva, branches)
    columns |= bus_columns(grid, buses, base_mva)
    columns["base_kv"] = np.where([bus in without_kv for bus in buses.ids], 0, buses.kv)
    columns["may_inject"] |= [bus in injecting for bus in buses.ids]

    terminals = grid.get_terminals()
    terminals = terminals[terminals.bus_id != ""]
    kinds = grid.get_identifiables().type[terminals.index]
    position = {merged: k for k, merged in enumerate(buses.merged_id)}
    grounds = {}
    for element, kind, merged in zip(terminals.index, kinds, terminals.bus_id, strict=True):
        if kind in _CONVERTERS:
            columns["may_inject"][position[merged]] = True
        elif kind == "GROUND":
            grounds[element] = position[merged]
        elif kind not in _MODELLED:
            raise InputError(f"{name}: {element} is a {kind}, which jaxcse does not model.")

    network = build_network(name, base_mva, buses.ids, **columns)
    _refuse_short_circuits(network, grounds)
    return network


def _refuse_short_circuits(network: Network, grounds: dict[str, int]) -> None:
    """A closed earthing switch is harmless on equipment that nothing feeds."""
    topology, on = network.topology, np.asarray(network.in_service)
    island = components(network.n_buses, topology.from_bus[on], topology.to_bus[on])
    fed = {*island[topology.generator_bus], *island[topology.may_inject]}
    if live := [ground for ground, bus in grounds.items() if island[bus] in fed]:
        raise InputError(
            f"{topology.name}: ground {listing(live)} is connected to a live part of the network, "
            "and jaxcse does not model a short circuit."
        )
