"""Errors of each kind are put into a scan or its network, and must be named and corrected."""

import warnings
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from matplotlib.figure import Figure

import jaxcse
from benchmarks.accuracy.identification import KINDS, Error, Experiment, names, outcome
from jaxcse import plot
from jaxcse.analysis.hypotheses import kinds
from jaxcse.analysis.hypotheses.trials import Trials
from jaxcse.analysis.identification import directions, screen
from jaxcse.analysis.identification.identify import begin_search
from jaxcse.errors import quietly
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Side
from tests import support

close = np.testing.assert_allclose


@cache
def experiment():
    """14 buses, well metered. Bus 7 is a zero injection, and bus 8 hangs on it by branch 14."""
    return Experiment("case14")


def staged(*errors, **options):
    model, value = experiment().stage(errors)
    return prepared(model, noisy(experiment().exact.replace(value=value)), **options)


def prepared(model, scan, **options):
    with quietly():
        return jaxcse.Estimator(model, scan, **options), scan


def noisy(scan):
    noise = np.random.default_rng(0).normal(size=len(scan))
    return scan.replace(value=np.asarray(scan.value) + np.asarray(scan.sigma) * noise)


def changed(owner, name, at, to):
    array = np.array(getattr(owner, name))
    array[at] = to
    return owner.replace(**{name: array})


def rows_on(scan, branch):
    return np.flatnonzero((scan.layout.side != Side.BUS) & (scan.layout.index == branch - 1))


def named(found):
    return [sorted(names(suspect, *suspect.rivals)) for suspect in found.suspects]


@pytest.mark.parametrize(
    ("error", "value", "within", "words"),
    [
        (Error("reading", 2, 30), 1.01, 0.004, "Row 3 (vm at bus 3) seems wrong: it reads 1.13"),
        (Error("open", 3), False, 0, "Branch 4 (bus 2 to 4) seems open. The objective falls from"),
        (Error("closed", 3), True, 0, "Branch 4 (bus 2 to 4) seems closed."),
        (Error("tap", 9, 1.1), 0.932 * 1.1, 0.008, "Branch 10 (bus 5 to 6) seems to have a tap"),
        (Error("impedance", 2, 2), 0.04699 + 0.39594j, 0.02, "pu, not 0.04699+0.198j."),
        (Error("zero_injection", 6, 0.3 + 0.1j), -0.3 - 0.1j, 0.03, "Bus 7 seems to draw"),
    ],
    ids=KINDS,
)
def test_each_kind_is_named_and_corrected(error, value, within, words):
    estimator, scan = staged(error)
    found = jaxcse.identify_errors(estimator, scan)
    assert named(found) == [[experiment().name(error)]] and words in str(found)
    assert found.suspects[0].value == pytest.approx(value, abs=within)
    assert found.complete and found.estimate.plausible

    afresh = prepared(found.network, found.measurements)[0].diagnose(found.measurements)
    close(found.estimate.voltage, afresh.estimate.voltage, atol=3e-6)
    close(found.diagnosis.vm_sigma, afresh.vm_sigma, rtol=1e-4)
    close(found.suspects[0].objective, afresh.estimate.objective, rtol=1e-6)
    close(found.initial_objective, estimator(scan).objective)


def test_the_screen_is_the_dense_normalised_lagrange_multiplier():
    """On every kind of reading. The dense model is separate, and is differenced."""
    scan = support.every_kind()
    case = changed(support.network("case14"), "tap", 7, 1.0001)
    search = begin_search(jaxcse.Estimator(case, scan), scan, 0.01)
    linear, estimate = search.trials.linearisation(search.as_given), search.as_given.estimate
    u, zero = np.asarray(estimate.voltage), support.zero_injections(case)

    def misfits(network, voltage):
        exact = 1e7 * support.admittances(network)[0][zero] @ voltage
        return np.concatenate([support.dense_residuals(network, scan)(voltage), exact.view(float)])

    basis = np.linalg.qr(support.dense_jacobian(lambda v: misfits(case, v), u))[0]
    residual, checked = misfits(case, u), 0
    for family in directions.families(linear, estimate, len(scan)):
        for k, branch in enumerate(family.positions * (family.hypothesis(0).kind == "tap")):
            if branch:
                tap = changed(case, "tap", branch, case.tap[branch] * (1 + 1e-6))
                slope = (misfits(tap, u) - residual) * 1e6 * 0.1 * directions.PRIOR_WIDENING
                slope -= basis @ (basis.T @ slope)
                dense = (slope @ residual) ** 2 / (slope @ slope + 1)
                close(screen.exact_drop(linear, family.member(k)), dense, rtol=1e-3, atol=1e-3)
                checked += 1
    assert checked == 5

    readings = directions.families(linear, estimate, len(scan))[0]
    drops = [screen.exact_drop(linear, readings.member(k)) for k in range(len(readings.positions))]
    normalised = np.asarray(search.trials.estimator.diagnose(scan).normalized_residual)
    close(drops, normalised[readings.positions] ** 2, rtol=1e-3, atol=1e-3)


