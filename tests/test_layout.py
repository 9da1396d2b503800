"""Imports point down the layout, and what users copy imports public names alone."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import offo_framework
from offo_framework import conformance, plugin

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "offo_framework"
LAYERS = (
    *("__main__", "track", "repeat", "combinations", "gest", "optim"),
    *("cli", "report", "sweeps", "tracking", "runs", "conformance", "plugin"),
    *("benchmarks", "sources", "api", "storage", "assembly", "components", "restoration"),
    *("engine", "updates", "estimation", "measures", "subproblems", "problems", "registry"),
    *("remote", "files", "tensors", "arrays", "linear_map", "lazy", "errors"),
)
PUBLIC = {module.__name__: module.__all__ for module in (offo_framework, plugin, conformance)}
PUBLIC["offo_framework.optim"] = ["Constrained"]  # it cannot be imported without PyTorch

#: Where every threshold has a name.
NAMED = (
    *("conformance", "sources", "api", "components", "restoration", "engine", "measures"),
    *("estimation", "subproblems", "problems", "arrays", "benchmarks/cutest"),
    *("optim", "updates", "tensors"),
)
#: A folder and a function whose numbers are data.
DATA = ("sources/nl/", "conformance/backends.py:_program")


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
        layer = "__main__" if path.stem == "__main__" else layer
        for module, name in imports(path.read_text("utf-8")):
            yield path, layer, f"{module}.{name}".strip(".").split(".")


def test_imports_point_down():
    for path, layer, (package, *inside) in modules():
        if package == "offo_framework" and inside:
            assert LAYERS.index(inside[0]) >= LAYERS.index(layer), (path, inside[0])


def test_no_import_circles():
    """Imports inside functions and behind TYPE_CHECKING count too."""
    graph = {}
    for path, _, (package, *inside) in modules():
        while package == "offo_framework" and inside:
            place = PACKAGE.joinpath(*inside)
            files = [
                file for file in (place.with_suffix(".py"), place / "__init__.py") if file.exists()
            ]
            if files:
                graph.setdefault(path, set()).add(files[0])
                break
            inside.pop()
    assert len(graph) > 100
    TopologicalSorter(graph).prepare()


@pytest.mark.parametrize(
    ("libraries", "home"), [(("hydra", "omegaconf"), "cli"), (("mlflow",), "tracking")]
)
def test_one_package_knows_hydra_and_one_mlflow(libraries, home):
    assert {layer for _, layer, (package, *_) in modules() if package in libraries} == {home}


def test_built_in_components_keep_their_state_in_records():
    sources = [path.read_text("utf-8") for path in (PACKAGE / "components").rglob("*.py")]
    assert not [source for source in sources if "state.memory" in source or "vars(" in source]
    sources += [
        path.read_text("utf-8")
        for layer in ("engine", "updates", "estimation")
        for path in (PACKAGE / layer).rglob("*.py")
    ]
    names = re.findall(r"(?m)^@dataclass\nclass (\w+)", "\n".join(sources))
    assert len(names) == len(set(names)) > 20  # a checkpoint knows a record by its name


def components():
    for path in (PACKAGE / "components").glob("*/*.py"):
        yield path.parent.name, path, path.read_text("utf-8")


def test_no_group_imports_another():
    for group, path, source in components():
        for module, name in imports(source):
            package, _, inside = f"{module}.{name}".partition(".components.")
            assert not inside or inside.split(".")[0] == group, (path, package, inside)
    assert [path.name for path in (PACKAGE / "components").glob("*.py")] == ["__init__.py"]


def test_only_merits_give_verdicts():
    """Others may only say that a trial is exempt or void, or keep what the merit has said."""
    for group, path, source in components():
        assert group == "merit" or not re.search(r"\bVerdict\(|\.accepted = ", source), path


def test_only_the_engine_and_steps_move_the_iterate():
    paths = [path for group, path, _ in components() if group != "step"]
    for path in [*paths, *(PACKAGE / "restoration").glob("*.py")]:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                assert ast.unparse(node) != "state.point", (path, node.lineno)


def bare_numbers(node):
    """The numbers within a node, but for plain arithmetic, indices and a warning's stack level."""
    if isinstance(node, ast.Constant):
        if isinstance(node.value, int | float) and node.value not in (0, 0.5, 1, 2):
            yield node
    elif isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Constant | ast.Slice):
        yield from bare_numbers(node.value)
    elif not (isinstance(node, ast.keyword) and node.arg == "stacklevel"):
        for child in ast.iter_child_nodes(node):
            yield from bare_numbers(child)


def test_bare_numbers_are_told_from_plain_arithmetic():
    tree = ast.parse("y[3] = 0.5 * x[:4] ** 2 + x[x > 1e-8] - f(-30, stacklevel=3)")
    assert [number.value for number in bare_numbers(tree)] == [1e-8, 30]


def test_thresholds_have_names():
    """Make each a module's constant, with a line on what it does and where it comes from."""
    functions = [
        (f"{name}:{node.name}", node)
        for path in PACKAGE.rglob("*.py")
        if (name := path.relative_to(PACKAGE).as_posix()).startswith(NAMED)
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.FunctionDef)
    ]
    assert len(functions) > 500
    assert not [
        f"{place}, line {number.lineno}: {number.value}"
        for place, function in functions
        if not place.startswith(DATA)
        for statement in function.body
        for number in bare_numbers(statement)
    ]


@pytest.mark.parametrize("pattern", ["examples/*.py", "docs/**/*.md", "README.md"])
def test_examples_import_public_names(pattern):
    found = []
    for path in ROOT.glob(pattern):
        text = path.read_text("utf-8")
        found += imports("\n".join(re.findall(r"(?m)^(?:from|import) offo_framework.*", text)))
    assert found
    for module, name in found:
        assert name in PUBLIC.get(module, ()), (module, name)
