"""Every public function that is handed a traced array differentiates it, or names it in an error.

Each entry of the tables is a function of one number t, which moves one argument along a direction.
"""

import dataclasses
import inspect
import tempfile
from functools import cache
from pathlib import Path
from types import FunctionType

import jax
import jax.numpy as jnp
import numpy as np
import pandapower as pp
import pytest

import jaxcse
from jaxcse import Estimator, Measurements, PartialEstimator
from tests import support
from tests.pandapower import nets as pandapower_nets

FOLDER = support.DATA / "small-dead-bus"
CASE, _, TRUTH = support.small("small-dead-bus")
COLUMNS = {
    "kind": ["vm", "vm", "va", "p", "q", "p", "q", "p", "q", "im"],
    "bus": [1, 3, 4, 3, 3, 4, 4, None, None, None],
    "branch": [*[None] * 7, 1, 1, 2],
    "side": [*[None] * 7, "from", "from", "to"],
    "unit": ["pu", "kV", "deg", "MW", "Mvar", "kW", "pu", "MW", "kvar", "A"],
}
SCALE = np.array([1, 110, 180 / np.pi, 100, 100, 1e5, 1, 100, 1e5, 1e5 / 3**0.5 / 110])
SIGMA = SCALE * np.linspace(0.004, 0.01, 10)
METERS = Measurements.from_arrays(CASE, **COLUMNS, value=0, sigma=SIGMA)
SCAN = jaxcse.simulate(CASE, 0, METERS, voltage=TRUTH)
VALUE = SCALE * np.asarray(SCAN.value)
BLIND = SCAN.replace(value=SCAN.value.at[1:7].set(np.nan).at[9].set(np.nan))
TIGHT = {"tolerance": 1e-11}


@cache
def estimator():
    return Estimator(CASE, SCAN, **TIGHT)


@cache
def diagnosis():
    return estimator().diagnose(SCAN)


@cache
def calibration():
    return jaxcse.calibrate(estimator(), SCAN, x=[1], prior_sigma=0.1)


def moved(array, t):
    """Each entry moves by its own share."""
    return array * (1 + t * np.cos(np.arange(np.size(array))).reshape(np.shape(array)))


def scan_at(t, scan=SCAN):
    return scan.replace(value=moved(scan.value, t / 10), sigma=moved(scan.sigma, t))


def network_at(t):
    more = {name: getattr(CASE, name) + 0.01 * t for name in ADDED}
    return CASE.replace(**more, **{name: moved(getattr(CASE, name), t) for name in MULTIPLIED})


MULTIPLIED = "r", "x", "b", "load"
ADDED = "g", "tap", "shift", "shunt", "series_asymmetry", "shunt_asymmetry", "setpoint"


def table(**columns):
    return Measurements.from_arrays(CASE, **{**COLUMNS, "value": VALUE, "sigma": SIGMA, **columns})


def partly(column, t):
    """A list of a traced number, a text and plain numbers."""
    return [column[0] * (1 + t), str(column[1]), *column[2:-1], column[-1] * (1 - t)]


def gain(u, k):
    return k * abs(u[0])


def with_gain(function=gain, **given):
    plain = {"buses": [[3]], "value": 1.0, "sigma": 0.01, "parameters": 1.03}
    return SCAN.with_function(CASE, function, **plain | given)


@cache
def gain_estimator():
    return Estimator(CASE, with_gain(), **TIGHT)


def numbers(found):
    """All that an estimate offers."""
    names = "voltage", "objective", "residual", "p_value", "injection", "fitted"
    ends = [f"{what}_{end}" for what in ("flow", "current") for end in ("from", "to")]
    return [getattr(found, name) for name in (*names, *ends)]


def error_bars(found):
    names = "vm_sigma", "va_sigma", "flow_from_sigma", "flow_to_sigma", "normalized_residual"
    more = "redundancy", "normalized_multiplier", "chi_square", "p_value"
    return [getattr(found, name) for name in (*names, *more)]


