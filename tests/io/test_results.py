"""The result tables, and the folder that the command writes them to."""

import csv
import json
import os
import shutil
import sys
from functools import cache

import jax
import numpy as np
import pytest

import jaxcse
from jaxcse.io.results import open_results
from jaxcse.reporting.tables import tables, to_frames
from tests import support

close = np.testing.assert_allclose


@cache
def diagnosed():
    case, scan = support.network("case14"), support.every_kind()
    estimator = jaxcse.Estimator(case, scan)
    return estimator, scan, estimator.diagnose(scan)


def stacked(*results):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def test_buses_and_branches_equal_a_dense_computation():
    diagnosis, case = diagnosed()[2], support.network("case14")
    buses, branches, _ = tables(diagnosis.estimate, diagnosis).values()
    u = buses["vm_pu"] * np.exp(1j * np.radians(buses["va_deg"]))
    injected, at_from, at_to = (y @ u for y in support.admittances(case))

    close(u, diagnosis.estimate.voltage, atol=1e-14)
    close(buses["p_mw"] + 1j * buses["q_mvar"], 100 * u * injected.conj(), atol=1e-10)
    for end, bus, i in ("from", case.from_bus, at_from), ("to", case.to_bus, at_to):
        flow = branches[f"p_{end}_mw"] + 1j * branches[f"q_{end}_mvar"]
        sigma = branches[f"p_{end}_sigma_mw"] + 1j * branches[f"q_{end}_sigma_mvar"]
        close(flow, 100 * u[bus] * i.conj(), atol=1e-10)
        close(branches[f"i_{end}_pu"], abs(i), atol=1e-12)
        close(sigma, 100 * np.asarray(getattr(diagnosis, f"flow_{end}_sigma")))
        assert branches[f"{end}_bus"].tolist() == (bus + 1).tolist()
    close(branches["p_loss_mw"].sum(), buses["p_mw"].sum())
    close(buses["va_sigma_deg"], np.asarray(diagnosis.va_sigma) * 180 / np.pi)
    assert np.isnan(buses["vm_kv"]).all()  # case14 has no base voltages
    assert buses["bus"][np.isfinite(buses["p_normalized_multiplier"])].tolist() == [7]


def test_every_kind_of_reading_has_its_fit():
    _, scan, diagnosis = diagnosed()
    rows = tables(diagnosis.estimate, diagnosis).measurements
    close(rows["estimate"], diagnosis.estimate.fitted, atol=1e-12)
    lone = scan.layout.partner < 0
    close((rows["residual"] / rows["sigma"])[lone], rows["weighted_residual"][lone], atol=1e-9)
    assert [rows[name][40] for name in ("kind", "bus", "branch", "side")] == ["p", 3, 3, "to"]
    assert [rows[name][43] for name in ("kind", "bus", "branch", "side")] == ["p", 2, None, ""]


def test_an_absent_reading_is_predicted_and_has_no_residual():
    estimator, scan, whole = diagnosed()
    diagnosis = estimator.diagnose(scan.replace(value=np.append(np.nan, scan.value[1:])))
    first = {k: v[0] for k, v in tables(diagnosis.estimate, diagnosis).measurements.items()}
    assert not first["used"]
    assert first["estimate"] == pytest.approx(float(whole.estimate.fitted[0]), abs=0.05)
    assert np.isnan([first[k] for k in ("residual", "weighted_residual", "redundancy")]).all()
    assert np.isnan(first["normalized_residual"])


def test_a_batch_lists_one_scenario_after_another():
    estimator, scan, good = diagnosed()
    failed = estimator.diagnose(scan.replace(value=np.full(len(scan), np.inf)), throw=False)
    batch = stacked(stacked(good, failed), stacked(good, good))
    found, one = tables(batch.estimate, batch), tables(good.estimate, good)
    for name, columns in found.items():
        rows = len(columns["scenario"]) // 4
        assert columns["scenario"].tolist() == np.arange(4).repeat(rows).tolist()
        for column, cells in one[name].items():
            third = columns[column][2 * rows : 3 * rows]
            if cells.dtype == float:  # A batch's flows come from XLA, and one scan's from NumPy
                close(third, cells, rtol=0, atol=1e-10)
            else:
                assert third.tolist() == cells.tolist()
    assert np.isnan(found.buses["p_mw"][14:28]).all()
    assert tables(batch.estimate, times="abcd").buses["time"][14] == "b"
    with pytest.raises(jaxcse.InputError, match="3 times for 4 estimates"):
        tables(batch.estimate, times="abc")
    with pytest.raises(jaxcse.InputError, match="not that of this estimate"):
        tables(good.estimate, batch)


def test_frames(monkeypatch):
    estimate = diagnosed()[2].estimate
    frames = to_frames(estimate)
    assert frames.buses is frames["buses"]
    assert list(frames) == ["buses", "branches", "measurements"]
    close(frames.buses.set_index("bus").vm_pu[14], abs(np.asarray(estimate.voltage)[13]))
    assert "vm_sigma_pu" not in frames.buses
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(jaxcse.JaxcseError, match="`frames` extra"):
        to_frames(estimate)


