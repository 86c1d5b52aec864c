"""A CGMES model: pypowsybl's grid of it, amended by what pypowsybl passes over."""

import re
from collections import defaultdict
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from jaxcse.errors import InputError, listing
from jaxcse.grid.network import Network
from jaxcse.io.balance import Snapshot
from jaxcse.io.powsybl.archives import documents
from jaxcse.io.powsybl.branches import Branches, winding_columns
from jaxcse.io.powsybl.buses import Buses
from jaxcse.io.powsybl.convert import to_snapshot
from jaxcse.io.powsybl.inventory import NODES, Inventory, plain, rewritten
from jaxcse.io.powsybl.library import Iidm, Table, load_grid
from jaxcse.io.powsybl.ties import boundary_lines, joined_ties, separate_halves
from jaxcse.io.text import check_size

Files = dict[str, bytes]

# A line that is open at the boundary alone stays connected at its own end, where it charges.
_OPTIONS = {"iidm.import.cgmes.disconnect-boundary-line-if-boundary-side-is-disconnected": "false"}
_SIDES = {"CGMES.Terminal": 1, "CGMES.Terminal1": 1, "CGMES.Terminal2": 2, "CGMES.Terminal3": 3}
_CONVERTERS = ("CsConverter", "VsConverter")
_HOUR = np.pi / 6  # Of a vector group's clock

# Equipment that a grid may lack and be whole: it has no impedance in the positive sequence, and no
# power. An equivalent injection becomes part of the boundary line that ends at it.
_INERT = (
    "BusbarSection", "Junction", "Breaker", "Disconnector", "DisconnectingCircuitBreaker", "Fuse",
    "GroundDisconnector", "Jumper", "LoadBreakSwitch", "Switch", "Ground", "GroundingImpedance",
    "PetersenCoil", "EquivalentInjection",
)  # fmt: skip


def read_cgmes(path: Path, name: str) -> Snapshot:
    """The network of the files in an archive or a folder."""
    inventory, size = Inventory(path), 0
    files: Files = {}
    for place, content in documents(path):
        check_size(path, size := size + len(content))
        if inventory.read(place, content):
            files[f"model_{len(files)}.xml"] = content
    if not files:
        what = "a folder, not a network file" if path.is_dir() else "an archive"
        raise InputError(f"{path}: this is {what}, and it holds no CGMES files.")
    inventory.check_profiles()

    grid, files = _whole_grid(inventory, files)
    switches, unused = grid.get_switches(attributes=[]).index, inventory.out_of_service()
    if off := [switch for switch in switches if plain(switch) in unused]:
        grid.update_switches(id=off, open=[True] * len(off))
    buses = Buses(grid, opened=_open_sides(grid, inventory))
    snapshot = to_snapshot(grid, name, buses, ties=_ties(grid, buses, inventory, files))
    network = snapshot.network.replace(
        shift=_with_vector_groups(snapshot, inventory),
        series_asymmetry=_series_asymmetry(snapshot.network, inventory),
    )
    return snapshot._replace(network=network)


def _solved_grid(path: Path, files: Files, **options: str) -> Iidm:
    """With the taps and the sections of the SV file, wherever it gives any."""
    grid = load_grid(path, "CGMES", files, _OPTIONS | options)
    grid.apply_solved_tap_position_and_section_count_values()
    return grid


def _whole_grid(inventory: Inventory, files: Files) -> tuple[Iidm, Files]:
    """pypowsybl leaves out the converters of a DC grid that it cannot reduce to links, or fails on
    it. To the AC network a converter is an injection, so it is then given them all as loads."""
    classes, path = inventory.class_of, inventory.path
    converters = {subject for subject, kind in classes.items() if kind in _CONVERTERS}
    try:
        lost = _missing_from(grid := _solved_grid(path, files), inventory)
    except InputError:
        if not converters:
            raise
        lost = list(converters)
    if converters.intersection(lost):
        dc = {subject for subject, kind in classes.items() if kind.startswith(("DC", "ACDCConv"))}
        files = rewritten(files, converters | dc, lambda s, xml: _as_load(xml) * (s in converters))
        lost = _missing_from(grid := _solved_grid(path, files), inventory)
    if lost:
        raise InputError(
            f"{path}: pypowsybl leaves out {listing(map(inventory.title, lost), 6)}. Either it "
            "does not know that class, or the file with the equipment's nodes is missing: the TP "
            "file, or the boundary set."
        )
    return grid, files


