"""``pyproject.toml`` declares what is imported, and nothing else."""

import ast
import re
import sys
import tomllib
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
CORE, EXTRAS = PROJECT["dependencies"], PROJECT["optional-dependencies"]
#: The extras that add to what the package itself can do.
FEATURES = ("cutest", "nl", "jax", "torch", "dask", "peers", "slurm", "libsvm", "tune", "gest")
#: The distributions that are not named as their modules are.
DISTRIBUTIONS = {
    "feral": "feral-solver",
    "gest_api": "gest-api",
    "hydra": "hydra-core",
    "sklearn": "scikit-learn",
    "yaml": "pyyaml",
}
#: The standard library, with what later versions of Python have added to it.
STANDARD = sys.stdlib_module_names | {"annotationlib"}
#: Hydra finds its launchers by itself, and CUTEst's files are read from optiprofiler's folder.
USED_WITHOUT_IMPORT = {"hydra-joblib-launcher", "hydra-submitit-launcher", "optiprofiler"}
USED_WITHOUT_IMPORT |= {"hydra-optuna-sweeper"}


def declared(*extras):
    """The distributions that an install with these extras asks for."""
    names = set()
    for requirement in (*CORE, *(line for extra in extras for line in EXTRAS[extra])):
        name, inner = re.match(r"([\w-]+)(?:\[(.*)\])?", requirement).groups()
        names |= declared(*inner.split(",")) if name == PROJECT["name"] else {name.lower()}
    return names


@cache
def imported(folder):
    """The distributions that a folder's files import, wherever in a file they do so."""
    modules = set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                modules |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules.add(node.module)
    packages = {module.partition(".")[0] for module in modules}
    others = packages - STANDARD - {PROJECT["name"]}
    return {DISTRIBUTIONS.get(package, package) for package in others}


def test_the_package_imports_exactly_what_is_declared():
    assert imported("offo_framework") == declared(*FEATURES) - USED_WITHOUT_IMPORT


def test_the_examples_import_what_their_extra_brings():
    assert imported("examples") <= declared("examples", "jax", "torch")
    assert declared("examples") - declared("nl") <= imported("examples")


def test_whatever_a_user_installs_has_a_lower_bound():
    for extra in (*FEATURES, "examples", "test"):
        for requirement in (*CORE, *EXTRAS[extra]):
            assert ">=" in requirement or requirement.startswith(PROJECT["name"]), requirement
