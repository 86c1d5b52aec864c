"""The warning of the one-call front ends that a scan's readings cannot all be true."""

import warnings

import jax
import numpy as np
import pandapower as pp
import pytest

import jaxcse
from tests import support
from tests.pandapower import nets as pandapower_nets

pytestmark = pytest.mark.slow

CASE, TRUTH = support.network("case14"), support.truth("case14")
ROWS = [
    *[(kind, (branch, "from"), 0.005) for branch in range(1, 21) for kind in ("p", "q")],
    *[(kind, bus, 0.005) for bus in CASE.bus_ids if bus != 7 for kind in ("p", "q")],
    *[("vm", bus, 0.004) for bus in (1, 3, 8, 12)],
    *[(kind, bus, 0.002, "pmu") for bus in (4, 9, 14) for kind in ("vm", "va")],
    *[("im", (branch, "to"), 0.005) for branch in (1, 3, 10)],
]
SCAN = support.measure(CASE, TRUTH, ROWS)
KIND = np.array([row[0] for row in ROWS])
AT_BUS = np.array([not isinstance(row[1], tuple) for row in ROWS])
POWER = np.isin(KIND, ["p", "q"])
AT_LOAD = np.array([row[1] not in (1, 2, 3, 6, 8) for row in ROWS]) & AT_BUS


def scaled(rows, factor, sigma_too=False):
    factors = np.where(rows, factor, 1)
    return SCAN.replace(value=SCAN.value * factors, sigma=SCAN.sigma * factors**sigma_too)


def shifted(errors):
    """With errors of so many sigmas in some rows."""
    value = np.array(SCAN.value)
    value[list(errors)] += np.array(list(errors.values())) * np.asarray(SCAN.sigma)[list(errors)]
    return SCAN.replace(value=value)


