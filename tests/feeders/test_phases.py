"""The column `phase`: where it puts a meter, its units, and files."""

import numpy as np
import pytest

import jaxcse
from tests import support
from tests.feeders.opendss import powers, scan_of


def one(feeder, kind="p", **place):
    return jaxcse.Measurements.from_arrays(feeder, kind=kind, value=1, sigma=1, **place)


@pytest.mark.parametrize(
    "places",
    [
        [dict(bus="mid.2"), dict(bus="MID", phase="B"), dict(bus="mid", phase=2.0)],
        [dict(bus="mid.2"), dict(bus="mid.2", phase="b")],
        [dict(bus="hut.3"), dict(bus="hut")],
        [
            dict(branch="line.pair", bus="fork.1"),
            dict(branch="Line.Pair", bus="fork", phase="a"),
            dict(branch="line.pair", side="to", phase=1),
            dict(bus="fork", to_bus="mid", phase="a"),
            dict(bus="fork", to_bus="mid", phase="a", circuit=1, branch="line.pair", side="to"),
        ],
        [dict(branch="line.spur", bus="fork.3"), dict(branch="line.spur", side="from")],
        [dict(bus="fork", phase="abc"), dict(bus="fork.3", phase="ABC")],
    ],
)
def test_a_place_has_several_spellings(small, places):
    assert len({one(small("laterals")[0], **place).layout.structure for place in places}) == 1


@pytest.mark.parametrize(
    ("place", "cause"),
    [
        (dict(bus="mid"), "needs a phase: bus mid has a, b, c"),
        (dict(bus="fork", phase="b"), "bus fork has no phase b, only a, c"),
        (dict(bus="fork", phase="ab", kind="vm"), "bus fork has no phase b"),
        (dict(bus="mid.1", phase="b"), "bus mid.1 is not of that phase"),
        (dict(bus="mid", phase="x"), "'x' is not a phase"),
        (dict(bus="mid", phase=0), "'0' is not a phase"),
        (dict(bus="mid", phase="ab"), "only a voltage is read between two phases"),
        (dict(bus="mid", phase="abc", kind="vm"), "only p and q have a total"),
        (dict(bus="nowhere", phase="a"), "no bus 'nowhere'"),
        (dict(branch="line.pair", phase="a"), "needs a bus, or a side"),
        (dict(branch="line.pair", bus="mid", phase="b"), "line.pair at bus mid has no phase b"),
        (dict(branch="line.pair", bus="hut", phase="c"), "no end at bus hut"),
        (dict(branch="line.pair", bus="mid", side="to", phase="a"), "no to end at bus mid"),
        (dict(bus="grid", to_bus="hut", phase="c"), "no such branch joins bus grid and bus hut"),
        (dict(branch="line.pair", side="to", to_bus="fork", phase="a"), "not its to_bus"),
        (dict(branch="line.pair", bus="mid.1", kind="vm"), "a voltage is read at a bus"),
    ],
)
def test_a_wrong_place_is_explained(small, place, cause):
    with pytest.raises(jaxcse.InputError, match=f"Row 1: .*{cause}"):
        one(small("laterals")[0], **place)


def test_a_balanced_network_has_no_single_phase():
    case = support.network("case14")
    assert one(case, bus=2, phase="abc").layout.structure == one(case, bus=2).layout.structure
    with pytest.raises(jaxcse.InputError, match="balanced, so it has no phase 'b'"):
        one(case, bus=2, phase="b")


def mixed_rows(solution):
    volts, current = solution.volts, solution.amperes["line.drop", "low.2"]
    line = volts["mid.2"] - volts["mid.3"]
    total = sum(solution.flow["transformer.pole", f"low.{k}"] for k in (1, 2))
    return [
        ("vm", "home", "", "ab", abs(volts["home.1"] - volts["home.2"]), 1, "V"),
        ("vm", "mid", "", "bc", abs(line) / 1e3, 0.01, "kV"),
        ("va", "mid", "", "bc", np.angle(line, deg=True), 0.1, "deg"),
        ("vm", "mid", "", "b", abs(volts["mid.2"]) / 1e3, 0.01, "kV"),
        ("im", "low", "line.drop", "b", abs(current), 0.5, "A"),
        ("ia", "low", "line.drop", "b", np.angle(current), 0.01, "rad"),
        ("im", "low", "line.drop", "a", abs(solution.amperes["line.drop", "low.1"]), 0.5, "A"),
        *powers("low", "transformer.pole", "b", solution.flow["transformer.pole", "low.2"]),
        *powers("low", "transformer.pole", "abc", total),
        *powers("home", "", "abc", solution.injected["home.1"] + solution.injected["home.2"]),
    ]


def test_each_kind_reads_what_opendss_gives(small):
    feeder, solution, _ = small("centre tap")
    scan = scan_of(feeder, mixed_rows(solution))
    assert scan.layout.partner[:7].tolist() == [-1, 2, 1, -1, 5, 4, -1]
    exact = jaxcse.simulate(feeder, None, scan, voltage=solution.voltage(feeder))
    np.testing.assert_allclose(exact.value, scan.value, rtol=1e-7)


def test_a_series_reads_back_from_a_file(small, tmp_path):
    feeder, solution, _ = small("centre tap")
    scan = scan_of(feeder, mixed_rows(solution))
    values = np.outer([1, 1.01], scan.value)
    jaxcse.write_measurements(tmp_path / "a.csv", scan.replace(value=values), feeder, times="xy")
    _, again = jaxcse.read_series(tmp_path / "a.csv", feeder)
    assert again.layout.structure == scan.layout.structure
    np.testing.assert_allclose(again.value, values, rtol=1e-14)
    parts = scan.select(slice(2)), scan.select(slice(2, None))
    assert jaxcse.Measurements.concatenate(parts).layout.structure == scan.layout.structure


def test_a_function_of_your_own_takes_conductors(small):
    feeder, solution, _ = small("neutral")

    def residual(_, currents):
        return currents.sum()

    ends = [("line.cable", f"low.{k}") for k in (1, 2, 3, 4)]
    scan = one(feeder, bus="mid.2").with_function(feeder, residual, ends=[ends], value=0j, sigma=1)
    exact = jaxcse.simulate(feeder, None, scan, voltage=solution.voltage(feeder))
    leak = sum(solution.amperes[end] for end in ends) * solution.kv["low.1"] / 1e3
    np.testing.assert_allclose(exact.value[1:], [leak.real, leak.imag], rtol=1e-5)
    with pytest.raises(jaxcse.InputError, match=r"line.cable has no conductor at bus mid.1"):
        scan.with_function(feeder, residual, ends=[("line.cable", "mid.1")], value=0j, sigma=1)
