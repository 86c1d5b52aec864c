"""A tap moves its own winding's voltage and nothing else, as it does in OpenDSS."""

import numpy as np
import pytest

import jaxcse
from jaxcse.analysis.branches import branches_of
from tests.feeders.circuits import CIRCUITS, HEAD, TAIL, TO_WYE, bank, single
from tests.feeders.opendss import Solution, scan_of

AUTO = CIRCUITS["autotransformer"] + "new load.one bus1=low.1 phases=1 kv=3.8 kw=90\n"
THROUGH_OHMS = bank("delta wye", low="low.1.2.3.4", more="wdg=2 rneut=0.5 xneut=0.2") + TO_WYE
SOLID = THROUGH_OHMS + "edit transformer.bank rneut=0 xneut=0\n"
BOOSTER = single("t", "up.1", "up.1.2", "6.35 0.6") + (
    "new line.j bus1=mid.1 bus2=up.1 linecode=one length=0.1 units=km\n"
    "new load.up bus1=up.2 phases=1 kv=6.35 kw=200\n"
)

# Each has its script, the transformer, and the winding whose tap moves.
CASES = {
    "a neutral's impedance": (THROUGH_OHMS, "transformer.bank", 2),
    "a delta": (THROUGH_OHMS, "transformer.bank", 1),
    "a solid neutral": (SOLID, "transformer.bank", 2),
    "a series winding": (AUTO, "autotrans.t", 1),
    "a common winding": (AUTO, "autotrans.t", 2),
    "a shared node, shunt": (BOOSTER, "transformer.t", 1),
    "a shared node, series": (BOOSTER, "transformer.t", 2),
    "a centre tap": (CIRCUITS["centre tap"], "transformer.pole", 3),
}


def load(path, body):
    path.write_text(HEAD + body + TAIL)
    return jaxcse.load_network(path)


def with_voltmeters(feeder, solution):
    rows = [("vm", bus, "", "", abs(volts), 0.1, "V") for bus, volts in solution.volts.items()]
    rows = [row for row in rows if row[1][-1] != "4" and not row[1].startswith("grid")]
    return scan_of(feeder, solution.rows() + rows)


@pytest.mark.parametrize("name", CASES)
def test_a_moved_tap_gives_the_state_and_the_matrix_of_opendss(tmp_path, name):
    body, branch, winding = CASES[name]
    tap = f"edit {branch} wdg={winding} tap={{}}\n"
    feeder = load(tmp_path / "given.dss", body + tap.format(0.98123456789))
    field = load(tmp_path / "field.dss", body + tap.format(1.075))
    solution, k = Solution(tmp_path / "field.dss"), feeder.branch_ids.index(branch)
    assert feeder.topology.controls.tap[k] == 0.98123456789

    found = jaxcse.estimate(feeder, with_voltmeters(feeder, solution), taps={branch: np.inf})
    np.testing.assert_allclose(found.tap, [1.075], atol=1e-5)
    np.testing.assert_allclose(found.voltage, solution.voltage(feeder), rtol=0, atol=1e-5)
    flows = [solution.flow[conductor] / 1e3 for conductor in feeder.conductors]
    np.testing.assert_allclose(found.conductor_flow, flows, rtol=0, atol=1e-5)

    moved = branches_of(feeder).adjusted("tap", np.array([k]), np.array([1.075]))
    np.testing.assert_allclose(moved.admittance, field.admittance, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(branches_of(moved).values("tap", np.array([k])), 1.075)


def test_the_regulator_of_an_autotransformer_is_followed(tmp_path):
    control = "new regcontrol.t transformer=t winding=2 vreg=120 band=1 ptratio=31.7\n"
    feeder = load(tmp_path / "given.dss", AUTO + control)
    field = load(tmp_path / "field.dss", AUTO + control + "edit vsource.source pu=1.04\n")
    solution = Solution(tmp_path / "field.dss")
    found = jaxcse.estimate(feeder, with_voltmeters(feeder, solution))
    np.testing.assert_allclose(found.voltage, solution.voltage(feeder), rtol=0, atol=1e-4)
    row, true = found.to_frames().taps.iloc[0], field.topology.controls.tap[1]
    assert row.position == round((true - 1) / 0.00625) and abs(true - row.given_tap) > 0.02


@pytest.mark.parametrize(
    "body",
    [
        CIRCUITS["three windings"] + "new regcontrol.a transformer=bank winding=2 ptratio=1.9\n"
        "new regcontrol.b transformer=bank winding=3 ptratio=3.3\n",
        single("bank", "mid.1", "mid.1", "6.35 6.35")
        + "new regcontrol.b transformer=bank winding=2 ptratio=52.9 band=20\n",
    ],
)
def test_a_regulator_whose_tap_cannot_be_estimated_is_an_error(tmp_path, body):
    feeder = load(tmp_path / "given.dss", body)
    scan = scan_of(feeder, Solution(tmp_path / "given.dss").rows())
    with pytest.raises(jaxcse.InputError, match=r"tap of transformer.bank cannot be estimated"):
        jaxcse.Estimator(feeder, scan)
    assert jaxcse.estimate(feeder, scan, taps="none").plausible


@pytest.fixture(scope="module")
def off_tap(tmp_path_factory):
    """An estimator, and a scan of a field whose transformer has another tap than the script's."""
    path = tmp_path_factory.mktemp("tap") / "given.dss"
    feeder = load(path, THROUGH_OHMS)
    solution = Solution(path, "edit transformer.bank taps=[0.95 1]")
    rows = [("vm", "end", "", k, abs(solution.volts[f"end.{k}"]), 0.5, "V") for k in (1, 2, 3)]
    scan = scan_of(feeder, solution.rows() + rows)
    return jaxcse.Estimator(feeder, scan), scan


def test_a_wrong_tap_costs_no_good_reading(off_tap):
    with pytest.warns(jaxcse.JaxcseWarning, match=r"bank .* a tap ratio of 0.9500, not 1.0000"):
        assert jaxcse.remove_bad_data(*off_tap).removed == ()


def test_a_calibrated_tap_is_where_a_later_estimate_starts(off_tap):
    estimator, scan = off_tap
    found = jaxcse.calibrate(estimator, scan, tap=["transformer.bank"])
    np.testing.assert_allclose(found.value["tap"], [0.95], atol=1e-5)

    # With no prior, one scan's own unknown is the same thing as the parameter.
    free = jaxcse.Estimator(estimator.network, scan, taps={"transformer.bank": np.inf})
    for network in None, found.network:
        own = free.diagnose(scan, network=network)
        np.testing.assert_allclose(own.estimate.tap, found.value["tap"], atol=1e-6)
        np.testing.assert_allclose(own.tap_sigma, found.sigma["tap"], rtol=1e-4)
    np.testing.assert_allclose(own.to_frames().taps.given_tap, found.value["tap"])
    with pytest.raises(jaxcse.InputError, match="anew in each scan"):
        jaxcse.calibrate(free, scan, tap=["transformer.bank"])
