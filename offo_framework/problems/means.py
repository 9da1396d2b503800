"""A problem with sampled constraints as a plain one, in which some mean stands for them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.problems.problem import Problem
from offo_framework.problems.returned import as_batch, shaped
from offo_framework.problems.sampled_rows import SampledRows


def with_means(
    problem: Problem, values: Callable[..., Any], jacobian: Callable[..., Any]
) -> Problem:
    """The problem in which these functions of x stand for the sampled constraints."""
    count, n = int(problem.sampled.sum()), problem.n
    rows = SampledRows(problem.sampled, n, values, jacobian)

    def whole(exact: Any, own: Any, *shape: int) -> Callable[[Vector], Vector]:
        def function(x: Vector) -> Vector:
            sizes = (problem.m - count, *shape)
            given = (
                np.zeros(sizes) if exact is None else shaped(exact(x.copy()), sizes, "constraints")
            )
            return rows.merged(given, shaped(own(x), (count, *shape), "mean of the constraints"))

        return function

    return replace(
        problem,
        constraints=whole(problem.constraints, values),
        jacobian=whole(problem.jacobian, jacobian, n),
        sample_constraints=None,
        sample_jacobian=None,
        sampled=None,
        mean_constraints=None,
        mean_jacobian=None,
    )


def truth(problem: Problem) -> Problem:
    """For judges: without the samplers, as far as the true functions are known."""
    if problem.mean_constraints is not None and problem.mean_jacobian is not None:
        problem = with_means(problem, problem.mean_constraints, problem.mean_jacobian)
    if problem.gradient is None:
        return problem
    return replace(problem, sample_gradient=None, sample_objective=None)


def averaged(problem: Problem, size: int, seed: int | np.random.Generator) -> Problem:
    """With the means of so many draws: the same ones at every point if ``seed`` is a number."""
    count = int(problem.sampled.sum())

    def mean(sampler: Any, *shape: int) -> Callable[[Vector], Vector]:
        def function(x: Vector) -> Vector:
            drawn = sampler(x, np.random.default_rng(seed), size)
            return as_batch(drawn, size, (count, *shape), "sampled constraints").mean(axis=0)

        return function

    values, jacobian = mean(problem.sample_constraints), mean(problem.sample_jacobian, problem.n)
    return replace(with_means(problem, values, jacobian), symbolic=None)
