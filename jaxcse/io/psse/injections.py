"""What a case has at its buses: shunts, loads, machines and converters.

An estimate needs the shunts, and the buses at which anything else is connected. The powers and the
set points serve `power_flow`, and the check of the stored state.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcse.errors import warn
from jaxcse.grid.network import PQ, PV, SLACK
from jaxcse.io.psse.buses import LOAD_BUS, SWING_BUS, Buses, End
from jaxcse.io.psse.record import Record, Records

# For each section of equipment at one bus: its type in the substation data, and its identifier.
_AT_ONE_BUS = {
    "load": ("L", "loadid"),
    "fixshunt": ("F", "shntid"),
    "swshunt": ("S", "shntid"),
    "generator": ("M", "machid"),
    "indmach": ("I", "imid"),
}
_BRIDGE_VOLTAGE = 3 * math.sqrt(2) / math.pi  # DC volts for each AC volt, with no firing delay
_USUAL_POWER_FACTOR = 0.88  # Of a line-commutated converter whose record does not give its own


class _Generator(NamedTuple):
    end: End
    mva: complex
    capacity_mw: float = 0.0
    setpoint: float | None = None  # The voltage that it holds, if any


class Injections:
    """Each array has an entry for each bus, in MW and Mvar."""

    def __init__(self, records: Records, buses: Buses) -> None:
        self._records, self._buses, count = records, buses, len(buses.all)
        self.shunt, self.load = np.zeros(count, complex), np.zeros(count, complex)
        self.may_inject = np.zeros(count, bool)
        self.is_unknown = np.zeros(count, bool)  # Whether the file leaves the bus's power open
        self._generators: list[_Generator] = []

        self._add_shunts()
        self._add_loads()
        self._add_machines()
        self._add_line_commutated_converters()
        self._add_voltage_source_converters()
        self._add_facts_devices()

    def columns(self, base_mva: float) -> dict[str, np.ndarray]:
        """The arguments of `build_network` for injections and generators."""
        buses, generators = self._buses, self._generators
        at = np.array([generator.end.position for generator in generators], int)
        bus_type = np.full(len(buses.all), PQ)
        setpoint = np.array([bus.vm if bus.vm > 0 else 1.0 for bus in buses.all])
        machine_at = {}  # A substation's switches may have moved a swing bus's machine
        for end, _, _, held in reversed(generators):
            machine_at[end.bus.id] = end.position
            if held is not None:
                bus_type[end.position], setpoint[end.position] = PV, held
        for number, bus in buses.numbered.items():
            if bus.type == SWING_BUS:
                bus_type[machine_at.get(number, buses.position[number])] = SLACK
        return {
            "bus_type": bus_type,
            "may_inject": self.may_inject,
            "shunt": self.shunt / base_mva,
            "load": self.load / base_mva,
            "generator_bus": at,
            "generator_capacity": np.array([each.capacity_mw for each in generators]) / base_mva,
            "generation": np.array([each.mva for each in generators], complex) / base_mva,
            "setpoint": setpoint[at],
        }

    def _connected(self, section: str) -> Iterator[tuple[Record, End]]:
        """The equipment of a section that is in service and connected."""
        kind, label = _AT_ONE_BUS[section]
        seen = set()
        for record in self._records[section]:
            end = self._buses.end(record, "ibus", kind, label)
            if "," in (identifier := record.text(label, "1").strip()):
                raise record.error(label, "cannot hold a comma: see whether its quote is closed")
            if not (record.code("stat") and end.connected):
                continue
            if (end.bus.id, identifier) in seen:
                # PSS/E would keep one of the two, and MATPOWER, which writes such files, both.
                cause = f"bus {end.bus.id} already has one with that identifier"
                if section.endswith("shunt"):
                    raise record.error(label, cause)
                warn(f"{record.quote(label)}, but {cause}. Both are counted.")
            seen.add((end.bus.id, identifier))
            yield record, end

    def _add_shunts(self) -> None:
        for record in self._records["bus"]:  # Until version 30, a bus record has its fixed shunt
            position = self._buses.position[record.whole("ibus")]
            self.shunt[position] += _complex(record, "gl", "bl")
        for record, end in self._connected("fixshunt"):
            self.shunt[end.position] += _complex(record, "gl", "bl")
        for record, end in self._connected("swshunt"):
            self.shunt[end.position] += 1j * record.number("binit", 0)

    def _add_loads(self) -> None:
        """Each is taken at its bus's stored voltage. YQ is a susceptance, so its sign is that of a
        shunt: negative where the load is inductive."""
        for record, end in self._connected("load"):
            vm = end.bus.vm if end.bus.vm > 0 else 1.0
            mva = _complex(record, "pl", "ql") + _complex(record, "ip", "iq") * vm
            mva += _complex(record, "yp", "yq").conjugate() * vm * vm
            if record.code("dgenm", default=0):
                mva -= _complex(record, "dgenp", "dgenq")
            self.load[end.position] += mva
            self.may_inject[end.position] = True

    def _add_machines(self) -> None:
        for record, end in self._connected("generator"):
            setpoint = None
            has_range = record.number("qt", 9999) > record.number("qb", -9999)
            if end.bus.type == LOAD_BUS:  # PSS/E ignores such a machine, and other programs do not
                self.is_unknown[end.position] = True
            elif has_range or end.bus.type == SWING_BUS:
                # Our power flow has no remote control, so such a machine holds the stored voltage.
                is_local = record.whole("ireg", 0) in (0, end.bus.id)
                setpoint = _first_positive(is_local * record.number("vs", 1), end.bus.vm)
            mva, capacity_mw = _complex(record, "pg", "qg"), record.number("pt", 9999)
            self._generators.append(_Generator(end, mva, capacity_mw, setpoint))
        for _, end in self._connected("indmach"):
            self._add_unknown(end)

    def _add_unknown(self, end: End) -> None:
        """An injection whose power follows from equipment that we do not model."""
        self.may_inject[end.position] = self.is_unknown[end.position] = True

    def _add_line_commutated_converters(self) -> None:
        """Those of a two-terminal line draw its scheduled power, without losses. MDC is 0 for a
        line that is blocked, 1 for a schedule in MW, and 2 for one in amperes."""
        for record in self._records["twotermdc"]:
            mode, dc_kv = record.code("mdc", (0, 1, 2), default=0), record.number("vschd", 0)
            mw = abs(record.number("setvl", 0)) * (dc_kv / 1000 if mode == 2 else 1)
            for side, sign in (("r", 1), ("i", -1)):
                end = self._buses.end(record, f"ip{side}", "D", "name")
                if mode and end.connected:
                    angle = math.acos(_power_factor(record, side, end.bus.vm))
                    self.load[end.position] += complex(sign * mw, mw * math.tan(angle))
                    self._add_unknown(end)

        links = self._records["ntermdc"]
        blocked = {link.text("name") for link in links if not link.code("mdc", (0, 1, 2), 0)}
        for record in self._records["ntermdcconv"]:
            end = self._buses.end(record, "ib", "N", "name")
            if end.connected and record.text("name") not in blocked:
                self._add_unknown(end)

    def _add_voltage_source_converters(self) -> None:
        """A converter of TYPE 2 feeds DCSET MW into its bus, which the other one draws. In MODE 1
        a converter holds the voltage ACSET, and in MODE 2 that is its power factor."""
        for record in self._records["vscdc"]:
            kinds = [record.code(f"type{k}", (0, 1, 2)) for k in (1, 2)]
            fed = [record.number(f"dcset{k}", 0) * (kinds[k - 1] == 2) for k in (1, 2)]
            for k, mw in ((1, fed[0] or -fed[1]), (2, fed[1] or -fed[0])):
                end = self._buses.end(record, f"ibus{k}", "V", "name")
                if not (record.code("mdc") and kinds[k - 1] and end.connected):
                    continue
                target = record.number(f"acset{k}", 1)
                if record.code(f"mode{k}", (1, 2)) == 1:
                    generator = _Generator(end, mw, setpoint=_first_positive(target))
                else:
                    mvar = mw * math.tan(math.acos(target)) if 0 < abs(target) < 1 else 0
                    generator = _Generator(end, complex(mw, mvar))
                self._generators.append(generator)
                self._add_unknown(end)

    def _add_facts_devices(self) -> None:
        """One with no second bus is a STATCOM, which holds its bus's voltage."""
        for record in self._records["facts"]:
            names = ["ibus", "jbus"] if record.whole("jbus", 0) else ["ibus"]
            for name in names:
                end = self._buses.end(record, name, "A", "name")
                if record.whole("mode", 1) and end.connected:
                    self._add_unknown(end)
                    if len(names) == 1:
                        setpoint = _first_positive(record.number("vset", 1))
                        self._generators.append(_Generator(end, 0j, setpoint=setpoint))


def _complex(record: Record, real: str, imaginary: str) -> complex:
    return complex(record.number(real, 0), record.number(imaginary, 0))


def _first_positive(*voltages: float) -> float:
    return next((vm for vm in voltages if vm > 0), 1.0)


def _power_factor(record: Record, side: str, vm: float) -> float:
    """A converter's is about its DC voltage over the one that it would have with no delay."""
    valve_kv = vm * record.number(f"ebas{side}", 0) * record.number(f"tr{side}", 1)
    ideal_kv = _BRIDGE_VOLTAGE * record.number(f"nb{side}", 0) * valve_kv
    dc_kv = record.number("vschd", 0) * record.number(f"tap{side}", 1)
    return dc_kv / ideal_kv if ideal_kv / 2 < dc_kv < ideal_kv else _USUAL_POWER_FACTOR
