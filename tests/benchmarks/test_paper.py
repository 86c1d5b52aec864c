"""The indices of accuracy, the paper's instances, and the command that reproduces its tables."""

import dataclasses
from functools import cache

import jax
import numpy as np
import pytest

import jaxcse
from benchmarks.paper import claims, published, tables
from benchmarks.paper.__main__ import main
from benchmarks.paper.accuracy import Accuracy
from benchmarks.paper.block_update import Update, time_block_update
from benchmarks.paper.experiments import FULL, Results
from benchmarks.paper.instances import CASES, SEED, count
from benchmarks.paper.page import BEGIN, CLAIMS_PAGE, DOCS, END, FIGURE, TABLES_PAGE, write_pages
from benchmarks.paper.speed import Speed
from benchmarks.paper.stress import Convergence, Load, last_multiplier, stressed_voltage
from jaxcse.grid.network import PQ, SLACK, build_network
from jaxcse.studies.accuracy import sigma_x_squared, xi_z
from jaxcse.studies.layouts import place_meters
from tests import support

pytestmark = pytest.mark.slow


@cache
def two_buses():
    return build_network(
        "two", 100, [1, 2], [1], bus_type=[SLACK, PQ], load=[0, 1.5], from_bus=0, to_bus=1,
        r=0, x=0.1, generator_bus=[0],
    )  # fmt: skip


@cache
def by_hand():
    """An estimator and a scan. Bus 1 is read twice, so its estimate is the mean, 1.02. One phasor
    gives bus 2, and a lone angle there agrees with it but for a whole turn."""
    scan = jaxcse.Measurements.from_arrays(
        two_buses(),
        kind=["vm", "vm", "vm", "va", "va", "vm"],
        bus=[1, 1, 2, 2, 2, 2],
        device=["a", "b", "pmu", "pmu", "c", "d"],
        value=[1.05, 0.99, 0.9, -60, 300, np.nan],
        sigma=0.01,
    )
    return jaxcse.Estimator(two_buses(), scan, reference="slack", steps="full"), scan


# With both voltages at 1, the phasor's squared error is 0.81 + 1 - 1.8 cos(60 degrees).
TRUE = np.array([1, 1, 1, 0, 0, 1.0])
AT_BUS_2 = 0.91 + (np.pi / 3) ** 2
XI_Z = (2 * 0.02**2 + AT_BUS_2) / (0.05**2 + 0.01**2 + AT_BUS_2)


def test_the_indices_equal_values_worked_out_by_hand():
    estimator, scan = by_hand()
    estimate = estimator(scan)
    assert float(xi_z(estimate, TRUE)) == pytest.approx(XI_Z, rel=1e-10)
    assert float(xi_z(estimate, scan.replace(value=TRUE))) == pytest.approx(XI_Z, rel=1e-10)
    assert float(sigma_x_squared(estimate, [1, 1])) == pytest.approx(0.02**2 + 0.91, rel=1e-10)


def test_the_indices_of_a_batch_are_nan_only_where_it_failed():
    estimator, scan = by_hand()
    values = np.tile(scan.value, (3, 1))
    values[1, 0], values[2, :2] = np.nan, np.nan  # Nothing to average; then nothing at bus 1
    batch = jax.vmap(lambda z: estimator(scan.replace(value=z), throw=False))(values)

    def both(estimate):
        return xi_z(estimate, TRUE), sigma_x_squared(estimate, np.ones(2))

    expected = [[XI_Z, 1, np.nan], [0.9104, 0.9101, np.nan]]
    np.testing.assert_allclose(both(batch), expected, rtol=1e-10)
    np.testing.assert_allclose(jax.jit(jax.vmap(both))(batch), expected, rtol=1e-10)