DIFFERENTIATED = {
    "Measurements.from_arrays value": lambda t: table(value=moved(VALUE, t)),
    "Measurements.from_arrays sigma": lambda t: table(sigma=moved(SIGMA, t)),
    "Measurements.from_arrays scalars": lambda t: table(value=1 + t, sigma=2 - t),
    "Measurements.from_arrays lists": lambda t: table(
        value=partly(VALUE, t), sigma=tuple(partly(SIGMA, t))
    ),
    "Measurements.from_arrays estimated": lambda t: (
        estimator()(table(value=moved(VALUE, t / 10), sigma=moved(SIGMA, t))).voltage
    ),
    "Measurements.from_frame": lambda t: Measurements.from_frame(
        {**COLUMNS, "Value": moved(VALUE, t), "Sigma": partly(SIGMA, t)}, CASE
    ),
    "Measurements.concatenate": lambda t: Measurements.concatenate([SCAN, scan_at(t)]),
    "Measurements.select": lambda t: scan_at(t).select([4, 1]),
    "Measurements.replace": lambda t: SCAN.replace(value=[t] * len(SCAN), sigma=1 + t),
    "Measurements.replace parameters": lambda t: (
        gain_estimator()(with_gain().replace(parameters=[1.03 + t])).voltage
    ),
    "Measurements.with_function": lambda t: with_gain(value=[1 + t], sigma=1 - t, parameters=t),
    "Measurements.with_common_error": lambda t: SCAN.with_common_error(
        [3, 4], kind="gain", sigma=0.1 + t
    ),
    "Network.replace": lambda t: CASE.replace(x=[1 + t] * CASE.n_branches, shunt=1j * t),
    "Estimator scan": lambda t: numbers(estimator()(scan_at(t))),
    "Estimator network": lambda t: numbers(estimator()(SCAN, network=network_at(t))),
    "Estimator built on a scan": lambda t: Estimator(CASE, scan_at(t), **TIGHT)(scan_at(t)).voltage,
    "Estimator built on a network": lambda t: Estimator(network_at(t), SCAN, **TIGHT)(SCAN).voltage,
    "Estimator.network": lambda t: Estimator(network_at(t), SCAN).network,
    "Estimator.diagnose": lambda t: error_bars(
        estimator().diagnose(scan_at(t), network=network_at(t))
    ),
    "Estimator.covariance": lambda t: (
        1e4 * estimator().covariance(scan_at(t), lambda found: abs(found.voltage[2:4]))
    ),
    "Estimator.linearize": lambda t: estimator().linearize(scan_at(t)).estimate.voltage,
    "Linearization.covariance_times": lambda t: (
        estimator().linearize(scan_at(t)).covariance_times(moved(1e4 * TRUTH, t))
    ),
    "Linearization.sample": lambda t: estimator().linearize(scan_at(t)).sample(0, 1),
    "Estimator.log_likelihood": lambda t: estimator().log_likelihood(scan_at(t)),
    "estimate scan": lambda t: jaxcse.estimate(CASE, scan_at(t), **TIGHT).voltage,
    "estimate network": lambda t: jaxcse.estimate(network_at(t), SCAN, **TIGHT).flow_to,
    "estimate by CNE": lambda t: (
        jaxcse.estimate(CASE, scan_at(t), method="cne", pseudo_weight=1e5, **TIGHT).voltage
    ),
    "estimate_observable": lambda t: jaxcse.estimate_observable(CASE, scan_at(t), **TIGHT).voltage,
    "PartialEstimator": lambda t: PartialEstimator(CASE, SCAN, **TIGHT)(scan_at(t)).voltage,
    "PartialEstimator network": lambda t: (
        PartialEstimator(network_at(t), SCAN, **TIGHT)(SCAN).flow_to
    ),
    "load_drift": lambda t: jaxcse.load_drift(CASE, relative=0.1 + t, over=2 - t),
    "power_flow": lambda t: jaxcse.power_flow(network_at(t)),
    "simulate network": lambda t: jaxcse.simulate(network_at(t), 0, "mixed"),
    "simulate layout": lambda t: jaxcse.simulate(CASE, 0, scan_at(t), voltage=TRUTH),
    "simulate voltage": lambda t: jaxcse.simulate(network_at(t), 0, voltage=moved(TRUTH, t)),
    "xi_z": lambda t: jaxcse.xi_z(estimator()(scan_at(t)), moved(1.1 * SCAN.value, -t)),
    "sigma_x_squared": lambda t: jaxcse.sigma_x_squared(estimator()(scan_at(t)), moved(TRUTH, t)),
    "wirtinger": lambda t: jaxcse.wirtinger(lambda z: (1 + t) * z**2 * z.conj())(1j + t),
}


