"""`choose_meters`, against dense algebra and against the error bars of the scan with its picks."""

from itertools import combinations

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxcse
from benchmarks.accuracy.placement import DenseChoice, pmus_everywhere
from jaxcse import Measurements
from tests import support
from tests.feeders.test_unknowns import CONTROLLED, load, truth
from tests.inference import dense

CASE = support.network("case14")


def exact_scan(name):
    case, scan, _ = dense.problem(name)
    return case, jaxcse.simulate(case, None, scan)


def diagnosed(case, scan, added, **options):
    """The summed variance of the voltages, by a new estimator of both scans without noise."""
    both = Measurements.concatenate([scan, added])
    both = jaxcse.simulate(case, None, both)
    found = jaxcse.Estimator(case, both, **options).diagnose(both)
    return np.sum(found.vm_sigma**2 + (abs(found.estimate.voltage) * found.va_sigma) ** 2)


def assert_variances(found, case, scan, picks=None, rtol=1e-6, **options):
    ends = np.cumsum([np.sum(found.measurements.device == name) for name in found.devices])
    for k in range(len(ends)) if picks is None else picks:
        expected = diagnosed(case, scan, found.measurements.select(slice(ends[k])), **options)
        np.testing.assert_allclose(found.variance[k], expected, rtol=rtol)


@pytest.mark.parametrize("name", ["case14", "case30"])
def test_it_beats_a_dense_greedy_search_and_is_near_the_best_three(name):
    case = support.network(name)
    scan, pmus = jaxcse.simulate(case, None, "scada"), pmus_everywhere(case)
    estimator, reference = jaxcse.Estimator(case, scan), DenseChoice(case, scan, pmus)
    for count in 1, 3, 6:
        found = jaxcse.choose_meters(estimator, scan, pmus, count)
        picks = [reference.devices.index(device) for device in found.devices]
        expected = [reference.variance(picks[: k + 1]) for k in range(count)]
        np.testing.assert_allclose(found.variance, expected, rtol=1e-6)
        assert expected[-1] <= reference.greedy(count) * (1 + 1e-9)
        assert count != 3 or expected[-1] <= 1.02 * reference.best(3)


@pytest.mark.parametrize("name", ["plain", "phasors", "absent", "exact", "coupler", "dead"])
def test_the_variance_is_that_of_the_scan_with_the_picks(name):
    """The first PMU releases the slack's angle, unless the scan has a PMU already."""
    case, scan = exact_scan(name)
    found = jaxcse.choose_meters(dense.estimator(name), scan, pmus := pmus_everywhere(case), 3)
    assert_variances(found, case, scan)
    np.testing.assert_allclose(found.initial_variance, diagnosed(case, scan, pmus.select([])), 1e-6)
    np.testing.assert_array_equal(pmus.device[found.rows], found.measurements.device)


def test_an_estimator_that_holds_the_slack_goes_on_holding_it():
    case, scan = exact_scan("plain")
    estimator = dense.estimator("plain", reference="slack")
    found = jaxcse.choose_meters(estimator, scan, pmus_everywhere(case), 2)
    assert_variances(found, case, scan, reference="slack")


def test_each_island_has_its_own_angle():
    case = support.small("small-two-islands")[0]
    scan = jaxcse.simulate(case, None, "scada")
    found = jaxcse.choose_meters(jaxcse.Estimator(case, scan), scan, pmus_everywhere(case), 4)
    assert_variances(found, case, scan)


def test_lone_rows_exact_rows_and_absent_rows():
    """A second exact voltmeter at one bus is worth nothing, and the best row of all is absent."""
    case, scan = exact_scan("plain")
    rows = {"kind": ["vm", "vm", "vm", "va", "p", "vm"], "bus": [5, 5, 10, 10, 14, 6]}
    numbers = {"value": [0, 0, 0, 0, 0, np.nan], "sigma": [0, 0, 0.01, 0.01, 0.5, 0]}
    candidates = Measurements.from_arrays(case, **rows, **numbers)
    found = jaxcse.choose_meters(dense.estimator("plain"), scan, candidates, 3)
    assert sorted(found.rows) in ([0, 2, 3, 4], [1, 2, 3, 4]) and "(p at bus 14)" in repr(found)
    np.testing.assert_allclose(found.variance[-1], diagnosed(case, scan, found.measurements), 1e-6)


