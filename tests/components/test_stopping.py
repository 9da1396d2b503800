"""Limits are kept, and success is claimed only of what the rule in force asks."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.linalg import norm

from offo_framework import Problem, UsageError
from offo_framework.benchmarks.judge.solved import judge
from offo_framework.engine.result import Quality, Status

PRESETS = ("adswitch", "adic", "stradic", "funnel", "ir", "ir_sqp", "auto")
presets = pytest.mark.parametrize("preset", PRESETS)
rules = pytest.mark.parametrize("rule", ["default", "paper"])
noises = pytest.mark.parametrize("noise", [0.0, 0.5])


def counted(problem):
    """The problem, and a list of the numbers of samples that it has been asked for."""
    counts = []
    if sample := problem.sample_gradient:
        fields = {"sample_gradient": lambda x, rng, k: counts.append(k) or sample(x, rng, k)}
    else:
        fields = {"gradient": lambda x: counts.append(1) or problem.gradient(x)}
    return replace(problem, **fields), counts


@pytest.mark.slow
@presets
@rules
@noises
@pytest.mark.parametrize(
    "swap", ["sampling=single", "sampling=adaptive", "hessian=finite_difference"]
)
def test_the_budget_is_never_exceeded(solve, builtin, optimum, preset, rule, noise, swap):
    for budget in (1, 2, 3, 4, 5, 11, 17, 40, 150):
        problem, counts = counted(builtin("hs7", noise))
        limit = f"stopping.max_gradients={budget}"
        result = solve(preset, problem, f"stopping={rule}", limit, swap, "stopping.time_limit=5")
        assert sum(counts) == result.gradient_samples <= budget
        assert np.isfinite(result.x).all()
        if rule == "default" and result.success:
            verdict = judge(problem, result.x)
            within = noise and verdict.objective - optimum["hs7"] <= 3 * result.gap
            assert verdict.feasible and (within if noise else verdict.solved)
        assert result.status is not Status.TIME_LIMIT
        if budget < 4:
            assert result.status is Status.GRADIENT_LIMIT


@presets
@rules
@noises
@pytest.mark.parametrize("limit", [0, 2])
def test_the_iteration_limit(solve, builtin, preset, rule, noise, limit):
    overrides = f"stopping={rule}", f"stopping.max_iterations={limit}"
    result = solve(preset, builtin("rosenbrock", noise), *overrides)
    assert (result.status, result.iterations) == (Status.ITERATION_LIMIT, limit)
    assert not result.success and result.quality is Quality.FEASIBLE


@presets
@noises
def test_the_time_limit(solve, builtin, preset, noise):
    result = solve(preset, builtin("rosenbrock", noise), "stopping.time_limit=0")
    assert (result.status, result.iterations, result.success) == (Status.TIME_LIMIT, 0, False)


@presets
def test_zero_optimality_spends_the_budget(solve, builtin, preset):
    sampling = "sampling=adaptive", "stopping.optimality=0", "stopping.max_gradients=2000"
    result = solve(preset, builtin("logistic"), *sampling)
    assert not result.success and result.violation <= 1e-7
    assert result.gradient_samples <= 2000
    if preset not in ("funnel", "ir", "ir_sqp"):  # these may stall under noise
        assert result.status is Status.GRADIENT_LIMIT and result.gradient_samples >= 1900


@pytest.mark.parametrize("preset", ["funnel", "ir", "ir_sqp", "auto"])
def test_zero_optimality_ends_on_an_exact_problem(solve, builtin, optimum, preset):
    problem = builtin("hs7")
    result = solve(preset, problem, "stopping.optimality=0", "stopping.max_iterations=1000")
    assert result.iterations < 1000
    assert problem.objective(result.x) == pytest.approx(optimum["hs7"], abs=1e-7)


@pytest.mark.parametrize("setting", ["optimality=-1", "max_gradients=0", "time_limit=soon"])
def test_bad_limits_are_refused(begin, builtin, setting):
    with pytest.raises(UsageError, match=f"stopping.{setting.split('=')[0]} must be"):
        begin("adic", builtin("hs7"), f"stopping.{setting}")


@presets
@pytest.mark.parametrize("tolerance", [1e-2, 1e-7])
def test_success_means_the_tolerances_hold(
    solve, random_problem, true_stationarity, preset, tolerance
):
    general = preset not in ("adswitch", "funnel")
    for seed in range(3):
        problem = random_problem(seed, 2, 2 * general, bounded=general)
        result = solve(preset, problem, f"stopping.optimality={tolerance}")
        assert result.success and result.quality is Quality.STATIONARY, result.message
        assert judge(problem, result.x).violation == result.violation <= 1e-7
        assert true_stationarity(problem, result.x) - 1e-10 <= result.stationarity <= tolerance


@pytest.mark.parametrize("seed", range(3))
def test_the_published_rules(solve, random_problem, true_stationarity, seed):
    problem = random_problem(seed)
    for preset in PRESETS[:-1]:
        result = solve(preset, problem, "stopping=paper")
        assert result.success
        rows, gradient = problem.jacobian(result.x), problem.gradient(result.x)
        values = problem.constraints(result.x) - problem.constraint_lower
        tangent = gradient - np.linalg.pinv(rows) @ rows @ gradient
        if preset in ("adic", "stradic"):
            assert true_stationarity(problem, result.x) * max(1, norm(gradient, 1)) <= 1e-4
            assert norm(values @ rows, 1) <= 1e-5
        else:
            assert max(norm(tangent), norm(values)) <= (1e-6 if preset == "adswitch" else 1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_adic_stops_as_soon_as_its_rule_holds(path, random_problem, true_stationarity, seed):
    """Iteration counts can be set beside the paper's only then."""
    problem = random_problem(seed, bounded=True)

    def holds(x):
        slope = (problem.constraints(x) - problem.constraint_lower) @ problem.jacobian(x)
        primal = np.abs(slope) @ np.minimum(np.where(slope > 0, x + 1, 1 - x), 1)
        size = max(1, norm(problem.gradient(x), 1))
        return primal <= 1e-5 and true_stationarity(problem, x) * size <= 1e-4

    _, steps = path("adic", problem, "stopping=paper")
    assert [holds(step.x) for step in steps].index(True) == len(steps) - 1


def test_only_the_published_rule_counts_an_infeasible_stop_as_a_success(solve):
    """ADSWITCH's (4.2)."""
    problem = Problem(
        x0=[1.0, 0.0],
        gradient=lambda x: x,
        constraints=lambda x: [x[0] - 1, x[0] + 1],
        jacobian=lambda x: [[1, 0], [1, 0]],
    )
    paper, default = solve("adswitch", problem, "stopping=paper"), solve("adswitch", problem)
    assert paper.status is default.status is Status.INFEASIBLE
    assert paper.success and not default.success


@presets
@noises
def test_an_infeasible_problem_is_called_so(solve, builtin, preset, noise):
    problem = replace(builtin("maratos", noise), constraint_lower=-2.0, constraint_upper=-2.0)
    result = solve(preset, problem)
    assert not result.success and result.quality is Quality.INFEASIBLE
    assert result.status in (Status.INFEASIBLE, Status.RESTORATION_FAILED)


@presets
def test_an_unbounded_problem_is_called_so(solve, preset):
    problem = Problem(
        x0=[1.0, 0.0],
        objective=lambda x: -x.sum(),
        gradient=lambda x: -np.ones(2),
        constraints=lambda x: [x[0] - x[1]],
        jacobian=lambda x: [[1, -1]],
    )
    result = solve(preset, problem)
    assert (result.status, result.success) == (Status.UNBOUNDED, False)
