"""`calibrate` on a feeder, against OpenDSS's solutions and its matrices."""

import numpy as np
import pytest

import jaxcse
from tests.analysis import feeders
from tests.feeders.opendss import Solution, scan_of

pytestmark = pytest.mark.slow

OHMS = 11**2 / 3  # The base impedance
R, X = 3 * 0.32 / OHMS, 3 * 2.12 / 3 / OHMS  # The script's means of the diagonals, for line.link

FIELD = 1.5, 0.8  # The factors on the script's resistances and reactances of line.link
LOADS = [(2400, 900), (3000, 200), (900, 1500)]


def with_factors(r, x):
    """The commands that scale the matrices of line.link."""
    rmatrix = "{} | {} {} | {} {} {}".format(*r * np.array([0.31, 0.09, 0.33, 0.08, 0.10, 0.32]))
    xmatrix = "{} | {} {} | {} {} {}".format(*x * np.array([0.71, 0.33, 0.69, 0.27, 0.30, 0.72]))
    return (
        "new linecode.field nphases=3 units=km cmatrix=[9.5 | -2.9 10.1 | -1.2 -2.1 9.2]\n"
        f"~ rmatrix=[{rmatrix}] xmatrix=[{xmatrix}]\n"
        "edit line.link linecode=field length=3 units=km\n"
    )


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """The estimator on the script's feeder, exact scans of the field, and its last solution."""
    feeder, path = feeders.load(tmp_path_factory.mktemp("town"), feeders.TOWN)
    field = with_factors(*FIELD)
    solutions = [Solution(path, f"{field}edit load.mill kw={p} kvar={q}") for p, q in LOADS]
    scans = []
    for solution in solutions:
        rows = feeders.town_rows(solution)
        for bus in feeders.nodes("grid"):  # The angles at the source are then read, and not held.
            rows.append(("va", bus, "", "", np.angle(solution.volts[bus]), 0.002, "rad"))
        total = sum(solution.flow["line.link", bus] for bus in feeders.nodes("mill"))
        rows.append(("p", "mill", "line.link", "abc", total.real, 5, "kW"))
        scans.append(scan_of(feeder, rows))
    return jaxcse.Estimator(feeder, scans[0], tolerance=1e-10), scans, solutions[-1]


def test_a_line_gets_the_matrix_that_it_has_in_the_field(town, tmp_path):
    estimator, scans, solution = town
    found = jaxcse.calibrate(estimator, scans, r=["line.link", "line.spur"], x=["line.link"])
    np.testing.assert_allclose(found.value["r"], [1.5 * R, 2 * 0.83 / OHMS], rtol=1e-4)
    np.testing.assert_allclose(found.value["x"], [0.8 * X], rtol=1e-4)
    field = feeders.load(tmp_path, feeders.TOWN + with_factors(*FIELD))[0]
    own = field.entries("line.link")
    np.testing.assert_allclose(found.network.admittance[own], field.admittance[own], rtol=1e-4)
    np.testing.assert_allclose(found.estimate.voltage[-1], solution.voltage(field), atol=1e-6)
    assert "r of branch line.spur" in found._repr_html_()


def test_the_sigmas_and_the_error_bars_follow_from_differences_of_scripts(town, tmp_path):
    estimator, scans, _ = town
    found = jaxcse.calibrate(estimator, scans, r=["line.link"], x=["line.link"], shunt=["east.2"])
    at = np.arange(estimator.network.n_buses) == estimator.network.bus_ids.index("east.2")

    def outputs(r, x, g, b):
        """All the scans' residuals, and the first scan's magnitudes and flows."""
        script = feeders.load(tmp_path, feeders.TOWN + with_factors(r / R, x / X))[0]
        field = estimator.network.replace(admittance=script.admittance, shunt=at * (g + 1j * b))
        each = [estimator(scan, network=field) for scan in scans]
        own = [abs(each[0].voltage), np.array(each[0].conductor_flow).view(float)]
        return np.concatenate([*(estimate.residual for estimate in each), *own])

    truth, step = np.array([1.5 * R, 0.8 * X, 0, 0]), 1e-5
    slopes = [(outputs(*truth + d) - outputs(*truth - d)) / (2 * step) for d in step * np.eye(4)]
    of_residuals, of_results = np.split(np.array(slopes), [len(scans) * len(scans[0])], axis=1)
    covariance = np.linalg.inv(of_residuals @ of_residuals.T)
    sigma = np.concatenate([np.array(each).view(float) for each in found.sigma.values()])
    np.testing.assert_allclose(sigma, np.sqrt(np.diag(covariance)), rtol=1e-4)

    known, whole = (
        np.append(each.vm_sigma, np.array(each.conductor_flow_sigma).view(float))
        for each in (estimator.diagnose(scans[0], network=found.network), found.diagnose(scans[0]))
    )
    added = np.einsum("iq,ij,jq->q", of_results, covariance, of_results)
    assert (whole > 1.1 * known).any()
    np.testing.assert_allclose(whole, np.sqrt(known**2 + added), rtol=1e-4, atol=1e-9)


def test_a_line_with_a_neutral_wire_is_calibrated(tmp_path):
    feeder, path = feeders.load(tmp_path, feeders.street(neutral=True))
    solution = Solution(path, "edit line.l3 length=80")
    scan = scan_of(feeder, feeders.street_rows(solution, {}))
    found = jaxcse.calibrate(jaxcse.Estimator(feeder, scan), scan, r=["line.l3"], x=["line.l3"])
    ohms = 0.4**2 / 3
    np.testing.assert_allclose(found.value["r"], 0.08 * (3 * 0.26 + 0.37) / 4 / ohms, rtol=1e-3)
    np.testing.assert_allclose(found.value["x"], 0.08 * (3 * 0.75 + 0.77) / 4 / ohms, rtol=1e-3)


@pytest.mark.parametrize(
    ("listed", "error", "message"),
    [
        (dict(r=["capacitor.mill"]), jaxcse.InputError, "r: branch capacitor.mill has no such"),
        (dict(tap=["line.link"]), jaxcse.InputError, "tap: branch line.link has no such"),
        (dict(x=["line.tie"]), jaxcse.InputError, "x: branch line.tie is out of service"),
        (dict(r=["line.spur"], x=["line.spur"]), jaxcse.UnobservableError, "r of branch line.spur"),
    ],
)
def test_what_a_feeder_cannot_show_is_named(town, listed, error, message):
    estimator, scans, _ = town
    blind = scans[0].replace(value=scans[0].value.at[12:15].set(np.nan))  # The hut's meter
    with pytest.raises(error, match=message):
        jaxcse.calibrate(estimator, blind, **listed)
