"""The readings that an estimate ignores count against it, and a meter's bus may always inject."""

import json

import jax
import numpy as np
import pytest

import jaxcse
from jaxcse import Measurements, Network, Status
from jaxcse.cli import main
from jaxcse.reporting.energisation import disagreements
from tests import support

pytestmark = pytest.mark.filterwarnings("ignore:Left out the readings")

CASE = support.network("case14")
ON = ~np.eye(CASE.n_branches, dtype=bool)  # Each row has one branch open.
OPENED = CASE.replace(in_service=ON[3])
FLOWS = [(kind, (branch, "from"), 0.01) for branch in range(1, 21) for kind in ("p", "q")]
LAYOUT = support.measure(CASE, support.truth("case14"), [*FLOWS, ("vm", 1, 0.004)])


def with_rows(network, scan, **columns):
    return Measurements.concatenate([scan, Measurements.from_arrays(network, **columns)])


def verdicts(network, scan):
    diagnosis = jaxcse.Estimator(network, scan).diagnose(scan)
    assert diagnosis.p_value > 0.5  # The readings that are used leave no doubt.
    assert diagnosis.passed == diagnosis.estimate.plausible
    return bool(diagnosis.passed), disagreements(diagnosis.estimate)


@pytest.mark.parametrize("kind", ["p", "q", "im", "i_re"])
def test_a_flow_on_an_open_branch_is_named(kind):
    scan = jaxcse.simulate(OPENED, None, LAYOUT)
    place = {"kind": kind, "branch": 4, "side": "to", "sigma": 0.01, "unit": "pu", "name": "odd"}
    assert verdicts(OPENED, with_rows(OPENED, scan, value=0.03, **place)) == (True, [])
    holds, (said,) = verdicts(OPENED, with_rows(OPENED, scan, value=0.07, **place))
    assert not holds and f"('odd', {kind} at the to end of branch 4), by 7 sigmas." in said


@pytest.mark.parametrize(
    ("columns", "holds"),
    [
        ({"kind": ["p"], "value": -0.3}, False),
        ({"kind": ["p"] * 12, "value": -0.03}, False),  # Each alone would pass for noise.
        ({"kind": ["p"], "value": -0.3, "sigma": np.inf}, True),
        ({"kind": ["vm"], "value": 0.08}, True),
        ({"kind": ["pf"], "value": 1}, True),
        ({"kind": ["im", "ia"], "value": [0, 2], "unit": ["pu", "rad"]}, True),
        ({"kind": ["im", "ia"], "value": [0.3, 2], "unit": ["pu", "rad"]}, False),
        ({"kind": ["im", "ia"], "value": [0.3, np.nan], "unit": ["pu", "rad"]}, True),
    ],
)
def test_what_a_dead_bus_may_read(columns, holds):
    network = CASE.replace(in_service=ON[16] & ON[19])  # These two feed bus 14.
    scan, given = jaxcse.simulate(network, None, LAYOUT), {"sigma": 0.01, "unit": "pu"} | columns
    assert verdicts(network, with_rows(network, scan, bus=14, **given))[0] == holds


