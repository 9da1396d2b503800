"""The judge of "solved" against its definition, and the bound that stands in for its LP."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from offo_framework import Problem
from offo_framework.benchmarks.judge.solved import judge
from offo_framework.measures.evaluation import Evaluation
from offo_framework.problems.oracle import Oracle
from offo_framework.subproblems.router import Router


@pytest.fixture
def cases(random_problem):
    """Points, some on bounds, at which inequalities are slack, one-sided or violated."""
    rng, found = np.random.default_rng(0), []
    for seed in range(40):
        problem = random_problem(seed, seed % 3, 1 + seed % 4, bounded=seed % 2)
        ranged = problem.constraint_lower < problem.constraint_upper
        lower = np.where(ranged & (rng.random(problem.m) < 0.4), -np.inf, problem.constraint_lower)
        factor = rng.choice([1e-3, 1.0, 1e3])
        problem = replace(
            problem,
            constraint_lower=lower,
            gradient=lambda x, plain=problem.gradient, factor=factor: factor * plain(x),
        )
        x = problem.x0 + rng.choice([0.0, 1.0]) * rng.normal(size=problem.n)
        found.append((problem, np.clip(x, problem.lower, problem.upper)))
    return found


def test_measures_follow_the_definition(cases, true_stationarity):
    for problem, x in cases:
        verdict, values = judge(problem, x), problem.constraints(x)
        worst = max(0, *(problem.constraint_lower - values), *(values - problem.constraint_upper))
        assert verdict.violation == pytest.approx(worst, abs=1e-14)
        assert verdict.stationarity == pytest.approx(true_stationarity(problem, x), abs=1e-9)
        assert verdict.objective == problem.objective(x)


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
def test_the_dual_bound_is_an_upper_bound_and_tight(cases, true_stationarity, storage):
    rng = np.random.default_rng(1)
    for problem, x in cases:
        point, truth = Evaluation(Oracle(problem, rng), x), true_stationarity(problem, x)
        point.jacobian = storage(point.jacobian)
        best = point.cone.solve(point.gradient, Router(), "test")[1].multipliers
        assert point.stationarity_bound(best) == pytest.approx(truth, abs=1e-9)
        for size in np.geomspace(1e-6, 1e3, 10):
            other = best + size * rng.normal(size=problem.m)
            assert truth - 1e-9 <= point.stationarity_bound(other) < np.inf


def bowl(**fields):
    """At (a, b) the violation is |b| and, for a small a, the stationarity is |a|."""
    return Problem(
        x0=[1.0, 1.0],
        gradient=lambda x: x,
        constraints=lambda x: x[1:],
        jacobian=lambda x: [[0, 1]],
        **fields,
    )


@pytest.mark.parametrize(
    ("x", "level", "solved"),
    [
        ([0.9e-5, 0.9e-6], None, True),
        ([1.1e-5, 0.0], None, False),
        ([0.0, 1.1e-6], None, False),
        ([0.9e-2, 0.9e-6], 5.0, True),
        ([1.1e-2, 0.0], 5.0, False),
        ([0.0, 1.1e-6], 5.0, False),
        ([0.9e-2, 0.0], 0.0, False),
    ],
)
def test_tolerances(x, level, solved):
    def sample(x, rng, size):
        return x + level * rng.normal(size=(size, 2))

    verdict = judge(bowl(sample_gradient=None if level is None else sample), x)
    assert verdict.solved is solved
    assert verdict.stationarity == pytest.approx(x[0])


def test_a_point_outside_the_bounds_is_not_solved():
    verdict = judge(bowl(lower=[0.0, -1.0]), [-0.25, 0.0])
    assert (verdict.violation, verdict.solved) == (0.25, False)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_undefined_values_are_not_solved(value):
    assert judge(bowl(), [value, 0.0]).solved is False
    for name, shape in (("gradient", 2), ("constraints", 1), ("jacobian", (1, 2))):
        problem = replace(bowl(), **{name: lambda x, shape=shape: np.full(shape, value)})
        assert judge(problem, [0.0, 0.0]).solved is False


def test_no_verdict_without_a_true_gradient(builtin):
    verdict = judge(replace(builtin("hs28", 0.5), gradient=None), [0.5, -0.5, 0.5])
    assert verdict.solved is None and verdict.violation == 0
