"""Noisy values that go to the regression. Each answer is known in closed form."""

import math

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.stats import norm

from offo_framework import UsageError, minimize

CENTRE = np.array([1.0, -2.0, 0.5])


def bowl(x, rng):
    return float(((x - CENTRE - rng.standard_normal(3)) ** 2).sum())


def simulate(fun, x0, calls, seed=0, options=(), **arguments):
    options = {"max_evaluations": calls, "seed": seed, **dict(options)}
    return minimize(fun, x0, options=options, **arguments)


@pytest.mark.parametrize("takes_rng", [True, False])
def test_eighty_calls_make_nearly_all_of_the_decrease(takes_rng):
    own = np.random.default_rng(0)

    def noisy(x):
        return float(((x - CENTRE) ** 2).sum() + 0.3 * own.normal())

    for seed in range(4):
        result = simulate(bowl if takes_rng else noisy, [4.0, 3, -2], 80, seed)
        assert result.choices["route"] == "regression" and result.nfev <= 80
        assert ((result.x - CENTRE) ** 2).sum() < 0.05 * 40.25


def test_smooth_draws_get_short_differences_if_the_budget_buys_enough():
    assert "route" not in simulate(bowl, [4.0, 3, -2], 4000).choices
    assert simulate(bowl, [4.0, 3, -2], 1000).choices["route"] == "regression"
    result = simulate(bowl, [4.0, 3, -2], 1000, overrides=["solver.simulated=null"])
    assert result.choices["differences"] == "short"


def test_the_objective_and_the_constraints_get_the_same_runs():
    """The cheapest two stocks whose mean shortfall is at most 1. Each is 0.345 deviations up."""
    seen = [], []

    def cost(x, rng):
        seen[0].append((*x, rng.random()))
        return x.sum()

    def shortfall(x, rng):
        seen[1].append((*x, rng.random()))
        return np.maximum(rng.normal(10, 2, 2) - x, 0).sum()

    limit = NonlinearConstraint(shortfall, -np.inf, 1)
    result = simulate(cost, [16.0, 14], 300, constraints=limit, bounds=[(0, 30)] * 2)
    assert max(map(len, seen)) <= 300 and len(set(seen[0]) & set(seen[1])) > 290
    assert result.x.sum() == pytest.approx(2 * 10.69, abs=0.1 * (30 - 2 * 10.69))


def test_a_constraint_that_is_noisy_without_a_generator_is_fitted_too():
    own = np.random.default_rng(0)
    limit = NonlinearConstraint(lambda x: x @ x + 0.05 * own.normal(), -np.inf, 1)
    result = simulate(lambda x: x.sum() + 0.05 * own.normal(), [0.1, 0.2], 200, constraints=limit)
    assert result.x == pytest.approx([-math.sqrt(0.5)] * 2, abs=0.1)
    assert 0 < result.violation_error < 0.1 and result.choices["noisy constraints"]


def test_a_batch_that_is_no_mean_is_refused():
    def worst(x, rng, batch_size):
        return (x[0] + rng.standard_normal(batch_size)).max()

    with pytest.raises(UsageError, match="no mean"):
        simulate(bowl, [4.0, 3, -2], 2000, constraints=NonlinearConstraint(worst, -np.inf, 2))


@pytest.mark.slow
def test_a_wanted_confidence_backs_off_from_the_limit():
    limit = NonlinearConstraint(lambda x, rng: x[0] + rng.normal(), 2, np.inf)
    arguments = {"jac": np.ones_like, "constraints": limit, "options": {"confidence": 0.95}}
    ends = [simulate(np.sum, [5.0], 100, seed, **arguments).x[0] for seed in range(10)]
    assert sum(end >= 2 for end in ends) >= 9 and max(ends) < 2.6


def test_exact_constraints_are_met_from_an_infeasible_start():
    plane = LinearConstraint(np.ones(3), 2.5, 2.5)
    bounds = [(None, None), (None, None), (None, 0.5)]
    result = simulate(bowl, [9.0, 9, 0], 500, constraints=plane, bounds=bounds)
    assert result.violation < 1e-7 and result.x[2] == 0.5
    assert result.x[:2] == pytest.approx([2.5, -0.5], abs=0.3)
    assert result.multipliers == pytest.approx([-3], abs=0.6)


