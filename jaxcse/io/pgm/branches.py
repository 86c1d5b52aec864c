"""Each kind of branch in MATPOWER's model, which is also power-grid-model's.

The base power is 1 MVA, as it is there. An impedance in ohms is that at the to end.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcse.io.pgm.datasets import THREE_WINDINGS, Dataset, filled, is_missing

BASE_VA = 1e6
OMEGA = 2 * np.pi * 50  # A dataset holds no frequency, and this is the library's default.
LINK_IMPEDANCE = 1 / (1e8 + 1e8j)  # Per unit

# The mean of a matrix's diagonal, less that of its mutual terms. The library weights the pairs
# ab, ac and bc by 2, 1 and 3, where the textbook weights them equally.
_TO_SEQUENCE = np.array([[2, 0, 0], [-2, 2, 0], [-1, -3, 2]]) / 6

RatedVolts = Callable[[np.ndarray], np.ndarray]  # Of the nodes with these identifiers


class Branches(NamedTuple):
    """One entry for each branch. The ends are identifiers of buses."""

    ids: np.ndarray
    from_bus: np.ndarray
    to_bus: np.ndarray
    from_closed: np.ndarray
    to_closed: np.ndarray
    series: np.ndarray  # The impedance
    charging: np.ndarray  # The admittance of both ends together
    ratio: np.ndarray  # Complex


def winding_id(transformer: int, side: int) -> str:
    """The branch from one side of a three-winding transformer to its star point."""
    return f"{transformer} side {side}"


def star_ids(dataset: Dataset) -> np.ndarray:
    """The bus at the star point of each three-winding transformer."""
    return np.array([f"{each} star" for each in dataset.tables[THREE_WINDINGS]["id"]], object)


@np.errstate(all="ignore")  # The network refuses what is not finite, by its branch.
def read_branches(dataset: Dataset, rated: RatedVolts) -> Branches:
    """The branches of every kind."""
    kinds = _lines, _asymmetric_lines, _links, _generic_branches, _transformers
    parts = [read(dataset, rated) for read in kinds] + _windings(dataset, rated)
    return Branches(*map(np.concatenate, zip(*parts, strict=True)))


def _two_ended(table: np.ndarray, *numbers: Any) -> Branches:
    ids = (table[field].astype(object) for field in ("id", "from_node", "to_node"))
    closed = table["from_status"] != 0, table["to_status"] != 0
    return Branches._make([*ids, *closed, *(np.full(len(table), n, complex) for n in numbers)])


def _lines(dataset: Dataset, rated: RatedVolts) -> Branches:
    line = dataset.require("line", "r1", "x1", "c1", "tan1")
    ohms = rated(line["to_node"]) ** 2 / BASE_VA
    charging = OMEGA * line["c1"] * (line["tan1"] + 1j)
    return _two_ended(line, (line["r1"] + 1j * line["x1"]) / ohms, charging * ohms, 1)


def _asymmetric_lines(dataset: Dataset, rated: RatedVolts) -> Branches:
    """The positive sequence of the phases' admittances, once the neutral is eliminated."""
    line = dataset.tables["asym_line"]

    def matrix(quantity: str, wires: str, where: np.ndarray | bool = True) -> np.ndarray:
        fields = [f"{quantity}_{max(a, b)}{min(a, b)}" for a in wires for b in wires]
        dataset.require("asym_line", *fields, where=where)
        cells = np.stack([line[field] for field in fields], axis=-1)
        return cells.reshape(len(line), len(wires), len(wires))

    def positive_sequence(phases: np.ndarray) -> np.ndarray:
        return (phases * _TO_SEQUENCE).sum(axis=(1, 2))

    has_neutral = ~(is_missing(line["r_na"]) & is_missing(line["x_na"]))
    four = matrix("r", "abcn", has_neutral) + 1j * matrix("x", "abcn", has_neutral)
    through_neutral = four[:, :3, 3:] * four[:, 3:, :3] / four[:, 3:, 3:]
    phases = matrix("r", "abc") + 1j * matrix("x", "abc")
    phases[has_neutral] -= through_neutral[has_neutral]
    is_singular = ~(abs(np.linalg.det(phases)) > 0)
    dataset.refuse("asym_line", line, is_singular, "the matrix of impedances is singular")

    has_sequences = ~(is_missing(line["c0"]) | is_missing(line["c1"]))
    c1 = np.where(has_sequences, line["c1"], positive_sequence(matrix("c", "abc", ~has_sequences)))
    ohms = rated(line["to_node"]) ** 2 / BASE_VA
    series = 1 / positive_sequence(np.linalg.inv(phases))
    return _two_ended(line, series / ohms, 1j * OMEGA * c1 * ohms, 1)


def _links(dataset: Dataset, rated: RatedVolts) -> Branches:
    return _two_ended(dataset.tables["link"], LINK_IMPEDANCE, 0, 1)


def _generic_branches(dataset: Dataset, rated: RatedVolts) -> Branches:
    branch = dataset.require("generic_branch", "r1", "x1", "g1", "b1")
    dataset.refuse("generic_branch", branch, branch["k"] <= 0, "k must be positive")
    ohms = rated(branch["to_node"]) ** 2 / BASE_VA
    series, charging = branch["r1"] + 1j * branch["x1"], branch["g1"] + 1j * branch["b1"]
    ratio = filled(branch["k"], 1) * np.exp(1j * filled(branch["theta"], 0))
    return _two_ended(branch, series / ohms, charging * ohms, ratio)


