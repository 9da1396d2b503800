"""What a Problem accepts, what it refuses, and the derivatives that it fills in."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse as sp

from offo_framework.benchmarks.builtin.control import control
from offo_framework.errors import UsageError
from offo_framework.problems.differences import SparseDifferences
from offo_framework.problems.problem import Problem, withhold


def square(x):
    return x @ x


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"x0": [0, np.nan]}, r"x0\[1\] is nan"),
        ({"x0": []}, "at least one entry"),
        ({"x0": np.eye(2)}, r"shape \(2, 2\)"),
        ({"x0": [1j, 0]}, "real"),
        ({"x0": ["a", "b"]}, "real numbers"),
        ({"lower": [0, 2], "upper": 1}, r"bounds\[1\]: lower 2.0 is above upper 1.0"),
        ({"lower": [0, 0, 0]}, r"lower side of bounds has shape \(3,\)"),
        ({"upper": [1, np.nan]}, r"bounds\[1\].*nan"),
        ({"lower": np.inf}, r"bounds\[0\]"),
        ({"gradient": [1, 2]}, "gradient must be a function"),
        ({"objective": None}, "needs an objective"),
        ({"constraint_upper": 1}, "no constraints"),
        ({"constraints": abs, "constraint_lower": 1, "constraint_upper": [2, 0]}, r"ints\[1\]"),
        ({"constraints": abs, "linear": [0, 5]}, "mask of 2"),
        ({"constraints": abs, "constraint_names": ["one"]}, "1 names for 2"),
        ({"x0": np.zeros(6000), "constraints": abs}, "limit is 25,000,000"),
    ],
)
def test_bad_fields_are_named(fields, message):
    with pytest.raises(UsageError, match=message):
        Problem(**{"x0": [0, 0], "objective": square} | fields)


def test_scalars_and_none_become_arrays():
    problem = Problem(
        x0=(1, 2),
        objective=square,
        lower=[None, 0],
        upper=None,
        constraints=abs,
        constraint_upper=3,
    )
    assert (problem.lower.tolist(), problem.upper.tolist()) == ([-np.inf, 0], [np.inf] * 2)
    assert problem.constraint_lower.tolist() == [-np.inf] * 2
    assert problem.constraint_upper.tolist() == [3, 3]


@pytest.mark.parametrize("seed", range(20))
def test_differences_are_accurate_and_stay_within_any_box(seed):
    rng = np.random.default_rng(seed)
    matrix, x = rng.normal(size=(3, 5)), rng.normal(size=5) * rng.choice([0, 1e-9, 1], 5)
    lower, upper = (x + side * rng.choice([0, 1e-6, 1, np.inf], 5) for side in (-1, 1))

    def constraints(point):
        assert np.all((lower <= point) & (point <= upper))
        values = np.sin(matrix @ point + 1)
        point[:] = np.nan
        return values

    problem = Problem(
        x0=x,
        objective=lambda p: constraints(p)[0],
        constraints=constraints,
        lower=lower,
        upper=upper,
    )
    exact = np.cos(matrix @ x + 1)[:, None] * matrix * (lower < upper)
    np.testing.assert_allclose(problem.jacobian(x), exact, atol=1e-8)
    np.testing.assert_allclose(problem.gradient(x), exact[0], atol=1e-8)


@pytest.mark.parametrize("unit", [1e-6, 1e-3, 1e3, 1e6])
def test_differences_suit_the_units(unit):
    problem = Problem(x0=[2 * unit], objective=lambda x: np.exp(x[0] / unit) + np.log(x[0]))
    assert problem.gradient(problem.x0)[0] * unit == pytest.approx(np.exp(2) + 0.5, rel=1e-6)


def test_differences_turn_away_from_the_edge_of_a_domain():
    problem = Problem(x0=[1.0], objective=lambda x: x[0] ** 3 if x[0] <= 1 else np.nan)
    assert problem.gradient(problem.x0)[0] == pytest.approx(3)


def test_differences_suit_single_precision():
    problem = Problem(x0=[1.0], objective=lambda x: np.exp(x.astype(np.float32))[0])
    assert problem.gradient(problem.x0)[0] == pytest.approx(np.e, rel=1e-4)


def test_differences_of_noisy_values_take_a_long_step_and_count_their_calls():
    rng, calls = np.random.default_rng(0), []

    def objective(x):
        calls.append(x)
        return np.exp(x[0]) + 1e-4 * rng.normal()

    problem = Problem(x0=[1.0], objective=objective)
    assert problem.gradient(problem.x0)[0] == pytest.approx(np.e, abs=0.01)
    assert problem.difference_evaluations == len(calls)


def test_a_sampled_objective_is_differenced_on_common_random_numbers():
    problem = Problem(x0=[1.0, 2.0], sample_objective=lambda x, rng: square(x) + rng.normal())
    rows = problem.sample_gradient(problem.x0, np.random.default_rng(0), 3)
    np.testing.assert_allclose(rows, [[2, 4]] * 3, rtol=1e-8)


def test_replacing_a_function_or_a_bound_renews_its_differences():
    problem = Problem(x0=[1.0], objective=square)
    assert dataclasses.replace(problem, objective=sum).gradient(problem.x0) == pytest.approx([1])
    assert dataclasses.replace(problem, lower=1, upper=1).gradient(problem.x0) == [0]


def test_a_sparse_pattern_needs_few_evaluations():
    problem = control(20_000)
    x = np.clip(2 * np.cos(np.arange(problem.n)), problem.lower, problem.upper)
    exact = problem.jacobian(x)
    jacobian = SparseDifferences(problem.constraints, problem.lower, problem.upper, None, exact)
    found = jacobian(x)
    assert sp.issparse(found) and abs(found - exact).max() < 1e-8
    assert jacobian.evaluations <= 9


def test_withhold():
    problem = withhold(control(4), ["objective", "hessian"])
    assert (problem.objective, problem.hessian) == (None, None)
    differenced = withhold(Problem(x0=[1.0], objective=square), ["objective"])
    assert differenced.gradient(differenced.x0) == pytest.approx([2])
    with pytest.raises(UsageError, match="Did you mean 'hessian'"):
        withhold(problem, ["hesian"])
