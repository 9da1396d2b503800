"""Functions that are not smooth doubles of moderate size: tiny, rounded, noisy or kinked ones."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog, rosen, rosen_der

from offo_framework import Problem, minimize, solve
from offo_framework.benchmarks.judge.solved import judge

PUBLISHED = ["adic", "stradic", "ir", "ir_sqp", "adswitch", "funnel"]
with_and_without_jac = pytest.mark.parametrize("exact", [True, False], ids=["jac", "nojac"])
single = np.float32


def has_note(result, words):
    return any(words in note for note in result.notes)


@with_and_without_jac
@pytest.mark.parametrize("method", ["auto", *PUBLISHED])
@pytest.mark.parametrize(("solution", "start"), [(1e-8, 3e-8), (1e-8, 0), (5e-5, 1e-5)])
def test_a_tiny_variable(method, exact, solution, start):
    jac = (lambda x: 2 * (x - solution)) if exact else None
    options = {"max_gradients": 500}
    result = minimize(lambda x: (x[0] - solution) ** 2, [start], (), method, jac, options=options)
    assert result.success or method != "auto"
    assert result.x[0] == pytest.approx(solution, rel=1e-4, abs=0) or not result.success


@with_and_without_jac
@pytest.mark.parametrize("start", [0, 1e-5, 1])
def test_a_fit_with_tiny_unknowns(exact, start):
    design, truth = np.vander(np.linspace(0, 1, 20), 3), np.array([2e-6, -3e-5, 4e-6])
    jac = (lambda x: 2 * design.T @ design @ (x - truth)) if exact else None
    result = minimize(lambda x: ((design @ (x - truth)) ** 2).sum(), [start] * 3, jac=jac)
    assert result.success
    np.testing.assert_allclose(result.x, truth, rtol=1e-4)


def test_a_tiny_variable_beside_an_ordinary_one():
    result = minimize(
        lambda x: (x[0] - 1e-8) ** 2 + np.cosh(x[1] - 1),
        [3e-8, 0],
        jac=lambda x: [2 * (x[0] - 1e-8), np.sinh(x[1] - 1)],
    )
    np.testing.assert_allclose(result.x, [1e-8, 1], rtol=1e-4)


@pytest.mark.parametrize("method", ["auto", "adic"])
def test_a_start_that_only_avoids_zero_is_not_taken_for_tiny(method):
    line = LinearConstraint([1, 1], 1, 1)
    result = minimize(lambda x: x @ x, [1e-8, 1e-8], method=method, constraints=line)
    assert result.success and "scaling" not in result.choices
    np.testing.assert_allclose(result.x, 0.5, atol=1e-5)


ROUGH = {
    "rounded": (lambda x: round((x[0] - 1) ** 2, 4), 0.01),
    "single": (lambda x: (single(x[0]) - single(1)) ** 2 + single(100), 0.005),
    "single within": (lambda x: float((single(x[0]) - single(1)) ** 2 + single(100)), 0.005),
    "rounded argument": (lambda x: np.cosh(round(x[0], 4) - 1), 0.001),
    "huge constant": (lambda x: 1e11 + (x[0] - 1) ** 2, 0.01),
}


@pytest.mark.parametrize("start", [0, -2.37])
@pytest.mark.parametrize("method", ["auto", *PUBLISHED])
@pytest.mark.parametrize("name", ROUGH)
def test_values_of_limited_precision(name, method, start):
    function, accuracy = ROUGH[name]
    result = minimize(function, [start], method=method, options={"max_gradients": 100})
    assert result.success or method != "auto", result.message
    assert abs(result.x[0] - 1) <= accuracy or not result.success
    assert has_note(result, "precision")


def test_rounding_that_hides_one_variable_only():
    result = minimize(lambda x: round((x[0] - 1) ** 2, 4) + (x[1] - 2) ** 2, [0, 0])
    np.testing.assert_allclose(result.x, [1, 2], atol=0.01)


@with_and_without_jac
def test_rosenbrock_in_single_precision(exact):
    jac = (lambda x: rosen_der((1.1 * x).astype(single)) * 1.1) if exact else None
    result = minimize(lambda x: rosen((1.1 * x).astype(single)), [-1.2, 1], jac=jac)
    assert result.success and result.nit < 200 and has_note(result, "precision")
    np.testing.assert_allclose(1.1 * result.x, 1, atol=1e-3)


def test_a_tolerance_beyond_the_precision_is_not_claimed():
    result = minimize(ROUGH["rounded"][0], [0.3], options={"optimality": 1e-8})
    assert not result.success and result.nit < 20 and "too rough" in result.message
    assert result.x[0] == pytest.approx(1, abs=0.01)


def test_a_constraint_in_single_precision():
    disc = {"type": "ineq", "fun": lambda x: single(5) - (x.astype(single) ** 2).sum()}
    result = minimize(lambda x: x[0] + 2 * x[1], [1, 0], constraints=disc)
    np.testing.assert_allclose(result.x, [-1, -2], atol=1e-3)


def test_a_smooth_function_gets_no_note_and_few_calls():
    result = minimize(rosen, [-1.2, 1])
    assert result.success and not result.notes and result.nfev < 10 * result.njev


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("function", "gradient", "x0", "least"),
    [
        (rosen, rosen_der, [0, 0], 0),
        (lambda x: np.exp(8 * x[0]) / 8 - x[0], lambda x: np.exp(8 * x) - 1, [-1], 1 / 8),
    ],
    ids=["valley", "steep"],
)
def test_small_noise_in_the_values(function, gradient, x0, least, seed):
    rng = np.random.default_rng(seed)
    options = {"max_gradients": 3000}
    result = minimize(lambda x: function(x) + 1e-3 * rng.normal(), x0, options=options)
    assert result.noisy and function(result.x) - least <= 0.01
    assert function(result.x) - least <= 3 * result.gap or not result.success
    options["optimality"] = 0.01
    result = minimize(lambda x: function(x) + 1e-3 * rng.normal(), x0, options=options)
    assert np.abs(gradient(result.x)).sum() <= 0.01 or not result.success


@with_and_without_jac
@pytest.mark.parametrize("lower", [-np.inf, 1], ids=["inequality", "equality"])
def test_a_kink_in_a_constraint(exact, lower):
    ball = NonlinearConstraint(lambda x: abs(x).sum(), lower, 1, np.sign if exact else "2-point")
    result = minimize(lambda x: -2 * x[0] - x[1], [0.1 * (lower == 1), 0], constraints=ball)
    assert result.success
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-6)


def test_the_projection_on_a_ball_of_the_one_norm():
    """It passes kinks that are no solution. The answer is a soft threshold, here at 1.3."""
    target = np.array([2, -1, 0.3, 1.6, -0.1])
    problem = Problem(
        x0=np.zeros(5),
        objective=lambda x: (x - target) @ (x - target),
        gradient=lambda x: 2 * (x - target),
        constraints=lambda x: [abs(x).sum()],
        jacobian=lambda x: [np.sign(x)],
        constraint_upper=1,
    )
    result = solve(problem)
    assert result.success and judge(problem, result.x).solved
    np.testing.assert_allclose(result.x, [0.7, 0, 0, 0.3, 0], atol=1e-5)
    assert not judge(problem, np.array([1, 1e-12, 0, 0, 0]) * (1 - 1e-12)).solved


@pytest.mark.parametrize("seed", range(3))
def test_least_absolute_deviations_against_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    rows, data, unit = rng.normal(size=(12, 3)), rng.normal(size=12), np.eye(12)
    matrix = np.block([[rows, -unit], [-rows, -unit]])
    best = linprog([0] * 3 + [1] * 12, matrix, [*data, *-data], bounds=(None, None))
    result = minimize(
        lambda x: abs(rows @ x - data).sum(), [0] * 3, jac=lambda x: np.sign(rows @ x - data) @ rows
    )
    assert result.success and has_note(result, "jumps")
    assert result.fun == pytest.approx(best.fun, abs=1e-6)


@pytest.mark.parametrize("method", ["adic", "stradic", "ir", "ir_sqp"])
def test_published_methods_claim_nothing_false_at_a_kink(method):
    ball = NonlinearConstraint(lambda x: abs(x).sum(), -np.inf, 1, np.sign)
    result = minimize(
        lambda x: -2 * x[0] - x[1],
        [0, 0],
        (),
        method,
        lambda x: [-2, -1],
        constraints=ball,
        options={"maxiter": 300},
    )
    assert not result.success or np.allclose(result.x, [1, 0], atol=1e-5)
