"""Find where each row's meter sits on a feeder, from its bus, its branch and its phase."""

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from jaxcse.errors import listing
from jaxcse.grid.feeder_topology import PHASE_NAMES, FeederTopology
from jaxcse.measurements.kinds import POWER_KINDS, VOLTAGE_KINDS
from jaxcse.measurements.layout import Side, Span
from jaxcse.measurements.parsing.cells import BLANKS, Labels, folded, group
from jaxcse.measurements.parsing.places import BLANK, UNKNOWN, Directory, side_and_circuit
from jaxcse.measurements.parsing.row_errors import RowErrors, quoted

# A node's number, and how much the row reads from that node on.
_PHASES = {
    **dict.fromkeys(BLANKS, (BLANK, Span.ONE)),
    **{name: (number, Span.ONE) for number, name in PHASE_NAMES.items()},
    **{name: (k, Span.LINE_TO_LINE) for k, name in enumerate(("ab", "bc", "ca"), 1)},
    "abc": (BLANK, Span.TOTAL),
}


class _Misplaced(Exception):
    """What is wrong with a row."""


def refuse_phases(phase: Labels, errors: RowErrors) -> None:
    """A balanced network's readings are of all three phases together."""
    is_part = phase.map(lambda text: _phase(text)[0] > 0 and _phase(text)[1] == Span.ONE, bool)
    errors.add(
        is_part,
        lambda row: f"the network is balanced, so it has no phase {quoted(phase[row])} of its own",
    )