def _transformers(dataset: Dataset, rated: RatedVolts) -> Branches:
    table = dataset.require("transformer", "uk", "pk", "i0", "p0", "clock")
    dataset.positive("transformer", "u1", "u2", "sn")
    u_from, u_to = _tapped_volts(dataset, "transformer", "u1", "u2")
    u_from, u_to = u_from / rated(table["from_node"]), u_to / rated(table["to_node"])
    ohms = u_to**2 * BASE_VA / table["sn"]
    series = _short_circuit(_at_tap(table, "uk"), _at_tap(table, "pk") / table["sn"])
    ratio = u_from / u_to * _turn(table["clock"])
    return _two_ended(table, series * ohms, _no_load(table, table["sn"]) / ohms, ratio)


def _windings(dataset: Dataset, rated: RatedVolts) -> list[Branches]:
    """Three branches to a star point, which has the voltage of side 1."""
    pairs = "12", "13", "23"
    tests = [f"{test}_{pair}" for test in ("uk", "pk") for pair in pairs]
    table = dataset.require(THREE_WINDINGS, *tests, "i0", "p0", "clock_12", "clock_13")
    dataset.positive(THREE_WINDINGS, "u1", "u2", "u3", "sn_1", "sn_2", "sn_3")
    volts = _tapped_volts(dataset, THREE_WINDINGS, "u1", "u2", "u3")
    u = [own / rated(table[f"node_{side}"]) for side, own in enumerate(volts, 1)]

    # Each test is at the lower rating of its two sides. Here they are all on that of side 1.
    sn = table["sn_1"]
    share = np.array(
        [sn / np.minimum(table[f"sn_{a}"], table[f"sn_{b}"]) for a, b in map(tuple, pairs)]
    )
    to_star = np.array([[1, 1, -1], [1, -1, 1], [-1, 1, 1]]) / 2
    uk = to_star @ ([_at_tap(table, f"uk_{pair}") for pair in pairs] * share)
    pk = to_star @ ([_at_tap(table, f"pk_{pair}") for pair in pairs] * share**2)

    ohms, nothing = u[0] ** 2 * BASE_VA / sn, np.zeros(len(table), complex)
    charging = _no_load(table, sn) / ohms, nothing, nothing
    turns = 1 + nothing, _turn(table["clock_12"]).conj(), _turn(table["clock_13"]).conj()
    return [
        Branches(
            ids=np.array([winding_id(each, k + 1) for each in table["id"]], object),
            from_bus=table[f"node_{k + 1}"].astype(object),
            to_bus=star_ids(dataset),
            from_closed=table[f"status_{k + 1}"] != 0,
            to_closed=np.ones(len(table), bool),
            series=_short_circuit(uk[k], pk[k] / sn) * ohms,
            charging=charging[k],
            ratio=u[k] / u[0] * turns[k],
        )
        for k in range(3)
    ]


def _short_circuit(size: np.ndarray, resistance: np.ndarray) -> np.ndarray:
    """The impedance on the transformer's rating. That of one arm of a star may be negative."""
    return resistance + 1j * np.sign(size) * np.sqrt(np.maximum(size**2 - resistance**2, 0))


def _no_load(table: np.ndarray, sn: np.ndarray) -> np.ndarray:
    """The magnetising admittance on the transformer's rating."""
    conductance = table["p0"] / sn
    return conductance - 1j * np.sqrt(np.maximum(table["i0"] ** 2 - conductance**2, 0))


def _turn(clock: np.ndarray) -> np.ndarray:
    return np.exp(1j * np.pi / 6 * (clock % 12))


def _tap_offsets(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`tap_pos`, held within its limits, `tap_min` and `tap_max`, each less `tap_nom`."""
    nominal = filled(table["tap_nom"], 0)
    now, low, high = (filled(table[f"tap_{at}"], nominal) - nominal for at in ("pos", "min", "max"))
    return np.clip(now, np.minimum(low, high), np.maximum(low, high)), low, high


def _tapped_volts(dataset: Dataset, name: str, *sides: str) -> list[np.ndarray]:
    """Each winding's voltage. It rises towards `tap_max`, even if that is the lower number."""
    table = dataset.require(name, "tap_size")
    dataset.require(name, "tap_side", "tap_min", "tap_max", where=table["tap_size"] != 0)
    is_unknown = (table["tap_size"] != 0) & ~np.isin(table["tap_side"], range(len(sides)))
    dataset.refuse(name, table, is_unknown, "tap_side is none of its sides")
    now, low, high = _tap_offsets(table)
    change = np.where(high > low, 1, -1) * now * table["tap_size"]
    volts = [table[side] + change * (table["tap_side"] == k) for k, side in enumerate(sides)]
    dataset.refuse(name, table, np.min(volts, axis=0) <= 0, "the tap leaves a winding no voltage")
    return volts


def _at_tap(table: np.ndarray, field: str) -> np.ndarray:
    """A test's result, which is linear between the nominal tap and each limit."""
    now, low, high = _tap_offsets(table)
    is_towards_max = (np.minimum(high, 0) <= now) & (now <= np.maximum(high, 0))
    at_limit = np.where(is_towards_max, table[f"{field}_max"], table[f"{field}_min"])
    limit = np.where(is_towards_max, high, low)
    share = np.divide(now, limit, out=np.zeros(len(table)), where=limit != 0)
    return table[field] + share * (filled(at_limit, table[field]) - table[field])
