"""`calibrate`, against the joint problem of states and parameters solved densely."""

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxcse
from jaxcse.measurements.kinds import Kind
from tests.inference import dense

EVERY = dict(tap=[10, 8], shift=[9], r=[3], x=[5, 4], b=[12], shunt=[9], gain=[2], bias=[49, 0])


def joint_step(case, scans, dead, listed, found, prior_weight=0):
    """The dense Gauss-Newton step from what was found, and the parameters' covariance there."""
    names = [name for name in listed for _ in range(len(listed[name]) * (1 + (name == "shunt")))]

    def vector(by_name):
        return np.concatenate([np.array(by_name[name]).view(float) for name in listed])

    def models(values):
        arrays = {name: np.array(getattr(case, name)) for name in listed if hasattr(case, name)}
        meters = {"gain": np.ones(len(scans[0])), "bias": np.zeros(len(scans[0]))}
        for name, elements in listed.items():
            target, at = (meters, elements) if name in meters else (arrays, np.array(elements) - 1)
            target[name][at] = values[np.array(names) == name].view(target[name].dtype)
        return [dense.Model(case.replace(**arrays), scan, dead, **meters) for scan in scans]

    values = vector(found.value)
    at = [model.solved() for model in models(values)]

    def jacobian(name):
        def of(change):
            each = zip(models(values + change), at, strict=True)
            return np.concatenate([getattr(new, name)(old.state) for new, old in each])

        own = [dense.slope(lambda s, d=d: of(s * d), 1e-4) for d in np.eye(len(values))]
        states = scipy.linalg.block_diag(*(m.jacobian(getattr(m, name)) for m in at))
        return np.hstack([np.transpose(own), states])

    free = scipy.linalg.null_space(jacobian("equations"))
    h, own = jacobian("residuals") @ free, free[: len(values)]
    given = {name: np.full(len(listed[name]), float(name == "gain")) for name in listed}
    given |= {
        name: np.asarray(getattr(case, name))[np.array(listed[name]) - 1]
        for name in listed
        if hasattr(case, name)
    }
    gradient = h.T @ np.concatenate([model.residuals(model.state) for model in at])
    gradient += own.T @ (prior_weight * (values - vector(given)))
    covariance = np.linalg.inv(h.T @ h + own.T * prior_weight @ own)
    return -own @ covariance @ gradient, np.sqrt(np.diag(own @ covariance @ own.T)), vector


def assert_optimal(name, listed, prior_weight=0, **prior):
    case, scan, dead = dense.problem(name)
    noise = 0.002 * np.random.default_rng(1).normal(size=len(scan))
    scans = [scan, scan.replace(value=np.asarray(scan.value) + noise)]
    found = jaxcse.calibrate(dense.estimator(name), scans, **listed, **prior)
    step, sigma, vector = joint_step(case, scans, dead, listed, found, prior_weight)
    np.testing.assert_allclose(vector(found.sigma), sigma, rtol=1e-6)
    np.testing.assert_allclose(step / sigma, 0, atol=2e-4)


@pytest.mark.parametrize("name", ["absent", "exact", "coupler", "dead"])
def test_every_kind_of_parameter_reaches_the_joint_optimum_with_its_sigma(name):
    assert_optimal(name, EVERY)


def test_a_pmus_gain_and_the_bias_of_its_angle():
    assert_optimal("phasors", dict(gain=[50, 53], bias=[54]))


def test_a_prior_holds_some_parameters_and_not_others():
    prior = {"tap": [0.01, np.inf], "shunt": 0.05 + 0.1j}
    listed = dict(tap=[10, 8], x=[3], shunt=[4])  # No meter sees that shunt
    assert_optimal("plain", listed, np.array([1e4, 0, 0, 400, 100]), prior_sigma=prior)


def test_readings_without_noise_give_the_truth_and_are_corrected():
    true, layout, _ = dense.problem("plain")
    clean = jaxcse.simulate(true, None, layout)
    value = np.array(clean.value)
    value[0], value[2] = -1.1 * value[0], value[2] + 0.05  # The first is wired backwards
    wrong = true.replace(tap=dense.changed(true.tap, 9, 1), shunt=dense.changed(true.shunt, 8, 0))
    listed = dict(tap=10, shunt=np.array([9]), gain=range(1), bias=[2], x=[])
    found = jaxcse.calibrate(jaxcse.Estimator(wrong, clean), clean.replace(value=value), **listed)

    for name, truth in dict(tap=[0.932], shunt=[0.19j], gain=[-1.1], bias=[0.05], x=[]).items():
        np.testing.assert_allclose(found.value[name], truth, atol=1e-5)
    np.testing.assert_allclose(found.network.tap, true.tap, atol=1e-5)
    np.testing.assert_allclose(found.measurements.value, clean.value, atol=1e-5)
    np.testing.assert_allclose(np.asarray(found.measurements.sigma)[:2], [0.01 / 1.1, 0.01], 1e-5)
    np.testing.assert_allclose(found.estimate.voltage, jaxcse.power_flow(true), atol=1e-5)
    assert repr(found).startswith("Calibration(1 tap, 0 x, 1 shunt, 1 gain, 1 bias, from 1 scan ")


