"""The units in which a reading may be given, and their sizes."""

import numpy as np

from jaxcse.grid.network import Topology
from jaxcse.measurements.kinds import KINDS, Kind, kinds_where
from jaxcse.measurements.layout import Span, fixed_unit_sizes
from jaxcse.measurements.parsing.cells import BLANKS, Labels
from jaxcse.measurements.parsing.row_errors import RowErrors, quoted

UNITS = {kind: tuple(filter(None, definition.units)) for kind, definition in KINDS.items()}
_NO_DEFAULT = kinds_where(lambda kind: not kind.units[0])

_SPELLINGS = {
    **{unit.lower(): unit for units in UNITS.values() for unit in units},
    **dict.fromkeys(("p.u.", "p.u"), "pu"),
    **dict.fromkeys(("°", "degree", "degrees"), "deg"),
    **dict.fromkeys(("radian", "radians"), "rad"),
    **dict.fromkeys(BLANKS - {"-"}, ""),  # A dash may well stand for per unit
}


def unit_named(text: str) -> str:
    """The usual spelling of a unit, or "" if `text` is none that a scan takes."""
    return _SPELLINGS.get(text.lower(), "")


def is_unit_of(kind: str, text: str) -> bool:
    """Whether a cell spells one of the units of the kind with this name."""
    units = next((units for each, units in UNITS.items() if each.name == kind.upper()), ())
    return unit_named(text) in units


def parse_units(
    given: Labels, kind: np.ndarray, empty: np.ndarray, errors: RowErrors
) -> np.ndarray:
    """Each row's unit in its usual spelling. `empty` marks the rows with no number to convert."""
    unit = given.map(lambda text: _SPELLINGS.get(text.lower(), "?"), str).astype("U4")
    blank, fits = unit == "", np.zeros(len(kind), bool)
    for each, units in UNITS.items():
        rows = np.flatnonzero(kind == each)
        unit[rows[blank[rows]]] = units[0]
        fits[rows] = np.isin(unit[rows], units)

    def misfit(row: int) -> str:
        each = Kind(kind[row])
        choice = ", ".join(UNITS[each])
        return f"{quoted(given[row])} is not a unit of {each.name.lower()}: choose from {choice}"

    errors.add(~fits, misfit)
    unstated = blank & ~empty & np.isin(kind, _NO_DEFAULT)
    errors.add(unstated, "a current must state its unit: pu, kA or A")
    return unit


def unit_scale(
    topology: Topology, unit: np.ndarray, bus: np.ndarray, span: np.ndarray, errors: RowErrors
) -> np.ndarray:
    """How many of each row's unit make one per unit or one radian, for a meter at `bus`.

    A feeder's voltage between two phases has sqrt(3) times the base of its bus.
    """
    ka = topology.base_ka[bus]
    kv = topology.known_kv[bus] * np.where(span == Span.LINE_TO_LINE, np.sqrt(3), 1)
    sizes = {"kV": kv, "V": 1e3 * kv, "kA": ka, "A": 1e3 * ka, **fixed_unit_sizes(topology)}
    scale = np.select([unit == name for name in sizes], list(sizes.values()), 1.0)
    errors.add(
        np.isnan(scale),
        lambda row: (
            f"the network gives bus {topology.bus_ids[bus[row]]} no base voltage, so the reading "
            f"must be in pu, not in {unit[row]}"
        ),
    )
    return scale
