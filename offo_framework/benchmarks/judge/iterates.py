"""The judge's measures at the iterates of a solve that has ended."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from offo_framework.arrays import Vector, clip, is_finite, largest
from offo_framework.benchmarks.judge.solved import objective_at
from offo_framework.measures.evaluation import Evaluation
from offo_framework.problems.means import truth
from offo_framework.problems.oracle import Oracle
from offo_framework.problems.problem import Problem
from offo_framework.storage.judgement import Judgement
from offo_framework.subproblems.clock import Clock
from offo_framework.subproblems.router import Router


def measurer(
    problem: Problem, verdict: Judgement, deadline: float
) -> Callable[[Vector], tuple[float, float, float]]:
    """Gives the violation, the stationarity and the objective at a point, or NaN for one that is
    not to be had. ``verdict`` is the returned point's, and shows which the problem has at all."""
    oracle, router = Oracle(truth(problem), np.random.default_rng(0)), Router()
    router.clock = Clock(deadline)

    @np.errstate(all="ignore")
    def measure(x: Vector) -> tuple[float, float, float]:
        inside = clip(x, problem.lower, problem.upper)  # a peer may go just outside
        point, violation, stationarity = Evaluation(oracle, inside), math.nan, math.nan
        with suppress(Exception):  # the solve is sound, whatever a true function does here
            if not math.isnan(verdict.violation):
                violation = max(point.violation, largest(x - inside))
            if verdict.solved is not None and is_finite(point.gradient):
                stationarity = point.stationarity(router)[0]
        objective = objective_at(problem, inside)
        return violation, stationarity, math.nan if objective is None else objective

    return measure
