"""Bad input and failed estimates: each has a typed error that names the cause, or a warning."""

import jax
import numpy as np
import pytest

import jaxcse
from jaxcse import InputError, JaxcseWarning, Status
from tests import support

CASE, SCAN, OPTIMUM = support.small("small-dead-bus")


@pytest.fixture(scope="module")
def estimator():
    return jaxcse.Estimator(CASE, SCAN)


def changed(name, row, number):
    return SCAN.replace(**{name: getattr(SCAN, name).at[row].set(number)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "wls"}, "method must be one of cec, cne, rec"),
        ({"backend": None}, "backend must be one of"),
        ({"tolerance": 0}, "tolerance must be a positive number"),
        ({"max_iterations": 2.5}, "max_iterations must be a whole number"),
        ({"zero_injection": "all"}, 'zero_injection must be "auto", "none" or a list'),
        ({"zero_injection": [2, 99]}, "no bus 99"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        jaxcse.Estimator(CASE, SCAN, **options)


@pytest.mark.parametrize(
    ("scan", "message"),
    [
        (changed("sigma", 1, -1), r"scan.csv, row 3 \(q at the from end of branch 1\).*negative"),
        (changed("sigma", 8, np.nan), r"row 10 \(vm at bus 1\).*negative or NaN"),
        (changed("value", 0, np.inf), "row 2 .*infinite"),
        (changed("sigma", 0, 0), "row 2 .*sigma is 0.*Build a new one"),
    ],
)
def test_bad_numbers_in_a_later_scan(estimator, scan, message):
    with pytest.raises(InputError, match=message):
        estimator(scan)
    assert estimator(scan, throw=False).status == Status.INVALID


def test_bad_numbers_in_a_later_network(estimator):
    with pytest.raises(InputError, match="At branch 2, x cannot be nan"):
        estimator(SCAN, network=CASE.replace(x=CASE.x.at[1].set(np.nan)))
    with pytest.raises(InputError, match="At branch 3, the impedance is 0"):
        estimator(SCAN, network=CASE.replace(r=CASE.r.at[2].set(0), x=CASE.x.at[2].set(0)))


def test_things_that_do_not_belong_together(estimator):
    other, other_scan, _ = support.small("small-shunts")
    with pytest.raises(InputError, match="made for another network"):
        jaxcse.Estimator(other, SCAN)
    with pytest.raises(InputError, match="rows are not those"):
        estimator(other_scan)
    with pytest.raises(InputError, match="buses, branches or generators are not those"):
        estimator(SCAN, network=other)
    with pytest.raises(InputError, match="must be a Network"):
        jaxcse.Estimator(SCAN, CASE)
    with pytest.raises(InputError, match=r"use jax\.vmap"):
        estimator(SCAN.replace(value=np.zeros((3, len(SCAN)))))
    with pytest.raises(InputError, match="start needs 5 entries"):
        estimator(SCAN, start=np.ones(4))
    with pytest.raises(InputError, match="Cannot replace 'values'"):
        SCAN.replace(values=0)
    with pytest.raises(InputError, match="Build an Estimator outside"):
        jax.jit(lambda z: jaxcse.estimate(CASE, SCAN.replace(value=z)))(SCAN.value)


def test_too_few_iterations_are_no_success():
    with pytest.raises(jaxcse.ConvergenceError, match=r"did not converge.*Step 2"):
        jaxcse.estimate(CASE, SCAN, max_iterations=2)
    found = jaxcse.estimate(CASE, SCAN, max_iterations=2, throw=False)
    assert found.status == Status.NOT_CONVERGED and not found.converged and not found.plausible
    assert np.isnan(found.voltage).all() and np.isnan(found.flow_from).all()
    np.testing.assert_allclose(found.last_iterate, OPTIMUM, atol=1e-3)


def test_readings_on_dead_parts_are_left_out_with_a_warning(tmp_path):
    text = (support.DATA / "small-dead-bus/scan.csv").read_text()
    (tmp_path / "scan.csv").write_text(text + "p,,5,from,7,0.5,MW,\nvm,5,,,0.002,0.005,pu,\n")
    scan = jaxcse.read_measurements(tmp_path / "scan.csv", CASE)
    with pytest.warns(JaxcseWarning) as caught:
        found = jaxcse.estimate(CASE, scan)
    assert "out of service" in str(caught[0].message) and "row 12" in str(caught[0].message)
    assert "de-energised" in str(caught[1].message) and "row 13" in str(caught[1].message)
    np.testing.assert_allclose(found.voltage, OPTIMUM, atol=1e-6)
    assert found.used.tolist() == [True] * 10 + [False] * 2


def test_a_gross_error_converges_but_is_not_plausible(estimator):
    found = estimator(changed("value", 0, 0.9))
    assert found.converged and not found.plausible
    assert "implausible" in repr(found)


def test_a_failure_raises_under_transforms(estimator):
    def voltage(sigma):
        return estimator(SCAN.replace(sigma=sigma)).voltage

    sigmas = np.stack([SCAN.sigma, -SCAN.sigma])
    with pytest.raises(InputError, match="negative"):
        jax.vmap(voltage)(sigmas)
    with pytest.raises(RuntimeError, match="negative"):
        jax.jit(voltage)(sigmas[1]).block_until_ready()


@pytest.mark.parametrize("build", [jaxcse.Estimator, jaxcse.observe])
def test_a_warning_points_at_the_line_of_the_user(build):
    case = support.network("case14")
    opened = case.replace(in_service=case.in_service.at[0].set(False))
    with pytest.warns(jaxcse.JaxcseWarning, match="out of service") as caught:
        build(opened, support.scan("case14", "scada"))
    assert [warning.filename for warning in caught] == [__file__]


def test_a_failed_estimate_is_not_plausible_under_a_transform():
    """Too few readings leave no degree of freedom, and so no chi-square test to fail."""
    estimator = jaxcse.Estimator(CASE, SCAN)

    def verdict(value):
        found = estimator.diagnose(SCAN.replace(value=value), throw=False)
        return found.estimate.plausible, found.passed, found.p_value

    values = np.stack([SCAN.value, np.where(np.arange(len(SCAN)) < 2, SCAN.value, np.nan)])
    plausible, passed, chance = jax.vmap(verdict)(values)
    assert plausible.tolist() == passed.tolist() == [True, False] and np.isnan(chance[1])
