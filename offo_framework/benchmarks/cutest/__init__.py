"""The CUTEst collection, from its Python translation S2MPJ."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

from offo_framework.benchmarks.cutest import collection, native
from offo_framework.errors import UsageError, unknown
from offo_framework.problems.problem import Problem
from offo_framework.registry import register
from offo_framework.sources.extras import require

EVALUATORS = ("trace", "s2mpj")


@register("problem", "cutest")
def from_cutest(name: str, args: Sequence[float] = (), evaluator: str = "trace") -> Problem:
    """A CUTEst problem by name, with its size arguments.

    ``evaluator="trace"`` compiles the problem with CasADi if the result agrees with S2MPJ, and
    then sets ``Problem.symbolic``. Otherwise, or with ``"s2mpj"``, S2MPJ evaluates it.
    """
    if evaluator not in EVALUATORS:
        raise unknown("problem.evaluator", evaluator, EVALUATORS)
    file, sizes = collection.problem_file(str(name)), _sizes(args)
    fields = None
    if evaluator == "trace":
        require("casadi", extra="cutest", purpose="CUTEst")
        from offo_framework.benchmarks.cutest import traced

        fields = traced.problem_fields(file, sizes)
    if fields is None:
        instance = collection.instantiate(file, sizes)
        fields = native.data_fields(instance) | native.Evaluator(instance).problem_fields()
    fields["constraint_names"] = tuple(fields["constraint_names"].tolist())
    return Problem(name=file.stem, **fields)


def _sizes(args: Any) -> list[float]:
    sizes: list[Any] = [args] if isinstance(args, numbers.Real | str) else list(args or ())
    if not all(isinstance(size, numbers.Real) and math.isfinite(size) for size in sizes):
        raise UsageError(f"problem.args must be a list of numbers, like [20], not {args!r}.")
    return [int(size) if float(size).is_integer() else float(size) for size in sizes]