def test_the_indices_have_gradients_beside_an_absent_row():
    estimator, scan = by_hand()
    estimate, true = estimator(scan), np.where(np.isnan(scan.value), np.nan, TRUE)
    slope = np.asarray(jax.jit(jax.grad(xi_z, 1))(estimate, true))
    expected = (-2 * 0.02 + XI_Z * 2 * 0.05) / (0.05**2 + 0.01**2 + AT_BUS_2)
    assert slope[0] == pytest.approx(expected, rel=1e-9)
    assert np.isfinite(slope).all() and slope[-1] == 0
    assert jax.grad(sigma_x_squared)(np.array([1.5, 1.0]), np.ones(2)).tolist() == [1, 0]


def test_the_indices_refuse_a_truth_that_does_not_fit():
    estimator, scan = by_hand()
    estimate = estimator(scan)
    other = jaxcse.Measurements.from_arrays(two_buses(), kind="vm", bus=[1] * 6, value=1, sigma=1)
    for index, arguments, cause in [
        (xi_z, (estimate, other), "rows are not those"),
        (xi_z, (estimate, TRUE[:5]), "needs 6 entries"),
        (xi_z, (scan, TRUE), "must be an Estimate"),
        (sigma_x_squared, (estimate, np.ones(3)), "needs 2 entries"),
        (sigma_x_squared, (np.ones((3, 2)), np.ones((4, 2))), "does not fit"),
        (sigma_x_squared, ("voltages", [1]), "array of voltages"),
        (sigma_x_squared, (1.0, 1.0), "for each bus"),
    ]:
        with pytest.raises(jaxcse.InputError, match=cause):
            index(*arguments)


@cache
def unread(name):
    """An instance's network and meters, which need no power flow."""
    size, placement = name.split("_")
    network = support.network(CASES[size])
    return network, place_meters(network, np.ones(network.n_buses, bool), placement, SEED)


@pytest.mark.parametrize("name", published.COUNTS)
def test_an_instance_has_the_papers_counts(name):
    assert count(*unread(name)) == published.COUNTS[name]


@pytest.mark.parametrize(
    ("name", "expected"),
    [("118_A", [257, 237, 236]), ("1888_A", [5137, 3777, 3776]), ("9241_A", [24285, 18483, 18482])],
)
def test_the_matrices_have_the_papers_sizes(name, expected):
    choices = [{}, {"zero_injection": "none"}, {"method": "cne"}]
    built = (jaxcse.Estimator(*unread(name), reference="slack", steps="full", **c) for c in choices)
    assert [estimator.matrix_size for estimator in built] == expected


def test_the_last_load_is_the_nose_of_the_curve():
    """Near the nose, and only there, the voltages move as the root of the load's distance."""
    network = support.network("case118")
    last = last_multiplier(network)
    nose, near, far = (np.asarray(stressed_voltage(network, last - d)) for d in (0, 0.005, 0.02))
    assert np.linalg.norm(far - nose) / np.linalg.norm(near - nose) == pytest.approx(2, abs=0.3)


def test_the_three_arithmetics_agree():
    if not (updates := time_block_update(sweeps=1)):
        pytest.skip("Needs AVX2 and a C compiler")
    assert list(updates) == ["scalar", "complex", "real"]
    assert all(update.difference < 1e-13 for update in updates.values())


def test_an_improvement_factor_has_the_error_of_paired_draws():
    found = Accuracy({"xi_z": {"cec": np.array([1.0, 3.0]), "rec": np.array([3.0, 5.0])}}, {})
    assert found.factor("xi_z", "rec") == pytest.approx((2, 0.5))


