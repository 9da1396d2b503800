"""The files of S2MPJ (Gratton and Toint), CUTEst in Python, as ``optiprofiler`` ships them."""

import builtins
import csv
import functools
import re
import runpy
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from offo_framework.errors import UsageError, check_limit, unknown
from offo_framework.sources.extras import require

#: The largest size argument: ten times the largest that any of S2MPJ's files suggests.
MOST_SIZE = 10_000_000


def folder() -> Path:
    package = require("optiprofiler", extra="cutest", purpose="CUTEst")
    return package / "problem_libs" / "s2mpj"


def index() -> list[dict[str, str]]:
    """A row per problem, with its type and default sizes."""
    with (folder() / "probinfo_python.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def library_file() -> Path:
    return folder() / "src" / "s2mpjlib.py"


def problem_file(name: str) -> Path:
    """The file of a problem, named in any case, by S2MPJ's spelling or by CUTEst's."""
    files = _files(folder())
    # Python names cannot hold every character: CUTEst's S316-322 is S2MPJ's S316m322.
    spelling = name.strip().lower().translate(str.maketrans("-+*/", "mptd"))
    for candidate in (spelling, f"n{spelling}" if spelling[:1].isdigit() else spelling):
        if candidate in files:
            return files[candidate]
    raise unknown("CUTEst problem", name, (file.stem for file in files.values()))


@functools.cache
def _files(root: Path) -> dict[str, Path]:
    return {file.stem.lower(): file for file in (root / "src" / "python_problems").glob("*.py")}


@functools.cache
def library() -> dict[str, Any]:
    """The names that a problem's file imports from ``s2mpjlib``."""
    names = runpy.run_path(str(library_file()))
    return {name: value for name, value in names.items() if not name.startswith("_")}


def problem_class(file: Path, stand_ins: Mapping[str, Any] | None = None) -> Any:
    """The class in a problem's file. Its code imports ``stand_ins`` in place of those modules."""
    modules = {"s2mpjlib": SimpleNamespace(**library()), **(stand_ins or {})}

    def scoped_import(name: str, *context: Any) -> Any:
        return modules[name] if name in modules else builtins.__import__(name, *context)

    scope: dict[str, Any] = {"__name__": file.stem}
    scope["__builtins__"] = {**vars(builtins), "__import__": scoped_import}
    exec(compile(file.read_bytes(), file, "exec"), scope)
    return scope[file.stem]


def instantiate(file: Path, args: Sequence[float]) -> Any:
    """S2MPJ's object for a problem at a size."""
    for place in re.findall(rb"int\(args\[(\d+)\]", file.read_bytes()):  # the others are no sizes
        if int(place) < len(args):
            check_limit(f"A size in problem.args of {file.stem}", args[int(place)], MOST_SIZE)
    try:
        instance = problem_class(file)(*args)
        if not instance.x0.size:
            raise ValueError("it would have no variables")
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise UsageError(
            f"S2MPJ cannot build {file.stem} with args={list(args)} ({error!r}). "
            f"The sizes that it takes are at the top of {file}."
        ) from error
    instance.getglobs()
    return instance
