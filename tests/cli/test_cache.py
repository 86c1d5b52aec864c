"""The command's cache of compiled programs."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxcse.cli import compilation
from tests.cli.test_command import NETWORK, OPTIMUM, SCAN, read, voltages

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The folder is elsewhere")

# The command, compiling one small program for each of its arguments.
SUMS = """
import sys, jax, numpy
from jaxcse import cli
def run(given):
    print(*(jax.jit(lambda x: x.sum())(numpy.ones(int(n))) for n in sys.argv[1:]))
    return 0
cli.demo.run = run
sys.exit(cli.main(["demo"]))
"""


def process(home, program, *words, **settings):
    """Run Python with the command's default cache in `home`, and return what it printed."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    env |= {"XDG_CACHE_HOME": str(home), **settings}
    command = [sys.executable, "-c", program, *map(str, words)]
    ended = subprocess.run(command, env=env, capture_output=True, text=True, check=False)
    assert (ended.returncode, ended.stderr) == (0, "")
    return ended.stdout


@pytest.fixture
def settings(monkeypatch, tmp_path):
    """JAX's settings as a fresh process has them, in a copy that JAX does not read."""
    values = {"jax_enable_compilation_cache": True, "jax_compilation_cache_dir": None}
    monkeypatch.setattr(type(jax.config), "values", values)
    monkeypatch.setattr(jax.config, "update", values.__setitem__)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return values


def test_a_new_folder_is_private(settings, tmp_path):
    folder = compilation.use_cache()
    assert settings["jax_compilation_cache_dir"] == str(folder) == str(tmp_path / "jaxcse")
    assert folder.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize("linked", [False, True])
@pytest.mark.parametrize(
    ("mode", "is_ours", "cause"),
    [
        (0o755, True, None),
        (0o770, True, "others may write there"),
        (0o707, True, "others may write there"),
        (0o1777, True, "others may write there"),
        (0o700, False, "another user owns it"),
    ],
)
def test_a_folder_that_others_control_is_left_alone(
    settings, tmp_path, monkeypatch, recwarn, mode, is_ours, cause, linked
):
    (folder := tmp_path / ("elsewhere" if linked else "jaxcse")).mkdir()
    (folder / "some-cache").write_bytes(bytes(10))
    folder.chmod(mode)
    if linked:
        (tmp_path / "jaxcse").symlink_to(folder)
    if not is_ours:
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)

    used = compilation.use_cache()
    said = "".join(str(warning.message) for warning in recwarn)
    if cause:
        assert used is settings["jax_compilation_cache_dir"] is None
        assert cause in said and str(folder) in said
        assert os.listdir(folder) == ["some-cache"]
    else:
        assert (used, said) == (folder, "")
        assert settings["jax_compilation_cache_max_size"] == 512 * 2**20


@pytest.mark.slow
@pytest.mark.parametrize("share", [0, 0.5])
def test_an_entry_that_was_cut_short_is_replaced_and_the_others_stay(tmp_path, share):
    """The programs all have one name, and the damaged one is the only one that is run again."""
    folder = tmp_path / "jaxcse"
    process(tmp_path, SUMS, 2)
    (damaged,) = folder.glob("*lambda*-cache")
    process(tmp_path, SUMS, 3, 4)
    others = {path: path.stat().st_mtime_ns for path in folder.glob("*-cache") if path != damaged}
    assert len(others) == 2
    os.truncate(damaged, size := int(share * damaged.stat().st_size))

    assert process(tmp_path, SUMS, 2, PYTHONWARNINGS="error::UserWarning") == "2.0\n"
    assert damaged.stat().st_size > size
    assert {path: path.stat().st_mtime_ns for path in others} == others


@pytest.mark.slow
def test_a_later_process_finds_every_program_even_among_several_devices(tmp_path):
    program = "import sys, jaxcse.cli; sys.exit(jaxcse.cli.main())"
    found = []
    for _ in range(2):
        words = "estimate", NETWORK, SCAN, "--no-diagnosis", "--out", tmp_path / "out"
        process(tmp_path, program, *words, JAX_NUM_CPU_DEVICES="2")
        found.append({path: path.stat().st_mtime_ns for path in tmp_path.glob("jaxcse/*-cache")})
        np.testing.assert_allclose(voltages(read(tmp_path / "out/buses.csv")), OPTIMUM, atol=1e-6)
    assert found[0] and found[0] == found[1]


@pytest.mark.slow
def test_a_full_folder_without_stamps_makes_room_for_a_new_program(tmp_path):
    (folder := tmp_path / "jaxcse").mkdir(mode=0o700)
    for name in "a-cache", "b-cache", "notes.txt":
        (folder / name).touch()
        os.truncate(folder / name, compilation.CACHE_BYTES // 2)
    process(tmp_path, SUMS, 2)
    kept = [len(list(folder.glob(each))) for each in ("*lambda*-cache", "?-cache", "notes.txt")]
    assert kept == [1, 1, 1]