def test_the_quick_bound_on_a_branch_loses_no_lead():
    search = begin_search(*staged(Error("tap", 9, 1.03)), 0.01)
    linear, estimate = search.trials.linearisation(search.as_given), search.as_given.estimate
    noise, rows = linear.noise(screen.DRAWS), len(estimate.scan)
    suspect = screen.suspect_branches(linear, noise, 15)
    every, some = (
        screen.rough_leads(linear, noise, directions.families(linear, estimate, rows, which), 15)
        for which in (True, suspect)
    )
    assert 0 < suspect.sum() < len(suspect) and len(every) > 3
    assert [lead.hypothesis for lead in some] == [lead.hypothesis for lead in every]


def test_both_kinds_of_derivative_fit_the_tap_that_a_scalar_search_finds():
    estimator, scan = staged(Error("tap", 9, 1.1))
    model, search = estimator.network, begin_search(estimator, scan, 0.01)

    def chi_square(log):
        network = changed(model, "tap", 9, 0.932 * np.exp(log))
        return float(estimator(scan, network=network).objective) + (log / 0.1) ** 2

    best = scipy.optimize.minimize_scalar(chi_square, bounds=(0, 0.2))
    differenced = Trials(estimator, model, scan, search.trials.options, lambda _: 2.0)
    for trials in search.trials, differenced:
        candidate = trials.test(kinds.wrong_parameter(model, kinds.TAP, 9), search.as_given)
        close(candidate.trial.corrections[candidate.hypothesis], best.x, atol=1e-3)
        close(candidate.score, best.fun + 2, atol=0.06)


def test_three_errors_come_largest_first_and_are_fitted_together():
    errors = Error("open", 2), Error("tap", 8, 1.15), Error("reading", 12, 12)
    estimator, scan = staged(*errors)
    found = jaxcse.identify_errors(estimator, scan)
    assert named(found) == [[experiment().name(error)] for error in errors]
    objectives = [found.initial_objective, *(each.objective for each in found.suspects)]
    assert objectives == sorted(objectives, reverse=True)
    close(objectives[-1], found.estimate.objective, rtol=1e-6)
    assert found.suspects[1].value == pytest.approx(0.969 * 1.15, abs=0.015)

    cut = jaxcse.identify_errors(estimator, scan, max_suspects=1)
    assert len(cut.suspects) == 1 and not cut.complete and "max_suspects" in str(cut)


def test_two_errors_of_one_size_are_not_rivals():
    scan = experiment().exact
    scan = changed(scan, "value", [9, 11], np.asarray(scan.value)[[9, 11]] + 0.05)
    finding = begin_search(experiment().estimator, scan, 0.01).next_finding()
    assert finding.leader.hypothesis.position in (9, 11) and not finding.rivals


def two_circuits(r, x):
    """Buses 1 and 2 are joined twice. Only buses have meters."""
    network = jaxcse.Network.from_arrays(
        bus_ids=["north", "south", "east", "west"],
        from_bus=["north", "north", "south", "east", "west", "south"],
        to_bus=["south", "south", "east", "west", "north", "west"],
        branch_ids=["=one", "two", "c", "d", "e", "f"],
        r=[r, r, 0.01, 0.02, 0.01, 0.03], x=[x, x, 0.1, 0.1, 0.15, 0.1],
        load=[0, 2 + 0.5j, 1 + 0.2j, 0.5 + 0.1j],
    )  # fmt: skip
    rows = [(kind, bus, 0.005) for kind in ("p", "q", "vm") for bus in network.bus_ids]
    rows += [(kind, (branch, "from"), 0.005) for kind in "pq" for branch in "cdef"]
    return network, support.measure(network, jaxcse.power_flow(network), rows)


