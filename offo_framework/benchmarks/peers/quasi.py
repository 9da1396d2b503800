"""Quasi-random draws for the peers that take samples in batches."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from offo_framework.arrays import Vector, clip
from offo_framework.errors import IncompatibleError, check_limit
from offo_framework.estimation.gradients.designs import MOST_COORDINATES, Block
from offo_framework.estimation.quasi.diagnosis import diagnose
from offo_framework.problems.calls import seeds
from offo_framework.problems.differences import Approximation
from offo_framework.problems.oracle import Oracle
from offo_framework.problems.problem import Problem
from offo_framework.problems.quasi import Points, Quasi
from offo_framework.problems.signatures import sampling_keywords

_SAMPLERS = ("sample_gradient", "sample_constraints", "sample_jacobian")


def with_points(problem: Problem, block: Block, size: int, seed: int, fixed: bool) -> Problem:
    """Its draws come from one block of so many points: the same ones in each call if they are
    ``fixed``, and otherwise the next ones. Finding the batch's axis costs the peer nothing."""
    oracle = Oracle(problem, rng := np.random.default_rng([seed, 2]))
    value: Any = problem.sample_objective
    singly = fixed and value is not None and "batch_size" not in sampling_keywords(value)
    samplers = {name: each for name in _SAMPLERS if (each := getattr(problem, name))}
    if singly or oracle.independent or any(isinstance(f, Approximation) for f in samplers.values()):
        raise IncompatibleError(
            "A peer takes quasi-random draws only from derivatives that draw in batches, without a "
            "noise model. Use sequence=independent."
        )
    start = clip(problem.x0, problem.lower, problem.upper)
    width, axes = diagnose(lambda *batch: oracle.batch_means(start, *batch), rng, np.inf)
    check_limit("The peer's draws", size, MOST_COORDINATES // max(width, 1))
    points, taken = Points(seeds(rng, 1)[0], block(rng, size, max(width, 1)), axes), 0

    def generator(count: int) -> Quasi:
        nonlocal taken
        first, taken = taken, 0 if fixed else taken + count
        return points.generator(count, first if first + count <= size else 0)

    def served(sampler: Callable[..., Any]) -> Callable[..., Any]:
        return lambda x, rng, size: sampler(x, generator(size), size)

    def objective(x: Vector, rng: np.random.Generator, batch_size: int = 1) -> Any:
        return value(x, generator(batch_size), batch_size=batch_size)

    changes: dict[str, Any] = {name: served(sampler) for name, sampler in samplers.items()}
    return replace(problem, **changes, sample_objective=objective if fixed and value else value)
