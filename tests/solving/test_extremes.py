"""Exact readings, bus couplers, gross errors, and scans that resist plain steps."""

import jax
import numpy as np
import pytest
import scipy.optimize

import jaxcse
from jaxcse.grid.network import SLACK, build_network
from tests import support

CASE, TRUTH = support.network("case14"), support.truth("case14")
ZERO = support.zero_injections(CASE)


def test_exact_and_nearly_exact_readings():
    scan = support.scan("case14", "scada")
    tight = np.isin(np.arange(len(scan)), [0, 27, 28, 29, 40])  # Some next to the zero injection
    residuals = support.dense_residuals(CASE, scan)
    expected = support.dense_optimum(
        CASE, lambda u: residuals(u)[~tight], TRUTH, ZERO, [0], lambda u: residuals(u)[tight]
    )
    estimator = jaxcse.Estimator(CASE, scan.replace(sigma=np.where(tight, 0, scan.sigma)))
    for sigma in 0, 1e-12, 1e-9:
        found = estimator(scan.replace(sigma=np.where(tight, sigma, scan.sigma)))
        np.testing.assert_allclose(found.voltage, expected, atol=1e-7)
        assert found.objective == pytest.approx(np.sum(residuals(expected)[~tight] ** 2), rel=1e-6)

    # The same rows, with ordinary sigmas again, are ordinary readings.
    ordinary = support.dense_optimum(CASE, residuals, TRUTH, ZERO, [0])
    np.testing.assert_allclose(estimator(scan).voltage, ordinary, atol=1e-7)


def test_every_sigma_tiny():
    scan = jaxcse.simulate(CASE, None, support.scan("case14", "scada"), voltage=TRUTH)
    found = jaxcse.estimate(CASE, scan.replace(sigma=1e-9))
    np.testing.assert_allclose(found.voltage, TRUTH, atol=1e-11)
    assert found.objective < 1e-3


def test_exact_readings_may_repeat_but_not_conflict():
    rows = [(kind, (branch, "to"), 0.01) for branch in range(1, 21) for kind in ("p", "q")]
    scan = support.measure(
        CASE, TRUTH, [*rows, ("vm", 3, 0.01), ("p", (7, "from"), 0), ("p", (7, "from"), 0)]
    )
    estimator = jaxcse.Estimator(CASE, scan.replace(value=scan.value.at[-1].set(np.nan)))
    found = estimator(scan)
    assert found.flow_from[6].real == pytest.approx(float(scan.value[-1]), abs=1e-9)
    assert found.degrees_of_freedom == len(scan) - 1 + 2 - 27
    with pytest.raises(jaxcse.InputError, match="contradict"):
        estimator(scan.replace(value=scan.value.at[-1].add(1e-4)))


def test_a_zero_injection_between_a_line_and_its_series_capacitor():
    case = build_network(
        "resonant", 100, [1, 2, 3, 4], [1, 2, 3, 4, 5],
        bus_type=[SLACK, 1, 1, 1], load=[0, 0, 0.2, 0.3], generator_bus=[0],
        from_bus=[0, 1, 0, 2, 0], to_bus=[1, 2, 3, 3, 2], r=0, x=[0.1, -0.1, 0.1, 0.1, 0.2],
    )  # fmt: skip
    u = np.array([1, 0.99 - 0.02j, 1, 0.98 - 0.03j])
    rows = [(kind, (branch, "from"), 0.01) for branch in range(1, 6) for kind in ("p", "q")]
    scan = support.measure(case, u, [*rows, ("vm", 1, 0.004)])
    expected = support.dense_optimum(case, support.dense_residuals(case, scan), u, [1], [0])
    found = jaxcse.estimate(case, scan)
    np.testing.assert_allclose(found.voltage, expected, atol=1e-6)
    assert abs(found.injection[1]) < 1e-9