def flat(result):
    return jnp.concatenate([jnp.ravel(leaf) + 0j for leaf in jax.tree.leaves(result)])


@pytest.mark.slow
@pytest.mark.parametrize("name", DIFFERENTIATED)
def test_the_derivative_is_that_of_finite_differences(name):
    def function(t):
        return flat(DIFFERENTIATED[name](t))

    h = 2e-5
    expected = 8 * (function(h) - function(-h)) - function(2 * h) + function(-2 * h)
    assert abs(expected).max() > 12 * h * 1e-4
    value, slope = jax.jvp(function, [0.0], [1.0])
    np.testing.assert_allclose(value, function(0.0), rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(slope, expected / (12 * h), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", [n for n in DIFFERENTIATED if ".from_" in n and "estim" not in n])
def test_a_scan_can_be_made_under_every_transform(name):
    def function(t):
        return flat(DIFFERENTIATED[name](t)).real

    ts = np.array([0.0, 0.25])
    plain = np.array([function(t) for t in ts])
    np.testing.assert_allclose(jax.jit(jax.vmap(function))(ts), plain, rtol=1e-14)
    slope = (plain[1] - plain[0]) / 0.25  # The function is linear
    for derivative in jax.jacrev(function), jax.jit(jax.jacrev(function)):
        np.testing.assert_allclose(derivative(0.0), slope, atol=1e-12)


def test_absent_and_bad_numbers_in_traced_columns():
    def made(value, sigma):
        return table(value=value, sigma=sigma)

    value, sigma = VALUE.copy(), SIGMA.copy()
    value[:2], sigma[1:3] = np.nan, (np.nan, np.inf)
    for found in jax.jit(made)(value, sigma), jax.vjp(made, value, sigma)[0]:
        np.testing.assert_allclose(found.value, made(value, sigma).value, rtol=1e-15)
        np.testing.assert_allclose(found.sigma, made(value, sigma).sigma, rtol=1e-15)

    for bad, words in (-1.0, "Row 4: the sigma -1 is negative"), (np.nan, "Row 4: .* no sigma"):
        sigma = np.where(np.arange(len(SIGMA)) == 3, bad, SIGMA)
        with pytest.raises(jaxcse.InputError, match=words):
            jax.vjp(made, VALUE, sigma)
        assert estimator()(jax.jit(made)(VALUE, sigma), throw=False).status == jaxcse.Status.INVALID


def test_what_ignores_the_numbers_takes_traced_ones():
    def function(t):
        network, found = network_at(t), estimator()(scan_at(t))
        assert repr(found) == "Estimate(traced)" and found.converged and found.plausible
        assert repr(jaxcse.observe(network, scan_at(t, BLIND))) == repr(jaxcse.observe(CASE, BLIND))
        np.testing.assert_array_equal(jaxcse.plot.positions(network), jaxcse.plot.positions(CASE))
        read = jaxcse.read_measurements(FOLDER / "scan.csv", network)
        series = jaxcse.read_series(FOLDER / "scan.csv", network)[1]
        return flat([read, series, estimator()(SCAN, start=moved(TRUTH, t)).voltage])

    assert not jax.jvp(function, [0.0], [1.0])[1].any()


def net():
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20.0))
    return pandapower_nets.set_rows(net, [("v", "bus", 0, 1.0, 0.01)])


def written(scan):
    with tempfile.TemporaryDirectory() as folder:
        jaxcse.write_measurements(Path(folder, "scan.csv"), scan, CASE)


def study(**given):
    plain = {"scan": SCAN, "key": 0, "count": 2, "chunk_size": 2}
    return jaxcse.monte_carlo(estimator(), **plain | given)


def cleaned(scan=SCAN, **given):
    return jaxcse.remove_bad_data(estimator(), scan, **given)


def result_at(t):
    """A diagnosis whose numbers are traced."""
    return jax.tree.map(lambda x: x * (1 + t) if x.dtype.kind in "fc" else x, diagnosis())


