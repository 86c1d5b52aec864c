"""Every connection gives OpenDSS's own solution back."""

import numpy as np
import pytest

import jaxcse
from tests.feeders.circuits import CIRCUITS, write
from tests.feeders.opendss import Solution, powers, scan_of


def line_to_line(feeder, voltage, site):
    own = np.asarray(voltage)[[feeder.bus_ids.index(f"{site}.{k}") for k in (1, 2, 3)]]
    return own - np.roll(own, -1)


@pytest.mark.parametrize("name", CIRCUITS)
def test_exact_readings_give_the_voltages_and_the_flows_back(small, name):
    feeder, solution, _ = small(name)
    assert set(feeder.bus_ids) == set(solution.volts)
    found = jaxcse.estimate(feeder, scan_of(feeder, solution.rows()))
    np.testing.assert_allclose(found.voltage, solution.voltage(feeder), rtol=0, atol=1e-6)
    known = jaxcse.estimate(feeder, found.scan, taps="none") if len(found.tap) else found
    assert found.plausible and known.iterations <= 6
    flows = [solution.flow[conductor] / 1e3 for conductor in feeder.conductors]
    np.testing.assert_allclose(found.conductor_flow, flows, rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", CIRCUITS)
def test_the_power_flow_is_that_of_opendss(small, name):
    feeder, solution, _ = small(name)
    np.testing.assert_allclose(jaxcse.power_flow(feeder), solution.voltage(feeder), atol=1e-7)


def test_the_power_flow_follows_the_loads(tmp_path):
    path = write(tmp_path, "neutral")
    path.write_text(path.read_text() + "edit vsource.source mvasc3=1e7 mvasc1=1e7")  # Fixed sizes
    feeder, lighter = jaxcse.load_network(path), Solution(path, "set loadmult=0.5")
    load = [0 if "grid" in bus else -lighter.injected[bus] / 1e3 for bus in feeder.bus_ids]
    expected = lighter.voltage(feeder)
    assert abs(abs(expected) - feeder.topology.case_vm).max() > 0.02
    found = jaxcse.power_flow(feeder.replace(load=np.array(load)))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


def test_phasors_at_the_source_set_the_angles(small):
    feeder, solution, _ = small("delta-wye")
    truth, source = solution.voltage(feeder), feeder.topology.generator_bus
    turned = truth * np.exp(0.4j)
    rows = solution.rows()
    for k, u in enumerate(turned[source], 1):
        rows += [
            ("v_re", "grid", "", k, u.real, 1e-3, ""),
            ("v_im", "grid", "", k, u.imag, 1e-3, ""),
        ]
    np.testing.assert_allclose(
        jaxcse.estimate(feeder, scan_of(feeder, rows)).voltage, turned, atol=1e-6
    )


def test_a_floating_delta_has_no_common_mode_unless_voltmeters_show_one(small):
    feeder, solution, _ = small("delta-delta, unloaded")
    truth, low = solution.voltage(feeder), np.char.startswith(feeder.bus_ids, "low.")
    scan = jaxcse.simulate(feeder, 1, voltage=truth)
    assert abs(jaxcse.estimate(feeder, scan).voltage[low].sum()) < 1e-7

    shifted = truth + low * (0.1 - 0.05j)
    rows = [("vm", "low", "", k, abs(u), 0.002, "pu") for k, u in enumerate(shifted[low], 1)]
    found = jaxcse.estimate(feeder, scan_of(feeder, solution.rows() + rows))
    np.testing.assert_allclose(found.voltage, shifted, atol=1e-6)


def test_line_to_line_values_are_right_at_another_load(small):
    feeder, _, path = small("open wye-open delta")
    other = Solution(path, "load.ab.kw=5")
    truth, rows = other.voltage(feeder), other.rows()
    for k, u in enumerate(truth[feeder.topology.generator_bus], 1):
        rows += [
            ("v_re", "grid", "", k, u.real, 1e-3, ""),
            ("v_im", "grid", "", k, u.imag, 1e-3, ""),
        ]
    found = jaxcse.estimate(feeder, scan_of(feeder, rows))
    lines = (line_to_line(feeder, each, "end") for each in (found.voltage, truth))
    np.testing.assert_allclose(*lines, atol=1e-3)


def test_a_neutral_needs_no_reading_of_its_own(small):
    feeder, solution, _ = small("neutral")
    rows = [row for row in solution.rows() if row[1] != "end.4"]
    found = jaxcse.estimate(feeder, scan_of(feeder, rows))
    assert abs(solution.voltage(feeder)[feeder.bus_ids.index("end.4")]) > 1e-3
    np.testing.assert_allclose(found.voltage, solution.voltage(feeder), atol=1e-6)


def test_a_power_of_0_at_a_neutral_leaves_it_a_zero_injection(small):
    feeder, solution, _ = small("capacitors")
    rows = solution.rows() + powers("mid", "", "n", 0j)
    for scan in scan_of(feeder, solution.rows()), scan_of(feeder, rows):
        found = jaxcse.estimate(feeder, scan)
        assert found.degrees_of_freedom == len(scan) - 5  # The load's P and Q, and the source


def test_a_call_can_move_switches(small):
    feeder, solution, path = small("switches")
    off = [name for name, on in zip(feeder.branch_ids, feeder.in_service, strict=True) if not on]
    assert off == ["line.tie", "line.spare", "line.stub"]
    moved = Solution(path, "close line.tie 1\nclose line.stub 2\nopen line.closed 1")
    in_service = ~np.isin(feeder.branch_ids, ["line.closed", "line.spare"])
    estimator = jaxcse.Estimator(feeder, scan_of(feeder, solution.rows()))
    found = estimator(scan_of(feeder, moved.rows()), network=feeder.replace(in_service=in_service))
    np.testing.assert_allclose(abs(found.voltage), abs(moved.voltage(feeder)), atol=1e-4)
    assert abs(abs(moved.voltage(feeder)) - abs(solution.voltage(feeder)))[:-3].max() > 1e-3


def test_totals_and_line_voltages_stand_in_for_readings_by_phase(small):
    feeder, solution, _ = small("delta-delta")
    volts, nodes = solution.volts, [f"low.{k}" for k in (1, 2, 3)]
    rows = [row for row in solution.rows() if row[0] != "vm" and not row[1].startswith("grid")]
    rows = [row for row in rows if row[1] != "mid.2"]
    rows += powers("grid", "", "abc", sum(solution.injected[f"grid.{k}"] for k in (1, 2, 3)))
    rows += powers("low", "line.cable", "abc", sum(solution.flow["line.cable", n] for n in nodes))
    rows += [("vm", "grid", "", "a", abs(volts["grid.1"]), 10, "V")]
    rows += [("vm", "grid", "", "b", abs(volts["grid.2"]), 10, "V")]
    rows += [("vm", "end", "", "ca", abs(volts["end.3"] - volts["end.1"]), 1, "V")]
    scan = scan_of(feeder, rows)
    found = jaxcse.estimate(feeder, scan)
    np.testing.assert_allclose(found.voltage, solution.voltage(feeder), atol=1e-6)
    np.testing.assert_allclose(found.fitted, scan.value, atol=1e-6)
