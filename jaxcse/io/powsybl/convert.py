"""Turn a grid into a `Network`, and see that none of its equipment is left out."""

from collections.abc import Sequence

import numpy as np

from jaxcse.errors import InputError, listing
from jaxcse.grid.graph import components
from jaxcse.grid.network import SLACK, Network, build_network
from jaxcse.io.balance import Snapshot
from jaxcse.io.powsybl.branches import Branches, branch_columns
from jaxcse.io.powsybl.buses import Buses
from jaxcse.io.powsybl.injections import bus_columns
from jaxcse.io.powsybl.library import Iidm, Table
from jaxcse.io.powsybl.ties import joined_ties

# pypowsybl's types of equipment that has terminals. One that a later version adds is refused.
_MODELLED = (
    "LINE", "TWO_WINDINGS_TRANSFORMER", "THREE_WINDINGS_TRANSFORMER", "BOUNDARY_LINE", "LOAD",
    "GENERATOR", "BATTERY", "SHUNT_COMPENSATOR", "STATIC_VAR_COMPENSATOR", "BUSBAR_SECTION",
    "HVDC_CONVERTER_STATION",
)  # fmt: skip
_CONVERTERS = ("LINE_COMMUTATED_CONVERTER", "VOLTAGE_SOURCE_CONVERTER")  # Of a detailed DC grid


def to_snapshot(
    grid: Iidm,
    name: str,
    buses: Buses,
    base_mva: float = 100.0,
    *,
    ties: Sequence[Branches] | None = None,
    at_nodes: Table = None,
) -> Snapshot:
    """A reader that knows more of the tie lines than the grid does gives its own `ties`, and
    `at_nodes`, as `bus_columns` takes it."""
    if not len(buses):
        raise InputError(f"{name}: the network has no bus.")
    ties = [joined_ties(grid, buses, as_pi=False)] if ties is None else ties
    columns = branch_columns(grid, buses, base_mva, ties)
    of_buses, injection = bus_columns(grid, buses, base_mva, at_nodes)
    columns |= of_buses

    terminals = grid.get_terminals()
    terminals = terminals[terminals.bus_id != ""]
    kinds = grid.get_identifiables().type[terminals.index]
    position = {merged: k for k, merged in enumerate(buses.merged_id)}
    grounds = {}
    for element, kind, merged in zip(terminals.index, kinds, terminals.bus_id, strict=True):
        if kind in _MODELLED or buses.is_opened(element):
            continue
        if kind in _CONVERTERS:
            columns["may_inject"][position[merged]] = True
            injection[position[merged]] = complex(np.nan, np.nan)
        elif kind == "GROUND":
            grounds[element] = position[merged]
        else:
            raise InputError(f"{name}: {element} is a {kind}, which jaxcse does not model.")

    network = build_network(name, base_mva, buses.ids, base_kv=buses.kv, **columns)
    _refuse_short_circuits(network, grounds)

    # pypowsybl's load flow gives no generator what is left over at the slack.
    injection.real[network.topology.bus_type == SLACK] = np.nan
    has_voltage = (buses.vm > 0) & (np.arange(len(buses)) < buses.n_own)
    voltage = np.where(has_voltage, buses.vm * np.exp(1j * buses.va), np.nan)
    return Snapshot(network, voltage, injection)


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