def publish(folder, names, number, **summary):
    with open_results(folder) as results:
        for name in names:
            results.append(name, {"x": np.array([number])})
        results.publish(summary)


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def test_tables_grow_by_rows_and_the_summary_is_strict_json(tmp_path):
    with open_results(tmp_path) as results:
        results.append("buses", {"bus": np.array(["=A1"], object), "x": np.array([0.1 + 0.2])})
        results.append("buses", {"bus": np.arange(3), "x": np.array([np.nan, -0.0, -1e-30 / 4])})
        results.publish({"objective": np.float64("nan"), "nested": [{"n": (np.int32(1), np.inf)}]})
    assert (tmp_path / "buses.csv").read_text() == "bus,x\n'=A1,0.3\n0,\n1,0\n2,-2.5e-31\n"
    assert json.loads((tmp_path / "summary.json").read_text()) == {
        "format_version": 1,
        "objective": None,
        "nested": [{"n": [1, None]}],
        "files": ["buses.csv", "summary.json"],
    }


def test_any_name_reads_back(tmp_path):
    names = ["a,b", 'say "nan"', "two\nlines", "lone\rreturn", "Щит", "", None, 7]
    with open_results(tmp_path) as results:
        results.append("buses", {"name": np.array(names, object), "x": np.full(8, np.inf)})
        results.publish({})
    names[3] = "lone\nreturn"  # Every line break is written as a line feed
    with open(tmp_path / "buses.csv", newline="", encoding="utf-8") as file:
        assert list(csv.reader(file))[1:] == [[str(name or ""), "inf"] for name in names]


def test_a_run_removes_the_last_runs_files_and_no_others(tmp_path):
    (tmp_path / "network.png").write_text("the user's")
    publish(tmp_path, ["buses", "times"], 1)
    publish(tmp_path, ["buses"], 2)
    assert sorted(contents(tmp_path)) == ["buses.csv", "network.png", "summary.json"]
    assert (tmp_path / "buses.csv").read_text() == "x\n2\n"


@pytest.mark.parametrize("move", range(7))
@pytest.mark.parametrize("trouble", [PermissionError(13, "In use"), KeyboardInterrupt()])
def test_trouble_at_any_move_leaves_the_earlier_files(tmp_path, monkeypatch, move, trouble):
    publish(tmp_path, ["buses", "branches", "times"], 1)
    before, moves, replace = contents(tmp_path), iter(range(99)), os.replace

    def failing(source, target):
        if next(moves) == move:
            raise trouble
        replace(source, target)

    monkeypatch.setattr(os, "replace", failing)
    with pytest.raises((jaxcse.InputError, KeyboardInterrupt)):
        publish(tmp_path, ["buses", "branches"], 2)
    assert contents(tmp_path) == before


def test_a_folder_that_cannot_take_the_results_is_refused(tmp_path):
    scan = tmp_path / "measurements.csv"
    scan.write_text("readings")
    (tmp_path / "buses.csv").mkdir()
    before = contents(tmp_path)
    with pytest.raises(jaxcse.InputError, match="would replace it"), open_results(tmp_path, [scan]):
        pass
    for folder, cause in (
        (scan, "not a folder"),
        (scan / "a", "cannot write"),
        (tmp_path, "a folder"),
    ):
        with pytest.raises(jaxcse.InputError, match=cause):
            publish(folder, ["buses"], 1)
    with open_results(tmp_path / "new" / "deeper"):
        pass
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["buses.csv", "taps.csv", "summary.json"])
def test_a_file_that_no_run_wrote_is_never_replaced(tmp_path, name):
    if name == "taps.csv":  # An earlier run vouches only for the files that it lists
        publish(tmp_path, ["buses"], 1)
    (tmp_path / name).write_text('{"files": ["buses.csv", "summary.json"]}')
    before = contents(tmp_path)
    with pytest.raises(jaxcse.InputError, match=f"would replace {name}, which no"):
        publish(tmp_path, ["buses", "taps"], 2)
    assert contents(tmp_path) == before


def test_a_foreign_file_is_refused_before_the_work_and_if_it_appears_during_it(tmp_path):
    with pytest.raises(jaxcse.InputError, match="buses"), open_results(tmp_path) as results:
        results.append("buses", {"x": np.array([1])})
        (tmp_path / "buses.csv").write_text("the user's")
        results.publish({})
    with pytest.raises(jaxcse.InputError, match="buses"), open_results(tmp_path):
        pytest.fail("The work began.")
    assert contents(tmp_path) == {"buses.csv": b"the user's"}


def test_a_run_removes_the_hidden_folder_of_a_killed_run_and_not_of_a_live_one(tmp_path):
    killed, other = tmp_path / ".jaxcse-killed", tmp_path / ".jaxcse-notes"
    with open_results(tmp_path) as live:
        live.append("buses", {"x": np.array([1])})
        shutil.copytree(live.path("buses.csv").parent, killed)  # The copy has no lock on it
        other.mkdir()
        publish(tmp_path, ["buses"], 2)
        assert not killed.exists() and other.exists()
        live.publish({})
    assert (tmp_path / "buses.csv").read_text() == "x\n1\n"
