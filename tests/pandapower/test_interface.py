"""The tests for bad data, `StateEstimation` and the algorithms, each beside pandapower's."""

import copy
import logging
import pickle
import warnings
from functools import partial

import numpy as np
import pytest

import jaxcse
from jaxcse import pandapower as ours
from jaxcse.pandapower import state_estimation

pytest.importorskip("pandapower")

import pandapower as pp
from pandapower import estimation as theirs
from pandapower import networks
from pandapower.estimation.algorithm import estimator as their_estimators
from pandapower.estimation.ppc_conversion import pp2eppci

from tests.pandapower import nets

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")

GROSS = [25, 67, 130]  # Labels of flow readings


@pytest.fixture(scope="module")
def clean():
    net = networks.case14()
    net.trafo["tap_dependency_table"] = False  # Or pandapower warns of an old net
    return nets.add_noise(nets.exact_scan(nets.solve(net)), seed=3)


@pytest.fixture
def net(clean):
    return copy.deepcopy(clean)


@pytest.fixture
def spoilt(net):
    net.measurement.loc[GROSS, "value"] += [30, -20, 40] * net.measurement.std_dev[GROSS]
    return net


def on_copy(function, net, **arguments):
    """The result of one of pandapower's functions, and the net that it leaves."""
    other = copy.deepcopy(net)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(other, **arguments), other


def distance(one, other):
    return abs(nets.voltages(one) - nets.voltages(other)).max()


def test_the_chi_square_test_turns_at_the_same_rate_of_false_alarms(net):
    chance = float(ours.estimate(net)["estimate"].p_value)
    for rate, verdict in ((0.99 * chance, False), (1.01 * chance, True)):
        expected, other = on_copy(theirs.chi2_analysis, net, chi2_prob_false=rate)
        assert ours.chi2_analysis(net, chi2_prob_false=rate) is expected is verdict
        assert distance(net.res_bus_est, other.res_bus_est) < 1e-6


@pytest.mark.parametrize("threshold", [2.0, 3.0, 25.0])
def test_the_same_rows_are_removed(spoilt, threshold):
    before = spoilt.measurement.index
    assert ours.chi2_analysis(spoilt)
    expected, other = on_copy(theirs.remove_bad_data, spoilt, rn_max_threshold=threshold)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*Cannot tell apart")
        assert ours.remove_bad_data(spoilt, rn_max_threshold=threshold) is expected is True
    assert spoilt.measurement.equals(other.measurement) and 130 in before.difference(
        other.measurement.index
    )
    assert distance(spoilt.res_bus_est, other.res_bus_est) < 1e-6


def test_the_default_threshold_grows_with_the_table(net):
    """One clean table of this size in about ten has a row that is 3.4 sigmas off."""
    exact = nets.exact_scan(net)
    network, scan = ours.convert(exact)
    redundancy = jaxcse.Estimator(network, scan).diagnose(scan).redundancy
    row = GROSS[0]
    sigma = exact.measurement.std_dev[row] / float(redundancy[scan.layout.line == row][0]) ** 0.5
    for size, given, is_kept in (
        (3.4, {}, True),
        (3.4, {"rn_max_threshold": 3.0}, False),
        (5, {}, False),
    ):
        spoilt = copy.deepcopy(exact)
        spoilt.measurement.loc[row, "value"] += size * sigma
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(?s).*Cannot tell apart")
            assert ours.remove_bad_data(spoilt, **given)
        assert exact.measurement.index.difference(spoilt.measurement.index).tolist() == [row] * (
            not is_kept
        )


def test_a_line_that_is_open_in_the_field_costs_no_row(net):
    net.line.loc[3, "in_service"] = False
    nets.solve(net).line.loc[3, "in_service"] = True
    rows = len(nets.add_noise(nets.exact_scan(net)).measurement)
    with pytest.warns(jaxcse.JaxcseWarning, match="line 3 .* seems open"):
        assert ours.remove_bad_data(net) is False
    assert len(net.measurement) == rows


def test_a_sum_of_elements_is_removed_whole_and_by_position(net):
    pp.create_sgen(net, 13, 0)
    load = net.load.index[net.load.bus == 13][0]
    table = net.measurement.query("not (element_type == 'bus' and element == 13)")
    rows = [
        *table.itertuples(index=False, name=None),
        ("p", "load", load, 25, 0.2),
        ("p", "sgen", 0, 0, 0.1),
    ]
    nets.set_rows(net, rows).measurement.index = np.arange(len(rows)) % 7
    assert ours.remove_bad_data(net, rn_max_threshold=5)
    assert len(net.measurement) == len(table) and "load" not in set(net.measurement.element_type)


def test_a_suspect_that_must_stay_makes_the_removal_fail(net):
    net.measurement.loc[10, ["value", "std_dev"]] = 0.9, 0  # An exact voltage
    with pytest.warns(jaxcse.JaxcseWarning, match=r"Suspect, but kept: .*row 10 "):
        assert ours.remove_bad_data(net) is False
    assert 10 in net.measurement.index