def test_a_quantity_gets_the_meters_that_suit_it():
    def quantity(estimate):
        return [estimate.flow_from[6].real, abs(estimate.voltage[13])]

    case, scan = exact_scan("plain")
    rows = [(kind, (branch, "to"), 0.002) for branch in (5, 7, 17) for kind in "pq"]
    rows += [("vm", bus, 0.001) for bus in (2, 14)]
    candidates = support.measure(case, support.truth("case14"), rows)
    found = jaxcse.choose_meters(dense.estimator("plain"), scan, candidates, 2, quantity=quantity)

    both = jaxcse.simulate(case, None, Measurements.concatenate([scan, candidates]))
    estimator, variances = jaxcse.Estimator(case, both), {}
    for pair in combinations(range(len(rows)), 2):
        absent = len(scan) + np.setdiff1d(range(len(rows)), pair)
        own = both.replace(value=dense.changed(both.value, absent, np.nan))
        variances[pair] = np.trace(estimator.covariance(own, quantity))
    assert tuple(sorted(found.rows)) == min(variances, key=variances.get)
    np.testing.assert_allclose(found.variance[-1], min(variances.values()), rtol=1e-6)


def test_a_scan_that_barely_sees_its_voltages_loses_no_digit_that_matters():
    """The first PMU lowers the variance a hundred million times."""
    case, scan = exact_scan("plain")
    scan = scan.replace(sigma=np.where(scan.kind == "vm", 300, 300 * np.asarray(scan.sigma)))
    pmus = pmus_everywhere(case)
    found = jaxcse.choose_meters(jaxcse.Estimator(case, scan), scan, pmus, 5)
    assert found.variance[-1] <= DenseChoice(case, scan, pmus).greedy(5) * (1 + 1e-4)
    assert_variances(found, case, scan, [4], 1e-4)


def test_a_huge_uncertainty_across_a_short_line_does_not_mislead_the_search():
    """Only very weak readings see the leaves, buses 5 to 8. How weak they are hardly matters."""
    lines = {"from_bus": [1, 2, 3, 1, 2, 2, 3, 4], "to_bus": [2, 3, 4, 4, 5, 6, 7, 8]}
    x = [0.1, 0.2, 0.15, 0.3, 1e-4, 2e-4, 3e-4, 1e-4]
    case = jaxcse.Network.from_arrays(bus_ids=range(1, 9), **lines, r=0, x=x, load=0.05)
    scan, found = jaxcse.simulate(case, None, "scada"), []
    for weak in 1e4, 3e5:
        own = scan.replace(sigma=np.where(np.isin(scan.branch, [5, 6, 7, 8]), weak, scan.sigma))
        choice = jaxcse.choose_meters(jaxcse.Estimator(case, own), own, pmus_everywhere(case), 4)
        found.append(diagnosed(case, own, choice.measurements))
        stated = 2e-10 * choice.initial_variance  # What the manual allows, for two parts
        np.testing.assert_allclose([choice.variance[-1], found[0]], found[-1], 1e-6, stated)


@pytest.mark.slow
def test_taps_common_errors_and_custom_candidates():
    def angle(u):
        return jnp.angle(u[0])

    case, scan = exact_scan("plain")
    scan = scan.with_common_error(range(6), kind="gain", sigma=0.02)
    pmus = pmus_everywhere(case).with_function(case, angle, buses=[3], value=0, sigma=1e-4)
    clocks = [(pmus.device == f"pmu {k}") & np.isin(pmus.kind, ["va", "ia"]) for k in case.bus_ids]
    pmus = pmus.with_common_error(clocks, kind="bias", sigma=0.003)
    pmus = pmus.with_common_error(pmus.kind == "vm", kind="gain", sigma=0.002)
    found = jaxcse.choose_meters(jaxcse.Estimator(case, scan, taps=[8, 10]), scan, pmus, 3)
    assert "custom" in found.measurements.kind
    expected = diagnosed(case, scan, found.measurements, taps=[8, 10])
    np.testing.assert_allclose(found.variance[-1], expected, rtol=1e-6)