def test_a_variable_at_zero_takes_the_others_size():
    def fun(x, rng):
        return float(((x - [400, 300, 500] - 10 * rng.standard_normal(3)) ** 2).sum())

    result = simulate(fun, [0.0, 0, 900], 150, bounds=[(0, None)] * 3)
    assert result.x == pytest.approx([400, 300, 500], abs=15)


@pytest.mark.slow
def test_yes_or_no_outcomes_without_a_generator():
    def excess(x):
        return 0.03 * (((x - 100) / 200) ** 2).sum()

    own, gaps = np.random.default_rng(0), []
    for seed in range(3):
        fun = lambda x: float(own.random() < 0.5 + excess(x))  # noqa: E731
        result = simulate(fun, [300.0, 300], 60_000, seed, bounds=[(0, 600)] * 2)
        gaps.append(excess(result.x))
        assert gaps[-1] <= result.gap
    assert np.median(gaps) < 0.1 * excess(np.full(2, 300))


def test_a_staircase_without_noise_is_descended_with_few_calls():
    def misses(x):
        return float(((np.round(x) - [40, 19, 42]) ** 2).sum())

    result = simulate(misses, [25.0, 30, 25], 60, bounds=[(0, 60)] * 3)
    assert result.choices["route"] == "regression" and misses(result.x) <= 1


@pytest.mark.slow
def test_a_fit_to_counts_of_frozen_draws_is_taken_for_noise():
    """The start lies beside a plateau at 2.09, where the outer bins are empty."""
    draws, edges = np.random.default_rng(0).standard_normal(10_000), [-np.inf, 30, 50, 65, np.inf]
    shares = np.diff(norm.cdf(edges, 52, 12))

    def misfit(x):
        return ((np.histogram(x[0] + x[1] * draws, edges)[0] / draws.size / shares - 1) ** 2).sum()

    assert sum(simulate(misfit, [45.0, 3], 1000, seed).fun < 0.05 for seed in range(5)) >= 3


@pytest.mark.slow
def test_the_edge_of_a_region_that_fails_is_followed():
    def fun(x, rng):
        return math.inf if x[0] * x[1] < 1 else x @ x - 6 * x[2] + 9 + 0.01 * rng.normal()

    for seed in range(2):
        assert simulate(fun, [3.0, 2, 1], 1000, seed).fun == pytest.approx(2, abs=0.2)


@pytest.mark.slow
def test_noise_in_proportion_to_the_value_does_not_end_the_convergence():
    own, weights = np.random.default_rng(0), np.geomspace(1, 1e4, 30)
    result = simulate(lambda x: weights @ x**2 * (1 + 0.03 * own.normal()), np.ones(30), 50_000)
    assert weights @ result.x**2 < 1e-8


def test_a_resumed_run_repeats_the_whole_one(tmp_path):
    limit = NonlinearConstraint(lambda x, rng: x[0] + rng.normal(), 2, np.inf)
    run = lambda **options: simulate(bowl, [4.0, 3, -2], 200, 0, options, constraints=limit)  # noqa: E731

    def stop(intermediate_result):
        if intermediate_result.nit == 6:
            raise StopIteration

    options = {"checkpoint": tmp_path / "run.npz"}
    simulate(bowl, [4.0, 3, -2], 200, 0, options, constraints=limit, callback=stop)
    whole, resumed = run(), run(resume=tmp_path / "run.npz")
    assert np.array_equal(whole.x, resumed.x) and whole.gap == resumed.gap


@pytest.mark.parametrize("key", ["sampling.line=false", "differences.share=0"])
def test_a_retired_key_changes_nothing_and_says_so(key):
    plain, result = (simulate(bowl, [4.0, 3, -2], 60, overrides=keys) for keys in ([], [key]))
    assert np.array_equal(plain.x, result.x)
    assert any(key.partition("=")[0] in note for note in result.notes)
    assert not any("no effect" in note for note in plain.notes)
