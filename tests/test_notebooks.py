"""Every notebook runs from top to bottom, draws its pictures, and shows what its text says."""

import re
from pathlib import Path

import nbclient
import nbformat
import pytest

from tests import support

FOLDER = Path(__file__).parent.parent / "notebooks"
CELL_TIMEOUT = 900  # Seconds. Only a cell that hangs comes near it

# Each is run as a last cell of its notebook.
CLAIMS = {
    "1_first_estimate": """
assert diagnosis.passed and not suspicious.passed
assert abs(frames.buses.set_index("bus").p_mw[7]) < 1e-6
assert cleaned.removed == (6,)
""",
    "2_monte_carlo": """
assert study.failed == misled.failed == 0
np.testing.assert_allclose(study.std["vm"], predicted.vm_sigma, rtol=0.05)
np.testing.assert_allclose(study.std["va"], predicted.va_sigma, rtol=0.05, atol=1e-12)
np.testing.assert_allclose(study.mean["objective"], freedom, rtol=0.02)
assert 0.94 < covered.mean() < 0.96
assert abs(misled.mean["va"][bus]) > misled.std["va"][bus]
assert 0.4 < np.mean(misled.draws["objective"] < alarm) < 0.5
""",
    "3_sensitivity": """
np.testing.assert_allclose(slope[row], difference, rtol=1e-4)
np.testing.assert_allclose(np.sqrt(variance.sum()), diagnosed, rtol=0.01)
assert 0 < slope[2 * line] < 0.5
""",
    "4_calibration": """
for name in unknown:
    value, sigma = found.value[name].item(), found.sigma[name].item()
    assert abs(value - actual[name]) < 3 * sigma < abs(believed[name] - actual[name]) / 5
np.testing.assert_allclose(after, freedom, rtol=0.2)
assert "shift of branch 14" in refusal
np.testing.assert_allclose(held.sigma["shift"], 0.01, rtol=1e-6)
""",
    "5_meter_placement": """
assert counts.PMUs.tolist() == [11, 17, 14, 22, 8] and together.observable
assert counts.optimal.tolist() == [True] * 4 + [False]
assert tasks["Beside the old meters"].lower_bound == 7
np.testing.assert_allclose(diagnosed, choice.variance[-1], rtol=1e-5)
assert set(for_the_line.measurements.branch) != set(for_voltages.measurements.branch)
""",
    "6_wirtinger_to_theorem_1": """
assert len(matrix) == textbook.matrix_size and abs(dense_step).max() > 0.1
np.testing.assert_allclose(sparse_step, dense_step, rtol=0, atol=1e-10)
np.testing.assert_allclose(solution[partner].conj(), solution, rtol=1e-9, atol=1e-9)
np.testing.assert_allclose(x, default.voltage, rtol=0, atol=1e-6)
""",
    "7_learned_pseudo_measurements": """
assert rms["Learned"] < rms["Fixed and tuned"] / 2 and rms["Fixed and tuned"] < rms["Fixed"]
""",
    "8_wrong_switch_and_tap": """
assert caught[0].category is jaxcse.JaxcseWarning and cleaned.kept and not cleaned.removed
assert not cleaned.estimate.plausible and "Branch 4" in cleaned.model_errors[0]
results = switch, tap, several, unsure
assert [sorted((s.kind, s.element) for s in found.suspects) for found in results] == [
    [("status", 4)], [("tap", 10)], [("reading", 64), ("status", 4), ("tap", 10)], [("tap", 14)]
]
assert abs(tap.suspects[0].value - 0.982) < 0.01
assert "reading" in [rival.kind for rival in unsure.suspects[0].rivals]
""",
    "9_three_phase_feeder": """
end = buses.vm_pu[["t8.1", "t8.2", "t8.3"]].to_numpy()
assert end.argmin() == 0 and end[1] > 1.04
assert feeder.topology.distance_km[(better.vm_sigma - diagnosis.vm_sigma).argmin()] > 9
assert 0.93 < covered < 0.97
""",
    "10_following_a_day": """
assert not guessed.plausible and tracks["Smoother"].plausible and abs(learned / WANDER - 1) < 0.2
assert rms["Smoother"] < rms["Filter"] < rms["Held"]
assert all(0.92 < share < 0.98 for share in covered.values())
""",
}

every_notebook = pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem
)


def assert_presentable(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [o for o in outputs if o.output_type == "error" or o.get("name") == "stderr"]


@pytest.mark.slow
@every_notebook
def test_it_runs_and_its_claims_hold(path, monkeypatch, tmp_path):
    (tmp_path / "jax-cache").symlink_to(support.compilation_cache())
    monkeypatch.setenv("MPLBACKEND", "module://matplotlib_inline.backend_inline")
    notebook = nbformat.read(path, 4)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))
    nbclient.NotebookClient(notebook, timeout=CELL_TIMEOUT).execute(cwd=str(tmp_path))
    assert_presentable(notebook)


@every_notebook
def test_it_is_stored_with_its_outputs_and_its_links_lead_somewhere(path):
    notebook = nbformat.read(path, 4)
    assert_presentable(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    text = "".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    assert not [link for link in re.findall(r"\]\((.+?)\)", text) if not (FOLDER / link).exists()]