@pytest.mark.slow
def test_a_pmu_on_a_feeder_releases_all_the_angles_behind_its_source(tmp_path):
    feeder = load(tmp_path, CONTROLLED)
    scan = jaxcse.simulate(feeder, None, "injections", voltage=truth(feeder))
    bus = np.repeat(feeder.bus_ids, 2)
    site = [name.partition(".")[0] for name in bus]
    columns = {"kind": ["vm", "va"] * feeder.n_buses, "sigma": [1e-3, 0.05] * feeder.n_buses}
    pmus = Measurements.from_arrays(feeder, **columns, bus=bus, device=site, value=0)
    estimator = jaxcse.Estimator(feeder, scan, tolerance=1e-10)
    found = jaxcse.choose_meters(estimator, scan, pmus, 2)
    added = jaxcse.simulate(feeder, None, found.measurements, voltage=estimator(scan).voltage)
    both = Measurements.concatenate([scan, added])
    after = jaxcse.Estimator(feeder, both).diagnose(both)
    expected = np.sum(after.vm_sigma**2 + (abs(after.estimate.voltage) * after.va_sigma) ** 2)
    np.testing.assert_allclose(found.variance[-1], expected, rtol=1e-5)


@pytest.mark.slow
def test_phases_that_nothing_couples_each_need_a_pmu(tmp_path):
    (path := tmp_path / "master.dss").write_text(
        "new circuit.apart basekv=11 bus1=sub r1=0.1 x1=0.4 r0=0.1 x0=0.4\n"
        "new line.trunk bus1=sub bus2=end r1=1 x1=2 r0=1 x0=2 c1=0 c0=0\n"
        "new load.town bus1=end kv=11 kw=900 pf=0.9\n"
    )
    feeder = jaxcse.load_network(path)
    scan = jaxcse.simulate(feeder, None, "injections", voltage=truth(feeder))
    angles = Measurements.from_arrays(feeder, kind="va", bus=feeder.bus_ids, value=0, sigma=0.1)
    found = jaxcse.choose_meters(jaxcse.Estimator(feeder, scan), scan, angles, 3)
    assert np.isinf(found.variance).tolist() == [True, True, False]
    assert sorted(found.measurements.to_frame(feeder).phase) == ["a", "b", "c"]


def test_the_plot_has_the_error_after_each_pick():
    case, scan = exact_scan("plain")
    found = jaxcse.choose_meters(dense.estimator("plain"), scan, pmus_everywhere(case), 3)
    ax = jaxcse.plot.accuracy(found, Figure().add_subplot())
    errors = ax.lines[0].get_ydata()
    np.testing.assert_allclose(errors**2, [found.initial_variance, *found.variance])
    named = [(text.get_text(), text.xy) for text in ax.texts]
    assert named == [(device, (k, errors[k])) for k, device in enumerate(found.devices, 1)]
    assert found.devices[2] in found._repr_html_()


def test_no_pick_at_all():
    case, scan = exact_scan("plain")
    found = jaxcse.choose_meters(dense.estimator("plain"), scan, pmus_everywhere(case), 0)
    assert len(found.measurements) == len(found.variance) == 0 and "none" in repr(found)


def test_wrong_arguments_are_named():
    scan, pmus = exact_scan("plain")[1], pmus_everywhere(CASE)
    plain = {"estimator": dense.estimator("plain"), "scan": scan, "candidates": pmus, "count": 2}
    one_device = Measurements.from_arrays(
        CASE, kind="p", bus=[2] * 300, value=0, sigma=1, device="a"
    )
    many = Measurements.from_arrays(CASE, kind="p", bus=[2] * 3000, value=0, sigma=1)
    for arguments, words in [
        ({"estimator": CASE}, "estimator must be an Estimator"),
        ({"estimator": dense.estimator("plain", weights="paper")}, 'weights="sigma"'),
        ({"candidates": [2, 6]}, "candidates must be a Measurements"),
        ({"candidates": pmus_everywhere(support.network("case30"))}, "candidates: .* another"),
        ({"candidates": pmus.replace(sigma=-1)}, "candidates: .* sigma is negative"),
        ({"candidates": pmus.replace(value=np.nan)}, "offer only 0"),
        ({"candidates": one_device}, "device 'a' has 300 rows"),
        ({"candidates": many, "count": 2500}, "may have 2500 rows. The limit is 2048"),
        ({"count": 15}, "count is 15, but the candidates offer only 14"),
        ({"count": 2.0}, "count must be a whole number"),
        ({"quantity": 3}, "quantity must be a function"),
        ({"quantity": lambda estimate: estimate.scan.value[0]}, "state alone"),
    ]:
        with pytest.raises(jaxcse.InputError, match=words):
            jaxcse.choose_meters(**plain | arguments)
