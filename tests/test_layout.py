"""The rules of the layout that `lint-imports` cannot see."""

import ast
import fnmatch
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from support import ROOT

import inchworm_hpc as iw
from inchworm_hpc.cautions import KINDS

PACKAGE = Path(iw.__file__).parent
METHODS_THAT_REACH_UP = ("plot*", "save", "to_*", "__repr__", "__str__", "_repr_html_")


def test_no_folder_has_more_than_15_files():
    folders = {path.parent for path in PACKAGE.rglob("*.py")}
    assert not [folder for folder in folders if len({*folder.glob("*.py")} - {folder / "__init__.py"}) > 15]


def layers_above(layer):
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["importlinter"]["contracts"]
    layers = next(contract["layers"] for contract in contracts if contract["type"] == "layers")
    return {name for line in layers[: layers.index(layer)] for name in line.split(" | ")}


def plain_imports(node):
    """All that is imported within a node, except for type checkers, and in the methods that may reach up."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        module = ["inchworm_hpc", "results"][: 3 - node.level] if node.level else []
        yield from (".".join(filter(None, [*module, node.module, alias.name])) for alias in node.names)
    is_for_types = isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
    for child in node.orelse if is_for_types else ast.iter_child_nodes(node):
        is_method = isinstance(node, ast.ClassDef) and isinstance(child, ast.FunctionDef)
        if not (is_method and any(fnmatch.fnmatchcase(child.name, name) for name in METHODS_THAT_REACH_UP)):
            yield from plain_imports(child)


def test_results_import_higher_layers_only_to_show_or_save_themselves():
    above = tuple(f"inchworm_hpc.{layer}." for layer in layers_above("results"))
    trees = {path.name: ast.parse(path.read_text("utf-8")) for path in (PACKAGE / "results").rglob("*.py")}
    imports = [(file, name) for file, tree in trees.items() for name in plain_imports(tree)]
    assert imports and not [(file, name) for file, name in imports if f"{name}.".startswith(above)]


@pytest.mark.parametrize(
    ("module", "slow"),
    [("cli.main", "numpy"), pytest.param("cli.reading", "numba", marks=pytest.mark.slow)],
    ids=["before signals are caught", "to read a file"],
)
def test_slow_imports_wait(module, slow):
    code = f"import sys, inchworm_hpc.{module}; sys.exit({slow!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_only_marked_tests_wait_for_mpirun(request):
    """pytest-mpi skips any test with the keyword "mpi", which the name of a folder gives too."""
    assert all(item.get_closest_marker("mpi") for item in request.session.items if "mpi" in item.keywords)


def test_the_codes_of_warnings_are_those_of_the_catalogue():
    source = "".join(path.read_text("utf-8") for path in PACKAGE.rglob("*.py"))
    made = set(re.findall(r'(?:Caution|_caution)\(\s*"([\w-]+)",', source))
    chosen_by_a_condition = {"tolerance-missed", "tolerance-unjudged", "unknown"}
    assert made == KINDS.keys() - chosen_by_a_condition
