"""Find where each row's meter sits, from the user's names for buses and branches."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from jaxcse.errors import listing
from jaxcse.grid.network import Identifier, Topology
from jaxcse.measurements.layout import Side
from jaxcse.measurements.parsing.cells import BLANKS, Labels, folded, group, occurrence
from jaxcse.measurements.parsing.row_errors import RowErrors, quoted

PLACE_COLUMNS = ("bus", "branch", "side", "to_bus", "circuit", "phase")

BLANK, UNKNOWN, _AMBIGUOUS = -1, -2, -3

_SIDES = {**dict.fromkeys(BLANKS, BLANK), **{side.name.lower(): side for side in Side}}
_WHOLE_NUMBER = re.compile(r"([+-]?[0-9]{1,18})(?:[.,](0*))?")
_OWN_CIRCUIT = re.compile(r"(?:[LTS]-[0-9]+-[0-9]+-|.{8} .{8} ) ?([0-9]+) *")  # PSS/E's and UCTE's


def locate(
    topology: Topology, columns: Mapping[str, Labels], errors: RowErrors
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's `Side`, the position of its bus or branch, and that of the bus where it sits.

    A row may say more than it needs to, if all that it says agrees.
    """
    buses = Directory(topology.bus_ids)
    bus = buses.positions("bus", columns["bus"], errors)
    to_bus = buses.positions("bus", columns["to_bus"], errors)
    branch = Directory(topology.branch_ids).positions("branch", columns["branch"], errors)
    side, circuit = side_and_circuit(columns, bus, branch, to_bus, errors)

    corridors = _Corridors(topology)
    at_bus, between = (branch < 0) & (to_bus < 0), (branch < 0) & (to_bus >= 0)
    branch = np.where(between, corridors.find(between, bus, to_bus, circuit, errors), branch)
    side, near = _end(topology, branch, side, bus, to_bus, errors)
    errors.add(
        (circuit > 0) & (circuit != _of_branch(corridors.circuit, branch)),
        lambda row: (
            f"branch {topology.branch_ids[branch[row]]} is circuit "
            f"{corridors.circuit[branch[row]]}, not {circuit[row]}"
        ),
    )
    # A faulty row is put at the first bus, so that the checks to come can index with it.
    side, index, near = np.where(
        at_bus, [np.full_like(bus, Side.BUS), bus, bus], [side, branch, near]
    )
    return side * errors.sound, index * errors.sound, near * errors.sound


def side_and_circuit(
    columns: Mapping[str, Labels],
    bus: np.ndarray,
    branch: np.ndarray,
    to_bus: np.ndarray,
    errors: RowErrors,
) -> tuple[np.ndarray, np.ndarray]:
    """Those two columns, for rows that give these positions. Each is negative where it is blank."""
    side = columns["side"].map(lambda text: _SIDES.get(text.lower(), UNKNOWN))
    circuit = columns["circuit"].map(_circuit)
    errors.add(
        side == UNKNOWN,
        lambda row: f"the side must be 'from' or 'to', not {quoted(columns['side'][row])}",
    )
    errors.add(
        circuit == UNKNOWN,
        lambda row: f"the circuit is counted from 1, and is not {quoted(columns['circuit'][row])}",
    )
    at_bus = (branch < 0) & (to_bus < 0)
    errors.add((bus < 0) & (branch < 0), "the row needs a bus or a branch")
    errors.add(at_bus & (side > Side.BUS), "a side needs a branch")
    errors.add(at_bus & (circuit > 0), "a circuit needs a to_bus")
    errors.add(~at_bus & (side == Side.BUS), "the side of a branch must be 'from' or 'to'")
    return side, circuit


def _end(
    topology: Topology,
    branch: np.ndarray,
    side: np.ndarray,
    bus: np.ndarray,
    to_bus: np.ndarray,
    errors: RowErrors,
) -> tuple[np.ndarray, np.ndarray]:
    """For the rows that have a branch: the metered side, and its bus."""
    start, end = _of_branch(topology.from_bus, branch), _of_branch(topology.to_bus, branch)

    def blame(wrong: np.ndarray, cause: Callable[[int], str]) -> None:
        errors.add(
            wrong & (branch >= 0),
            lambda row: (
                f"branch {topology.branch_ids[branch[row]]} runs from bus {ids[start[row]]} to "
                f"bus {ids[end[row]]}, so {cause(row)}"
            ),
        )

    ids = topology.bus_ids
    blame((side < 0) & ((bus < 0) | (start == end)), lambda _: "it needs a side, 'from' or 'to'")
    blame(
        (bus >= 0) & (bus != start) & (bus != end),
        lambda row: f"it has no end at bus {ids[bus[row]]}",
    )
    side = np.where(side < 0, np.where(bus == start, Side.FROM, Side.TO), side)
    near, far = np.where(side == Side.FROM, [start, end], [end, start])
    blame(
        (bus >= 0) & (bus != near),
        lambda row: f"its {Side(side[row]).name.lower()} end is not at bus {ids[bus[row]]}",
    )
    blame(
        (to_bus >= 0) & (to_bus != far),
        lambda row: f"the to_bus of a meter at bus {ids[near[row]]} is not {ids[to_bus[row]]}",
    )
    return side, near


