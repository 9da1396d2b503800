"""A short run of a method, by which two combinations are told apart."""

import hashlib
from collections.abc import Sequence

from offo_framework.assembly import assemble, compose
from offo_framework.engine.run import Run
from offo_framework.problems.problem import Problem

#: What it runs under, unless it is told otherwise.
PROTOCOL = ("stopping=fixed", "stopping.max_iterations=40")


def trajectory(overrides: Sequence[str], problem: Problem, seed: int) -> tuple[str, list[str]]:
    """A hash of the iterates, and the sentences on components without effect."""
    path = hashlib.sha256()
    method = assemble(compose(overrides=[*PROTOCOL, *overrides]), problem)
    result = Run(method, problem, seed).solve(
        [lambda run: path.update(run.position()[1].tobytes())]
    )
    return path.hexdigest(), result.inert