def test_a_resonant_bus_among_other_zero_injections():
    """Buses 2 to 5 inject nothing. Only the multiplier of bus 3 waits for its neighbours."""
    case = build_network(
        "resonant chain", 100, range(1, 8), range(1, 9),
        bus_type=[SLACK, *[1] * 6], load=[0, 0, 0, 0, 0, 0.2, 0.3], generator_bus=[0],
        from_bus=[0, 1, 2, 3, 4, 5, 0, 1], to_bus=[1, 2, 3, 4, 5, 6, 6, 4], r=0,
        x=[0.1, 0.05, -0.05, 0.2, 0.1, 0.1, 0.2, 0.3],
    )  # fmt: skip
    u, zero, y = np.exp(-0.01j * np.arange(7)), [1, 2, 3, 4], support.admittances(case)[0]
    u[zero] -= np.linalg.solve(y[np.ix_(zero, zero)], y[zero] @ u)
    rows = [(kind, (branch, "from"), 0.01) for branch in (1, 5, 6, 7) for kind in ("p", "q")]
    scan = support.measure(case, u, [*rows, ("vm", 1, 0.004)])
    expected = support.dense_optimum(case, support.dense_residuals(case, scan), u, zero, [0])
    np.testing.assert_allclose(jaxcse.estimate(case, scan).voltage, expected, atol=1e-6)


def test_noise_on_a_feeble_branch_is_reported_but_not_retried():
    case = build_network(
        "feeble", 100, [1, 2, 3], [1, 2], bus_type=[SLACK, 1, 1], load=[0, 0.2, 0.001],
        generator_bus=[0], from_bus=[0, 1], to_bus=[1, 2], r=0, x=[0.1, 30],
    )  # fmt: skip
    rows = [(kind, (branch, "from"), 0.02) for branch in (1, 2) for kind in ("p", "q")]
    scan = support.measure(case, np.ones(3, complex), [*rows, *[("vm", 1, 0.004)] * 2])
    with pytest.warns(jaxcse.JaxcseWarning, match="bus 3 at 1.6 pu"):
        found = jaxcse.estimate(case, scan.replace(value=np.array([0, 0, 0, -0.02, 0.996, 1.004])))
    np.testing.assert_allclose(found.voltage, [1, 1, 1 + 0.02 * 30], atol=1e-6)
    assert found.iterations <= 4 and not found.plausible


def test_nominal_weights_do_not_pass_a_collapsed_voltage_as_noise():
    x, p, collapsed = 0.2, 0.2, np.array([1, 0.05 * np.exp(-1.5j)])
    case = build_network(
        "feeder", 100, [1, 2], [1], bus_type=[SLACK, 1], load=[0, p], generator_bus=[0],
        from_bus=[0], to_bus=[1], r=0, x=x, case_vm=abs(collapsed), case_va=np.angle(collapsed),
    )  # fmt: skip
    high = (1 + np.sqrt(1 - (2 * x * p) ** 2)) / 2 - 1j * x * p
    np.testing.assert_allclose(jaxcse.power_flow(case), [1, high], atol=1e-8)

    rows = [("p", 2, 1e-3), ("q", 2, 1e-3), ("vm", 1, 1e-3), ("vm", 1, 1e-3)]
    scan = support.measure(case, np.array([1, high]), rows)
    found = jaxcse.estimate(case, scan, start=collapsed, weights="paper")
    np.testing.assert_allclose(found.voltage, [1, high], atol=0.01)


def substation(x, couplers):
    """Buses 1-2, 3-4 and 1-4 are lines; 2 and 3 are the two bars of one substation."""
    count = 3 + couplers
    return build_network(
        "substation", 100, [1, 2, 3, 4], range(1, count + 1),
        bus_type=[SLACK, 1, 1, 1], load=[0, 0.1, 0.2, 0.3], generator_bus=[0],
        from_bus=[0, 2, 0, 1, 1][:count], to_bus=[1, 3, 3, 2, 2][:count],
        r=[0.01, 0.01, 0.02, 0, 0][:count], x=[0.08, 0.06, 0.1, x, x][:count],
    )  # fmt: skip