def _as_load(converter: bytes) -> bytes:
    """A converter's `p` and `q` are what it draws from its AC bus, as a load's are."""
    return re.sub(
        rb":(?:[CV]sConverter(?=[\s>])|ACDCConverter(?=\.[pq]>))", b":EnergyConsumer", converter
    )


def _missing_from(grid: Iidm, inventory: Inventory) -> list[str]:
    """The connected equipment that the grid lacks."""
    known = set(map(plain, [*grid.get_identifiables().index, *grid.get_aliases().alias]))
    owners, off = inventory.links("Terminal.ConductingEquipment"), inventory.open_terminals()
    connected = dict.fromkeys(owner for terminal, owner in owners.items() if terminal not in off)
    return [
        each
        for each in connected
        if each not in known and inventory.class_of.get(each) not in _INERT
    ]


def _open_sides(grid: Iidm, inventory: Inventory) -> set[tuple[str, object]]:
    """pypowsybl does not heed `Equipment.inService`. And a ground at a bus to which the SV file
    gives a voltage is no short circuit: it earths a neutral, which our model lacks."""
    terminals, aliases = inventory.open_terminals(), grid.get_aliases()
    opened: set[tuple[str, object]] = {
        (element, _SIDES[kind])
        for element, alias, kind in aliases[["alias", "alias_type"]].itertuples()
        if kind in _SIDES and plain(alias) in terminals
    }
    grounds, buses = grid.get_grounds(attributes=["bus_id"]), grid.get_buses(attributes=["v_mag"])
    is_live = grounds.bus_id.isin(buses.index[buses.v_mag > 0])
    return opened | {(ground, 1) for ground in grounds.index[is_live]}


def _ties(grid: Iidm, buses: Buses, inventory: Inventory, files: Files) -> list[Branches]:
    """A tie line's halves stay apart if either is open at the boundary, or is a transformer."""
    aliases, lines = grid.get_aliases(), boundary_lines(grid)
    halves = lines[lines.paired]
    outer, inner = (
        aliases.alias[aliases.alias_type.isin(kinds) & aliases.index.isin(halves.index)].map(plain)
        for kinds in (["CGMES.Terminal_Boundary"], ["CGMES.Terminal", "CGMES.Terminal1"])
    )
    off, ends = inventory.open_terminals(), inventory.links("TransformerEnd.Terminal")
    halves = halves.assign(outer=outer, inner=inner)
    halves = halves.assign(
        open_at_node=halves.outer.isin(off), is_transformer=halves.outer.isin(ends.values())
    )
    apart = set(halves.tie_line_id[halves.open_at_node | halves.is_transformer])
    halves = halves[halves.tie_line_id.isin(apart)]

    side = inventory.numbers("ACDCTerminal.sequenceNumber") if apart else {}
    side |= {
        ends[end]: number
        for end, number in inventory.numbers("TransformerEnd.endNumber").items()
        if end in ends
    }
    halves = halves.assign(starts_at_node=[side.get(terminal) == 1 for terminal in halves.outer])
    transformers = _boundary_transformers(halves, inventory, files)
    return [
        joined_ties(grid, buses, as_pi=True, apart=apart),
        *separate_halves(halves, buses, transformers),
    ]


