"""``problem=python``: the problem that a function in the user's own file returns."""

import hashlib
import importlib
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from offo_framework import files
from offo_framework.errors import UsageError, unknown
from offo_framework.lazy import signature
from offo_framework.problems.problem import Problem
from offo_framework.registry import register


@register("problem", "python")
def from_python(target: str, args: Sequence[Any] = ()) -> Problem:
    """Your own problem: ``target=model.py:build`` names the function that returns it.

    The function is called with ``args``, and returns a ``Problem`` or a dict of ``minimize``'s
    arguments. An importable module may stand in place of the file.
    """
    source, _, name = str(target).rpartition(":")
    if not source or not name.isidentifier():
        raise UsageError(
            f"problem.target must name a file and a function, like model.py:build, not '{target}'."
        )
    is_module = not source.endswith(".py") and all(map(str.isidentifier, source.split(".")))
    module = _import(source) if is_module else _run(Path(source).expanduser())
    functions = {key: value for key, value in vars(module).items() if callable(value)}
    if name not in functions:
        raise unknown(f"function in {source}", name, functions)
    args = list(args) if isinstance(args, Sequence) and not isinstance(args, str) else [args]
    try:
        signature(functions[name]).bind(*args)
    except TypeError as error:
        raise UsageError(f"{target} does not take problem.args={args}: {error}.") from None
    return _as_problem(functions[name](*args), target)


def _import(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise UsageError(
            f"problem.target: there is no module {name}. For a file, write {name}.py."
        ) from None


def _run(path: Path) -> ModuleType:
    """Run a file as a module that can import its neighbours. Its ``__main__`` part is skipped."""
    code = files.compile_file(path, "problem.target")
    path = path.resolve()
    module = ModuleType(f"{path.stem}_{hashlib.sha256(bytes(path)).hexdigest()[:8]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    exec(code, vars(module))
    return module


def _as_problem(built: Any, target: str) -> Problem:
    if isinstance(built, Problem):
        return built
    if type(built).__name__ == "Study":
        raise UsageError(f"{target} must return study.problem(simulate), not the study itself.")
    if not isinstance(built, Mapping):
        raise UsageError(
            f"{target} must return a Problem or a dict of minimize's arguments, "
            f"not {type(built).__name__}."
        )
    from offo_framework.api.scipy_form import ScipyForm  # it imports scipy.optimize

    known = signature(ScipyForm).parameters
    for key in built.keys() - known.keys():
        raise unknown(f"key in the dict from {target}", key, known)
    if "x0" not in built:
        raise UsageError(f"The dict from {target} needs the key 'x0'.")
    return ScipyForm(**{"fun": None, **built}).problem
