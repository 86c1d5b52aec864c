"""The package's imports point one way, and its folders stay small."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jaxcse"
CORE = "grid", "measurements", "kkt", "planning", "problem", "solving", "inference"
LAYERS = [*CORE, "reporting", "estimation", "analysis", "studies", "tracking", "io"]
FRONT_ENDS = "cli", "plot", "pandapower"
MOST_FILES = 12


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


MODULES = {module_name(path): path for path in PACKAGE.rglob("*.py")}


def imported(node):
    """The modules that are imported anywhere under a node, except for a type checker's sake."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert node.level == 0, "Imports are absolute."
        names = (f"{node.module}.{alias.name}" for alias in node.names)
        yield from (name if name in MODULES else node.module for name in names)
    else:
        for_types = isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING")
        for child in node.orelse if for_types else ast.iter_child_nodes(node):
            yield from imported(child)


IMPORTS = {
    name: set(imported(ast.parse(path.read_text(encoding="utf-8")))) & set(MODULES)
    for name, path in MODULES.items()
}


def layer(module):
    """The helpers beside the folders come first, and a folder that is not listed is an error."""
    part = module.partition(".")[2].partition(".")[0]
    if part in FRONT_ENDS or part in ("", "__main__"):
        return len(LAYERS)
    return LAYERS.index(part) if (PACKAGE / part).is_dir() else -1


def test_imports_point_one_way():
    upward = {(a, b) for a, others in IMPORTS.items() for b in others if layer(b) > layer(a)}
    assert upward == set()


def test_no_files_import_each_other_even_by_way_of_others():
    TopologicalSorter(IMPORTS).prepare()  # Its error names the circle


def test_no_folder_is_crowded():
    paths = [*MODULES.values(), *Path(__file__).parent.rglob("*.py")]
    files = Counter(path.parent for path in paths if path.name != "__init__.py")
    assert {folder: count for folder, count in files.items() if count > MOST_FILES} == {}


def test_the_estimator_does_not_tell_a_feeder_from_a_balanced_network():
    general = {LAYERS.index(name) for name in ("planning", "problem", "solving", "inference")}
    of_feeders = {name for name in MODULES if name.startswith("jaxcse.grid.feeder")}
    assert of_feeders
    assert [a for a, others in IMPORTS.items() if layer(a) in general and others & of_feeders] == []