def test_the_error_bars_are_those_of_the_joint_problem():
    case, layout, _ = dense.problem("plain")
    scan, listed = jaxcse.simulate(case, None, layout), dict(tap=[10], x=[5], gain=[2], bias=[46])
    found = jaxcse.calibrate(dense.estimator("plain"), scan, **listed).diagnose(scan)
    at = dense.Model(case, scan).solved()

    def both(change):
        """The residuals, and then the quantities, after a change of the parameters and state."""
        (tap, x, gain, bias), rows = change[:4], np.eye(len(scan))
        arrays = dict(tap=case.tap + tap * np.eye(20)[9], x=case.x + x * np.eye(20)[4])
        model = dense.Model(case.replace(**arrays), scan, (), 1 + gain * rows[2], bias * rows[46])
        u = at.state + [1, 1j] @ change[4:].reshape(2, -1)
        flow = u[case.from_bus] * (model.currents[1] @ u).conj()
        equations = model.equations(u) * 1e8  # As readings that are all but exact
        powers = np.append(flow, u * (model.currents[0] @ u).conj()).view(float)
        return np.concatenate([model.residuals(u), equations, abs(u), np.angle(u), powers])

    slopes = np.array([dense.slope(lambda s, d=d: both(s * d), 1e-4) for d in np.eye(32)])
    expected = np.linalg.norm(np.linalg.pinv(slopes[:, :-96]) @ slopes[:, -96:], axis=0)
    sigmas = (
        found.vm_sigma,
        found.va_sigma,
        np.append(found.flow_from_sigma, found.injection_sigma).view(float),
    )
    np.testing.assert_allclose(np.concatenate(sigmas), expected, rtol=1e-6, atol=2e-8)
    assert found.vm_sigma[11] > 1.1 * dense.estimator("plain").diagnose(scan).vm_sigma[11]


@pytest.mark.slow
def test_the_error_bars_of_taps_and_common_errors_include_the_parameters():
    """A bias with a prior is a common error of one row, which an estimator can hold itself."""
    case, layout, _ = dense.problem("plain")
    exact = jaxcse.simulate(case, None, layout)
    rows = np.flatnonzero(exact.layout.kind == Kind.VM)
    joint = exact.with_common_error(list(rows[:, None]), kind="bias", sigma=0.02)
    joint = joint.with_common_error(rows[::2], kind="bias", sigma=0.01)
    scan = joint.replace(common_sigma=joint.common_sigma.at[:-1].set(0))
    estimator = jaxcse.Estimator(case, joint, taps=[8, 9, 10])
    found = jaxcse.calibrate(estimator, scan, bias=rows, prior_sigma=0.02).diagnose(scan)
    expected = estimator.diagnose(joint)
    np.testing.assert_allclose(found.tap_sigma, expected.tap_sigma, rtol=1e-6)
    shared = (each.common_error_sigma[-1] for each in (found, expected))
    np.testing.assert_allclose(*shared, rtol=1e-6)
    assert (found.tap_sigma > 1.1 * estimator.diagnose(scan).tap_sigma).any()


def test_a_batch_is_a_list_of_scans():
    _, scan, _ = dense.problem("plain")
    values = np.asarray(scan.value) + 0.005 * np.random.default_rng(0).normal(size=(3, len(scan)))
    values[1, 4] = np.nan
    batch, each = (
        jaxcse.calibrate(dense.estimator("plain"), scans, x=[3], bias=[4])
        for scans in (scan.replace(value=values), [scan.replace(value=z) for z in values])
    )
    np.testing.assert_array_equal(batch.value["x"], each.value["x"])
    assert (
        batch.estimate.voltage.shape == (3, 14) and batch.measurements.value.shape == values.shape
    )
    second = jax.tree.map(lambda array: np.asarray(array)[1], batch.measurements)
    alone = dense.estimator("plain")(second, network=batch.network)
    np.testing.assert_allclose(np.asarray(batch.estimate.voltage)[1], alone.voltage, atol=1e-9)


