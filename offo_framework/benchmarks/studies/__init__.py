"""Studies whose true statistics can be computed: limits on risk, ratios, fits and whole numbers."""

from offo_framework.benchmarks.studies import operations, reliability, unseen
from offo_framework.benchmarks.studies.builder import CATALOGUE, HELD_OUT, Case
from offo_framework.errors import unknown
from offo_framework.problems.problem import Problem
from offo_framework.registry import register

__all__ = ["CATALOGUE", "HELD_OUT", "Case", "operations", "reliability", "unseen"]


@register("problem", "study")
def study(name: str) -> Problem:
    """A problem of `suite=studies`, by name. It has statistics of outputs, and its own budget."""
    if not isinstance(name, str) or name not in CATALOGUE:
        raise unknown("study", name, CATALOGUE)
    return CATALOGUE[name]().problem(name)
