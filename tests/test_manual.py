"""The manual's Python runs and prints what the pages show, and the reference is complete."""

import inspect
import os
import re
import subprocess
import sysconfig
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import jaxcse
from tests import support

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```$)?", re.MULTILINE | re.DOTALL)
COMMANDS = re.compile(r"^```sh\n([^`]*^jaxcse [^`]*)```\n(?:\n```text\n([^`]*)```$)?", re.MULTILINE)
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
FIRST_PAGES = "README.md", "docs/tutorial.md"
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jaxcse, jaxcse.plot, jaxcse.pandapower)
    for name in module.__all__
}


@pytest.fixture
def own_cache():
    """The README names a folder for JAX's cache. JAX keeps the one that it has already opened."""
    jax.jit(lambda: 0)()
    yield
    jax.config.update("jax_compilation_cache_dir", str(support.compilation_cache()))


@pytest.mark.usefixtures("own_cache")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(name, marks=() if name in FIRST_PAGES else pytest.mark.slow)
        for name, text in PAGES.items()
        if "```python" in text
    ],
)
def test_the_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, variables = PAGES[page], {}
    examples = list(EXAMPLE.finditer(text))
    assert len(examples) == text.count("```python")
    for example in examples:
        lines_before = "\n" * text.count("\n", 0, example.start(1))
        exec(compile(lines_before + example[1], ROOT / page, "exec"), variables)
        printed = capsys.readouterr().out
        assert example[2] is None or printed == example[2]
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "docs/command.md"])
def test_the_commands_run_as_typed_and_print_what_is_shown(page, tmp_path):
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    where = {"cwd": tmp_path, "env": os.environ | {"PATH": path}}
    blocks = COMMANDS.findall(PAGES[page])
    assert blocks
    for commands, shown in blocks:
        done = subprocess.run(["sh", "-ec", commands], capture_output=True, text=True, **where)
        status = 3 if "unobservable" in shown else 0
        assert (done.returncode, done.stderr) == (status, "")
        assert not shown or done.stdout == shown


@pytest.mark.parametrize("page", ["command", "feeders", "recipes", "scans", "tutorial"])
def test_the_examples_write_no_file_that_a_reader_may_have(page):
    writers = r'Path\("(.*?)"\)\.write|write_\w+\("(.*?)"|--out (\S+\.csv)'
    names = ["".join(found) for found in re.findall(writers, PAGES[f"docs/{page}.md"])]
    assert names and all(name.startswith("example_") for name in names)


def test_the_reference_has_every_public_name():
    reference = "".join(text for name, text in PAGES.items() if "reference/" in name)
    assert sorted(re.findall(r"\.\. auto\w+:: ([\w.]+)", reference)) == sorted(PUBLIC)


def test_every_public_name_and_method_has_a_docstring():
    members = {
        f"{name}.{member}": getattr(owner, member)
        for name, owner in PUBLIC.items()
        if inspect.isclass(owner)
        for member, found in vars(owner).items()
        if not member.startswith("_") and (inspect.isroutine(found) or isinstance(found, property))
    }
    assert "jaxcse.Estimator.diagnose" in members
    assert [name for name, each in (PUBLIC | members).items() if not each.__doc__] == []


def test_the_citation_and_the_changelog_have_this_version():
    assert f"\n## {jaxcse.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")
    assert f"\nversion: {jaxcse.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
