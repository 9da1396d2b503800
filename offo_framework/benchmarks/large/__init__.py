"""Sparse models of any size, written in CasADi, which compiles their derivatives."""

import importlib
from typing import Any

from offo_framework.errors import UsageError, check_limit, unknown
from offo_framework.problems.problem import Problem
from offo_framework.registry import register
from offo_framework.sources.extras import require

#: Each model's name, and the module that holds its function.
MODELS = {
    **dict.fromkeys(("rocket", "robot_arm", "beam", "orbit", "reactor"), "control"),
    **dict.fromkeys(("obstacle", "heating", "conductivity"), "meshes"),
    **dict.fromkeys(("power_grid", "water", "traffic"), "networks"),
    **dict.fromkeys(("predators", "sensors", "trend"), "estimation"),
    **dict.fromkeys(("chain", "cam", "discs", "fence"), "geometry"),
}
#: Written after the method. Only `cart_pole` and `epidemic` have since helped to tune it.
HELD_OUT = {
    **dict.fromkeys(("cart_pole", "epidemic"), "control"),
    **dict.fromkeys(("burgers", "ignition"), "meshes"),
    **dict.fromkeys(("reservoirs", "bandwidth"), "networks"),
    **dict.fromkeys(("tracking", "intensity"), "estimation"),
    "racing_line": "geometry",
}
MODELS |= HELD_OUT
#: The range of sizes. Below it some meshes have no feasible point; above it, compiling is too slow.
LEAST_SIZE, MOST_SIZE = 100, 200_000


@register("problem", "large")
def large(name: str, size: int = 5000) -> Problem:
    """A model of `suite=large`, by name, with about `size` variables. Needs the extra `nl`."""
    return written(name, size).problem(name)


def written(name: str, size: int) -> Any:
    """The model as it is written, with its compiled ``functions``."""
    if not isinstance(name, str) or name not in MODELS:
        raise unknown("large model", name, MODELS)
    if size < LEAST_SIZE:
        raise UsageError(f"problem.size must be at least {LEAST_SIZE}, not {size}.")
    check_limit("problem.size", size, MOST_SIZE)
    require("casadi", extra="nl", purpose="problem=large")
    module = importlib.import_module(f"{__name__}.{MODELS[name]}")
    return getattr(module, name)(size)
