"""With exact functions, success does not depend on the units, and a run reaches the solution."""

from dataclasses import replace

import disguises
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint

from offo_framework import minimize, solve
from offo_framework.problems.problem import withhold

WITHHELD = (["hessian"], [], ["hessian", "objective"])
LIMITS = {"max_iterations": 200}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "seeds", "least"), [("auto", range(150), 0.95), ("interior", range(40), 0.9)]
)
def test_disguised_problems_are_solved_and_never_falsely(method, seeds, least):
    successes = []
    for seed in seeds:
        case = disguises.case(seed)
        result = solve(withhold(case.problem, WITHHELD[seed % 3]), method, options=LIMITS)
        assert not (result.success and case.refutes(result.x, 0.0)), seed
        successes.append(result.success)
    assert np.mean(successes) >= least


@pytest.mark.parametrize("iterations", [0, 1, 3, 10])
def test_a_disguised_run_that_is_cut_short_claims_nothing_false(iterations):
    for seed in range(40):
        case = disguises.case(seed)
        result = solve(withhold(case.problem, ["hessian"]), options={"max_iterations": iterations})
        assert not (result.success and case.refutes(result.x, 0.0)), seed


def unlike_units(x):
    return x[0] / 1e-3 + ((x[1] - 3e5) / 1e5) ** 2, np.array([1e3, 2 * (x[1] - 3e5) / 1e10])


def held_by_a_bound(x):
    return 2e5 * x[0] - 0.1 * x[1], np.array([2e5, -0.1])


@pytest.mark.parametrize("method", ["auto", "interior", "adic", "ir_sqp"])
@pytest.mark.parametrize("gradient", [True, False])
@pytest.mark.parametrize(
    ("both", "x0", "bounds", "least"),
    [
        (unlike_units, [2e-3, 0], [(1e-3, 1e-2), (0, 1e6)], 1.0),
        (held_by_a_bound, [0, 0], [(0, 1), (0, 1000)], -100.0),
    ],
)
def test_one_large_entry_hides_no_other(method, gradient, both, x0, bounds, least):
    jac = (lambda x: both(x)[1]) if gradient else None
    result = minimize(lambda x: both(x)[0], x0, method=method, jac=jac, bounds=bounds)
    assert result.success and result.fun == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("pull", [1e3, 1e7, 1e11])
def test_a_gradient_that_a_constraint_absorbs_changes_no_answer(pull):
    def gradient(x):
        return 2 * (x - [1, 2, 3]) + pull

    result = minimize(None, [0, 0, 0], jac=gradient, constraints=LinearConstraint([1, 1, 1], 0))
    assert result.success
    np.testing.assert_allclose(result.x, [-1, 0, 1], atol=1e-3)


def test_a_variable_that_only_a_constraint_ties_to_the_objective():
    row = LinearConstraint([1, 1e-7], 0, 0)
    result = minimize(
        lambda x: x[0],
        [0, 0],
        jac=lambda x: [1, 0],
        bounds=[(None, None), (0, 1e9)],
        constraints=row,
    )
    assert result.success and result.fun == pytest.approx(-100)


@pytest.mark.parametrize("hessian", [True, False])
def test_a_large_problem_in_unlike_units(hessian):
    rng, n = np.random.default_rng(1), 1000
    units, best, pull = 10 ** rng.uniform(0, 7, n), rng.normal(size=n), 1e4 * (rng.random(n) < 0.2)
    result = minimize(
        lambda x: ((x / units - best) ** 2).sum() / 200 + pull @ (x / units - best),
        np.where(pull, best * units, 0),
        jac=lambda x: ((x / units - best) / 100 + pull) / units,
        hess=(lambda x: sp.diags_array(0.01 / units**2)) if hessian else None,
        bounds=Bounds(np.where(pull, best * units, -np.inf)),
    )
    assert result.success
    np.testing.assert_allclose(result.x / units, best, atol=1e-3)


def test_without_scaling_the_units_stay_and_nothing_is_claimed():
    result = minimize(
        unlike_units,
        [1e-3, 0],
        jac=True,
        bounds=[(1e-3, 1e-2), (0, 1e6)],
        method="adic",
        options={"maxiter": 20},
        overrides=["scaling=none"],
    )
    assert not result.success and "restart" not in result.choices
    assert "own units" in result.message and "x[1]" in result.message


def test_a_given_tolerance_decides_alone():
    arguments = {"jac": True, "bounds": [(0, 1), (0, 1000)]}
    assert not minimize(held_by_a_bound, [0, 0], options={"maxiter": 0}, **arguments).success
    assert minimize(held_by_a_bound, [0, 0], tol=1e-6, options={"maxiter": 0}, **arguments).success


def test_a_looser_tolerance_on_feasibility_is_not_tightened():
    ring = {"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x}
    loose = {"feasibility": 1e-2, "maxiter": 0}
    result = minimize(lambda x: x[0], [-1.001, 0], constraints=ring, options=loose)
    assert result.success and result.maxcv > 1e-3


TIMES = np.arange(12.0)


def misfit(p):
    decay = 500 * np.exp(-p[0] * TIMES)
    errors = p[1] / (1 + decay) - 3000 / (1 + 500 * np.exp(-0.8 * TIMES))
    slopes = np.array([p[1] * decay * TIMES / (1 + decay) ** 2, 1 / (1 + decay)])
    return errors @ errors, 2 * slopes @ errors


@pytest.mark.parametrize("rate", [4000, 300, 40])
@pytest.mark.parametrize("given", ["both", "values", "gradient"])
def test_a_saturated_start_is_left(rate, given):
    fun = None if given == "gradient" else lambda p: misfit(p)[0]
    result = minimize(fun, [rate, 1000], jac=None if given == "values" else lambda p: misfit(p)[1])
    assert result.success
    np.testing.assert_allclose(result.x, [0.8, 3000], rtol=1e-5)


def test_a_plateau_that_cannot_be_left_names_its_variable():
    level = minimize(misfit, [4000, 1000], jac=True, bounds=[(4000, 4000), (0, None)]).x
    result = minimize(misfit, level, jac=True, options={"maxiter": 0})
    assert not result.success and "x[0] has no effect here" in result.message


@pytest.mark.parametrize(
    "idle",
    [lambda y: 0, lambda y: max(y - 9, 0) ** 2 + max(1 - y, 0) ** 2, lambda y: np.exp(-9 * y)],
)
def test_a_variable_without_effect_at_a_solution_is_no_obstacle(idle):
    result = minimize(lambda x: (x[0] - 1) ** 2 + idle(x[1]), [0, 5])
    assert result.success and result.fun < 1e-12


def test_a_run_from_a_solution_succeeds():
    for seed in range(30):
        problem = withhold(disguises.case(seed).plain, ["hessian"])
        first = solve(problem)
        assert solve(replace(problem, x0=first.x), options=LIMITS).success, seed
        assert solve(problem, options={"warm_start": first} | LIMITS).success, seed


def test_a_checkpoint_resumes_across_a_restart(tmp_path):
    problem = withhold(disguises.case(2).problem, ["hessian"])
    whole, path = solve(problem), tmp_path / "run.npz"
    assert "own units" in whole.choices["restart"]
    for iterations in (1, 2, 3, 5, 8, whole.nit - 1):
        solve(problem, options={"checkpoint": path, "max_iterations": iterations})
        resumed = solve(problem, options={"resume": path})
        assert np.array_equal(resumed.x, whole.x), iterations
