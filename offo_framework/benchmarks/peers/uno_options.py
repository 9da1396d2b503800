"""Uno's options, checked by Uno's own library.

CasADi hands each option over under its Python type, and Uno says nothing when it knows no option
of that name and type. It reads an option's text only once it has begun to solve.
"""

import ctypes
from functools import cache
from pathlib import Path
from typing import Any

import casadi

from offo_framework.errors import UsageError

#: The types by their codes in Uno's C interface, and in words.
_TYPES = {0: int, 1: float, 2: bool, 3: str}
_WORDS = {int: "a whole number from 0 to 2147483647", float: "a number"}
_WORDS |= {bool: "true or false", str: "text"}
_LARGEST_INTEGER = 2**31 - 1
#: What precedes the reason in Uno's log, when it cannot begin.
_CANNOT_BEGIN = "An error occurred at the initial iterate: "
_Logger = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_int32, ctypes.c_void_p)


def typed(options: dict[str, Any]) -> dict[str, Any]:
    """Each value in the type under which Uno looks for it. Null leaves Uno's default."""
    return {name: _converted(name, value) for name, value in options.items() if value is not None}


def check_choices(options: dict[str, Any]) -> None:
    """Raises if, with these options, Uno cannot begin even a harmless problem."""
    choices = {name: value for name, value in options.items() if isinstance(value, str)}
    if choices.get("logger", "SILENT") == "SILENT":
        choices["logger"] = "DISCRETE"
    x = casadi.SX.sym("x", 2)
    harmless = {"x": x, "f": casadi.sumsqr(x), "g": x[0] * x[1]}
    settings = {"uno": choices | {"max_iterations": 1}, "print_time": False}
    log: list[bytes] = []

    def keep(text: int, length: int, _: Any) -> int:
        log.append(ctypes.string_at(text, length))
        return length

    logger = _Logger(keep)
    _library().uno_set_logger_stream_callback(logger, None)
    try:
        casadi.nlpsol("trial", "uno", harmless, settings)(x0=[1, 2], lbg=1, ubg=1)
        reason = b"".join(log).decode(errors="replace").partition(_CANNOT_BEGIN)[2]
    except RuntimeError as error:
        reason = str(error).splitlines()[-1]
    finally:
        _library().uno_reset_logger_stream()
    if reason:
        raise UsageError(f"uno refuses solver.options: {reason.splitlines()[0].rstrip('.')}.")


def _converted(name: str, value: Any) -> Any:
    kind = _type(name)
    if kind is None:
        raise UsageError(
            f"uno has no option '{name}'. Correct solver.options.{name}, or leave it out."
        )
    number = isinstance(value, int | float) and not isinstance(value, bool)
    if kind is float and number:
        return float(value)
    if kind is int and number and 0 <= value <= _LARGEST_INTEGER and value == int(value):
        return int(value)
    if kind in (bool, str) and isinstance(value, kind):
        return value
    raise UsageError(f"uno's solver.options.{name} must be {_WORDS[kind]}, not {value!r}.")


@cache
def _type(name: str) -> type | None:
    library = _library()
    solver = ctypes.c_void_p(library.uno_create_solver())
    try:
        return _TYPES.get(library.uno_get_solver_option_type(solver, str(name).encode()))
    finally:
        library.uno_destroy_solver(solver)


@cache
def _library() -> ctypes.CDLL:
    folder = Path(casadi.__file__).parent
    for name in ("libuno.so", "libuno.dylib", "libuno.dll"):
        if (folder / name).exists():
            library = ctypes.CDLL(str(folder / name))
            library.uno_create_solver.restype = ctypes.c_void_p
            return library
    raise UsageError(
        f"The CasADi in {folder} comes without Uno's library. "
        "Install one that has it with: pip install --upgrade casadi"
    )