@pytest.mark.parametrize(
    ("listed", "named"),
    [
        (dict(tap=[8, 10], shunt=[4, 9]), "shunt of bus 4:"),  # Which has no injection meter
        (dict(shift=[14], tap=[8]), "shift of branch 14:"),  # Bus 8's angle would follow it
        (dict(gain=[0, 1], bias=[1, 2]), "gain of row 1; bias of row 1:"),  # From one scan
        (dict(shift=[1, 2, 3]), "shift of branch 1, 2:"),  # Together they turn all but bus 1
    ],
)
def test_parameters_that_cannot_be_told_apart_are_named_unless_a_prior_holds_them(listed, named):
    estimator, scan = dense.estimator("plain"), dense.problem("plain")[1]
    with pytest.raises(jaxcse.UnobservableError, match=f"do not determine the {named}"):
        jaxcse.calibrate(estimator, scan, **listed)
    found = jaxcse.calibrate(estimator, scan, **listed, prior_sigma=0.05)
    sigma = np.concatenate([np.real(each) for each in found.sigma.values()])
    assert 0.01 < sigma.max() <= 0.05 * (1 + 1e-9)


def test_the_intervals_cover_the_truth():
    true, layout, _ = dense.problem("plain")
    clean, rng, errors = jaxcse.simulate(true, None, layout), np.random.default_rng(0), []
    tap = np.asarray(true.tap)[7:10]
    wrong = dense.changed(true.tap, slice(7, 10), tap + 0.00625 * np.array([4, -3, 2]))
    estimator = jaxcse.Estimator(true.replace(tap=wrong), clean)
    for noise in np.asarray(clean.sigma) * rng.normal(size=(30, len(clean))):
        scan = clean.replace(value=np.asarray(clean.value) + noise)
        found = jaxcse.calibrate(estimator, scan, tap=[8, 9, 10])
        errors.append((np.asarray(found.value["tap"]) - tap) / np.asarray(found.sigma["tap"]))
    assert 0.7 < np.std(errors) < 1.3 and np.mean(np.abs(errors) < 1.96) > 0.85


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Nothing to calibrate"),
        (dict(tap=[8, 21]), "tap: the network has no branch 21"),
        (dict(shunt=["9"]), "shunt: the network has no bus '9'"),
        (dict(x=[[1, 2]]), r"x: the network has no branch \[1, 2\]"),
        (dict(x=[3, 3]), "x: branch 3 is listed more than once"),
        (dict(x=np.ones(20, bool)), "x must list identifiers"),
        (
            dict(bias=[-1, 1.5, 55]),
            "bias: the scan has no row -1, 1.5, 55. Its rows go from 0 to 54",
        ),
        (dict(gain=[51]), "gain: row 51 reads an angle"),
        (dict(x=[3, 4], prior_sigma=[1, 0]), "is 0.0 for the x of branch 4"),
        (dict(x=[3], prior_sigma=np.nan), "must be positive"),
        (dict(x=[3], prior_sigma={"tap": 1}), "has 'tap', which is not being estimated"),
        (dict(x=[3], prior_sigma={"x": [1, 2]}), "prior_sigma of x must be a real number"),
        (dict(x=[3], r=[3], prior_sigma=[1, 2]), "one number, or a dictionary"),
    ],
)
def test_wrong_arguments_are_named(arguments, message):
    with pytest.raises(jaxcse.InputError, match=message):
        jaxcse.calibrate(dense.estimator("phasors"), dense.problem("phasors")[1], **arguments)


def test_wrong_scans_are_named():
    estimator, scan = dense.estimator("plain"), dense.problem("plain")[1]
    blind = scan.replace(value=dense.changed(scan.value, slice(45), np.nan))
    for scans, error, message in [
        ([], jaxcse.InputError, "at least one scan"),
        ([scan, blind], jaxcse.UnobservableError, "Scan 1: Buses"),
        (dense.problem("phasors")[1], jaxcse.InputError, "not those that the Estimator analysed"),
        (scan.replace(value=np.ones((2, 2, 50))), jaxcse.InputError, "one leading axis"),
    ]:
        with pytest.raises(error, match=message):
            jaxcse.calibrate(estimator, scans, x=[3])
    with pytest.raises(jaxcse.InputError, match="branch 17 is out of service"):
        jaxcse.calibrate(dense.estimator("dead"), scan, x=[17])
    with pytest.raises(jaxcse.InputError, match=r"while scans\.value, scans\.sigma are traced"):
        jax.jit(lambda scans: jaxcse.calibrate(estimator, scans, x=[3]))(scan)