def test_a_test_on_an_estimate_that_fails_gives_no_verdict(spoilt):
    rows = len(spoilt.measurement)
    with pytest.raises(jaxcse.ConvergenceError):
        ours.chi2_analysis(spoilt, maximum_iterations=1)
    with pytest.warns(jaxcse.JaxcseWarning, match="Nothing was removed"):
        assert ours.remove_bad_data(spoilt, maximum_iterations=1) is False
    assert len(spoilt.measurement) == rows and spoilt.res_bus_est.isna().all(axis=None)


@pytest.mark.parametrize("module", [theirs, ours])
@pytest.mark.parametrize(
    "call",
    [
        lambda module, net: module.estimate(None),
        lambda module, net: module.estimate(net, "newest"),
        lambda module, net: module.chi2_analysis(net, init="warm"),
        lambda module, net: module.remove_bad_data(net, init="warm"),
        lambda module, net: module.StateEstimation(None).estimate(),
        lambda module, net: module.StateEstimation(net).estimate(zero_injection="all"),
        lambda module, net: module.chi2_analysis(nets.set_rows(net, nets.voltage_rows(net, [0]))),
    ],
)
def test_what_pandapower_refuses_is_a_user_warning(net, module, call):
    with pytest.raises(UserWarning) as caught:
        call(module, net)
    copied = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(copied, jaxcse.JaxcseError) == (module is ours)


def test_the_class_takes_a_start_and_keeps_its_verdict(spoilt, caplog):
    start = spoilt.res_bus.vm_pu.to_numpy(), spoilt.res_bus.va_degree.to_numpy()
    expected, other = on_copy(lambda net: theirs.StateEstimation(net).estimate(*start), spoilt)
    estimation = ours.StateEstimation(spoilt, logger=logging.getLogger("control room"))
    with pytest.warns(jaxcse.JaxcseWarning, match="cannot all be true"):
        assert estimation.estimate(*start).keys() > expected.keys()
    assert distance(spoilt.res_bus_est, other.res_bus_est) < 1e-6

    with caplog.at_level(logging.DEBUG, "control room"):
        assert estimation.perform_chi2_test() and estimation.bad_data_present
        assert estimation.perform_rn_max_test(rn_max_threshold=4)
        assert not estimation.perform_chi2_test() and estimation.bad_data_present is False
    assert "row 130" in caplog.text
    with pytest.raises(jaxcse.InputError, match="one for each of the 14 buses"):
        estimation.estimate([1, 1], 0)


def test_recycling_keeps_only_what_still_holds(net, monkeypatch):
    made = []

    def counted(build, *arguments, **options):
        made.append(build.__name__)
        return build(*arguments, **options)

    for build in (state_estimation.Model, state_estimation.Estimator):
        monkeypatch.setattr(state_estimation, build.__name__, partial(counted, build))
    monkeypatch.setattr(state_estimation, "_check_options", lambda options: None)
    estimation = ours.StateEstimation(net, recycle=True)
    peer = theirs.StateEstimation(copy.deepcopy(net), recycle=True)

    def remade():
        made.clear()
        assert estimation.estimate()
        fresh = on_copy(theirs.estimate, net)[1]
        assert distance(net.res_bus_est, fresh.res_bus_est) < 1e-6
        return made

    assert remade() == ["Model", "Estimator"] and peer.estimate()
    first, kept = net.res_line_est, net.res_line_est.copy()
    net.load.p_mw *= 1.1
    peer.net.measurement["value"] = nets.add_noise(
        nets.exact_scan(nets.solve(net))
    ).measurement.value
    net.measurement["std_dev"] = peer.net.measurement.std_dev  # pandapower would keep the old ones
    assert remade() == [] and peer.estimate()
    assert distance(net.res_bus_est, peer.net.res_bus_est) < 1e-6 and first.equals(kept)

    net.measurement = net.measurement.drop(GROSS)
    assert remade() == ["Estimator"]
    net.measurement.loc[10, "std_dev"] = 2e-5
    assert remade() == ["Estimator"]
    net.line.loc[3, "length_km"] *= 1.01
    assert remade() == ["Model", "Estimator"]


@pytest.mark.parametrize("algorithm", ["irwls", pytest.param("opt", marks=pytest.mark.slow)])
def test_least_squares_by_another_algorithm(net, algorithm):
    arguments = {"algorithm": algorithm, "estimator": "wls", "init": "results", "tolerance": 1e-9}
    other = on_copy(theirs.estimate, net, **arguments, verbose=False)[1]
    assert ours.estimate(net, **arguments, verbose=False)
    assert distance(net.res_bus_est, other.res_bus_est) < 1e-6