def _of_branch(values: np.ndarray, branch: np.ndarray) -> np.ndarray:
    """`values[branch]`, blank for the rows with no branch."""
    return np.append(values, [BLANK])[np.maximum(branch, BLANK)]


def _circuit(text: str) -> int:
    if text.lower() in BLANKS:
        return BLANK
    whole = _WHOLE_NUMBER.fullmatch(text)
    return int(whole[1]) if whole and int(whole[1]) > 0 else UNKNOWN


def _own_circuit(identifier: Identifier) -> int | None:
    """The circuit's number in a branch's identifier, if the network's format puts one there."""
    match = _OWN_CIRCUIT.fullmatch(str(identifier))
    return int(match[1]) if match else None


class _Corridors:
    """The branches between each two buses, in file order, whichever way round they run."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        key = self._key(topology.from_bus, topology.to_bus)
        self.circuit = occurrence(group(key)) + 1
        self.order = np.argsort(key, kind="stable")
        self.keys = key[self.order]

    def _key(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        low, high = np.minimum(one, other).astype(np.int64), np.maximum(one, other)
        return low * len(self.topology.bus_ids) + high

    def find(
        self,
        rows: np.ndarray,
        bus: np.ndarray,
        to_bus: np.ndarray,
        circuit: np.ndarray,
        errors: RowErrors,
    ) -> np.ndarray:
        """The branch from `bus` to `to_bus`, for the rows marked."""
        key = self._key(bus, to_bus)
        first = np.searchsorted(self.keys, key)
        count = np.searchsorted(self.keys, key, "right") - first

        def cause(row: int) -> str:
            ids = self.topology.bus_ids
            ends = f"bus {ids[bus[row]]} and bus {ids[to_bus[row]]}"
            if not count[row]:
                return f"no branch joins {ends}"
            branches = self.order[first[row] : first[row] + count[row]]
            names = listing(self.topology.branch_ids[branch] for branch in branches)
            if count[row] == 1:
                return f"only branch {names} joins {ends}, so there is no circuit {circuit[row]}"
            return f"branches {names} join {ends}: give a circuit from 1 to {count[row]}"

        errors.add(rows & np.where(circuit > 0, circuit > count, count != 1), cause)
        slot = np.where(rows & errors.sound, first + np.maximum(circuit, 1) - 1, BLANK)
        found = _of_branch(self.order, slot)

        # A format's own circuit numbers need not follow the order of its file.
        ids, namesake = self.topology.branch_ids, np.full(len(found), BLANK)
        for row in np.flatnonzero((found >= 0) & (count > 1)):
            parallel = self.order[first[row] : first[row] + count[row]]
            numbered = [k for k in parallel if _own_circuit(ids[k]) == circuit[row]]
            if numbered and found[row] not in numbered:
                namesake[row] = numbered[0]
        errors.add(
            namesake >= 0,
            lambda row: (
                f"circuit {circuit[row]} may be branch {ids[namesake[row]]!r} by its name, or "
                f"{ids[found[row]]!r} by the network's order: give the branch in place of it"
            ),
        )
        return found


class Directory:
    """Finds an identifier as it is spelled, else as a whole number, else in any letter case."""

    def __init__(self, ids: Sequence[Identifier]) -> None:
        self.ids = ids
        self.exact = self._index(str)

    @cached_property
    def loose(self) -> dict[str, int]:
        return self._index(folded)

    def _index(self, spelling: Callable[[str], str]) -> dict[str, int]:
        texts = list(map(spelling, map(str, self.ids)))
        index = dict(zip(texts, range(len(texts)), strict=True))
        if len(index) < len(texts):
            index |= {text: _AMBIGUOUS for k, text in enumerate(texts) if index[text] != k}
        return index

    def position(self, text: str) -> int:
        if text and text in self.exact:
            return self.exact[text]
        if text.lower() in BLANKS:
            return BLANK
        if whole := _WHOLE_NUMBER.fullmatch(text):
            if whole[2] == "000" and f"{whole[1]}000" in self.exact:
                return _AMBIGUOUS  # 5.000 is five, or five thousand
            return self.exact.get(str(int(whole[1])), UNKNOWN)
        return self.loose.get(folded(text), UNKNOWN)

    def positions(self, element: str, column: Labels, errors: RowErrors) -> np.ndarray:
        found = column.map(self.position)
        errors.add(
            found == UNKNOWN, lambda row: f"the network has no {element} {quoted(column[row])}"
        )
        errors.add(
            found == _AMBIGUOUS,
            lambda row: (
                f"{quoted(column[row])} could be more than one {element}: spell it as the "
                "network does"
            ),
        )
        return found