@pytest.mark.parametrize("transform", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_a_batch_of_outages_keeps_its_voltages_and_only_the_true_one_is_plausible(transform):
    scan = jaxcse.simulate(OPENED, 0, LAYOUT)
    estimator = jaxcse.Estimator(CASE, scan)

    def outage(on):
        estimate = estimator(scan, network=CASE.replace(in_service=on))
        return estimate, estimate.plausible

    estimates, inside = transform(jax.vmap(outage))(ON[:7])
    assert inside.tolist() == estimates.plausible.tolist() == [k == 3 for k in range(7)]
    absent = scan.replace(value=scan.value.at[:2].set(np.nan))
    expected = estimator(absent, network=CASE.replace(in_service=ON[0])).voltage
    np.testing.assert_allclose(estimates.voltage[0], expected, atol=1e-6)


def test_noise_on_open_branches_raises_no_alarm():
    scan = jaxcse.simulate(OPENED, None, LAYOUT)
    estimator, values = jaxcse.Estimator(OPENED, scan), np.tile(scan.value, (500, 1))
    values[:, 6:8] = np.random.default_rng(0).normal(0, 0.01, (500, 2))
    assert jax.vmap(lambda z: estimator(scan.replace(value=z)).plausible)(values).all()


def test_a_scan_of_zeros_is_not_plausible_while_generators_run():
    scan = support.scan("case14", "pmu").replace(value=0.0)
    with pytest.warns(jaxcse.JaxcseWarning, match="no voltage at bus 1, 2, 3, 6, 8, where a gen"):
        estimate = jaxcse.estimate(CASE, scan)
    assert estimate.converged and not estimate.plausible and "implausible" in repr(estimate)
    assert not jaxcse.Estimator(CASE, scan).diagnose(scan).passed


@pytest.mark.parametrize("flags", [[], ["--bad-data"], ["--no-diagnosis"]], ids=str)
def test_the_command_names_the_rows(tmp_path, capsys, flags):
    network, scan, out = (str(tmp_path / name) for name in ("open.m", "scan.csv", "out"))
    readings = jaxcse.simulate(CASE, None, LAYOUT)
    if "--bad-data" in flags:  # A removed row is not an ignored one.
        readings = readings.replace(value=readings.value.at[30].add(0.5))
    jaxcse.write_network(network, OPENED)
    jaxcse.write_measurements(scan, readings, CASE)
    assert main(["estimate", network, scan, "--out", out, *flags]) == 0
    facts = json.loads((tmp_path / "out/summary.json").read_text())
    (said,) = (problem for problem in facts["problems"] if "differ from 0" in problem)
    assert not facts["plausible"] and f"NOT PLAUSIBLE. {said}" in capsys.readouterr().out
    assert "row 8 (p at the from end of branch 4)" in said and said.count("row ") == 1


@pytest.mark.parametrize("kind", ["p", "q", "im", "i_re"])
@pytest.mark.parametrize("gap", [{"value": np.nan}, {"sigma": np.inf}], ids=str)
def test_a_bus_whose_meter_drops_out_is_no_zero_injection(kind, gap):
    network = Network.from_arrays(
        bus_ids=[1, 2, 3], from_bus=[1, 2], to_bus=[2, 3], r=0.05, x=0.1, load=[0, 0.2, 0]
    )
    rows = {"kind": ["vm", "p", "q"], "bus": [1, 2, 2], "value": [1, -20, 0], "sigma": 0.01}
    rest = Measurements.from_arrays(network, **rows)
    assert jaxcse.estimate(network, rest).converged
    meter = {"kind": kind, "bus": 3, "value": 0.3, "sigma": 0.01, "unit": "pu"}
    full, scan = (with_rows(network, rest, **each) for each in (meter, meter | gap))
    for analysed in full, scan:
        assert jaxcse.Estimator(network, analysed)(scan, throw=False).status == Status.UNOBSERVABLE
    assert jaxcse.estimate(network, scan, zero_injection=[3]).converged
    assert jaxcse.estimate(network, jaxcse.pseudo_measurements(network, scan)).converged


def test_the_noise_of_a_rectangular_phasor_does_not_make_a_dead_bus_live():
    whole = jaxcse.load_network("case14")
    cut = whole.replace(in_service=np.asarray(whole.to_bus) != 13)
    layout = jaxcse.simulate(whole, None, "pmu")
    scan = jaxcse.simulate(cut, 0, layout)
    found = jaxcse.Estimator(whole, layout)(scan, network=cut)
    assert found.plausible and found.voltage[13] == 0

    filled = jaxcse.pseudo_measurements(cut, scan)
    assert set(filled.bus[len(scan) :]) == {*range(1, 14)} - {7}