def test_parallel_circuits_are_rivals():
    network, meters = two_circuits(0.01, 0.1)
    scan = jaxcse.simulate(changed(network, "in_service", 1, False), 0, meters)
    found = jaxcse.identify_errors(jaxcse.Estimator(network, scan), scan)
    ((suspect, *rivals),) = [(each, *each.rivals) for each in found.suspects]
    assert sorted(names(suspect, rivals[0])) == [("status", "=one"), ("status", "two")]
    close(rivals[0].objective, suspect.objective, rtol=1e-6)
    assert f"cannot tell that from:\n  - {rivals[0]}" in str(found)
    table = found.to_frame()
    assert table.accepted.tolist() == [True] + [False] * len(rivals)
    assert table.branch[:2].tolist() == [suspect.element, rivals[0].element]

    ax = plot.network(found, Figure().add_subplot(), positions=[[0, 4], [0, 0], [3, 0], [3, 4]])
    marks = {each.get_label(): each.get_offsets() for each in ax.collections}
    close([marks["Suspect"][0], marks["Rival"][0]], [[0, 2], [0, 2]])
    assert ax.texts[-1].get_text() == "1: open"


@pytest.mark.parametrize("closed", [False, True])
def test_a_coupler_in_either_state(closed):
    network, meters = two_circuits(0.01, 0.1)
    network = changed(changed(network, "r", 0, 0), "x", 0, 0)
    field, model = (changed(network, "in_service", 0, on) for on in (closed, not closed))
    found = jaxcse.identify_errors(*prepared(model, jaxcse.simulate(field, 0, meters)))
    assert named(found) == [[("status", "=one")]] and found.suspects[0].value is closed


def test_a_tap_and_the_only_voltmeter_behind_it_are_rivals():
    field = changed(experiment().network, "tap", 13, 1.08)
    estimator, scan = staged()
    scan = noisy(jaxcse.simulate(field, None, scan))
    (suspect,) = jaxcse.identify_errors(estimator, scan).suspects
    assert names(suspect) == [("tap", 14)] and ("reading", 7) in names(*suspect.rivals)


def test_a_bad_flow_reading_is_not_excused_by_opening_its_branch():
    estimator, scan = support.estimator("case14", "scada"), support.scan("case14", "scada")
    found = jaxcse.identify_errors(estimator, changed(scan, "value", 6, scan.value[6] + 1))
    assert names(*found.suspects) == [("reading", 6)] and ("status", 4) not in named(found)[0]


def test_meters_on_an_open_branch_speak_although_no_estimate_uses_them():
    scan, model = support.scan("case14", "scada"), support.network("case14")
    estimator = prepared(changed(model, "in_service", 2, False), scan)[0]
    assert estimator(scan).p_value > 0.01
    assert names(*jaxcse.identify_errors(estimator, scan).suspects) == [("status", 3)]


def test_a_bus_that_is_dead_in_the_field_or_in_the_model():
    network = jaxcse.Network.from_arrays(
        bus_ids=[1, 2, 3], from_bus=[1, 2], to_bus=[2, 3], r=0.01, x=0.1, b=0.2, load=[0, 0.5, 0.4]
    )
    rows = [(kind, bus, 0.005) for kind in ("p", "q", "vm") for bus in (1, 2, 3)]
    live = support.measure(network, jaxcse.power_flow(network), rows)
    cut = changed(network, "in_service", 1, False)
    found = jaxcse.identify_errors(*prepared(network, jaxcse.simulate(cut, 0, live)))
    assert named(found) == [[("status", 2)]] and found.estimate.voltage[2] == 0
    found = jaxcse.identify_errors(*prepared(cut, changed(live, "value", 8, np.nan)))
    assert named(found) == [[("status", 2)]] and abs(found.estimate.voltage[2]) > 0.9