# By the function, and the argument that the error must name.
NEVER_TRACED = {
    "Measurements.from_arrays bus": lambda t: table(bus=1 + t),
    "Measurements.from_arrays branch": lambda t: table(branch=[*[None] * 7, 1 + t, 1, 2]),
    "Measurements.from_arrays value": lambda t: table(value=VALUE + 1j * t),
    "Measurements.from_arrays sigma": lambda t: table(sigma=[[1 + t]] * len(SIGMA)),
    "Measurements.select rows": lambda t: SCAN.select([1 + t]),
    "Measurements.with_function buses": lambda t: with_gain(buses=[[3 + t]]),
    "Measurements.with_function ends": lambda t: with_gain(ends=[[(1 + t, "to")]]),
    "Measurements.with_function function": lambda t: with_gain(lambda u, k: gain(u, k + t)),
    "Estimator tolerance": lambda t: Estimator(CASE, SCAN, tolerance=1 + t),
    "Estimator max_iterations": lambda t: Estimator(CASE, SCAN, max_iterations=9 + t),
    "Estimator huber_threshold": lambda t: Estimator(CASE, SCAN, huber_threshold=1 + t),
    "Estimator pseudo_weight": lambda t: Estimator(CASE, SCAN, pseudo_weight=1 + t),
    "Estimator zero_injection": lambda t: Estimator(CASE, SCAN, zero_injection=[2 + t]),
    "Estimator.diagnose level": lambda t: estimator().diagnose(SCAN, level=0.1 + t),
    "Estimate.to_frames estimate": lambda t: result_at(t).estimate.to_frames(),
    "Diagnosis.to_frames diagnosis": lambda t: dataclasses.replace(
        diagnosis(), vm_sigma=diagnosis().vm_sigma + t
    ).to_frames(),
    "PartialEstimator network": lambda t: PartialEstimator(network_at(t), BLIND),
    "PartialEstimator scan": lambda t: blind_estimator()(scan_at(t, BLIND)),
    "PartialEstimator.diagnose scan": lambda t: blind_estimator().diagnose(scan_at(t, BLIND)),
    "estimate_observable network": lambda t: jaxcse.estimate_observable(network_at(t), BLIND),
    "estimate_observable scan": lambda t: jaxcse.estimate_observable(CASE, scan_at(t, BLIND)),
    "remove_bad_data scan": lambda t: cleaned(scan_at(t)),
    "remove_bad_data threshold": lambda t: cleaned(threshold=3 + t),
    "remove_bad_data level": lambda t: cleaned(level=0.1 + t),
    "remove_bad_data max_removals": lambda t: cleaned(max_removals=1 + t),
    "identify_errors scan": lambda t: jaxcse.identify_errors(estimator(), scan_at(t)),
    "identify_phases scans": lambda t: jaxcse.identify_phases(estimator(), scan_at(t)),
    "Calibration.diagnose scan": lambda t: calibration().diagnose(scan_at(t)),
    "calibrate scans": lambda t: jaxcse.calibrate(estimator(), scan_at(t), x=[1]),
    "calibrate prior_sigma": lambda t: jaxcse.calibrate(estimator(), SCAN, x=[1], prior_sigma=t),
    "write_network network": lambda t: jaxcse.write_network("never.m", network_at(t)),
    "pandapower.chi2_analysis chi2_prob_false": lambda t: jaxcse.pandapower.chi2_analysis(
        net(), chi2_prob_false=0.1 + t
    ),
    "pandapower.remove_bad_data rn_max_threshold": lambda t: jaxcse.pandapower.remove_bad_data(
        net(), rn_max_threshold=3 + t
    ),
    "monte_carlo scan": lambda t: study(scan=scan_at(t)),
    "monte_carlo network": lambda t: study(network=network_at(t)),
    "monte_carlo key": lambda t: study(key=t),
    "monte_carlo count": lambda t: study(count=2 + t),
    "monte_carlo statistic": lambda t: study(statistic=lambda found: t * found.objective),
    "choose_meters scan": lambda t: jaxcse.choose_meters(estimator(), scan_at(t), SCAN, 1),
    "choose_meters candidates": lambda t: jaxcse.choose_meters(estimator(), SCAN, scan_at(t), 1),
    "choose_meters quantity": lambda t: jaxcse.choose_meters(
        estimator(), SCAN, SCAN, 1, quantity=lambda found: t * found.voltage.real
    ),
    "Network.admittance_matrix network": lambda t: network_at(t).admittance_matrix(),
    "Measurements.to_frame scan": lambda t: scan_at(t).to_frame(CASE),
    "place_pmus network": lambda t: jaxcse.place_pmus(network_at(t)),
    "place_pmus existing": lambda t: jaxcse.place_pmus(CASE, existing=scan_at(t)),
    "pseudo_measurements network": lambda t: jaxcse.pseudo_measurements(network_at(t), SCAN),
    "simulate key": lambda t: jaxcse.simulate(CASE, t, SCAN, voltage=TRUTH),
    "simulate seed": lambda t: jaxcse.simulate(CASE, None, voltage=TRUTH, seed=t),
    "pandapower.estimate tolerance": lambda t: jaxcse.pandapower.estimate(net(), tolerance=1 + t),
    "pandapower.estimate fuse_buses_with_bb_switch": lambda t: jaxcse.pandapower.estimate(
        net(), fuse_buses_with_bb_switch=[t]
    ),
    "pandapower.convert zero_injection": lambda t: jaxcse.pandapower.convert(
        net(), zero_injection=[t]
    ),
    "track window": lambda t: jaxcse.track(estimator(), SCAN, [0], drift=SCAN, window=2 + t),
    "plot.voltages result": lambda t: jaxcse.plot.voltages(result_at(t)),
    "plot.profile result": lambda t: jaxcse.plot.profile(result_at(t)),
    "plot.convergence result": lambda t: jaxcse.plot.convergence(result_at(t).estimate),
    "plot.residuals threshold": lambda t: jaxcse.plot.residuals(diagnosis(), threshold=3 + t),
    "plot.network positions": lambda t: jaxcse.plot.network(diagnosis(), positions=[[t, 0]] * 5),
}
# These need the numbers, which `grad` has.
NOT_UNDER_JIT = {
    "Measurements.with_function parameters": lambda t: with_gain(parameters=1 + t),
    "Estimator network.r": lambda t: Estimator(network_at(t), SCAN),
    "estimate scan.value": lambda t: jaxcse.estimate(CASE, scan_at(t)),
    "observe scan.sigma": lambda t: jaxcse.observe(CASE, SCAN.replace(sigma=1 + t)),
    "pseudo_measurements scan": lambda t: jaxcse.pseudo_measurements(CASE, scan_at(t)),
    "write_measurements scan": lambda t: written(scan_at(t)),
}


