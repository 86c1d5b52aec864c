"""Sources and star points of every wiring, at other loads than their scripts'."""

import jax
import numpy as np
import pytest

import jaxcse
from tests.feeders.circuits import HEAD, TAIL
from tests.feeders.opendss import Solution, scan_of
from tests.feeders.test_unknowns import source_of_head
from tests.inference.dense import slope

WYE = "".join(
    f"new load.w{k} bus1=mid.{k} phases=1 kv=6.35 kw={kw} model=2\n"
    for k, kw in ((1, 900), (2, 700), (3, 1100))
)
STAR = "edit vsource.source bus2=grid.4.4.4\n"
MILL = """\
new line.on bus1=mid bus2=mill linecode=three length=1 units=km
new load.star bus1=mill.1.2.3.4 kv=11 kw=500 model=2
"""
WIRINGS = {
    "two sources on one bus": "new vsource.b bus1=grid basekv=11 angle=11 mvasc3=60 mvasc1=50\n",
    "a source in delta": "edit vsource.source bus2=grid.2.3.1 pu=1.75 angle=40\n",
    "a source's floating star": STAR,
    "a source's star on a resistor": STAR + "new reactor.n bus1=grid.4 phases=1 r=20 x=0\n",
    "a load's floating star": MILL,
    "a load's star on a resistor": MILL + "new reactor.n bus1=mill.4 phases=1 r=20 x=0\n",
    "a capacitor at the source": "new capacitor.c bus1=grid kv=11 kvar=3000\n"
    "new capcontrol.c element=line.trunk capacitor=c type=current ctratio=1 on=190 off=185\n",
}
WORKS = "new load.works bus1=grid kv=11 kw=6000 pf=0.95\n"
SHUNT = "new reactor.shunt bus1=mid kv=11 kvar=2000\n"  # It grounds an island behind the trunk.


def load(folder, body):
    (path := folder / "master.dss").write_text(HEAD + body + TAIL)
    return jaxcse.load_network(path), path


def exact_scan(feeder, solution):
    return scan_of(feeder, [row for row in solution.rows() if row[1][-1] != "4"])


@pytest.mark.parametrize("name", WIRINGS)
def test_the_state_is_that_of_opendss(tmp_path, name):
    feeder, path = load(tmp_path, WYE + WIRINGS[name])
    field = Solution(path, "edit load.w2 kw=1500\nedit load.w1 kw=700")
    assert any(bus.endswith(".4") for bus in feeder.bus_ids) == ("resistor" in name)
    assert feeder.in_service.all() != ("capacitor" in name)  # It comes on in the field.
    found = jaxcse.estimate(feeder, exact_scan(feeder, field))
    np.testing.assert_allclose(found.voltage, field.voltage(feeder), rtol=0, atol=1e-5)
    np.testing.assert_allclose(jaxcse.power_flow(feeder), Solution(path).voltage(feeder), atol=1e-6)
    assert found.plausible


@pytest.mark.parametrize(
    ("body", "change"),
    [
        (WORKS, "edit load.works kw=1200"),
        ("new load.works bus1=grid.2 phases=1 kv=6.35 kw=2000\n", "edit load.works kw=0"),
        (WYE + "new load.works bus1=grid kv=11 kw=0\n", "edit load.works kw=4000"),
        ("new pvsystem.p bus1=grid kv=11 pmpp=5000 kva=5000 irradiance=0\n", "~ irradiance=1"),
    ],
)
def test_the_angles_error_bars_allow_for_a_device_on_the_sources_bus(tmp_path, body, change):
    feeder, path = load(tmp_path, body)
    field = Solution(path, change.replace("~", "edit pvsystem.p"))
    scan, truth = exact_scan(feeder, field), field.voltage(feeder)
    found = jaxcse.Estimator(feeder, scan).diagnose(scan)
    error = abs(np.angle(found.estimate.voltage / truth))
    assert error.max() > 0.02 and 0.5 < (error / found.va_sigma).max() < 2
    assert (abs(abs(found.estimate.voltage) - abs(truth)) < found.vm_sigma).all()
    assert found.estimate.plausible and jaxcse.observe(feeder, scan).observable