def as_published():
    """Results that hold the paper's own figures."""
    results = Results(FULL, published.COUNTS, {}, {}, {"paper": {}, "sigma": {}}, [], {})
    for zeros, table in published.SPEED.items():
        results.nonzeros[zeros], results.speed[zeros] = {}, {}
        for name, row in table.items():
            results.nonzeros[zeros][name] = {"cne": row.nonzeros_cne, "cec": row.nonzeros_cec}
            cne = Speed(row.size_cne, row.iterations_cne, row.ms_cec * row.speed_up, 0)
            cec = Speed(row.size_cec, row.iterations_cec, row.ms_cec, 0)
            results.speed[zeros][name] = {"cne": cne, "cec": cec, "default": cec, "rec": cne}
    for name in published.XI_Z:
        failures = {"cec": 0, "cne": 0, "rec": 0}
        indices = {
            index: {method: np.full(2, getattr(table[name], method)) for method in failures}
            for index, table in published.INDICES.items()
        }
        for by_instance in results.accuracy.values():
            by_instance[name] = Accuracy(indices, failures)
    for multiplier, row in published.STRESS.items():
        methods = {m: Convergence(getattr(row, m), 0, s) for m, s in published.STEPS.items()}
        methods |= {"default": methods["cec"], "default rec": methods["cec"]}
        results.stress.append(Load(multiplier, row.bus, row.lowest_voltage, methods))
    results.updates.update(scalar=Update(3, 0), complex=Update(2, 0), real=Update(1, 0))
    return results


def test_the_papers_own_figures_bear_out_its_claims(tmp_path):
    results = as_published()
    others = [
        found.figure if found.holds is False else found.verdict
        for found in (check(results) for check in claims.CLAIMS.values())
        if not found.holds
    ]
    assert others == ["Speed-up 1.00 to 1.65; CEC is ahead on 11 of 12", "not checkable"]
    write_pages(results, tmp_path)
    text = (tmp_path / TABLES_PAGE).read_text(encoding="utf-8")
    assert "| 1888_C | 0.18 (0.18) | 0.184 (0.184) | 1.023 ± 0.000 (1.034) |" in text
    assert "| 1.0770 | 358 (358) | 0.76614 (0.76614) | 7 (7) | 10 (10) | 7 | 7 |" in text


@pytest.mark.parametrize(
    ("check", "change"),
    [
        (claims.sizes, {"size": 24284}),
        (claims.iterations, {"iterations": 5.6}),
        (claims.real_time, {"ms": 301}),
        (claims.real_time, {"failures": 1}),
        (lambda results: claims.faster(results, "cne", with_zeros=True), {"ms": 247}),
    ],
)
def test_one_wrong_figure_overturns_a_verdict(check, change):
    results = as_published()
    speeds = results.speed[True]["9241_D"]
    speeds["cec"] = speeds["cec"]._replace(**change)
    assert check(results).verdict == "not reproduced"
    assert ("1 failed" in tables.times(results, with_zeros=True)) == ("failures" in change)


def test_a_difference_within_the_noise_is_no_improvement():
    indices = {"cec": np.array([1.0, 3.0]), "rec": np.array([2.0, 2.5])}
    accuracy = {"paper": {"118_C": Accuracy(dict.fromkeys(published.INDICES, indices), {})}}
    found = claims.more_accurate(
        dataclasses.replace(as_published(), accuracy=accuracy), "rec", "paper"
    )
    assert found == (False, "Factor 1.125; CEC is ahead in 0, level in 2 and behind in 0")


def test_the_small_run_writes_the_pages_and_the_figure(tmp_path, capsys):
    names = CLAIMS_PAGE, TABLES_PAGE
    pages = {name: (DOCS / name).read_text(encoding="utf-8") for name in names}
    main(["--small", "--out", str(tmp_path)])
    assert "118_C (1 of 1): the stress test" in capsys.readouterr().out

    results = ""
    for name, page in pages.items():
        assert (DOCS / name).read_text(encoding="utf-8") == page
        text = (tmp_path / name).read_text(encoding="utf-8")
        assert text.startswith(page[: page.index(BEGIN)]) and text.endswith(page[page.index(END) :])
        results += text[text.index(BEGIN) : text.index(END)]
    assert "| The sizes of the matrices | **reproduced** | 4 of 4 are equal |" in results
    assert "on all four sets | **not checkable** |" in results
    assert "| 118_C | 236 (236) | 257 (257) |" in results
    assert "| 1.0000 | 76 | 0.94300 |" in results
    assert "failed" not in results[: results.index("## The stress test")]
    assert (tmp_path / FIGURE).read_bytes().startswith(b"\x89PNG")
