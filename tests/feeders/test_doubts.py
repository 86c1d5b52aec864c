"""Circuits with wrong bases, loose nodes and restless controls are loaded right, or warned of."""

import numpy as np
import pytest

import jaxcse
from tests.feeders.circuits import HEAD, TAIL, TO_WYE, bank
from tests.feeders.opendss import Solution, scan_of


def load(folder, text):
    (path := folder / "master.dss").write_text(text)
    return jaxcse.load_network(path), path


def test_a_section_behind_an_open_switch_has_the_base_of_its_feed(tmp_path):
    body = bank("delta wye") + "new line.sw bus1=low bus2=far switch=y r1=1e-3 r0=1e-3 x1=0 x0=0\n"
    feeder, _ = load(tmp_path, HEAD + body + "open line.sw 1\nset voltagebases=[11 0.4]\ncalcv")
    far = np.char.startswith(feeder.bus_ids, "far.")
    np.testing.assert_allclose(feeder.topology.base_kv[far], 0.4 / 3**0.5)
    closed = jaxcse.power_flow(feeder.replace(in_service=np.ones(feeder.n_branches, bool)))
    np.testing.assert_allclose(abs(closed[far]), 1.02, atol=0.02)


def test_phases_on_a_wrong_base_are_no_neutrals(tmp_path):
    with pytest.warns(jaxcse.JaxcseWarning, match=r"bus low.1, .* far below its base"):
        feeder, path = load(
            tmp_path, HEAD + bank("delta wye") + TO_WYE + "set voltagebases=[11]\ncalcv"
        )
    solution = Solution(path)
    found = jaxcse.estimate(feeder, scan_of(feeder, solution.rows()))
    np.testing.assert_allclose(found.voltage, solution.voltage(feeder), rtol=0, atol=1e-6)
    assert found.iterations <= 6 and not feeder.topology.grounding.is_neutral.any()


def test_voltmeters_on_a_neutral_do_not_lead_it_astray(tmp_path):
    body = """\
new line.n bus1=mid.1.2.3.0 bus2=p.1.2.3.4 linecode=four length=.1 units=km
new line.m bus1=p.1.2.3.4 bus2=q.1.2.3.4 linecode=four length=.1 units=km
new reactor.g bus1=p.4 phases=1 r=100 x=0
new reactor.h bus1=q.4 phases=1 r=100 x=0
new load.a bus1=q.1.4 phases=1 kv=6.35 kw=300
new load.g bus1=q.2 phases=1 kv=6.35 kw=100
new load.b bus1=q.2.4 phases=1 kv=6.35 kw=100
"""
    feeder, path = load(tmp_path, HEAD + body + TAIL)
    solution = Solution(path)
    rows = [("vm", bus, "", "", abs(volts), 10, "V") for bus, volts in solution.volts.items()]
    found = jaxcse.estimate(feeder, scan_of(feeder, solution.rows() + rows))
    np.testing.assert_allclose(found.voltage, solution.voltage(feeder), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("new load.loose bus1=mid.1.4 phases=1 kv=6.35 kw=500", "from a source to bus mid.4"),
        (
            "new capacitor.c bus1=mid kv=11 kvar=3000\nnew capcontrol.c element=line.trunk "
            "terminal=2 capacitor=c type=voltage ptratio=52.9 on=123 off=124",
            "never settle",
        ),
    ],
)
def test_a_warning_names_the_doubt_and_the_feeder_loads(tmp_path, body, message):
    with pytest.warns(jaxcse.JaxcseWarning, match=message) as caught:
        feeder, _ = load(tmp_path, f"{HEAD}{body}\n{TAIL}solve")
    phases = feeder.topology.phase <= 3
    found = abs(jaxcse.power_flow(feeder))[phases]
    np.testing.assert_allclose(found, feeder.topology.case_vm[phases], rtol=0, atol=1e-6)
    assert len(caught) == 1


def test_no_reading_is_blamed_if_leaving_it_out_gives_absurd_voltages(small):
    feeder, solution, _ = small("laterals")
    rows = [
        (*row[:4], row[4] * 3**0.5, *row[5:]) if row[0] == "vm" else row for row in solution.rows()
    ]
    rows = [row for row in rows if row[0] == "vm" or not row[1].startswith("grid")]
    rows.append(("vm", "hut", "", 3, abs(solution.volts["hut.3"]), 10, "V"))
    with pytest.warns(jaxcse.JaxcseWarning, match="cannot all be true") as caught:
        jaxcse.estimate(feeder, scan_of(feeder, rows))
    assert "is left out" not in str(caught[0].message)


def test_a_load_of_no_power_is_no_zero_injection(tmp_path):
    spur = "new line.spur bus1=mid.1 bus2=works.1 linecode=one length=1 units=km\n"
    idle = "new load.works bus1=works.1 phases=1 kv=6.35 kw=0 kvar=0\n"
    feeder, _ = load(tmp_path, HEAD + spur + idle + TAIL)
    scan = jaxcse.simulate(feeder, None, "injections")
    at_works = scan.layout.bus(feeder.topology) == feeder.bus_ids.index("works.1")
    is_head = scan.layout.bus(feeder.topology) < 3  # Its powers would tell the load.
    rest = scan.select(~at_works & ~(is_head & (scan.layout.kind != 0)))
    assert "works.1" in jaxcse.observe(feeder, rest).unobservable_buses
    without, _ = load(tmp_path, HEAD + spur + TAIL)
    assert jaxcse.observe(without, rest).observable


@pytest.mark.parametrize("kinds", [("vm", "va"), ("v_re", "v_im")])
def test_a_phasor_between_two_phases_shows_that_an_island_is_live(tmp_path, kinds):
    feeder, path = load(tmp_path, f"{HEAD}new reactor.shunt bus1=mid.1.2.3 kv=11 kvar=900\n{TAIL}")
    solution, cut = Solution(path), feeder.replace(in_service=np.array([False, True]))
    for (branch, bus), kva in solution.flow.items():
        solution.injected[bus] -= kva * (branch == "line.trunk")
    rows = solution.rows()
    for pair, (j, k) in {"ab": (1, 2), "bc": (2, 3), "ca": (3, 1)}.items():
        u = (solution.volts[f"mid.{j}"] - solution.volts[f"mid.{k}"]) / 11e3
        parts = {"vm": abs(u), "va": np.angle(u), "v_re": u.real, "v_im": u.imag}
        rows += [(n, "mid", "", pair, parts[n], 1e-3, "rad" if n == "va" else "pu") for n in kinds]
    found = jaxcse.estimate(cut, scan_of(cut, rows))
    np.testing.assert_allclose(found.voltage[3:], solution.voltage(feeder)[3:], rtol=0, atol=1e-6)