@cache
def blind_estimator():
    return PartialEstimator(CASE, BLIND)


TRANSFORMS = {
    "grad": lambda f: jax.vjp(f, 0.0),
    "vmap": lambda f: jax.vmap(f)(np.zeros(2)),
    "jit": lambda f: jax.jit(f)(0.0),
}
REFUSALS = [
    pytest.param(name.split()[1], function, how, id=f"{name} under {how}")
    for calls, transforms in ((NEVER_TRACED, TRANSFORMS), (NOT_UNDER_JIT, ["vmap", "jit"]))
    for name, function in calls.items()
    for how in transforms
]


@pytest.mark.parametrize(("argument", "function", "how"), REFUSALS)
def test_the_refusal_names_the_argument(argument, function, how):
    diagnosis(), blind_estimator(), calibration()  # Made outside the transform
    with pytest.raises(jaxcse.InputError, match=rf"\b{argument}\b"):
        TRANSFORMS[how](function)


def test_the_tables_hold_every_public_function():
    public = set()
    for prefix, module in ("", jaxcse), ("plot.", jaxcse.plot), ("pandapower.", jaxcse.pandapower):
        for name in module.__all__:
            if inspect.isfunction(found := getattr(module, name)):
                public.add(prefix + name)
                continue
            for method, member in vars(found).items():
                if method[0] != "_" and isinstance(member, FunctionType | classmethod):
                    public.add(f"{name}.{method}")
    tested = {name.split()[0] for name in (*DIFFERENTIATED, *NEVER_TRACED, *NOT_UNDER_JIT)}
    tested |= {"Feeder.replace", "Feeder.entries"}  # In tests/feeders
    tested |= {"Track.to_frames", "plot.bands"}  # In tests/tracking
    tested |= {name for name in public if name.startswith("StateEstimation.")}  # By the functions
    no_arrays = {"load_network", "Identification.table", "Identification.to_frame", "plot.accuracy"}
    assert public - tested == {"read_measurements", "read_series", "plot.positions", *no_arrays}


def test_a_default_that_follows_traced_sigmas_is_refused():
    with pytest.raises(jaxcse.InputError, match=r"pseudo_weight.*scan\.sigma"):
        jax.jvp(lambda t: jaxcse.estimate(CASE, scan_at(t), method="cne").voltage, [0.0], [1.0])
