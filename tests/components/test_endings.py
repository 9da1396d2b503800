"""How runs end: on the right face, with advice, and whatever the last bits are."""

from dataclasses import replace

import numpy as np
import pytest

from offo_framework import Problem
from offo_framework.benchmarks.judge.solved import judge
from offo_framework.engine.message import ADVICE
from offo_framework.engine.result import Status


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 8])
def test_adic_ends_on_the_active_constraints(solve, builtin, optimum, seed):
    problem = builtin("hs71", 0.5)
    result = solve("adic", problem, seed=seed)
    verdict = judge(problem, result.x)
    assert result.success and verdict.solved and result.objective_evaluations == 0
    assert verdict.objective == pytest.approx(optimum["hs71"], rel=1e-3)


@pytest.mark.parametrize("preset", ["adic", "stradic"])
def test_only_the_bounds_that_are_pressed_on_are_taken(solve, preset):
    target = np.array([-0.5, -0.4, 0.3, 0.6, 1.5])

    def sample(x, rng, size):
        return x - target + rng.normal(size=(size, 5))

    problem = Problem(x0=np.full(5, 0.5), sample_gradient=sample, lower=0, upper=1)
    result = solve(preset, problem, "stopping.max_gradients=4000")
    assert result.x[[0, 1, 4]] == pytest.approx([0, 0, 1], abs=1e-9)
    assert 0.2 < result.x[2] < result.x[3] < 0.7


@pytest.mark.parametrize("preset", ["auto", "funnel", "ir", "ir_sqp"])
@pytest.mark.parametrize("tolerance", ["null", "0"])
def test_the_last_bits_decide_nothing(solve, builtin, optimum, preset, tolerance):
    problem, rng = builtin("hs7"), np.random.default_rng(0)
    for _ in range(8):
        moved = problem.x0 * (1 + np.finfo(float).eps * rng.integers(-4, 5, 2))
        result = solve(preset, replace(problem, x0=moved), f"stopping.optimality={tolerance}")
        assert result.success and result.iterations < 100
        assert problem.objective(result.x) == pytest.approx(optimum["hs7"], abs=1e-6)


@pytest.mark.parametrize("preset", ["auto", "adswitch"])
def test_a_run_ends_where_rounding_hides_the_slope(solve, preset):
    """This gradient moves in stairs of 2e-12, and is nowhere zero."""
    problem = Problem(x0=[2.0, 1.0], gradient=lambda x: (x - [1, 0] + 1e4) - 1e4 + 1e-12)
    result = solve(preset, problem, "stopping.optimality=0")
    assert result.iterations < 1000
    assert result.x == pytest.approx([1, 0], abs=1e-9)


def test_every_status_has_advice():
    assert set(ADVICE) == set(Status) and all("Try" in text for text in ADVICE.values())


@pytest.mark.parametrize("noise", [0.0, 0.5])
@pytest.mark.parametrize("rule", ["default", "paper"])
@pytest.mark.parametrize("limit", ["max_iterations=1", "max_gradients=5", "time_limit=0"])
def test_an_ending_without_success_names_what_to_change(solve, builtin, noise, rule, limit):
    result = solve("adic", builtin("hs71", noise), f"stopping={rule}", f"stopping.{limit}")
    assert not result.success and f"Try a larger {limit.partition('=')[0]}" in result.message
