"""Every preset against known optima and SciPy's SLSQP, with and without second derivatives."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from offo_framework.benchmarks.judge.solved import judge

EQUALITY = ("hs7", "hs28", "maratos")
GENERAL = (*EQUALITY, "hs35", "hs43", "hs63", "hs71")
SECOND_ORDER = [("funnel", name) for name in (*EQUALITY, "rosenbrock")] + [
    (preset, name) for preset in ("ir", "ir_sqp", "auto") for name in (*GENERAL, "rosenbrock")
]
FIRST_ORDER = [("adswitch", name) for name in EQUALITY] + [
    (preset, name) for preset in ("adic", "stradic") for name in GENERAL
]
FIRST_ORDER.remove(("adic", "hs7"))  # as published, it takes more than the default budget


def assert_optimal(problem, result, optimum):
    assert result.success and judge(problem, result.x).solved, result.message
    assert problem.objective(result.x) == pytest.approx(optimum, abs=1e-5)
    gradient = problem.gradient(result.x)
    pull = result.multipliers @ problem.jacobian(result.x) if problem.m else 0.0
    size = max(1, np.abs(gradient).sum())
    np.testing.assert_allclose(gradient + pull + result.bound_multipliers, 0, atol=1e-4 * size)


@pytest.mark.parametrize(("preset", "name"), FIRST_ORDER + SECOND_ORDER)
def test_known_optima(solve, builtin, optimum, preset, name):
    problem = builtin(name)
    assert_optimal(problem, solve(preset, problem), optimum[name])


@pytest.mark.parametrize("hessian", ["auto", "lbfgs", "finite_difference"])
@pytest.mark.parametrize(("preset", "name"), SECOND_ORDER)
def test_known_optima_without_hessians(solve, builtin, optimum, preset, name, hessian):
    problem = replace(builtin(name), hessian=None)
    result = solve(preset, problem, f"hessian={hessian}")
    assert_optimal(problem, result, optimum[name])
    assert result.iterations <= 200


@pytest.mark.parametrize("name", GENERAL)
def test_auto_needs_only_gradients(solve, builtin, optimum, name):
    problem = builtin(name)
    result = solve("auto", replace(problem, objective=None, hessian=None))
    assert_optimal(problem, result, optimum[name])


@pytest.mark.parametrize("preset", ["adic", "stradic", "ir", "ir_sqp", "auto"])
def test_multipliers_are_in_the_users_terms(solve, builtin, preset):
    """Rosen and Suzuki's multipliers are (1, 0, 2), here in other units."""
    plain, units = builtin("hs43"), np.array([1e5, 1.0, -1e-4])
    problem = replace(
        plain,
        constraints=lambda x: units * plain.constraints(x),
        jacobian=lambda x: units[:, None] * plain.jacobian(x),
        hessian=lambda x, weight, multipliers: plain.hessian(x, weight, units * multipliers),
        constraint_lower=[-np.inf, -np.inf, 0],
        constraint_upper=[0, 0, np.inf],
    )
    result = solve(preset, problem, "stopping.time_limit=5")
    np.testing.assert_allclose(result.x, [0, 1, 2, -1], atol=1e-3)
    np.testing.assert_allclose(result.multipliers * units, [1, 0, 2], atol=1e-3)


@pytest.mark.filterwarnings("ignore:Equality and inequality constraints")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("preset", ["adic", "stradic", "ir", "ir_sqp", "auto"])
def test_random_problems_agree_with_slsqp(solve, random_problem, preset, seed):
    problem = random_problem(seed, 1, 3, bounded=True)
    limits = problem.constraint_lower, problem.constraint_upper
    reference = minimize(
        problem.objective,
        problem.x0,
        method="SLSQP",
        jac=problem.gradient,
        bounds=Bounds(problem.lower, problem.upper),
        constraints=NonlinearConstraint(problem.constraints, *limits, jac=problem.jacobian),
        tol=1e-10,
    )
    assert reference.success
    assert_optimal(problem, solve(preset, problem), reference.fun)
