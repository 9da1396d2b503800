"""Problems whose objective is a mean over scenarios, of which a solver sees only draws."""

from collections.abc import Mapping
from typing import Any

from offo_framework.benchmarks.sampled import (
    control,
    design,
    estimation,
    finance,
    guarantees,
    inventory,
    operations,
    planning,
    power,
    reliability,
    statistics,
)
from offo_framework.benchmarks.sampled.builder import CATALOGUE, CONSTRAINED, HELD_OUT
from offo_framework.errors import unknown
from offo_framework.problems.problem import Problem
from offo_framework.registry import lookup, register

__all__ = [
    "CATALOGUE",
    "CONSTRAINED",
    "HELD_OUT",
    "control",
    "design",
    "estimation",
    "finance",
    "guarantees",
    "inventory",
    "operations",
    "planning",
    "power",
    "reliability",
    "statistics",
]


@register("problem", "sampled")
def sampled(name: str) -> Problem:
    """A problem of `suite=sampled`, by name. One gradient sample is one scenario's."""
    if not isinstance(name, str) or name not in CATALOGUE:
        raise unknown("sampled problem", name, CATALOGUE)
    return CATALOGUE[name]().problem(name)


def name_in(node: Mapping[str, Any]) -> str | None:
    """The sampled problem that a ``problem`` config node names, if it names one."""
    ours = lookup("problem", node["option"]).factory is sampled
    return node["name"] if ours and str(node["name"]) in CATALOGUE else None
