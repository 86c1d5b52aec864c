"""Errors that several rows have in common."""

from functools import cache

import jax
import numpy as np
import pytest

import jaxcse
from jaxcse.measurements.kinds import Kind
from tests import support
from tests.inference.dense import changed, slope
from tests.unknowns.dense import Balanced, Model, assert_agrees

CASE = support.network("case14")
ROWS = [(kind, (branch, "from"), 0.01) for branch in range(1, 21) for kind in ("p", "q")]
ROWS += [("vm", 1, 0.004), ("vm", 12, 0.004), ("va", 6, 0.002), ("v_re", 13, 0.005)]  # From 40
ROWS += [("vm", 4, 0.003, "a"), ("va", 4, 0.002, "a")]  # From 44
ROWS += [("im", (7, "to"), 0.004, "a"), ("ia", (7, "to"), 0.003, "a")]
ROWS += [("vm", 9, 0.003, "b"), ("va", 9, 0.002, "b")]  # From 48

# Some rows have two biases, and some a bias and a gain. A meter's two parts may differ in theirs.
ERRORS = [
    ([45, 47], "bias", 0.05),
    ([49, 42], "bias", 0.02),
    ([42, 45, 47, 49], "bias", 0.01),
    ([0, 1, 2, 5], "gain", 0.05),
    ([44, 46, 40], "gain", 0.02),
    ([1, 3, 43, 44], "bias", 0.03),
]


@cache
def plain():
    return support.measure(CASE, support.truth("case14"), ROWS)


@cache
def scan():
    layout = plain()
    for rows, kind, sigma in ERRORS:
        layout = layout.with_common_error(rows, kind=kind, sigma=sigma)
    return jaxcse.simulate(CASE, 1, layout, voltage=support.truth("case14"))


@cache
def estimator(backend="native"):
    return jaxcse.Estimator(CASE, scan(), taps=[10], tolerance=1e-10, backend=backend)


@pytest.mark.parametrize("backend", ["native", pytest.param("jax", marks=pytest.mark.slow)])
def test_the_estimate_and_its_error_bars_are_those_of_dense_least_squares(backend):
    assert_agrees(estimator(backend).diagnose(scan()), Model(Balanced(CASE, [9]), scan(), ERRORS))


def test_a_call_may_bring_other_sigmas():
    errors = [(rows, kind, sigma / 7) for rows, kind, sigma in ERRORS]
    found = estimator().diagnose(scan().replace(common_sigma=scan().common_sigma / 7))
    assert_agrees(found, Model(Balanced(CASE, [9]), scan(), errors))


def test_a_fitted_reading_has_its_common_errors():
    found, single = estimator()(scan()), scan().layout.partner < 0
    residual = (scan().value - found.fitted) / scan().sigma
    np.testing.assert_allclose(residual[single], found.residual[single], atol=1e-7)
    np.testing.assert_allclose(residual, found.residual, atol=0.05)


def test_a_bias_is_a_covariance_of_the_readings():
    """Linear readings, whose whole covariance matrix can be written down."""
    rows = [(kind, bus, 0.01) for _ in "ab" for bus in range(1, 15) for kind in ("v_re", "v_im")]
    layout, shared = support.measure(CASE, support.truth("case14"), rows), np.arange(56) % 3 == 0
    found = jaxcse.estimate(
        CASE, layout.with_common_error(shared, kind="bias", sigma=0.1), zero_injection="none"
    )
    h = np.tile(np.eye(28), (2, 1))
    weight = np.linalg.inv(0.01**2 * np.eye(56) + 0.1**2 * np.outer(shared, shared))
    expected = np.linalg.solve(h.T @ weight @ h, h.T @ weight @ layout.value)
    np.testing.assert_allclose(found.voltage, expected.view(complex), atol=1e-9)


def test_a_function_of_your_own_may_have_a_common_error():
    def power(u, i):
        return u[0] * i[0].conj()

    built_in, errors = plain().select([*range(2, 50), 0, 1]), [([0, 48, 49], "gain", 0.1)]
    place = {"buses": [[1]], "ends": [[(1, "from")]], "value": complex(*plain().value[:2])}
    own = built_in.select(slice(48)).with_function(CASE, power, **place, sigma=0.01)
    own = own.with_common_error([0, 48, 49], kind="gain", sigma=0.1)
    found, model = (
        jaxcse.estimate(CASE, own, tolerance=1e-10),
        Model(Balanced(CASE), built_in, errors),
    )
    np.testing.assert_allclose(found.common_errors, model.common_errors(model.x), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "jax"])
def test_a_sigma_has_derivatives_and_batches_under_jit(backend):
    fitter = jaxcse.Estimator(CASE, with_clock(0.01), tolerance=1e-10, backend=backend)

    def both(sigma):
        return fitter(with_clock(sigma)).common_errors[0], fitter.log_likelihood(with_clock(sigma))

    found = jax.jit(jax.vmap(jax.jacrev(both)))(np.array([0.002, 0.01]))
    expected = [slope(lambda h, s=s: np.array(both(s + h)), s / 100) for s in (0.002, 0.01)]
    np.testing.assert_allclose(np.transpose(found), expected, rtol=1e-5)