@pytest.mark.parametrize("couplers", [1, 2])
def test_a_coupler_joins_its_buses(couplers):
    merged = build_network(
        "merged", 100, [1, 2, 4], [1, 2, 3], bus_type=[SLACK, 1, 1], load=[0, 0.3, 0.3],
        generator_bus=[0], from_bus=[0, 1, 0], to_bus=[1, 2, 2],
        r=[0.01, 0.01, 0.02], x=[0.08, 0.06, 0.1],
    )  # fmt: skip
    u = np.array([1.02, 1.0 - 0.03j, 0.99 - 0.04j])
    rows = [(kind, (branch, "from"), 0.01) for branch in (1, 2, 3) for kind in ("p", "q")]
    rows += [("vm", 1, 0.004), ("vm", 2, 0.004)]
    scan = support.measure(merged, u, rows)
    expected = support.dense_optimum(merged, support.dense_residuals(merged, scan), u, held=[0])

    # The load of bar 3 is metered or not; only in the first case is the couplers' flow known.
    case = substation(0, couplers)
    layout = support.measure(
        substation(1, couplers), np.ones(4), [*rows, ("p", 3, 0.01), ("q", 3, 0.01)]
    )
    metered = layout.replace(value=np.append(scan.value, [-0.2, -0.05]))
    unmetered = layout.replace(value=np.append(scan.value, [np.nan, np.nan]))
    estimator = jaxcse.Estimator(case, metered)
    for x in 0, 1e-12, 1e-8:
        for readings in metered, unmetered:
            found = estimator(readings, network=substation(x, couplers))
            np.testing.assert_allclose(found.voltage, expected[[0, 1, 1, 2]], atol=1e-7)
            assert np.isfinite(found.flow_from[:3]).all()
        assert np.isnan(found.flow_from[3:]).all()

    for readings in metered, unmetered:
        assert estimator(readings, network=case).degrees_of_freedom == len(scan) - 5

    found = estimator(metered, network=case)
    assert found.injection[2] == pytest.approx(-0.2 - 0.05j, abs=1e-7)
    if couplers == 1:
        assert found.flow_from[3] == pytest.approx(
            complex(found.flow_from[1]) + 0.2 + 0.05j, abs=1e-7
        )
    else:  # Nothing says how two perfect conductors share a current
        assert np.isnan(found.flow_from[3:]).all()


def test_huber_minimises_its_loss_and_resists_a_gross_error():
    scan = support.scan("case14", "scada")
    bad = scan.replace(value=scan.value.at[8].add(1.0).at[21].add(-0.5))
    options = {"zero_injection": "none", "tolerance": 1e-9}
    with pytest.warns(jaxcse.JaxcseWarning, match=r"The worst: row 9 .*; row 22 "):
        found = jaxcse.estimate(CASE, bad, loss="huber", huber_threshold=1.5, **options)

    def voltage(numbers):
        return numbers[:14] + 1j * np.append(0, numbers[14:])

    residuals = support.dense_residuals(CASE, bad)
    expected = scipy.optimize.least_squares(
        lambda numbers: residuals(voltage(numbers)), np.append(TRUTH.real, TRUTH.imag[1:]),
        jac="3-point", loss="huber", f_scale=1.5, xtol=1e-14, ftol=1e-15, gtol=1e-14,
    )  # fmt: skip
    np.testing.assert_allclose(found.voltage, voltage(expected.x), atol=1e-7)
    squared = support.dense_optimum(CASE, residuals, TRUTH, held=[0])
    assert abs(found.voltage - TRUTH).max() < abs(squared - TRUTH).max() / 2


def test_injections_alone_reach_the_optimum_next_to_the_truth():
    case, truth = support.network("case300"), support.truth("case300")
    estimator, scan = (f("case300", "injections") for f in (support.estimator, support.scan))
    for seed in range(12):
        draw = jaxcse.simulate(case, jax.random.key(seed), scan, voltage=truth)
        found, from_truth = estimator(draw), estimator(draw, start=truth)
        np.testing.assert_allclose(found.voltage, from_truth.voltage, atol=1e-5)


def test_a_collapsed_start_is_retried():
    case, scan, optimum = support.small("small-vector-group")
    collapsed = np.array([1.0, 0.5, 0.05, 0.05]) * np.exp(1j * (np.angle(optimum) - [0, 0, 1, 1]))
    with pytest.warns(jaxcse.JaxcseWarning, match="false optimum"):
        plain = jaxcse.estimate(case, scan, start=collapsed, steps="full")
    assert plain.objective < 1e-9 and not plain.plausible
    np.testing.assert_allclose(
        jaxcse.estimate(case, scan, start=collapsed).voltage, optimum, atol=1e-7
    )