def complaint(call, *arguments, **options):
    """The one warning, or the error of an estimate that did not converge."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            call(*arguments, **options)
        except jaxcse.ConvergenceError as error:
            return str(error)
    (warning,) = [w for w in caught if w.category in (jaxcse.JaxcseWarning, RuntimeWarning)]
    assert (warning.category, warning.filename) == (jaxcse.JaxcseWarning, __file__)
    assert "cannot all be true" in str(warning.message)
    return str(warning.message)


def cause(text):
    return text.partition("The readings fit if ")[2]


SLIPS = {
    "the signs of all the injections are reversed": (POWER & AT_BUS, -1),
    "the signs of all the power flows are reversed": (POWER & ~AT_BUS, -1),
    "the signs of all the reactive powers are reversed": (KIND == "q", -1),
    "the signs of the injections at buses without a generator": (POWER & AT_LOAD, -1),
    "the signs of all the angles": (KIND == "va", -1),
    "all the injections are divided by 1000": (POWER & AT_BUS, 1e3),
    "all the powers are divided by 1000": (POWER, 1e3, True),
    "all the power flows are multiplied by 1000": (POWER & ~AT_BUS, 1e-3),
    "all the powers are multiplied by 100,": (POWER, 1e-2, True),
    "all the currents are divided by 1000": (KIND == "im", 1e3),
    "all the voltages are multiplied by sqrt(3)": (KIND == "vm", 3**-0.5),
    "all the angles are taken as radians": (KIND == "va", np.pi / 180),
}


@pytest.mark.parametrize("words", SLIPS)
def test_a_slip_of_sign_or_unit_is_named_alone(words):
    named = cause(complaint(jaxcse.estimate, CASE, scaled(*SLIPS[words])))
    assert named.startswith(words) and "or if" not in named


def test_a_slip_is_named_where_voltmeters_alone_check_the_injections():
    case, scan = support.network("case118"), support.scan("case118", "injections")
    signs = np.where(scan.layout.unit == "pu", 1, -1)
    text = complaint(jaxcse.estimate, case, scan.replace(value=signs * scan.value))
    assert cause(text) == "the signs of all the injections are reversed."


def test_one_bad_reading_is_named_as_the_worst_and_as_the_cause():
    text = complaint(jaxcse.estimate, CASE, shifted({6: 30}), throw=False)
    assert "The worst: row 7 (p at the from end of branch 4), off by 2" in text
    assert cause(text) == "row 7 (p at the from end of branch 4) is left out."


@pytest.mark.parametrize(("branch", "ratio"), [(8, 0.95), (10, 1.04)])
def test_a_wrong_tap_is_found(branch, ratio):
    true = float(CASE.tap[branch - 1])
    wrong = CASE.replace(tap=CASE.tap.at[branch - 1].multiply(ratio))
    named = cause(complaint(jaxcse.estimate, wrong, SCAN))
    start, end = f"the tap ratio of branch {branch} is ", f", not {true * ratio:.3f}."
    assert float(named.removeprefix(start).removesuffix(end)) == pytest.approx(true, abs=0.005)


NO_PATTERN = {
    "three errors": (CASE, shifted({0: 30, 21: -25, 50: 40})),
    "small sigmas": (CASE, SCAN.replace(sigma=SCAN.sigma / 4)),
    "another factor": (CASE, scaled(POWER & AT_BUS, 1.5)),
    "signs and an error": (CASE, scaled(POWER & AT_BUS | (np.arange(len(ROWS)) == 0), -1)),
    "beyond any tap changer": (CASE.replace(tap=CASE.tap.at[7].multiply(0.7)), SCAN),
    "an impedance": (CASE.replace(x=CASE.x.at[3].multiply(2)), SCAN),
}


@pytest.mark.parametrize("name", NO_PATTERN)
def test_no_cause_is_made_up(name):
    text = complaint(jaxcse.estimate, *NO_PATTERN[name])
    assert "The worst: row" in text and not cause(text)


def two_buses(folder, r, x):
    (path := folder / "line.m").write_text(
        "mpc.baseMVA = 10;\n"
        "mpc.bus = [1 3 0 0 0 0 1 1 0 20 1 1.1 0.9; 2 1 2 1 0 0 1 1 0 20 1 1.1 0.9];\n"
        "mpc.gen = [1 0 0 9 -9 1 10 1 9 0];\n"
        f"mpc.branch = [1 2 {r} {x} 0 0 0 0 0 0 1 -360 360];\n"
    )
    return jaxcse.load_network(path)


def test_the_tap_of_an_ideal_transformer_is_found(tmp_path):
    case = two_buses(tmp_path, 0, 0).replace(tap=np.array([1.1]))
    scan = jaxcse.Measurements.from_arrays(
        case, kind=["vm"] * 4 + ["p", "q"], bus=[1, 1, 2, 2, 2, 2], sigma=0.002,
        value=[1.05, 1.05, 1, 1, -2, -1],
    )  # fmt: skip
    named = cause(complaint(jaxcse.estimate, case, scan))
    assert named == "the tap ratio of branch 1 is 1.050, not 1.100."


def test_errors_are_not_explained_by_shrinking_a_light_load(tmp_path):
    """With no charging and loose voltmeters, a thousandth of these powers fits to perfection."""
    case = two_buses(tmp_path, 1e-3, 1e-3)
    scan = jaxcse.Measurements.from_arrays(
        case, kind=["vm", *"pppqqq"], bus=[1, *[2] * 6], sigma=[0.01, *[1e-4] * 6],
        value=[1, -2, -2, -2.02, -1, -1, -1.02],
    )  # fmt: skip
    assert not cause(complaint(jaxcse.estimate, case, scan))


def test_an_error_that_hides_in_the_sum_of_a_large_scan():
    case, scan = support.network("case118"), support.scan("case118", "pmu")
    quiet = jaxcse.simulate(case, None, scan, voltage=support.truth("case118"))
    bad = quiet.replace(value=quiet.value.at[10].add(9 * quiet.sigma[10]))
    with pytest.warns(jaxcse.JaxcseWarning, match=r"fit if row 11 \(v_re at bus 6\) is left out"):
        found = jaxcse.estimate(case, bad)
    assert found.p_value > 0.5 and "cannot all be true" in repr(found)


@pytest.mark.parametrize("options", [{"loss": "huber"}, {"weights": "paper"}], ids=str)
def test_other_objectives_warn_too(options):
    assert "cannot" not in repr(jaxcse.estimate(CASE, SCAN, **options))
    text = complaint(jaxcse.estimate, CASE, scaled(KIND == "q", -1), **options)
    assert cause(text) == "the signs of all the reactive powers are reversed."


def test_an_estimator_stays_quiet_but_its_estimate_shows_it():
    estimator, bad = jaxcse.Estimator(CASE, SCAN), shifted({6: 30})
    assert "cannot all be true" in repr(estimator(bad))
    assert "cannot all be true" in repr(jaxcse.PartialEstimator(CASE, bad)(bad))
    assert "cannot all be true" not in repr(estimator(SCAN))


def test_a_fit_that_is_merely_unlucky_gets_no_warning():
    found = jaxcse.estimate(CASE, SCAN)
    unlucky = 116 / float(found.objective)  # p is just above one in a million
    scan = SCAN.replace(sigma=SCAN.sigma / unlucky**0.5)
    found = jaxcse.estimate(CASE, scan)
    assert 1e-6 < found.p_value < 1e-4 and "implausible" in repr(found)

    # A robust estimate leaves larger squares, which say no more against the readings.
    robust = jaxcse.estimate(CASE, scan, loss="huber", huber_threshold=0.3, max_iterations=200)
    assert robust.p_value < 5e-8 and "cannot" not in repr(robust)


def test_the_observable_part_warns_of_the_users_own_rows():
    blind = [k for k, row in enumerate(ROWS) if row[1] in (6, 12, 13, (12, "from"), (19, "from"))]
    scan = scaled(POWER & AT_BUS, -1)
    scan = scan.replace(value=scan.value.at[np.array(blind)].set(np.nan))
    assert jaxcse.observe(CASE, scan).unobservable_buses == (12,)
    text = complaint(jaxcse.estimate_observable, CASE, scan)
    assert cause(text) == "the signs of all the injections are reversed."


def feeder():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20.0)
    pp.create_ext_grid(net, 0, 1.02)
    for k in range(2):
        pp.create_line(net, k, k + 1, 4.0, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_loads(net, [1, 2], [2.1, 1.8], [0.6, 0.4])
    pandapower_nets.solve(net)
    return net


@pytest.mark.parametrize(("factor", "words"), [(-1, "are reversed"), (1e3, "are divided by 1000")])
def test_pandapower_warns_once(factor, words):
    net = pandapower_nets.add_noise(pandapower_nets.exact_scan(feeder()))
    assert jaxcse.pandapower.estimate(net)
    table = net.measurement
    table.loc[(table.element_type == "bus") & (table.measurement_type != "v"), "value"] *= factor
    assert f"all the injections {words}" in cause(complaint(jaxcse.pandapower.estimate, net))


def test_impossible_voltages_warn_though_the_readings_agree():
    net = feeder()
    rows = [("v", "bus", bus, 20.4, 0.2) for bus in (0, 0)]
    pandapower_nets.set_rows(net, rows + pandapower_nets.injection_rows(net)[2:])
    text = complaint(jaxcse.pandapower.estimate, net)
    assert "bus 0 at 20.4 pu" in text and "as for kV given as pu" in cause(text)


def test_an_implausible_voltage_warns_however_loosely_it_is_measured(tmp_path):
    case = two_buses(tmp_path, 0, 70)
    scan = jaxcse.Measurements.from_arrays(
        case, kind=["vm", "vm", "p", "q"], bus=1, branch=[None, None, 1, 1], unit="pu",
        value=[0.996, 1.004, 0, -0.02], sigma=[0.004, 0.004, 0.02, 0.02],
    )  # fmt: skip
    assert "bus 2 at 2.4 pu" in complaint(jaxcse.estimate, case, scan)
    precise = scan.replace(sigma=scan.sigma.at[2:].set(1e-4))
    assert "bus 2 at 2.4 pu" in complaint(jaxcse.estimate, case, precise)


@pytest.mark.parametrize(
    ("factor", "options"), [(3**-0.5, {}), (3**0.5, {}), (3**-0.5, {"loss": "absolute"})]
)
def test_implausible_voltages_warn_though_the_readings_fit(factor, options):
    scan = support.measure(CASE, factor * TRUTH, ROWS)
    text = complaint(jaxcse.estimate, CASE, scan, **options)
    named = float(text.partition("bus 3 at ")[2].partition(" pu")[0])
    assert named == pytest.approx(factor * abs(TRUTH[2]), abs=0.01) and "to neutral" in text


def clean_draws(scan, voltage, count, **options):
    """The estimates of so many noisy scans."""
    estimator = jaxcse.Estimator(CASE, scan, **options)
    batch = jax.device_get(
        jax.vmap(
            lambda seed: estimator(jaxcse.simulate(CASE, seed, scan, voltage=voltage), throw=False)
        )(np.arange(count))
    )
    assert batch.converged.mean() > 0.9
    return [jax.tree.map(lambda x, k=k: x[k], batch) for k in np.flatnonzero(batch.converged)]


# Two PMUs on each of some currents that are a few of their own sigmas, and some coarse angles.
PHASORS = [
    *[(kind, bus, s, "pmu") for bus in CASE.bus_ids for kind, s in (("vm", 1e-3), ("va", 0.06))],
    *[
        (kind, (branch, "from"), sigma, device)
        for branch in range(1, 21)
        for device in "ab"
        for kind, sigma in (("im", 0.03), ("ia", 0.002))
    ],
]


@pytest.mark.parametrize(
    ("scan", "options"),
    [
        (SCAN.replace(sigma=SCAN.sigma.at[6].set(3.0)), {"weights": "paper"}),
        (support.measure(CASE, TRUTH, PHASORS), {}),
    ],
    ids=["paper", "phasors"],
)
def test_clean_scans_raise_no_alarm(scan, options):
    assert not any("cannot" in repr(found) for found in clean_draws(scan, TRUTH, 500, **options))