def with_clock(sigma):
    return plain().replace(value=scan().value).with_common_error([45, 47], kind="bias", sigma=sigma)


def test_a_sigma_of_0_is_no_error_and_one_out_of_range_is_invalid():
    def with_sigma(sigma):
        return estimator()(scan().replace(common_sigma=sigma), throw=False)

    found = jax.vmap(with_sigma)(np.array([0, -1, np.nan, np.inf]))
    assert found.status.tolist() == [jaxcse.Status.CONVERGED] + [jaxcse.Status.INVALID] * 3
    expected = Model(Balanced(CASE, [9]), scan())
    np.testing.assert_allclose(found.voltage[0], expected.voltage(expected.x), atol=1e-8)


def test_an_error_that_no_reading_sees_keeps_its_prior_and_the_table_says_so():
    without = scan().replace(value=changed(scan().value, [0, 1, 2, 5], np.nan))
    table = estimator().diagnose(without).to_frames().common_errors
    assert table.kind[3] == "gain" and table.determined[[0, 3]].tolist() == [True, False]
    np.testing.assert_allclose(table.loc[3, ["value", "sigma"]].tolist(), [0, 0.05], atol=1e-12)


def test_the_errors_follow_their_rows():
    order = np.r_[46:50, 0:44]  # The phasor at bus 4 is left out.
    parts = scan().select(order[:4]), scan().select(order[4:])
    whole = jaxcse.pseudo_measurements(CASE, jaxcse.Measurements.concatenate(parts))
    common = whole.layout.common
    rows = [sorted(order[common.row[common.error % 6 == k]]) for k in range(6)]
    assert rows == [sorted(set(own) - {44, 45}) for own, _, _ in ERRORS]
    assert whole.common_sigma.tolist() == 2 * [sigma for _, _, sigma in ERRORS]


def test_each_group_of_a_list_has_its_own_error():
    groups = [[45, 47], slice(49, 50), plain().layout.kind == Kind.V_RE]
    found = plain().with_common_error(groups, kind="bias", sigma=[1, 2, 3])
    common = found.layout.common
    assert (common.error.tolist(), common.row.tolist()) == ([0, 0, 1, 2], [45, 47, 49, 43])
    assert found.common_sigma.tolist() == [1, 2, 3] and "common errors: 3" in repr(found)


def test_a_series_may_have_common_errors():
    series = jax.tree.map(lambda x: np.stack([x, x]), plain().replace(value=scan().value))
    for rows, kind, sigma in ERRORS:
        series = series.with_common_error(rows, kind=kind, sigma=sigma)
    found = jax.vmap(estimator())(series)
    np.testing.assert_allclose(
        found.common_errors[1], estimator()(scan()).common_errors, atol=1e-12
    )
    assert found.to_frames().common_errors.scenario.tolist() == [0] * 6 + [1] * 6


@pytest.mark.slow
def test_simulated_scans_have_the_spread_that_the_error_bars_give():
    exact = jaxcse.simulate(CASE, None, scan(), voltage=support.truth("case14"))
    fitter = jaxcse.Estimator(CASE, exact)
    study = jaxcse.monte_carlo(fitter, exact, 0, 2000, statistic=lambda e: e.voltage.imag)
    expected = np.sqrt(fitter.covariance(exact, lambda e: e.voltage.imag).diagonal())
    np.testing.assert_allclose(study.std, expected, rtol=0.06)


def test_a_file_does_not_lose_them(tmp_path):
    with pytest.raises(jaxcse.InputError, match="cannot hold a scan's common errors"):
        jaxcse.write_measurements(tmp_path / "scan.csv", scan(), CASE)
    assert not list(tmp_path.iterdir())


def test_an_estimator_refuses_a_scan_with_other_common_errors():
    with pytest.raises(jaxcse.InputError, match="not those that the Estimator analysed"):
        estimator()(plain())


@pytest.mark.parametrize(
    ("rows", "kind", "sigma", "words"),
    [
        ([0], "drift", 1, 'must be "bias" or "gain"'),
        ([0, 45], "gain", 1, "position 45 reads an angle"),
        ([], "bias", 1, "one row or more"),
        ([[0], []], "bias", 1, "one row or more"),
        ([50], "bias", 1, "no position 50"),
        ([0, 0], "bias", 1, "more than once"),
        ([0], "bias", -1, "cannot be -1"),
        ([0], "bias", np.inf, "cannot be inf"),
        ([0], "bias", "1", "one real number"),
        ([[0], [1]], "bias", [1, 2, 3], "one for each of the 2 groups"),
    ],
)
def test_an_error_that_makes_no_sense_is_refused(rows, kind, sigma, words):
    with pytest.raises(jaxcse.InputError, match=words):
        plain().with_common_error(rows, kind=kind, sigma=sigma)