@pytest.fixture(scope="module")
def works(tmp_path_factory):
    """The feeder, OpenDSS's solution with a lighter load at the source, and that light feeder."""
    feeder, path = load(tmp_path_factory.mktemp("works"), WORKS)
    field = Solution(path, "edit load.works kw=1200")
    loads = np.where(np.arange(6) < 3, np.asarray(feeder.load) / 5, feeder.load)
    return feeder, field, feeder.replace(load=loads, setpoint=abs(field.voltage(feeder))[:3])


def test_the_sigma_of_the_angles_is_that_of_the_loads_prior(works):
    """The scan has no reading to spare, so it says nothing of that load."""
    (feeder, field, _), (impedance, angles) = works, source_of_head()
    scan = scan_of(feeder, [row for row in field.rows() if row[0] == "vm" or row[1] == "mid.2"])
    found = jaxcse.Estimator(feeder, scan).diagnose(scan)
    u, turn = np.asarray(found.estimate.voltage)[:3], np.exp(-1j * angles)[:, None]
    by_load = 0.5 * turn * impedance * (2 / 0.95) * u / abs(u)
    by_load = np.column_stack([by_load, by_load.sum(axis=1)])
    admittance = np.asarray(feeder.load)[:3].conj() / abs(u) ** 2
    by_angle = (turn * (np.eye(3) + impedance * admittance) * 1j * u).imag
    expected = np.linalg.norm(np.linalg.solve(by_angle, by_load), axis=1)
    np.testing.assert_allclose(found.va_sigma[:3], expected, rtol=0.01)


def test_a_load_that_is_given_for_the_sources_bus_sets_the_angles(works):
    feeder, field, light = works
    scan, truth = exact_scan(feeder, field), field.voltage(feeder)
    for network in feeder, light:  # The second power flow has the first one's plan.
        voltage = jaxcse.power_flow(network)
    np.testing.assert_allclose(voltage, truth, rtol=0, atol=1e-6)
    found = jaxcse.Estimator(feeder, scan)(scan, network=light)
    np.testing.assert_allclose(found.voltage, truth, rtol=0, atol=1e-6)


@pytest.mark.slow
def test_the_power_flow_has_a_derivative_by_that_load(works):
    def angle(share):
        return jax.numpy.angle(jaxcse.power_flow(works[0].replace(load=share * works[0].load)))[0]

    expected = slope(lambda h: angle(0.5 + h), 1e-3)
    assert abs(expected) > 0.03
    np.testing.assert_allclose(jax.grad(angle)(0.5), expected, rtol=1e-5)


def multigrounded():
    """Two circuits on one row of poles, with a neutral and a messenger wire. The neutral is earthed
    at each pole, and is bonded to that of a service of 120 V."""
    wires = [(x, h) for h in (10, 11) for x in (-1.2, -0.2, 1.2)] + [(0, 9), (0, 8)]
    lines = [
        "new transformer.sub buses=[mid pole0.1.2.3.7] conns=[delta wye] kvs=[11 11] xhl=6",
        "~ kvas=[9000 9000] wdg=2 rneut=0.5",
        "new wiredata.w gmr=0.006 diam=0.016 rac=0.4 runits=km radunits=m gmrunits=m",
        "new linegeometry.g nconds=8 nphases=6",
        *(f"~ cond={k} wire=w x={x} h={h} units=m" for k, (x, h) in enumerate(wires, 1)),
    ]
    for k in range(4):
        near = ".1.2.3.4.5.6.7.8" if k else ".1.2.3.1.2.3.7.7"
        ends = f"bus1=pole{k}{near} bus2=pole{k + 1}.1.2.3.4.5.6.7.8"
        lines.append(f"new line.span{k} {ends} geometry=g length=0.4 units=km")
        lines.append(f"new reactor.rod{k} bus1=pole{k + 1}.7 phases=1 r=100 x=0")
    lines += [
        "new reactor.bond bus1=pole4.7 bus2=pole4.8 phases=1 r=1e-4 x=0",
        "new load.first bus1=pole4.1.7 phases=1 kv=6.35 kw=1400",
        "new load.second bus1=pole3.5.7 phases=1 kv=6.35 kw=300",
        "new transformer.pot phases=1 windings=3 buses=[pole4.4.7 home.1.4 home.4.2]",
        "~ kvs=[6.35 0.12 0.12] kvas=[25 25 25] xhl=2 xht=2 xlt=1.4",
        "new reactor.tie bus1=pole4.7 bus2=home.4 phases=1 r=1e-3 x=0",
        "new load.lamp bus1=home.1.4 phases=1 kv=0.12 kw=3",
        "new load.oven bus1=home.1.2 phases=1 kv=0.24 kw=6",
    ]
    return "\n".join(lines) + "\nset voltagebases=[11 0.208]\ncalcv\n"


