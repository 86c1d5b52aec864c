"""The pictures show the estimate's own numbers, and the layout is one that can be read."""

import dataclasses
import io
import sys

import numpy as np
import pytest
from matplotlib import pyplot, rcParams, style
from matplotlib.figure import Figure
from scipy.spatial import KDTree

import jaxcse
from jaxcse import plot
from jaxcse.grid.network import build_network
from jaxcse.plot import canvas, labels
from tests import support
from tests.io.test_results import diagnosed, stacked

close = np.testing.assert_allclose


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.mark.parametrize("sort", [False, True])
def test_voltages_with_their_intervals(ax, sort):
    diagnosis = diagnosed()[2]
    dots, bars = plot.voltages(diagnosis, ax, sort=sort).collections
    bus = np.array([int(label.get_text()) - 1 for label in ax.get_xticklabels()])
    vm, sigma = abs(np.asarray(diagnosis.estimate.voltage)), np.asarray(diagnosis.vm_sigma)
    assert bus.tolist() == (np.argsort(vm) if sort else np.arange(14)).tolist()
    close(dots.get_offsets()[:, 1], vm[bus])
    close(np.array(bars.get_segments())[:, 1, 1], (vm + 1.96 * sigma)[bus], atol=1e-6)


def test_a_gross_error_is_marked_and_its_name_stays_text(ax):
    estimator, scan, _ = diagnosed()
    name = r"$\nonsense{$ & <b>"
    layout = dataclasses.replace(scan.layout, name=np.full(len(scan), name, object))
    value = np.asarray(scan.value) + 0.3 * (np.arange(len(scan)) == 0)
    diagnosis = estimator.diagnose(jaxcse.Measurements(layout, value, scan.sigma))
    score = np.asarray(diagnosis.normalized_residual)
    _, suspects = plot.residuals(diagnosis, ax, threshold=4).collections
    close(suspects.get_offsets()[:, 1], score[abs(score) > 4])
    assert (ax.texts[0].get_text(), ax.texts[0].xy) == (name, (layout.line[0], score[0]))
    ax.figure.savefig(io.BytesIO())  # As a formula, the name would raise


def test_a_name_covers_no_point_and_no_other_name(ax):
    """The first point has a neighbour on its right, and the second a row of them on both sides."""
    points = np.array([(20, 8), (24, 8), (70, -5), *((x, -5) for x in range(50, 100, 4)), (0, 0)])
    ax.scatter(*points.T)
    ax.set(xlim=(-20, 100), ylim=(-10, 10))
    labels.name_points(ax, points, {0: "North yard", 1: "South yard", 2: "West yard"}, (-4, 4))
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) == 3 and [box.count_overlaps(boxes) for box in boxes] == [1, 1, 1]
    assert not any(box.count_contains(ax.transData.transform(points)) for box in boxes)


def test_no_branch_runs_through_the_name_of_its_bus(ax):
    estimate = diagnosed()[2].estimate
    case, xy = estimate.network, plot.positions(estimate.network)
    plot.network(estimate, ax).figure.draw_without_rendering()
    share = np.linspace(0, 1, 200)[:, None]
    for ends in zip(case.from_bus, case.to_bus, strict=True):
        line = ax.transData.transform(share * xy[ends[0]] + (1 - share) * xy[ends[1]])
        assert not any(ax.texts[k].get_window_extent().count_contains(line) for k in ends)


def test_the_style_has_the_colours_of_the_plots():
    with style.context("jaxcse.plot.style"):
        assert tuple(rcParams["axes.prop_cycle"].by_key()["color"]) == canvas.SERIES


def test_convergence_makes_its_own_figure():
    estimate = diagnosed()[2].estimate
    ax = plot.convergence(estimate)
    pyplot.close(ax.figure)
    close(ax.lines[0].get_ydata(), np.asarray(estimate.steps)[: int(estimate.iterations)])


def test_each_bus_has_its_own_colour_and_a_dead_one_has_none(ax):
    diagnosis = diagnosed()[2]
    voltage = np.append(diagnosis.estimate.voltage[:13], 0)
    estimate = dataclasses.replace(diagnosis.estimate, voltage=voltage)
    places = np.stack([np.arange(14), np.arange(14) % 3], 1)
    result = dataclasses.replace(diagnosis, estimate=estimate)
    *_, dead, dots = plot.network(result, ax, color="va_sigma", positions=places).collections
    bus = dots.get_offsets()[:, 0].astype(int)
    assert sorted(bus) == list(range(13)) and dead.get_offsets().tolist() == [[13, 1]]
    close(dots.get_array(), np.degrees(diagnosis.va_sigma)[bus])


def test_what_cannot_be_plotted_is_refused(ax, monkeypatch):
    estimate = diagnosed()[2].estimate
    failed = dataclasses.replace(estimate, status=np.int32(jaxcse.Status.NOT_CONVERGED))
    for draw, result, options, cause in [
        (plot.voltages, stacked(estimate, estimate), {}, "one estimate"),
        (plot.voltages, failed, {}, "failed"),
        (plot.voltages, estimate.voltage, {}, "an Estimate or a Diagnosis"),
        (plot.residuals, estimate, {}, "takes a Diagnosis"),
        (plot.network, estimate, {"color": "vm_sigma"}, "takes a Diagnosis"),
        (plot.network, estimate, {"color": "red"}, "one of vm, va"),
        (plot.network, estimate, {"positions": np.zeros((3, 2))}, r"\(14, 2\)"),
    ]:
        with pytest.raises(jaxcse.InputError, match=cause):
            draw(result, ax, **options)
    assert plot.convergence(failed, ax).get_title("left").startswith("No convergence")
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(jaxcse.JaxcseError, match="`plot` extra"):
        plot.voltages(estimate)


@pytest.mark.parametrize("name", ["case118", "case1888rte"])
def test_branches_are_short_and_buses_apart(name):
    case = support.network(name)
    xy = plot.positions(case)
    assert 0.5 < np.median(np.hypot(*(xy[case.from_bus] - xy[case.to_bus]).T)) < 2
    assert np.median(KDTree(xy).query(xy, 2)[0][:, 1]) > 0.15


def test_islands_lie_apart():
    """A ring with a parallel branch, a pair, a bus with a loop, and a lone bus."""
    start, end = [0, 1, 2, 3, 0, 4, 6], [1, 2, 3, 0, 1, 5, 6]
    columns = {"from_bus": start, "to_bus": end, "r": 0, "x": 0.1, "generator_bus": [0]}
    xy = plot.positions(build_network("islands", 100, range(8), range(7), **columns))
    island, distance = np.array([0, 0, 0, 0, 1, 1, 2, 3]), np.hypot(*(xy[:, None] - xy).T)
    assert distance[island[:, None] != island].min() > 1.4
    close(distance[start[:6], end[:6]], 1, atol=0.15)