def test_a_model_with_no_estimate():
    estimator, scan = prepared(changed(experiment().network, "in_service", 13, False), staged()[1])
    blind = changed(scan, "value", 7, np.nan)  # Bus 8 is cut off, and has no voltmeter
    assert estimator(blind, throw=False).status == jaxcse.Status.UNOBSERVABLE
    found = jaxcse.identify_errors(estimator, blind)
    assert named(found) == [[("status", 14)]] and np.isnan(found.initial_objective)
    assert "There is then an estimate" in str(found) and found.estimate.plausible


@pytest.mark.parametrize("rows", [[30], [3, 30, 70]])
def test_readings_so_wild_that_nothing_converges(rows):
    estimator, scan = staged()
    wild = changed(scan, "value", rows, 1e12)
    assert not estimator(wild, throw=False).converged
    found = jaxcse.identify_errors(estimator, wild)
    assert sorted(named(found)) == [[("reading", row)] for row in rows]


@pytest.mark.parametrize("left", [0, 16])
def test_a_scan_that_nothing_mends_fails_as_the_estimator_does(left):
    estimator, scan = staged()
    blind = changed(scan, "value", slice(left, None), np.nan)
    with pytest.raises(jaxcse.UnobservableError):
        jaxcse.identify_errors(estimator, blind)
    found = jaxcse.identify_errors(estimator, blind, throw=False)
    assert not found.suspects and "no estimate" in str(found) and not len(found.to_frame())


def test_a_reading_whose_square_overflows_is_an_error_and_no_endless_search():
    estimator, scan = staged()
    with pytest.raises(jaxcse.ConvergenceError):
        jaxcse.identify_errors(estimator, changed(scan, "value", 30, 1e200))


def test_the_observable_part():
    scan = support.scan("case14", "scada")
    scan = changed(scan, "value", [*rows_on(scan, 17), *rows_on(scan, 20)], np.nan)
    estimator = jaxcse.PartialEstimator(changed(support.network("case14"), "x", 2, 0.6), scan)
    found = jaxcse.identify_errors(estimator, scan)
    assert len(found.suspects) == 1 and ("impedance", 3) in named(found)[0]
    assert np.flatnonzero(np.isnan(found.diagnosis.vm_sigma)).tolist() == [13]
    assert len(found.measurements) == len(scan) and "not plausible" not in str(found)


@pytest.mark.parametrize(
    "options", [{"zero_injection": [7]}, {"method": "cne"}, {"weights": "paper"}], ids=str
)
def test_other_options(options):
    found = jaxcse.identify_errors(*staged(Error("zero_injection", 6, 0.3 + 0.1j), **options))
    assert named(found) == [[("zero_injection", 7)]]
    close([found.estimate.injection[6], -found.network.load[6]], -0.3 - 0.1j, atol=0.03)


def test_a_phasor_goes_as_a_whole_and_its_wrong_part_is_named():
    scan = support.every_kind()
    angle = np.flatnonzero((scan.layout.kind == Kind.VA) & (scan.layout.partner >= 0))[0]
    bad = changed(scan, "value", angle, scan.value[angle] + 0.2)
    found = jaxcse.identify_errors(jaxcse.Estimator(support.network("case14"), scan), bad)
    assert named(found) == [[("reading", angle)]]
    assert np.flatnonzero(np.isnan(found.measurements.value)).tolist() == [angle - 1, angle]
    row = found.to_frame().iloc[0]
    assert (row.row, row.bus, row.unit) == (angle + 1, 4, "rad")
    close(row.value, np.angle(support.truth("case14")[3]), atol=0.01)


def test_random_trials():
    """A few of those in benchmarks/accuracy/identification.py."""
    each = [outcome(experiment(), [kind], seed) for seed, kind in enumerate(KINDS)]
    assert all(found["named"] and not found["extra"] for found in each)
    assert sum(outcome(experiment(), [], seed)["extra"] for seed in range(5)) == 0


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (Error("open", 3), r"Branch 4 \(bus 2 to 4\) seems open"),
        (Error("closed", 3), "seems closed"),
        (Error("tap", 9, 1.2), "tap ratio of 1.1"),
        (Error("impedance", 2, 2), "Branch 3 .* impedance"),
    ],
)
def test_remove_bad_data_keeps_the_readings_that_a_wrong_model_explains(error, words):
    with pytest.warns(jaxcse.JaxcseWarning, match=f"The network does not fit .*{words}"):
        found = jaxcse.remove_bad_data(*staged(error))
    assert found.kept and not found.removed and not found.estimate.plausible
    assert len(found.model_errors) == 1 and f"Wrong model: {found.model_errors[0]}" in str(found)