def locate_phases(
    topology: FeederTopology, columns: Mapping[str, Labels], kind: np.ndarray, errors: RowErrors
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's bus, its conductor or -1, and its `Span`. A row may say more than it needs to, if
    all that it says agrees, and may leave out a phase where there is only one."""
    places = _Places(topology)
    bus, to_bus = (places.named(columns[name], errors) for name in ("bus", "to_bus"))
    branch = Directory(topology.branch_ids).positions("branch", columns["branch"], errors)
    side, circuit = side_and_circuit(columns, bus, branch, to_bus, errors)
    phase, span = columns["phase"].map(_phase).reshape(-1, 2).T
    errors.add(
        phase == UNKNOWN,
        lambda row: (
            f"{quoted(columns['phase'][row])} is not a phase: give a node's number, or a, b, c, n, "
            "ab, bc, ca or abc"
        ),
    )
    is_line, is_total = span == Span.LINE_TO_LINE, span == Span.TOTAL
    errors.add(is_line & ~np.isin(kind, VOLTAGE_KINDS), "only a voltage is read between two phases")
    errors.add(is_total & ~np.isin(kind, POWER_KINDS), "only p and q have a total over abc")

    # A series repeats its places, so each is looked up once.
    keys = bus, to_bus, branch, side, circuit, phase, span, errors.sound
    place, causes = group(*keys), {}
    first = np.unique(place, return_index=True)[1]
    found = np.tile([0, -1], (len(first), 1))
    for k, (*given, is_sound) in enumerate(np.stack(keys, 1)[first].tolist()):
        try:
            found[k] = places.find(*given) if is_sound else found[k]
        except _Misplaced as error:
            causes[k] = str(error)
    errors.add(np.isin(place, list(causes)), lambda row: causes[place[row]])
    return found[place, 0], found[place, 1], span * errors.sound


def _phase(text: str) -> tuple[int, int]:
    whole = text.removesuffix(".0")
    if whole.isascii() and whole.isdigit() and 0 < len(whole.lstrip("0")) < 9:
        return int(whole), Span.ONE
    return _PHASES.get(text.lower(), (UNKNOWN, Span.ONE))


class _Places:
    """A *name* is the position of a site, or the number of sites plus that of a bus."""

    def __init__(self, topology: FeederTopology) -> None:
        self.topology, self.sites = topology, len(topology.site_ids)
        self.site, self.phase = topology.site.tolist(), topology.phase.tolist()
        self.first, self.bus = topology.first_conductor.tolist(), topology.conductor_bus.tolist()
        self.nodes = defaultdict(list)
        for bus, site in enumerate(self.site):
            self.nodes[site].append(bus)

    def named(self, column: Labels, errors: RowErrors) -> np.ndarray:
        """671.1 is a node, and 671.0 is 671, as a column of floats has it."""
        names = *self.topology.site_ids, *self.topology.bus_ids
        return Directory(names).positions("bus", column.merged(folded), errors)

    def find(
        self, name: int, far: int, branch: int, side: int, circuit: int, phase: int, span: int
    ) -> tuple[int, int]:
        ids, site = self.topology.site_ids, self._site(name)
        if name >= self.sites and span != Span.TOTAL:
            own, text = self.phase[name - self.sites], self.topology.bus_ids[name - self.sites]
            if phase not in (BLANK, own) and not (span and own == phase % 3 + 1):
                raise _Misplaced(f"bus {text} is not of that phase")
            phase = own if phase == BLANK else phase
        if branch < 0 and far < 0:
            nodes = self.nodes[site]
            return nodes[self._choose(nodes, phase, span, f"bus {ids[site]}")], -1

        if far >= 0 or circuit > 0:
            branch = self._between(site, self._site(far), branch, circuit, phase)
        conductors = range(self.first[branch], self.first[branch + 1])
        site = self._end(branch, conductors, site, side)
        if far >= 0 and site == self._site(far):
            raise _Misplaced(f"the meter is at bus {ids[site]}, so that is not its to_bus")
        here = [c for c in conductors if self.site[self.bus[c]] == site]
        where = f"{self.topology.branch_ids[branch]} at bus {ids[site]}"
        conductor = here[self._choose([self.bus[c] for c in here], phase, span, where)]
        return self.bus[conductor], conductor

    def _site(self, name: int) -> int:
        return name if name < self.sites else self.site[name - self.sites]

    def _choose(self, nodes: list[int], phase: int, span: int, where: str) -> int:
        """The first of these nodes that the row reads."""
        own = [self.phase[bus] for bus in nodes]
        if span == Span.TOTAL:
            phase = min(min(own), 3)
        elif phase == BLANK and len(own) == 1:
            phase = own[0]
        needed = {phase, phase % 3 + 1} if span == Span.LINE_TO_LINE else {phase}
        if needed <= set(own):
            return own.index(phase)
        has, lacks = (
            listing(PHASE_NAMES.get(k, k) for k in sorted(each))
            for each in (own, needed - set(own))
        )
        if phase == BLANK:
            raise _Misplaced(f"the row needs a phase: {where} has {has}")
        raise _Misplaced(f"{where} has no phase {lacks}, only {has}")

    def _end(self, branch: int, conductors: range, site: int, side: int) -> int:
        """The site of the metered terminal."""
        topology, name = self.topology, self.topology.branch_ids[branch]
        ends = {topology.conductor_terminal[c]: self.site[self.bus[c]] for c in conductors}
        on_side = [s for t, s in ends.items() if side < 0 or (t == 0) == (side == Side.FROM)]
        if site in on_side or (site < 0 and on_side and (side > 0 or len(set(on_side)) == 1)):
            return on_side[0] if site < 0 else site
        sites = dict.fromkeys(topology.site_ids[s] for s in ends.values())
        joins = f"{name} is at bus {listing(sites)}"
        if site < 0 and side < 0:
            raise _Misplaced(f"{joins}, so it needs a bus, or a side, 'from' or 'to'")
        end = "end" if side < 0 else f"{Side(side).name.lower()} end"
        at = f" at bus {topology.site_ids[site]}" if site >= 0 else ""
        raise _Misplaced(f"{joins}, so it has no {end}{at}")

    def _between(self, site: int, far: int, branch: int, circuit: int, phase: int) -> int:
        """The branch from one site to another, among those that have the phase."""
        topology = self.topology
        if far < 0 or (site < 0 and circuit > 0):
            raise _Misplaced("on a feeder, a circuit needs a bus and a to_bus")
        ends = f"bus {topology.site_ids[site]} and bus {topology.site_ids[far]}"
        at_far = {b for bus in self.nodes[far] for b in self._branches[bus]}
        near = (bus for bus in self.nodes[site] if phase in (BLANK, self.phase[bus]))
        joining = sorted(at_far.intersection(b for bus in near for b in self._branches[bus]))
        if site < 0:
            joining, ends = sorted(at_far), f"bus {topology.site_ids[far]}"
        names = listing(topology.branch_ids[b] for b in joining)
        chosen = [
            b
            for b in (joining[circuit - 1 : circuit] if circuit > 0 else joining)
            if branch in (BLANK, b)
        ]
        if len(chosen) == 1 and site != far:
            return chosen[0]
        if len(chosen) > 1 and site != far:
            raise _Misplaced(f"{names} join {ends}: give the branch, or a circuit")
        raise _Misplaced(f"no such branch joins {ends} on that phase")

    @cached_property
    def _branches(self) -> dict[int, list[int]]:
        found = defaultdict(list)
        for bus, branch in zip(self.bus, self.topology.conductor_branch.tolist(), strict=True):
            found[bus].append(branch)
        return found
