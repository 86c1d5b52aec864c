"""`identify_errors` and `remove_bad_data` on a feeder whose field OpenDSS has solved."""

import csv

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxcse
from jaxcse.analysis.identification.bridges import cut_off
from jaxcse.cli import main
from jaxcse.grid.graph import components
from tests import support
from tests.analysis import feeders
from tests.feeders.opendss import Solution

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    return feeders.load(tmp_path_factory.mktemp("town"), feeders.TOWN)


def staged(town, then="", change=lambda rows: rows):
    """The estimator, the scan, and the true voltages."""
    feeder, path = town
    solution = Solution(path, then)
    scan = feeders.noisy(feeder, change(feeders.town_rows(solution)))
    return jaxcse.Estimator(feeder, scan), scan, solution.voltage(feeder)


def assert_mended(found, truth):
    assert found.complete and found.estimate.plausible
    error = abs(abs(np.asarray(found.estimate.voltage)) - abs(truth))
    assert (error <= 4 * np.asarray(found.diagnosis.vm_sigma) + 1e-6).all()


def relabelled(names, branch=""):
    return lambda rows: [
        (row[0], names.get(row[1], row[1]), *row[2:]) if row[2] == branch else row for row in rows
    ]


def test_a_clean_scan_has_no_suspect(town):
    estimator, scan, truth = staged(town)
    found = jaxcse.identify_errors(estimator, scan)
    assert found.suspects == ()
    assert_mended(found, truth)


@pytest.mark.parametrize("row", [0, 14, 16, 34])
def test_a_wrong_reading_is_named(town, row):
    estimator, scan, truth = staged(town)
    found = jaxcse.identify_errors(
        estimator, scan.replace(value=scan.value.at[row].add(30 * scan.sigma[row]))
    )
    ((kind, element, value),) = [(s.kind, s.element, s.value) for s in found.suspects]
    assert (kind, element) == ("reading", row)
    assert abs(value - scan.value[row]) < 6 * scan.sigma[row]
    assert_mended(found, truth)


@pytest.mark.parametrize(
    ("then", "words"),
    [
        ("open capacitor.mill 1", "Branch capacitor.mill (bus mill) seems open."),
        ("enable capacitor.west", "Branch capacitor.west (bus west) seems closed."),
        ("close line.tie 1", "Branch line.tie (bus mill to west) seems closed."),
    ],
)
def test_a_wrong_capacitor_or_switch_is_named(town, then, words):
    estimator, scan, truth = staged(town, then)
    found = jaxcse.identify_errors(estimator, scan)
    assert list(map(str, found.suspects)) == [words]
    assert_mended(found, truth)


def test_an_outage_is_put_down_to_one_of_the_branches_that_feed_it(town):
    estimator, scan, _ = staged(town, "open line.link 1")
    found = jaxcse.identify_errors(estimator, scan)
    (suspect,) = found.suspects
    named = {(each.element, each.value) for each in (suspect, *suspect.rivals)}
    assert named == {("line.main", False), ("line.link", False)}
    assert found.estimate.voltage[town[0].bus_ids.index("hut.3")] == 0 and found.estimate.plausible


def test_a_load_transfer_is_one_switch_closed_and_a_coupler_opened(town):
    estimator, scan, _ = staged(town, "close line.tie 1\nopen line.main 1")
    found = jaxcse.identify_errors(estimator, scan)
    named = [{(each.element, each.value) for each in (s, *s.rivals)} for s in found.suspects]
    assert len(named) == 2 and {("line.tie", True), ("line.main", False)} <= set.union(*named)
    assert found.estimate.plausible


def test_a_line_of_the_wrong_length_gets_its_impedance(town):
    estimator, scan, _ = staged(town, "edit line.link length=6")
    found = jaxcse.identify_errors(estimator, scan)
    (suspect,) = found.suspects
    assert (suspect.kind, suspect.element) == ("impedance", "line.link")
    np.testing.assert_allclose(suspect.given, 3 * (0.32 + 2.12j / 3) / (11**2 / 3))
    assert abs(suspect.value / suspect.given - 2) < 0.6 and found.estimate.plausible


def test_a_hidden_load_is_named(town):
    estimator, scan, _ = staged(town, "new load.thief bus1=mid.1 phases=1 kv=6.35 kw=200 kvar=50")
    (suspect,) = jaxcse.identify_errors(estimator, scan).suspects
    (own,) = (each for each in (suspect, *suspect.rivals) if each.element == "mid.1")
    assert own.kind == "zero_injection" and abs(own.value + 0.2 + 0.05j) < 0.03


