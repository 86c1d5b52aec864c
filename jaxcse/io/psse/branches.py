"""A case's lines and switching devices, and what they share with its transformers."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxcse.errors import warn
from jaxcse.io.psse.buses import ISOLATED_BUS, Bus, Buses, End
from jaxcse.io.psse.record import Record, Records
from jaxcse.io.psse.substations import SWITCH_STATES


class Branch(NamedTuple):
    """In per unit. From `start` come an ideal transformer, `y_start`, `z` and `y_end`."""

    id: str
    start: End
    end: End
    z: complex
    y_start: complex = 0j
    y_end: complex = 0j
    tap: float = 1.0
    shift_deg: float = 0.0


class Connections:
    """Gives each branch its identifier and its ends, and sees that none is defined twice."""

    def __init__(self, buses: Buses) -> None:
        self.buses = buses
        self._first: dict[str, Record] = {}
        self._circuits: set[tuple[str, frozenset[int | str], str]] = set()

    def of(
        self, record: Record, prefix: str, kind: str, in_service: Sequence[bool]
    ) -> tuple[str, list[End]]:
        """`in_service` has an entry for each end, and `kind` is the substation data's word."""
        names, ends = ("ibus", "jbus", "kbus")[: len(in_service)], list[End]()
        for name, is_on in zip(names, in_service, strict=True):
            far = [other for other in names if other != name]
            end = self.buses.end(record, name, kind, "ckt", far)
            if any(end.bus.id == other.bus.id for other in ends):
                raise record.error(name, "a branch cannot have two ends at one bus")
            ends.append(end if is_on else end._replace(connected=False))
        if len(ends) == 2 and any(end.bus.type == ISOLATED_BUS for end in ends):
            ends = [end._replace(connected=False) for end in ends]

        if "," in (circuit := record.text("ckt", "1")):
            raise record.error("ckt", "cannot hold a comma: see whether its quote is closed")
        identifier = "-".join([prefix, *(str(end.bus.id) for end in ends), circuit])
        earlier = self._first.setdefault(identifier.rstrip(), record)
        if earlier is not record:
            where = earlier.place().rpartition(", ")[2]
            raise record.error("ckt", f"these buses already have that circuit, at {where}")
        # Some programs number the circuits of each direction apart, so such a repeat is kept.
        key = prefix, frozenset(end.bus.id for end in ends), circuit.strip()
        if key in self._circuits:
            warn(f"{record.quote('ckt')}, but these buses already have that one. Both are counted.")
        self._circuits.add(key)
        return identifier, ends


def lines(records: Records, connections: Connections) -> Iterator[Branch]:
    for record in records["acline"]:
        identifier, (start, end) = connections.of(record, "L", "B", [record.code("stat") > 0] * 2)
        z = complex(record.number("rpu", 0), record.number("xpu"))
        y_start, y_end = (
            complex(record.number(g, 0), record.number(b, 0) + record.number("bpu", 0) / 2)
            for g, b in (("gi", "bi"), ("gj", "bj"))
        )
        yield Branch(identifier, start, end, z, y_start, y_end)


def switching_devices(records: Records, connections: Connections) -> Iterator[Branch]:
    """Those between buses. Like a line, each has a ratio of 1 in per unit."""
    for record in records["sysswd"]:
        is_closed = record.code("stat", SWITCH_STATES) > 0
        identifier, (start, end) = connections.of(record, "S", "B", [is_closed] * 2)
        yield Branch(identifier.rstrip(), start, end, 1j * record.number("xpu", 1e-4))


def position_of_end(branch: Branch, side: int, buses: Buses) -> int:
    """A branch that is open at this end alone still charges, so the end becomes a bus. A branch
    that is open at both stays between its buses, where it can be switched in."""
    near, far = (branch.start, branch.end) if side == 1 else (branch.end, branch.start)
    if near.connected or not far.connected:
        return near.position
    sign = 1 if side == 1 else -1
    vm, va_deg = far.bus.vm * branch.tap**sign, far.bus.va_deg + sign * branch.shift_deg
    return buses.add(Bus(f"{branch.id.rstrip()}-Open{side}", near.bus.kv, vm, va_deg))
