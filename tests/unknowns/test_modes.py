"""The voltages to ground of ungrounded sections that are not symmetrical, at other loads."""

import numpy as np
import pytest

import jaxcse
from tests.feeders.opendss import Solution

DELTA = """\
clear
new circuit.c basekv=115 bus1=high
new transformer.t buses=[high sub] conns=[delta delta] kvs=[115 11] kvas=[9000 9000] xhl=8
new linecode.l r1=0.3 x1=0.4 r0=0.6 x0=1.3 c1=10 c0=5 units=km
new line.a bus1=sub bus2=mid linecode=l length=5
new load.one bus1=mid.1.2 phases=1 kv=11 kw=900 vminpu=0.6
new load.two bus1=mid.2.3 phases=1 kv=11 kw=500 vminpu=0.6
"""
REGULATOR = """\
new transformer.r{0} phases=1 buses=[mid.{0}.2 out.{0}.2] kvs=[11 11] kvas=[2000 2000] xhl=0.1
new regcontrol.r{0} transformer=r{0} winding=2 vreg=123 band=1 ptratio=91.7
"""
SECTIONS = {
    "symmetrical": "",
    "a two-phase cable": """\
new line.b phases=2 bus1=mid.1.2 bus2=end.1.2 length=3 units=km r1=0.3 x1=0.2 c1=250 c0=250
new load.end bus1=end.1.2 phases=1 kv=11 kw=300 vminpu=0.6
""",
    "an open delta of regulators": REGULATOR.format(1)
    + REGULATOR.format(3)
    + """\
new line.jumper phases=1 bus1=mid.2 bus2=out.2 r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0
new line.b bus1=out bus2=end linecode=l length=3
new load.end bus1=end conn=delta kv=11 kw=1500 vminpu=0.6
""",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SECTIONS)
def test_the_error_bars_allow_for_a_mode_that_moves(tmp_path, name):
    path = tmp_path / "master.dss"
    path.write_text(f"{DELTA}{SECTIONS[name]}set voltagebases=[115 11]\ncalcv\n")
    feeder = jaxcse.load_network(path)
    field = Solution(path, "set loadmult=0.3\nload.one.kw=100")
    truth, layout = field.voltage(feeder), jaxcse.simulate(feeder, None, "injections")
    power = np.array([field.injected[bus] for bus in feeder.bus_ids])[layout.layout.index] / 1e3
    voltage = jaxcse.simulate(feeder, None, layout, voltage=truth).value
    kinds = [layout.kind == kind for kind in ("p", "q", "vm")]
    scan = layout.replace(value=np.select(kinds, [power.real, power.imag, voltage]))
    found = jaxcse.Estimator(feeder, layout).diagnose(scan)

    # The readings have no noise, so all the error is that of the mode.
    error = abs(found.estimate.voltage - truth)
    sigma = np.hypot(found.vm_sigma, abs(truth) * found.va_sigma)
    assert found.estimate.plausible and (error < 2 * sigma).all()
    assert (sigma.max() < 0.004) == (error.max() < 1e-4) == (name == "symmetrical")
