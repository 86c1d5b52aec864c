"""What the switches of a case's substations make of its numbered buses.

Closed switches join a substation's nodes into *sections*. Each bus's number goes to the section
that has most of its equipment. Any other section is a further bus if it joins two terminals.
"""

from collections import defaultdict
from collections.abc import Callable, Container
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxcse.errors import listing, warn
from jaxcse.grid.graph import components
from jaxcse.grid.network import Identifier
from jaxcse.io.psse.record import Record, Records

SWITCH_STATES = 0, 1, 2  # Open, closed, and stuck closed

BusNumber = Callable[[Record, str], int]  # Reads a field that names a bus, and checks it


class Terminal(NamedTuple):
    """One end of a piece of equipment, as the substation data names it."""

    bus: int
    type: str  # L for a load, M for a machine, B for a branch, and so on
    label: str
    far_buses: frozenset[int]


@dataclass(eq=False)
class _Section:
    nodes: list[tuple[int, int]] = field(default_factory=list)  # Each one's number, and its bus's
    terminals: list[Terminal] = field(default_factory=list)

    def claim(self, bus: int) -> tuple[int, int]:
        """Its claim to a bus's number. One terminal alone may lie behind its own open breaker."""
        count = sum(terminal.bus == bus for terminal in self.terminals)
        return count if len(self.terminals) > 1 else 0, len(self.nodes)


class Switching(NamedTuple):
    merged: dict[int, int]  # Each bus that has lost its number, and the bus that it is part of
    split: dict[str, int]  # Each further bus, and the bus from which it was split

    # The terminals that are not at their own bus: the record, and the bus, or None if cut off.
    moved: dict[Terminal, tuple[Record, Identifier | None]]


def switching(records: Records, bus_number: BusNumber) -> Switching:
    section_of = _sections(records, bus_number)
    terminals = []
    for record in records["subterm"]:
        far = frozenset(bus_number(record, end) for end in ("jbus", "kbus") if record.whole(end, 0))
        kind, label = record.text("type").strip().upper(), record.text("eqid", "1").strip()
        terminal = Terminal(bus_number(record, "ibus"), kind, label, far)
        if section := section_of[_node(record, "inode", section_of)]:
            section.terminals.append(terminal)
        terminals.append((terminal, record, section))

    sections = list(dict.fromkeys(filter(None, section_of.values())))
    parts: defaultdict[int, list[_Section]] = defaultdict(list)
    for section in sections:
        for bus in {bus for _, bus in section.nodes}:
            parts[bus].append(section)
    main = {bus: max(parts[bus], key=lambda section: section.claim(bus)) for bus in parts}

    name: dict[_Section | None, Identifier] = {}
    merged, split = {}, {}
    for bus in sorted(main, key=lambda bus: (-main[bus].claim(bus)[0], bus)):
        if (keeper := name.setdefault(main[bus], bus)) != bus:
            merged[bus] = int(keeper)
    for section in sections:
        if section not in name and len(section.terminals) > 1:
            node, bus = min(section.nodes)
            name[section] = f"VL{bus}_{node}"
            split[f"VL{bus}_{node}"] = bus
    if changed := sorted({*merged, *merged.values(), *split.values()}):
        place = records["subnode"][0].place()
        warn(f"{place}: a substation's switches split or merge bus {listing(changed)}.")

    moved = {
        terminal: (record, name.get(section))
        for terminal, record, section in terminals
        if section is None or section is not main.get(terminal.bus)
    }
    return Switching(merged, split, moved)


def _sections(records: Records, bus_number: BusNumber) -> dict[tuple[int, int], _Section | None]:
    """The section of each node, by substation and node. A node out of service has none."""
    nodes: dict[tuple[int, int], Record] = {}
    for record in records["subnode"]:
        earlier = nodes.setdefault((record.whole("isub"), record.whole("inode")), record)
        if earlier is not record:
            raise record.error("inode", "the substation already has that node")
    position = {node: k for k, node in enumerate(nodes)}
    is_on = np.array([record.code("stat") for record in nodes.values()], bool)

    closed = [switch for switch in records["subswd"] if switch.code("stat", SWITCH_STATES)]
    first, second = (
        np.array([position[_node(switch, end, position)] for switch in closed], int)
        for end in ("inode", "jnode")
    )
    joins = is_on[first] & is_on[second]
    labels = components(len(nodes), first[joins], second[joins]).tolist()

    sections: defaultdict[int, _Section] = defaultdict(_Section)
    for ((_, node), record), label in zip(nodes.items(), labels, strict=True):
        sections[label].nodes.append((node, bus_number(record, "ibus")))
    return {node: sections[labels[k]] if is_on[k] else None for node, k in position.items()}


def _node(record: Record, name: str, nodes: Container[tuple[int, int]]) -> tuple[int, int]:
    if (node := (record.whole("isub"), record.whole(name))) not in nodes:
        raise record.error(name, "the substation has no such node")
    return node
