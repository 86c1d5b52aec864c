"""A feeder at other loads than its script's: its controls, its source, its neutrals and modes."""

import csv

import jax
import numpy as np
import pytest

import jaxcse
from jaxcse.cli import main
from tests.feeders.circuits import CIRCUITS, HEAD, TAIL, TO_WYE, bank, single
from tests.feeders.opendss import Solution, scan_of
from tests.inference.dense import slope
from tests.unknowns.dense import Model, ThreePhase, assert_agrees

CONTROLLED = """\
new transformer.reg buses=[grid up] kvs=[11 11] kvas=[5000 5000] xhl=1 mintap=0.9 maxtap=1.1
new regcontrol.reg transformer=reg winding=2 vreg=124 band=1 ptratio=52.9
new line.on bus1=up bus2=far linecode=three length=3 units=km
new load.town bus1=far kv=11 kw=1500 kvar=1200
new capacitor.c bus1=far kv=11 kvar=600
new capcontrol.c element=line.on capacitor=c type=kvar ptratio=1 ctratio=1 on=500 off=-100
"""
LIGHT = "edit load.town kw=300 kvar=100\nedit load.farm kw=900 kvar=400\n"


def load(folder, body, name="master"):
    (path := folder / f"{name}.dss").write_text(HEAD + body + TAIL)
    return jaxcse.load_network(path)


def truth(feeder):
    return feeder.topology.case_vm * np.exp(1j * feeder.topology.case_va)


def tap_of(feeder, name):
    return feeder.topology.controls.tap[feeder.branch_ids.index(name)]


@pytest.fixture(scope="module")
def controlled(tmp_path_factory):
    """The feeder under a heavy and under a light load, at which its capacitor is off."""
    folder = tmp_path_factory.mktemp("controlled")
    return load(folder, CONTROLLED), load(folder, CONTROLLED + LIGHT, "light")


def source_of_head():
    """The impedance matrix in per unit and the angles, from what `HEAD` says of the source."""
    positive = 11**2 / 150 * (1 + 4j) / np.hypot(1, 4)  # OpenDSS has X / R = 4, and X0 / R0 = 3.
    size = np.roots(
        [
            10,
            4 * (positive.real + 3 * positive.imag),
            abs(2 * positive) ** 2 - (3 * 11**2 / 120) ** 2,
        ]
    ).max()
    zero = size * (1 + 3j)
    ohms = positive * np.eye(3) + (zero - positive) / 3
    return ohms / (11**2 / 3), np.radians([10, -110, 130])


@pytest.mark.parametrize("backend", ["native", pytest.param("jax", marks=pytest.mark.slow)])
def test_the_estimate_and_its_error_bars_are_those_of_dense_least_squares(controlled, backend):
    feeder, field = controlled
    scan = jaxcse.simulate(field, 0, "injections", voltage=truth(field))
    estimator = jaxcse.Estimator(feeder, scan, tolerance=1e-10, backend=backend)
    assert estimator.tap_ids == ("transformer.reg",)
    taps = {"transformer.reg": tap_of(feeder, "transformer.reg")}
    model = Model(ThreePhase(feeder, source_of_head(), taps, ["capacitor.c"]), scan)
    assert_agrees(found := estimator.diagnose(scan), model)
    np.testing.assert_allclose(
        found.estimate.conductor_current, model.currents(model.x)[1], atol=1e-6
    )


@pytest.mark.parametrize("order", [1, -1])
def test_the_controls_may_have_acted(controlled, order):
    """The capacitor is on in one state and off in the other, whichever of them the script has."""
    feeder, field = controlled[::order]
    assert feeder.in_service.all() != field.in_service.all()
    exact = jaxcse.simulate(field, None, "injections", voltage=truth(field))
    exact = exact.replace(sigma=exact.sigma / 10)
    found = jaxcse.Estimator(feeder, exact).diagnose(exact)
    np.testing.assert_allclose(found.estimate.voltage, truth(field), atol=1e-5)
    row = found.to_frames().taps.iloc[0]
    assert row.position == round((tap_of(field, row.branch) - 1) / 0.00625) and row.determined
    assert abs(row.tap - row.given_tap) > 0.006
    frozen = jaxcse.Estimator(feeder, exact, taps="none")(exact)
    assert frozen.tap.shape == (0,) and not frozen.plausible


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("regulators", "edit load.town kw=100 kvar=0\n"),
        ("open-delta regulators", "edit vsource.source pu=1.07\n"),
    ],
)
def test_regulators_of_next_to_no_impedance_have_their_taps_found(tmp_path, name, change):
    feeder, field = load(tmp_path, CIRCUITS[name]), load(tmp_path, CIRCUITS[name] + change, "b")
    exact = jaxcse.simulate(field, None, "injections", voltage=truth(field))
    estimator = jaxcse.Estimator(feeder, exact)
    given, expected = ([tap_of(f, tap) for tap in estimator.tap_ids] for f in (feeder, field))
    assert len(given) > 1 and abs(np.subtract(given, expected)).min() > 0.01
    for start in None, truth(feeder):
        found = estimator(exact, start=start)
        np.testing.assert_allclose(found.tap, expected, atol=5e-4)
        assert not np.isnan(found.conductor_flow).any()


def test_the_prior_of_a_capacitor_reaches_all_its_steps(tmp_path):
    steps = "edit capacitor.c numsteps=3 cuf=[2 6 10] states=[{}]\nset controlmode=off\n"
    feeder = load(tmp_path, CONTROLLED + steps.format("1 0 0"))
    field = load(tmp_path, CONTROLLED + steps.format("1 1 1"), "field")
    exact = jaxcse.simulate(field, None, "injections", voltage=truth(field))
    found = jaxcse.estimate(feeder, exact)
    np.testing.assert_allclose(found.voltage, truth(field), atol=1e-5)
    np.testing.assert_allclose(found.objective, 1, rtol=0.01)  # The prior is one sigma off.


