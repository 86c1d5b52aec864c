"""What results show in a notebook: the right numbers, and users' names as plain text."""

from functools import cache
from xml.etree import ElementTree

import jax
import numpy as np
import pytest

import jaxcse

EVIL = "<script>&</td>"
BUSES = [f"{EVIL}{k}" for k in range(4)]


def cells(result):
    """The text of each row, from HTML that must be well formed and have only our own tags."""
    root = ElementTree.fromstring(result._repr_html_())
    assert {node.tag for node in root.iter()} <= {"div", "p", "b", "table", "tr", "th", "td"}
    return [[root.find("p/b").text], *([cell.text for cell in row] for row in root.iter("tr"))]


def facts(result):
    return dict(row for row in cells(result) if len(row) == 2)


@cache
def study():
    network = jaxcse.Network.from_arrays(
        name=EVIL, bus_ids=BUSES, branch_ids=[f"{EVIL}-{k}" for k in range(5)],
        from_bus=[*BUSES, BUSES[0]], to_bus=[*BUSES[1:], BUSES[0], BUSES[2]],
        r=0.02, x=0.1, load=[0, 0.2, 0.9 + 0.4j, 0.2], setpoint=1.02,
    )  # fmt: skip
    scan = jaxcse.simulate(network, 0, "mixed")
    broken = scan.replace(value=scan.value.at[0].add(1.0))
    return network, scan, broken, jaxcse.Estimator(network, scan)


def test_an_estimate_and_a_diagnosis():
    network, scan, broken, estimator = study()
    estimate, diagnosis = estimator(scan), estimator.diagnose(broken)
    vm = abs(estimate.voltage)
    assert cells(estimate)[0] == [f"Estimate of {EVIL}"]
    assert facts(estimate)["Voltages"] == (
        f"from {vm[2]:.3f} pu at bus {BUSES[2]} to {vm[0]:.3f} pu at bus {BUSES[0]}"
    )
    assert facts(diagnosis)["Chi-square test"] == "failed at a level of 0.01"
    worst = [scan.layout.describe(0, network.topology), f"{diagnosis.normalized_residual[0]:.2f}"]
    assert cells(diagnosis)[-3] == worst


def test_failures_batches_and_tracers():
    _, scan, _, estimator = study()
    values = np.array([scan.value, scan.value, np.full(len(scan), np.inf)])
    failed = estimator(scan.replace(value=values[2]), throw=False)
    assert facts(failed)["Cause"] == jaxcse.Status.INVALID.advice
    batch = jax.vmap(lambda z: estimator(scan.replace(value=z), throw=False))(values)
    assert facts(batch) == {"Converged": "2", "Invalid": "1"}
    shown = []
    jax.vmap(lambda z: shown.append(estimator(scan.replace(value=z))._repr_html_()))(values[:2])
    assert shown == [None]


@pytest.mark.parametrize("search", [jaxcse.remove_bad_data, jaxcse.identify_errors])
def test_a_search_for_errors_names_the_reading(search):
    network, scan, broken, estimator = study()
    named = scan.layout.describe(0, network.topology).partition("(")[2]
    assert EVIL in named
    assert any(named in (cell or "") for cell in cells(search(estimator, broken))[-1])


def test_the_studies():
    network, scan, _, estimator = study()
    blind = jaxcse.observe(network, scan.select(scan.layout.kind == 0))
    assert facts(blind)["Unobservable buses"] == ", ".join(blind.unobservable_buses)
    assert cells(blind)[-1] == [str(blind.suggestions[-1])]

    placement = jaxcse.place_pmus(network)
    assert facts(placement) == {"Buses": placement.buses[0], "Optimal": "yes"}

    fit = jaxcse.calibrate(estimator, scan, x=[f"{EVIL}-4"], bias=range(11), prior_sigma=0.1)
    numbers = [f"{each['x'].item():.4g}" for each in (fit.value, fit.sigma)]
    assert [f"x of branch {EVIL}-4", "0.1", *numbers] in cells(fit)
    assert cells(fit)[-1] == ["And 2 more"]

    draws = jaxcse.monte_carlo(estimator, scan, 0, 20, statistic=lambda e: {EVIL: e.objective})
    moments = [f"{each[EVIL]:.4g}" for each in (draws.mean, draws.std)]
    assert cells(draws)[-1] == [f"mean[{EVIL!r}]", "()", *moments]
