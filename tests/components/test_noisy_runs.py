"""Under noise: what a solver may see, what sampling gains, and whether its claims are true."""

from dataclasses import replace

import numpy as np
import pytest

from offo_framework import Problem
from offo_framework.benchmarks.judge.solved import judge
from offo_framework.measures.confidence import interval
from offo_framework.measures.estimate import Estimate
from offo_framework.measures.evaluation import Evaluation
from offo_framework.problems.oracle import Oracle
from offo_framework.subproblems.router import Router


def forbidden(*arguments):
    pytest.fail("The solver called a function that it must not see.")


@pytest.mark.parametrize("rule", ["default", "paper"])
@pytest.mark.parametrize(
    "preset", ["adswitch", "adic", "stradic", "funnel", "ir", "ir_sqp", "auto"]
)
def test_the_true_functions_stay_unseen(solve, builtin, preset, rule):
    exact = builtin("logistic")
    problem = replace(
        exact,
        gradient=forbidden,
        objective=forbidden,
        sample_objective=lambda x, rng: exact.objective(x) + 1e-6 * rng.normal(),
    )
    result = solve(preset, problem, f"stopping={rule}", "stopping.max_gradients=300")
    assert result.noisy and result.iterations > 0


@pytest.mark.parametrize("noise", [0.0, 0.5])
@pytest.mark.parametrize("rule", ["default", "paper"])
@pytest.mark.parametrize("preset", ["adswitch", "adic", "stradic"])
def test_objective_free_methods_never_call_the_objective(solve, builtin, preset, rule, noise):
    problem = replace(builtin("hs7", noise), objective=forbidden)
    result = solve(preset, problem, f"stopping={rule}", "stopping.max_gradients=300")
    assert result.objective_evaluations == 0 and result.objective is None


@pytest.mark.slow
def test_adic_under_heavy_noise_returns_a_usable_point(solve, builtin, optimum):
    problem = builtin("hs71", 0.5)
    result = solve("adic", problem)
    verdict = judge(problem, result.x)
    assert verdict.violation <= 1e-6 and result.objective_evaluations == 0
    assert verdict.objective == pytest.approx(optimum["hs71"], rel=0.05)
    assert verdict.solved or not result.success


@pytest.mark.parametrize("name", ["hs7", "hs35", "hs43", "hs71", "maratos"])
def test_auto_solves_under_heavy_noise_without_the_objective(solve, builtin, name):
    problem = replace(builtin(name, 0.5), objective=None)
    results = [solve("auto", problem, seed=seed) for seed in range(4)]
    assert sum(judge(problem, result.x).solved for result in results) >= 3
    for result in results:
        assert result.noisy and result.noise_level == pytest.approx(0.5, rel=0.4)


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["fixed", "adaptive"])
@pytest.mark.parametrize("preset", ["adswitch", "adic", "stradic"])
def test_batches_solve_the_finite_sum(path, builtin, preset, sampling):
    problem = builtin("logistic", batch=256)  # with 32, the noise alone is near the tolerance
    limits = "stopping.max_gradients=8000", "stopping.optimality=0"
    result, steps = path(preset, problem, f"sampling={sampling}", *limits)
    assert judge(problem, result.x).solved
    batches = np.diff([step.row["gradient_samples"] for step in steps])
    if sampling == "fixed":
        assert np.median(batches) == 16
    else:
        assert np.median(batches[-10:]) > np.median(batches[:10])


@pytest.mark.parametrize("sampling", ["fixed", "adaptive"])
def test_an_exact_gradient_is_not_averaged(solve, builtin, sampling):
    batched = solve("adic", builtin("hs71"), f"sampling={sampling}")
    assert batched.gradient_samples == solve("adic", builtin("hs71")).gradient_samples
    assert not batched.noisy and batched.stationarity_error == 0


def test_pooled_estimates_have_the_mean_and_the_error_of_their_samples():
    drawn, deviations = [], np.array([0.1, 1.0, 10.0])

    def sample(x, rng, size):
        drawn.append(x + deviations * rng.normal(size=(size, 3)))
        return drawn[-1]

    oracle = Oracle(Problem(x0=np.ones(3), sample_gradient=sample), np.random.default_rng(0))
    ratios = []
    for _ in range(200):
        drawn.clear()
        first, second, third = (Estimate.draw(oracle, np.ones(3), k) for k in (5, 70, 300))
        pooled, samples = first + second + third, np.vstack(drawn)
        assert pooled.count == len(samples)
        np.testing.assert_allclose(pooled.mean, samples.mean(axis=0), atol=1e-12)
        ratios.append(pooled.error**2 * pooled.count / deviations**2)
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.07)


@pytest.mark.parametrize("distance", [0.0, 0.02, 0.5])
@pytest.mark.parametrize("n", [2, 12])
def test_the_interval_covers_the_truth(n, distance):
    """On the plane Σx = 0 with x = ±distance in turn, and g = 1 + x, χ is n times the distance."""
    x = distance * (-1.0) ** np.arange(n)
    problem = Problem(
        x0=x,
        sample_gradient=lambda x, rng, size: (1 + x) * rng.normal(1, 0.5, (size, n)),
        constraints=lambda x: [x.sum()],
        jacobian=lambda x: np.ones((1, n)),
    )
    oracle, router = Oracle(problem, np.random.default_rng(0)), Router()
    point = Evaluation(oracle, x)
    found = [interval(point, Estimate.draw(oracle, x, 256), router, np.inf) for _ in range(150)]
    assert np.mean([each.low <= n * distance <= each.high for each in found]) >= 0.9
    assert np.mean([each.high - each.low for each in found]) <= 5 * n * 0.5 / 256**0.5


@pytest.mark.slow
@pytest.mark.parametrize(("preset", "name"), [("auto", "hs71"), ("auto", "hs43"), ("adic", "hs35")])
def test_the_reported_error_bar_covers_the_truth(
    solve, builtin, true_stationarity, optimum, preset, name
):
    problem, covered = replace(builtin(name, 0.5), objective=None), 0
    for seed in range(25):
        result = solve(preset, problem, "stopping.max_gradients=400", seed=seed)
        truth = true_stationarity(problem, result.x)
        covered += abs(truth - result.stationarity) <= result.stationarity_error + 1e-9
        assert 0 < result.stationarity_error < 0.5
        excess = builtin(name).objective(result.x) - optimum[name]
        assert not result.success or excess <= 3 * result.gap
    assert covered >= 21  # a 95% interval does worse once in 140 such trials


def test_too_small_a_budget_says_what_is_needed(solve, builtin):
    result = solve(
        "auto", builtin("hs43", 0.5), "stopping.max_gradients=500", "stopping.optimality=0.01"
    )
    assert not result.success and result.violation <= 1e-7
    assert result.samples_needed > 500 and f"{result.samples_needed:,}" in result.message