def test_any_transformer_may_be_listed_and_a_locked_regulator_stays(tmp_path):
    body = CONTROLLED + bank("delta wye", more="taps=[{} 1]") + TO_WYE
    body += "new regcontrol.bank transformer=bank winding=1 maxtapchange=0\n"
    feeder, field = load(tmp_path, body.format(1)), load(tmp_path, body.format(1.05), "field")
    exact = jaxcse.simulate(field, None, "injections", voltage=truth(field))
    assert jaxcse.Estimator(feeder, exact).tap_ids == ("transformer.reg",)
    found = jaxcse.estimate(feeder, exact, taps={"transformer.bank": np.inf})
    np.testing.assert_allclose(found.tap, [1.05], atol=1e-6)
    with pytest.raises(jaxcse.InputError, match=r"line.on is no transformer"):
        jaxcse.Estimator(feeder, exact, taps=["line.on"])


@pytest.mark.slow
def test_a_regulator_has_derivatives_and_batches_under_jit(controlled):
    feeder, field = controlled
    scan = jaxcse.simulate(field, 0, "injections", voltage=truth(field))
    estimator, y = jaxcse.Estimator(feeder, scan, tolerance=1e-11), np.asarray(feeder.admittance)

    def tap(scale):
        return estimator(scan, network=feeder.replace(admittance=scale * y)).tap[0]

    found = jax.jit(jax.vmap(jax.grad(tap)))(np.array([1, 1.1]))
    expected = [slope(lambda h, at=at: tap(at + h), 1e-3) for at in (1, 1.1)]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_the_command_writes_a_regulators_position(controlled, tmp_path):
    feeder, field = controlled
    load(tmp_path, CONTROLLED)
    scan = jaxcse.simulate(field, None, "injections", voltage=truth(field))
    jaxcse.write_measurements(tmp_path / "scan.csv", scan, feeder)
    files = [f"{tmp_path}/{name}" for name in ("master.dss", "scan.csv")]
    assert main(["estimate", *files, "--out", f"{tmp_path}/out", "--estimate-taps", "none"]) == 0
    assert not (tmp_path / "out/taps.csv").exists()
    assert main(["estimate", *files, "--out", f"{tmp_path}/out"]) == 0
    (row,) = csv.DictReader((tmp_path / "out/taps.csv").read_text().splitlines())
    assert float(row["position"]) == round((tap_of(field, row["branch"]) - 1) / 0.00625)


@pytest.mark.parametrize("name", ["laterals", "two sources"])
def test_the_angles_are_held_behind_the_source(small, name):
    feeder, _, path = small(name)
    other = Solution(path, "edit load.farm kw=2000 kvar=300")
    expected, scan = other.voltage(feeder), scan_of(feeder, other.rows())
    assert abs(np.angle(expected / truth(feeder)))[:3].max() > 0.01
    estimator = jaxcse.Estimator(feeder, scan)
    for start in None, -truth(feeder):
        np.testing.assert_allclose(estimator(scan, start=start).voltage, expected, atol=1e-6)

    sources, loads = (
        feeder.topology.generator_bus,
        [-other.injected[b] / 1e3 for b in feeder.bus_ids],
    )
    changed = feeder.replace(
        load=np.where(np.isin(np.arange(len(loads)), sources), 0, loads),
        setpoint=abs(expected[sources]),
    )
    np.testing.assert_allclose(jaxcse.power_flow(changed), expected, atol=1e-6)


def test_a_neutral_that_the_loads_raise_is_still_a_neutral(tmp_path):
    body = (
        "new line.n bus1=mid.1.2.3.0 bus2=pole.1.2.3.4 linecode=four length=4 units=km\n"
        "new load.mill bus1=pole.2.4 phases=1 kv=6.35 kw=500\n"
        + single("pole", "pole.1.4", "home.1.4", "6.35 0.12")
        + "new reactor.bond phases=1 bus1=pole.4 bus2=home.4 r=0.01 x=0\n"
        "new load.home bus1=home.1.4 phases=1 kv=0.12 kw=5\n"
    )
    feeder = load(tmp_path, body + "set voltagebases=[11 0.208]\ncalcv\n")
    neutrals = np.flatnonzero(feeder.topology.grounding.is_neutral)
    assert [feeder.bus_ids[k] for k in neutrals] == ["pole.4", "home.4"]
    assert abs(truth(feeder)[neutrals[1]]) > 0.5
    found = jaxcse.estimate(feeder, jaxcse.simulate(feeder, None))
    np.testing.assert_allclose(found.voltage, truth(feeder), atol=1e-6)
    assert found.plausible


@pytest.mark.parametrize("kw", [30, 55])
def test_loads_to_ground_move_the_common_mode(small, kw):
    feeder, _, path = small("delta-delta, loads to ground")
    (field := path.with_name(f"field{kw}.dss")).write_text(path.read_text() + f"load.a.kw={kw}")
    field = jaxcse.load_network(field)
    assert abs(truth(field) - truth(feeder)).max() > 0.05
    scans = [jaxcse.simulate(field, key, "injections", voltage=truth(field)) for key in range(100)]
    estimator, scores = jaxcse.Estimator(feeder, scans[0]), []
    for found in map(estimator.diagnose, scans):
        scores.append(((abs(found.estimate.voltage) - abs(truth(field))) / found.vm_sigma)[-3:])
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.4
