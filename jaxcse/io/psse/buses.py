"""The buses of a case, and which of them each piece of equipment is at."""

from collections.abc import Iterable
from typing import NamedTuple

from jaxcse.grid.network import Identifier
from jaxcse.io.psse.record import Record, Records
from jaxcse.io.psse.substations import Terminal, switching

LOAD_BUS, GENERATOR_BUS, SWING_BUS, ISOLATED_BUS = BUS_TYPES = 1, 2, 3, 4


class Bus(NamedTuple):
    id: Identifier
    kv: float  # 0 where the case gives none
    vm: float
    va_deg: float
    type: int = LOAD_BUS


class End(NamedTuple):
    """Where a terminal of some equipment is."""

    bus: Bus  # The one that its record names
    position: int
    connected: bool


class Buses:
    """`all` has the numbered buses in the file's order, and then those that we add."""

    def __init__(self, records: Records) -> None:
        self.numbered: dict[int, Bus] = {}
        for record in records["bus"]:
            if (number := record.whole("ibus")) in self.numbered:
                raise record.error("ibus", "an earlier bus has that number")
            record.positive("ibus")
            self.numbered[number] = Bus(
                number,
                record.number("baskv", 0),
                record.number("vm", 1),
                record.number("va", 0),
                record.code("ide", BUS_TYPES),
            )

        merged, split, self._moved = switching(records, self.number)
        self.all = [bus for number, bus in self.numbered.items() if number not in merged]
        self.n_numbered = len(self.all)
        self.all += [self.numbered[number]._replace(id=name) for name, number in split.items()]
        self.position = {bus.id: position for position, bus in enumerate(self.all)}
        for number, keeper in merged.items():
            self.position[number] = self.position[keeper]
        self._unclaimed = dict(self._moved)

    def number(self, record: Record, name: str) -> int:
        """The bus that a field names. A minus sign marks a branch's metered end."""
        if (number := abs(record.whole(name))) not in self.numbered:
            raise record.error(name, "there is no such bus")
        return number

    def end(self, record: Record, name: str, kind: str, label: str, far: Iterable[str] = ()) -> End:
        """The terminal at the bus in the field `name`. The substation data knows it by its `kind`,
        and by the fields that hold its identifier and its other buses."""
        number = self.number(record, name)
        bus, at = self.numbered[number], None
        if self._moved:
            far_buses = frozenset(self.number(record, end) for end in far)
            terminal = Terminal(number, kind, record.text(label, "1").strip(), far_buses)
            self._unclaimed.pop(terminal, None)
            if terminal in self._moved and (at := self._moved[terminal][1]) is None:
                return End(bus, self.position[number], False)
        return End(bus, self.position[at or number], bus.type != ISOLATED_BUS)

    def add(self, bus: Bus) -> int:
        self.all.append(bus)
        return len(self.all) - 1

    def check_terminals(self) -> None:
        """Equipment that a misspelt terminal stands for would stay connected, whatever its
        switches say. Call this once all the equipment has been placed."""
        for terminal, (record, _) in self._unclaimed.items():
            raise record.error("eqid", f"bus {terminal.bus} has no such equipment of that TYPE")