@pytest.mark.parametrize("sigmas", [12, 300])
def test_remove_bad_data_still_removes_a_bad_reading_beside_a_wrong_model(sigmas):
    estimator, scan = staged(Error("open", 3))
    row = int(rows_on(scan, 19)[0])
    scan = changed(scan, "value", row, scan.value[row] + sigmas * scan.sigma[row])
    with pytest.warns(jaxcse.JaxcseWarning, match="Branch 4 .* open"):
        found = jaxcse.remove_bad_data(estimator, scan)
    assert found.removed == (row,) and not found.estimate.plausible
    assert np.flatnonzero(np.isnan(found.measurements.value)).tolist() == [row]


def test_remove_bad_data_finds_an_open_line_behind_one_suspect():
    field, scan = changed(support.network("case14"), "in_service", 3, False), support.scan
    scan = jaxcse.simulate(field, 0, scan("case14", "scada"))
    with pytest.warns(jaxcse.JaxcseWarning, match="Branch 4 .* open"):
        found = jaxcse.remove_bad_data(support.estimator("case14", "scada"), scan)
    assert len(found.kept) == 1 and not found.removed


def test_remove_bad_data_does_not_warn_of_a_failed_transducer():
    estimator, scan = staged()
    rows = rows_on(scan, 3)[scan.layout.side[rows_on(scan, 3)] == Side.FROM]
    with warnings.catch_warnings(action="error"):
        found = jaxcse.remove_bad_data(estimator, changed(scan, "value", rows, [0, 0.3]))
    assert sorted(found.removed) == rows.tolist()


def test_bad_arguments():
    estimator, scan = staged()
    for arguments, message in [
        ({"level": 1}, "level must"),
        ({"level": "low"}, "level must"),
        ({"max_suspects": -1}, "max_suspects must"),
        ({"estimator": estimator.network}, "must be an Estimator"),
        ({"scan": support.scan("case14", "scada")}, "not those that the Estimator analysed"),
        ({"scan": changed(scan, "sigma", 4, -1)}, "row 5 .* sigma is negative"),
    ]:
        with pytest.raises(jaxcse.InputError, match=message):
            jaxcse.identify_errors(**{"estimator": estimator, "scan": scan} | arguments)
    with pytest.raises(jaxcse.InputError, match="decides in Python"):
        jax.jit(lambda _: jaxcse.identify_errors(estimator, scan))(jnp.zeros(()))
    with pytest.raises(jaxcse.InputError, match="must be a Suspect"):
        plot.network(estimator(scan), Figure().add_subplot(), suspects=[4])


def test_the_only_reading_that_closes_a_branch_is_its_rival():
    """Bus 14 is read only across branch 20, which is open in the field and in the model."""
    case = support.network("case14")
    model = changed(case, "in_service", 19, False)
    scan = jaxcse.simulate(model, 0, support.scan("case14", "scada"))
    estimator, scan = prepared(model, changed(scan, "value", [32, 33], np.nan))
    assert not jaxcse.identify_errors(estimator, scan, throw=False).suspects

    found = jaxcse.identify_errors(estimator, changed(scan, "value", 38, 0.12))
    (suspect,) = found.suspects
    assert names(suspect, *suspect.rivals) == [("status", 20), ("reading", 38)]
    assert "the rest say 0 MW. There would be no estimate." in str(found)


def test_a_slip_of_sign_is_named_beside_the_suspects_that_it_brings():
    scan = noisy(experiment().exact)
    is_injection = np.isin(scan.layout.kind, (Kind.P, Kind.Q)) & (scan.layout.side == Side.BUS)
    scan = scan.replace(value=np.where(is_injection, -1, 1) * np.asarray(scan.value))
    with pytest.warns(jaxcse.JaxcseWarning, match="signs of all the injections are reversed"):
        jaxcse.identify_errors(experiment().estimator, scan, max_suspects=3)
