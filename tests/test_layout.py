"""Imports point down the layout, and what users copy imports public names alone."""

import ast
import re
from pathlib import Path

import pytest

import offo_framework
from offo_framework import conformance, plugin

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "offo_framework"
LAYERS = (
    *("__main__", "track", "report", "runs", "conformance", "plugin", "api", "bridge", "assembly"),
    *("components", "engine", "subproblems", "problems", "registry"),
    *("files", "arrays", "lazy", "errors"),
)
PUBLIC = {module.__name__: module.__all__ for module in (offo_framework, plugin, conformance)}


def imports(source):
    """Each imported name, with the module that it is taken from."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name.rpartition(".")[::2] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from ((node.module, alias.name) for alias in node.names)


def modules():
    for path in sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for module, name in imports(path.read_text("utf-8")):
            yield path, layer, f"{module}.{name}".strip(".").split(".")


def test_imports_point_down():
    for path, layer, (package, *inside) in modules():
        if package == "offo_framework" and inside:
            assert LAYERS.index(inside[0]) >= LAYERS.index(layer), (path, inside[0])


def test_only_the_command_line_knows_hydra_and_mlflow():
    known = ("hydra", "omegaconf", "mlflow")
    assert {layer for _, layer, (package, *_) in modules() if package in known} == {
        "runs",
        "assembly",
    }


@pytest.mark.parametrize("pattern", ["examples/*.py", "docs/**/*.md", "README.md"])
def test_examples_import_public_names(pattern):
    found = []
    for path in ROOT.glob(pattern):
        text = path.read_text("utf-8")
        found += imports("\n".join(re.findall(r"(?m)^(?:from|import) offo_framework.*", text)))
    assert found
    for module, name in found:
        assert name in PUBLIC.get(module, ()), (module, name)
