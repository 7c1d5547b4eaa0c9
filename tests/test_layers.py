"""Imports run one way, and each package can be taken in at a glance."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "pymc_skewt"
# A module may import from its own package and from the layers before its own.
LAYERS = [
    {"compilation", "data"},
    {"tcdf"},
    {"density"},
    {"compat"},
    {"ops"},
    {"distributions", "stats"},
    {"model"},
    {"em"},
    {"search"},
    {"mixture"},
    {"bayes"},
    {"plots", "datasets"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
NEEDS_PYMC = {"compat", "ops", "distributions", "bayes"}
MODULES = [path for path in sorted(PACKAGE.rglob("*.py")) if path != PACKAGE / "__init__.py"]


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


def names_imported_by(path):
    """Return the dotted name of all that a module imports, at its top or anywhere else."""
    parents, names = path.relative_to(PACKAGE.parent).parts[:-1], []
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = list(parents[: len(parents) + 1 - node.level]) if node.level else []
            base += node.module.split(".") if node.module else []
            names += [[*base, alias.name] for alias in node.names]
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            names.append(ast.unparse(node.args[0]).strip("'").split("."))
    return [name for name in names if name[0] == "pymc_skewt" and len(name) > 1]


def imported_by(path):
    """Return the packages of ours that a module imports."""
    return {name[1] for name in names_imported_by(path)}


def import_graph():
    """Map each module to those that it takes a name from."""
    graph = {name_of(path): set() for path in MODULES}
    for path in MODULES:
        for name in names_imported_by(path):
            whole, parent = ".".join(name), ".".join(name[:-1])
            graph[name_of(path)].add(whole if whole in graph else parent)
    return graph


@pytest.mark.parametrize("path", MODULES, ids=lambda path: str(path.relative_to(PACKAGE)))
def test_a_module_imports_only_from_below(path):
    own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
    others = imported_by(path) - {own}
    assert [name for name in others if RANK[name] >= RANK[own]] == []
    if own == "bayes":
        assert not others & {"em", "search"}
    if own not in NEEDS_PYMC:
        assert not others & NEEDS_PYMC


def test_no_modules_import_each_other_in_a_circle():
    graph = import_graph()
    assert "pymc_skewt.tcdf.driver" in graph["pymc_skewt.tcdf.rows"]
    TopologicalSorter(graph).prepare()  # its error lists the circle


def test_no_folder_but_the_kernels_has_more_than_twelve_modules():
    folders = [path.parent for path in MODULES if path.name != "__init__.py"]
    assert {folder.name for folder in folders if folders.count(folder) > 12} <= {"tcdf"}