def _boundary_transformers(halves: Table, inventory: Inventory, files: Files) -> Table:
    """pypowsybl makes a plain line of a transformer that ends at the boundary. For its ratio and
    its angle, the model is read again with that terminal moved to the other half's own node."""
    moved = {
        half.outer: other.inner
        for half in halves[halves.is_transformer].itertuples()
        for other in halves[halves.tie_line_id == half.tie_line_id].drop(half.Index).itertuples()
    }
    if not moved:
        return None

    def move(terminal: str, xml: bytes) -> bytes:
        for name in NODES:
            node = quoteattr(inventory.values[name].get(moved[terminal], "")).encode()
            reference = re.search(rb"(%s\s[^=>]*=\s*)([\"']).*?\2" % name.encode(), xml)
            xml = xml.replace(reference[0], reference[1] + node) if reference else xml
        return xml

    as_one = {"iidm.import.cgmes.cgm-with-subnetworks": "false"}  # The halves have two owners
    grid = _solved_grid(inventory.path, rewritten(files, moved, move), **as_one)
    transformers = grid.get_2_windings_transformers(attributes=winding_columns())
    wanted = halves.index[halves.is_transformer]
    if lost := [inventory.title(plain(name)) for name in wanted.difference(transformers.index)]:
        raise InputError(
            f"{inventory.path}: pypowsybl cannot read {listing(lost)} at the boundary."
        )
    return transformers.loc[wanted]


def _with_vector_groups(snapshot: Snapshot, inventory: Inventory) -> np.ndarray:
    """Each branch's shift, with the hours by which `phaseAngleClock` has its windings lag.

    Some programs keep the clocks for short circuits, and solve without them. The SV file shows it,
    and the clocks are then left out, so that the network is the one that was solved.
    """
    network = snapshot.network
    position = {plain(str(branch)): k for k, branch in enumerate(network.branch_ids)}
    number, clock = map(
        inventory.numbers, ("TransformerEnd.endNumber", "PowerTransformerEnd.phaseAngleClock")
    )
    windings = defaultdict(list)
    for end, transformer in inventory.links("PowerTransformerEnd.PowerTransformer").items():
        windings[transformer].append((number.get(end, 0), clock.get(end, 0) * _HOUR))

    added, agreement = np.zeros(network.n_branches), 0.0
    shift, voltage = np.asarray(network.shift), snapshot.voltage
    for transformer, ends in windings.items():
        lags = [lag for _, lag in sorted(ends)]
        legs = [position[leg] for k in (1, 2, 3) if (leg := f"{transformer}-Leg{k}") in position]
        if transformer in position and len(lags) == 2:
            added[k := position[transformer]] = lags[1] - lags[0]
            at = [voltage[network.from_bus[k]] * np.exp(-1j * shift[k]), voltage[network.to_bus[k]]]
        elif len(lags) == len(legs):
            added[legs] = np.negative(lags)
            at = voltage[network.from_bus[legs]] * np.exp(-1j * shift[legs])
        else:
            continue
        # How much nearer the clocks bring each winding's stored angle to the first winding's.
        across, lag = np.angle(at[0] * np.conj(at[1:])), np.subtract(lags[1:], lags[0])
        agreement += np.nansum(np.cos(across - lag) - np.cos(across))
    has_angles = np.ptp(network.topology.case_va) > 0
    return shift if has_angles and agreement < 0 else shift + added


def _series_asymmetry(network: Network, inventory: Inventory) -> np.ndarray:
    """An equivalent branch has the impedance `r21 + j x21` as seen from its second terminal."""
    asymmetry, topology = np.zeros(network.n_branches, complex), network.topology
    position = {plain(str(branch)): k for k, branch in enumerate(network.branch_ids)}
    for part, forward, unit in (("r", np.asarray(network.r), 1), ("x", np.asarray(network.x), 1j)):
        for branch, ohms in inventory.numbers(f"EquivalentBranch.{part}21").items():
            if (k := position.get(branch)) is not None:
                backward = ohms * network.base_mva / topology.base_kv[network.to_bus[k]] ** 2
                if not np.isclose(backward, forward[k], rtol=1e-12, atol=0):
                    asymmetry[k] += unit * (backward - forward[k])
    return asymmetry
