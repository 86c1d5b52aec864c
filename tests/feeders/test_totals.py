"""A row of a site's total injection shows that the site may inject."""

import numpy as np
import pytest

import jaxcse
from tests.feeders.circuits import HEAD, TAIL
from tests.feeders.opendss import Solution, powers, scan_of

SPUR = "new line.spur bus1=mid bus2=works linecode=three length=1 units=km\n"
WORKS = ["works.1", "works.2", "works.3"]


@pytest.fixture(scope="module")
def unlisted(tmp_path_factory):
    """A feeder that lacks a load, OpenDSS's solution with it, and the rows of the other sites."""
    path = tmp_path_factory.mktemp("totals") / "feeder.dss"
    path.write_text(HEAD + SPUR + "new load.works bus1=works kv=11 kw=600 kvar=150\n" + TAIL)
    solution = Solution(path)
    path.write_text(HEAD + SPUR + TAIL)
    rows = [("vm", "grid", "", k, abs(solution.volts[f"grid.{k}"]), 10, "V") for k in "123"]
    return jaxcse.load_network(path), solution, rows


@pytest.mark.parametrize("total", [complex(np.nan, np.nan), -600 - 150j])
def test_a_total_frees_a_site_that_has_no_load(unlisted, total):
    feeder, solution, rows = unlisted
    rows = rows + powers("mid.2", "", "", solution.injected["mid.2"])
    assert jaxcse.observe(feeder, scan_of(feeder, rows)).observable
    rows += powers("works", "", "abc", total)
    assert set(WORKS) <= set(jaxcse.observe(feeder, scan_of(feeder, rows)).unobservable_buses)
    assert jaxcse.observe(
        feeder, jaxcse.pseudo_measurements(feeder, scan_of(feeder, rows))
    ).observable

    for node in WORKS:
        rows += powers(node, "line.spur", "", solution.flow["line.spur", node])
    for k in "123":  # The load that the script lacks moves the source's angles.
        rows.append(("va", "grid", "", k, np.angle(solution.volts[f"grid.{k}"]), 0.001, "rad"))
    found = jaxcse.estimate(feeder, scan_of(feeder, rows))
    np.testing.assert_allclose(found.voltage, solution.voltage(feeder), rtol=0, atol=1e-6)


def test_a_total_leaves_the_idle_phases_of_a_loaded_site_at_0(unlisted):
    feeder, solution, rows = unlisted
    scan = scan_of(feeder, rows + powers("mid", "", "abc", solution.injected["mid.2"]))
    assert jaxcse.observe(feeder, scan).observable
