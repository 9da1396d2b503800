"""Simulators of which a solver can afford few runs, and whose true means can be computed."""

from collections.abc import Mapping
from typing import Any

from offo_framework.benchmarks.costly import botorch, literature, plants, simopt, workshops
from offo_framework.benchmarks.costly.builder import CATALOGUE, HELD_OUT, Costly, Simulation
from offo_framework.errors import unknown
from offo_framework.problems.problem import Problem
from offo_framework.registry import lookup, register

__all__ = [
    "CATALOGUE",
    "HELD_OUT",
    "Costly",
    "Simulation",
    "botorch",
    "literature",
    "plants",
    "simopt",
    "workshops",
]


@register("problem", "costly")
def costly(name: str) -> Problem:
    """A problem of `suite=costly`, by name. It has values only, and its own budget of runs."""
    if not isinstance(name, str) or name not in CATALOGUE:
        raise unknown("costly problem", name, CATALOGUE)
    return CATALOGUE[name]().problem(name)


def model_in(node: Mapping[str, Any]) -> Costly | None:
    """The costly problem that a ``problem`` config node names, if it names one."""
    ours = lookup("problem", node["option"]).factory is costly
    return CATALOGUE[node["name"]]() if ours and str(node["name"]) in CATALOGUE else None