def test_a_service_that_rides_on_a_raised_neutral_is_plausible(tmp_path):
    (path := tmp_path / "master.dss").write_text(HEAD + multigrounded())
    feeder, estimator = jaxcse.load_network(path), None
    for share in 0.3, 1:
        field = Solution(path, f"set loadmult={share}")
        rows = [row for row in field.rows() if row[1] not in ("home.4", "pole3.7", "pole4.7")]
        scan, truth = scan_of(feeder, rows), field.voltage(feeder)
        found = (estimator := estimator or jaxcse.Estimator(feeder, scan))(scan)
        np.testing.assert_allclose(found.voltage, truth, rtol=0, atol=1e-6)
        assert found.plausible and found.iterations <= 10
    assert abs(field.volts["home.1"]) > 1.5 * 120


@pytest.mark.slow
def test_the_voltmeters_of_such_a_service_show_that_an_island_is_live(tmp_path):
    """The trunk is open in the model, and what it carries is read as an injection."""
    (path := tmp_path / "master.dss").write_text(HEAD + SHUNT + multigrounded())
    feeder, field = jaxcse.load_network(path), Solution(path, "set loadmult=0.3")
    cut = feeder.replace(in_service=np.array(feeder.branch_ids) != "line.trunk")
    for (branch, bus), kva in field.flow.items():
        if branch == "line.trunk":
            field.injected[bus] -= kva
    rows = [row for row in field.rows() if row[1] not in ("home.4", "pole3.7", "pole4.7")]
    rows += [("vm", bus, "", "", abs(field.volts[bus]), 0.1, "V") for bus in ("home.1", "home.2")]
    found, truth = jaxcse.estimate(cut, scan_of(cut, rows)), field.voltage(feeder)
    np.testing.assert_allclose(abs(found.voltage), abs(truth), rtol=0, atol=1e-6)
    assert found.plausible


@pytest.mark.slow
@pytest.mark.parametrize("has_voltmeters", [True, False])
def test_a_neutral_that_is_raised_and_hardly_known_gives_no_false_answer(tmp_path, has_voltmeters):
    others = [f"new load.l{k} bus1=pole1.{k}.7 phases=1 kv=6.35 kw=1500" for k in (1, 2, 3)]
    others.append("new load.far bus1=pole4.2.7 phases=1 kv=6.35 kw=300")
    body = multigrounded().replace("kw=1400", "\n".join(["kw=1000 pf=0.7", *others]))
    (path := tmp_path / "master.dss").write_text(HEAD + body)
    feeder = jaxcse.load_network(path)
    truth, layout = Solution(path).voltage(feeder), jaxcse.simulate(feeder, 0)
    layout = layout.select(has_voltmeters | (layout.kind != "vm") | (layout.device == "substation"))
    estimator, plausible = jaxcse.Estimator(feeder, layout), 0
    for seed in range(20):
        found = estimator.diagnose(jaxcse.simulate(feeder, seed, layout), throw=False)
        if found.estimate.plausible:
            plausible += 1
            sigma = np.hypot(found.vm_sigma, abs(truth) * found.va_sigma)
            assert (abs(found.estimate.voltage - truth) < 5 * sigma).all()
    assert plausible >= 5