@pytest.mark.parametrize("zero_injection", ["auto", ["mid.1", "mid.3", *feeders.nodes("east")]])
def test_a_customer_on_the_wrong_phase_is_moved_with_its_load(town, zero_injection):
    feeder, path = town
    solution = Solution(path, "edit load.farm bus1=mid.3")
    solution.injected["mid.2"], solution.volts["mid.2"], truth = (
        solution.injected["mid.3"], solution.volts["mid.3"], solution.voltage(feeder),
    )  # fmt: skip
    scan = feeders.noisy(feeder, feeders.town_rows(solution))
    estimator = jaxcse.Estimator(feeder, scan, zero_injection=zero_injection)
    found = jaxcse.identify_errors(estimator, scan)

    (suspect,) = found.suspects
    assert str(suspect) == "The customer at bus mid seems to be on phase c, not b."
    assert (suspect.kind, suspect.element, suspect.given, suspect.value) == (
        "phase", "mid.2", "b", "c",
    )  # fmt: skip
    load = dict(zip(feeder.bus_ids, np.asarray(found.network.load), strict=True))
    assert load["mid.2"] == 0 and abs(load["mid.3"] - 0.31 - 0.095j) < 1e-3
    assert_mended(found, truth)
    assert found.table()["bus"].tolist() == ["mid.2"] and "value c" in repr(suspect)
    assert jaxcse.plot.network(found, Figure().add_subplot()).texts[-1].get_text() == "1: phase"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            relabelled({"east.1": "east.2", "east.2": "east.1"}, "line.link"),
            "The meter at bus east, into line.link, seems to be on phases b, a, not a, b.",
        ),
        (
            relabelled({"west.1": "west.2", "west.2": "west.3", "west.3": "west.1"}),
            "The customer at bus west seems to be on phases c, a, b, not a, b, c.",
        ),
    ],
)
def test_a_three_phase_meter_with_its_phases_mixed_up_is_named(town, change, words):
    estimator, scan, _ = staged(town, "edit load.west kw=1500", change)
    found = jaxcse.identify_errors(estimator, scan)
    assert words in [str(each) for s in found.suspects for each in (s, *s.rivals)]
    assert len(found.suspects) == 1 and found.estimate.plausible


def test_a_phasor_on_the_wrong_phase_is_named(town):
    feeder, path = town
    solution = Solution(path)
    rows = feeders.town_rows(solution)
    for given, real in [*zip(*[feeders.nodes("grid")] * 2, strict=True), ("east.1", "east.2")]:
        volts = solution.volts[real]
        rows += [("v_re", given, "", "", volts.real, 500, "V")]
        rows += [("v_im", given, "", "", volts.imag, 500, "V")]
    scan = feeders.noisy(feeder, rows)
    found = jaxcse.identify_errors(jaxcse.Estimator(feeder, scan), scan)
    assert list(map(str, found.suspects)) == [
        "The meter at bus east seems to be on phase b, not a."
    ]


def test_remove_bad_data_keeps_the_readings_that_a_capacitor_explains(town):
    estimator, scan, _ = staged(town, "open capacitor.mill 1")
    with pytest.warns(jaxcse.JaxcseWarning, match="capacitor.mill .* seems open"):
        cleaning = jaxcse.remove_bad_data(estimator, scan)
    assert cleaning.removed == () and len(cleaning.model_errors) == 1


def test_the_command_writes_a_meter_on_its_right_phases(town, tmp_path, capsys):
    (feeder, path), change = town, relabelled({"east.1": "east.2", "east.2": "east.1"}, "line.link")
    jaxcse.write_measurements(tmp_path / "scan.csv", staged(town, "", change)[1], feeder)
    flags = ["--identify-errors", "--out", f"{tmp_path}/out"]
    assert main(["estimate", str(path), f"{tmp_path}/scan.csv", *flags]) == 0
    assert "seems to be on phases b, a, not a, b." in capsys.readouterr().out
    rows = csv.DictReader((tmp_path / "out/measurements.csv").read_text().splitlines())
    rows = [row for row in rows if row["branch"] == "line.link"]
    assert [row["phase"] for row in rows] == list("aabbcc")
    assert max(abs(float(row["value"]) - float(row["estimate"])) for row in rows) < 20


def test_what_an_opening_cuts_off_is_what_the_islands_then_lack():
    case = support.network("case118")
    amount, rng = np.arange(case.n_buses) + 1.0, np.random.default_rng(0)
    on = rng.random(case.n_branches) < 0.7

    def unfed(on):
        label = components(case.n_buses, case.from_bus[on], case.to_bus[on])
        return amount[~np.isin(label, label[case.topology.generator_bus])].sum()

    expected = [unfed(on & (np.arange(len(on)) != k)) - unfed(on) for k in range(len(on))]
    assert np.count_nonzero(expected) > 10
    np.testing.assert_array_equal(cut_off(case.replace(in_service=on), amount), expected)
