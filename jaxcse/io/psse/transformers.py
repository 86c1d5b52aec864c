"""A case's transformers, as branches.

PSS/E puts an ideal transformer of ratio `t` at each winding's bus, and the leakage impedance
between them. The codes CW, CZ and CM say in which units the file gives the ratios, the impedances
and the magnetising admittance.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from jaxcse.errors import warn
from jaxcse.io.psse.branches import Branch, Connections
from jaxcse.io.psse.buses import Bus, End
from jaxcse.io.psse.record import Record, Records

_WINDINGS_IN_SERVICE = {0: (), 1: (1, 2, 3), 2: (1, 3), 3: (1, 2), 4: (2, 3)}  # By STAT
_RATIOS = 0.5, 1.5  # A correction table that reaches beyond these is one of angles
_STAR_KV = 1.0  # A star point has no voltage level of its own

Tables = dict[int, tuple[list[float], list[complex]]]  # The points and the factors of each


class _Winding(NamedTuple):
    ratio: float  # In per unit of its bus's base voltage
    shift_deg: float
    correction: complex  # The factor from its impedance correction table


def transformers(records: Records, connections: Connections, base_mva: float) -> list[Branch]:
    """Those of two windings, and then all the first, the second and the third legs of the rest."""
    tables = _correction_tables(records["impcor"])
    two, three = [], []
    for record in records["transformer"]:
        if record.whole("kbus", 0):
            three.append(_three_windings(record, connections, tables, base_mva))
        else:
            two.append(_two_windings(record, connections, tables, base_mva))
    return two + [legs[k] for k in range(3) for legs in three]


def _two_windings(
    record: Record, connections: Connections, tables: Tables, base_mva: float
) -> Branch:
    identifier, (start, end) = connections.of(record, "T", "2", [record.code("stat") > 0] * 2)
    first, second_ratio = _winding(record, 1, start.bus, tables), _ratio(record, 2, end.bus)

    # Our branch has one ideal transformer, so the second moves across the impedance.
    tap = first.ratio / second_ratio
    z = _impedance(record, "1_2", base_mva) * first.correction * second_ratio**2
    y = _magnetising(record, start.bus, base_mva) * tap**2
    return Branch(identifier, start, end, z, y, tap=tap, shift_deg=first.shift_deg)


def _three_windings(
    record: Record, connections: Connections, tables: Tables, base_mva: float
) -> list[Branch]:
    in_service = _WINDINGS_IN_SERVICE[record.code("stat", _WINDINGS_IN_SERVICE)]
    identifier, ends = connections.of(record, "T", "3", [k in in_service for k in (1, 2, 3)])
    windings = [_winding(record, k, end.bus, tables) for k, end in enumerate(ends, 1)]

    # ZCOD says whether the corrections apply to the impedances between windings, or to the legs.
    correction = np.array([winding.correction for winding in windings])
    of_pairs, of_legs = (correction, 1) if record.code("zcod", default=0) else (1, correction)
    pairs = np.array([_impedance(record, pair, base_mva) for pair in ("1_2", "2_3", "3_1")])
    z12, z23, z31 = pairs * of_pairs
    legs = np.array([z12 + z31 - z23, z12 + z23 - z31, z23 + z31 - z12]) / 2 * of_legs

    # Not every writer keeps VMSTAR up to date, so the star point starts from a winding's voltage.
    end, winding = max(zip(ends, windings, strict=True), key=lambda pair: pair[0].connected)
    vm, va_deg = end.bus.vm / winding.ratio, end.bus.va_deg - winding.shift_deg
    bus = Bus(f"{identifier.rstrip()}-Star-Bus", _STAR_KV, vm, va_deg)
    star = End(bus, connections.buses.add(bus), end.connected)

    # The magnetising admittance is at the first winding's bus, and goes out of service with it.
    magnetising = _magnetising(record, ends[0].bus, base_mva) if 1 in in_service else 0
    y = [magnetising * windings[0].ratio ** 2, 0, 0]
    return [
        Branch(f"{identifier.rstrip()}-Leg{k + 1}", ends[k], star, legs[k], y[k], 0, ratio, shift)
        for k, (ratio, shift, _) in enumerate(windings)
    ]


def _winding(record: Record, k: int, bus: Bus, tables: Tables) -> _Winding:
    ratio, shift_deg = _ratio(record, k, bus), record.number(f"ang{k}", 0)
    correction = 1 + 0j
    if (number := record.whole(f"tab{k}", 0)) in tables:
        points, factors = tables[number]
        by_angle = points[0] < _RATIOS[0] or points[-1] > _RATIOS[1]
        correction = complex(np.interp(shift_deg if by_angle else ratio, points, factors))
    elif number:
        warn(f"{record.quote(f'tab{k}')}, but the file has no such table, so none is applied.")
    return _Winding(ratio, shift_deg, correction)


def _ratio(record: Record, k: int, bus: Bus) -> float:
    """CW is 1 for per unit of the bus's base voltage, 2 for kV, and 3 for per unit of NOMV.
    MATPOWER writes its tap of 0, which is the nominal one, as it stands."""
    name, units = f"windv{k}", record.code("cw", (1, 2, 3))
    if units == 2:
        return _in_per_unit(record, name, bus)
    ratio = record.positive(name) if record.number(name, 0) else 1.0
    return ratio * _in_per_unit(record, f"nomv{k}", bus) if units == 3 else ratio


def _in_per_unit(record: Record, name: str, bus: Bus) -> float:
    """A field in kV, of which 0 stands for the bus's base voltage."""
    if not record.number(name, 0):
        return 1.0
    if bus.kv <= 0:
        raise record.error(name, f"bus {bus.id} has no BASKV to compare kV with")
    return record.positive(name) / bus.kv


def _impedance(record: Record, pair: str, base_mva: float) -> complex:
    """CZ is 1 for the system's base, 2 for the windings' own, and 3 for a load loss in watts with
    the impedance's magnitude on their own base."""
    r, x = record.number(f"r{pair}", 0), record.number(f"x{pair}")
    if (units := record.code("cz", (1, 2, 3))) == 1:
        return complex(r, x)
    own_mva = record.positive(f"sbase{pair}", base_mva)
    if units == 3:
        r /= 1e6 * own_mva
        if abs(x) < abs(r):
            raise record.error(f"x{pair}", f"the load loss alone makes an impedance of {r:.3g}")
        x = math.copysign(math.sqrt(x * x - r * r), x)
    return complex(r, x) * base_mva / own_mva


def _magnetising(record: Record, bus: Bus, base_mva: float) -> complex:
    """The admittance at the first winding's bus. CM is 1 for the system's base, and 2 for a
    no-load loss in watts with the exciting current on the winding's own base."""
    g, b = record.number("mag1", 0), record.number("mag2", 0)
    if record.code("cm", (1, 2)) == 1 or not (g or b):
        return complex(g, b)
    g, size = g / 1e6 / base_mva, b * record.positive("sbase1_2", base_mva) / base_mva
    b = -math.sqrt(max(size * size - g * g, 0))
    return complex(g, b) / _in_per_unit(record, "nomv1", bus) ** 2


def _correction_tables(points: list[Record]) -> Tables:
    """Points whose factor is 0 only fill a table's last line."""
    tables: Tables = defaultdict(lambda: ([], []))
    for point in points:
        if factor := complex(point.number("refact", 0), point.number("imfact", 0)):
            taps, factors = tables[point.whole("itable")]
            if taps and point.number("tap", 0) < taps[-1]:
                raise point.error("tap", "the points of a table must ascend")
            taps.append(point.number("tap", 0))
            factors.append(factor)
    return dict(tables)