def test_shgm_is_pandapowers_but_for_the_measure_of_leverage(spoilt, monkeypatch):
    def schweppe(self, state):
        weighted = self.create_hx_jacobian(state).toarray() / self.sigma[:, None]
        return None, np.sqrt(1 - np.sum(np.linalg.qr(weighted)[0] ** 2, axis=1))

    plain = on_copy(theirs.estimate, spoilt)[1]
    monkeypatch.setattr(their_estimators.SHGMEstimatorIRWLS, "weight", schweppe)
    arguments = {"algorithm": "irwls", "estimator": "shgm", "a": 3}
    other = on_copy(theirs.estimate, spoilt, **arguments)[1]
    assert ours.estimate(spoilt, **arguments)["num_iterations"] > 1
    assert distance(spoilt.res_bus_est, other.res_bus_est) < 1e-5
    assert distance(spoilt.res_bus_est, plain.res_bus_est) > 1e-3

    with pytest.raises(jaxcse.ConvergenceError, match="still changed after 140 rounds"):
        ours.estimate(spoilt, **arguments | {"a": 0.01}, maximum_iterations=7)


@pytest.mark.parametrize("name", ["ql", "qc"])
def test_the_estimate_is_a_minimum_of_pandapowers_cost(spoilt, name):
    assert ours.estimate(spoilt, "opt", tolerance=1e-9, estimator=name, a=3)
    kind = their_estimators.get_estimator(their_estimators.BaseEstimatorOpt, name)
    cost = kind(pp2eppci(copy.deepcopy(spoilt))[2], a=3).cost_function

    def state(table):
        return np.append(np.radians(table.va_degree)[1:], table.vm_pu)

    found = state(spoilt.res_bus_est)
    moves = 1e-7 * np.vstack([np.eye(len(found)), -np.eye(len(found))])
    assert cost(found) < min(cost(found + move) for move in moves)
    assert cost(found) < cost(state(spoilt.res_bus))


def test_least_absolute_value_is_pandapowers(spoilt):
    other = on_copy(theirs.estimate, spoilt, algorithm="lp", with_ortools=False)[1]
    for arguments in ({"algorithm": "lp"}, {"algorithm": "opt", "estimator": "lav"}):
        assert ours.estimate(spoilt, **arguments)
        assert distance(spoilt.res_bus_est, other.res_bus_est) < 1e-6
    ours.estimate(spoilt, loss="absolute")  # That heeds std_dev
    assert distance(spoilt.res_bus_est, other.res_bus_est) > 1e-4


def test_a_voltage_in_kv_is_removed_with_the_default_limit(net):
    row = net.measurement.index[net.measurement.measurement_type == "v"][3]
    net.measurement.loc[row, "value"] *= 135
    assert ours.chi2_analysis(net) and ours.remove_bad_data(net, rn_max_threshold=4)
    assert row not in net.measurement.index


def test_reweighting_that_crawls_still_ends_within_the_tolerance(spoilt):
    spoilt.measurement = spoilt.measurement[~spoilt.measurement.side.isin(["to", "lv"])]
    rough, fine = (
        ours.estimate(spoilt, "irwls", tolerance=tolerance, estimator="shgm", a=2)
        for tolerance in (1e-6, 1e-9)
    )
    assert fine["num_iterations"] > 50
    np.testing.assert_allclose(
        rough["estimate"].voltage, fine["estimate"].voltage, atol=1e-6, rtol=0
    )


@pytest.mark.filterwarnings("ignore::jaxcse.JaxcseWarning")
@pytest.mark.parametrize("place", ["open line", "dead line", "dead bus"])
@pytest.mark.parametrize("mw", [0.1, 30])
def test_a_flow_at_a_dead_place_is_bad_data_that_cannot_be_removed(net, place, mw):
    near, far = pp.create_buses(net, 2, 135)
    pp.create_gen(net, near, p_mw=30)
    kind = "149-AL1/24-ST1A 110.0"
    element = {
        "open line": ("line", pp.create_line(net, 0, 1, 9, kind, in_service=False), "from"),
        "dead line": ("line", pp.create_line(net, near, far, 9, kind), "from"),
        "dead bus": ("bus", far, None),
    }[place]
    pp.create_measurement(net, "p", element[0], mw, 0.5, *element[1:])
    rows, is_noise = len(net.measurement), mw < 1
    assert ours.estimate(net)["estimate"].plausible == is_noise
    assert ours.chi2_analysis(net) != is_noise
    assert ours.remove_bad_data(net) == is_noise and len(net.measurement) == rows


@pytest.mark.parametrize("is_fused", [False, True])
def test_a_busbar_whose_meter_is_absent_is_no_zero_injection(net, is_fused):
    metered, empty = pp.create_buses(net, 2, 135)
    pp.create_measurement(net, "p", "bus", np.nan, 0.5, metered)
    for bus in metered, empty:
        if is_fused:
            pp.create_switch(net, 1, bus, "b")
        else:
            pp.create_line(net, 1, bus, 9, "149-AL1/24-ST1A 110.0")
    rules = "auto", "no_inj_bus", "zero_pwr_bus"
    converted = (ours.convert(net, zero_injection=rule)[0] for rule in rules)
    with warnings.catch_warnings(action="ignore"):  # The fused bus's reading now has no effect.
        for network in jaxcse.load_network(net), *converted:
            assert network.topology.may_inject[[metered, empty]].tolist() == [True, False]
