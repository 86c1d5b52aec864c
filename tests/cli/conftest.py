"""What the tests of the command share."""

import pytest

from jaxcse.cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty folder, and gives its exit status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXCSE_DEBUG", "1")
    return lambda *words: (main(list(map(str, words))), *capsys.readouterr())
