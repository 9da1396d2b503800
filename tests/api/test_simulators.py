"""Simulations that return values only. Each answer is known in closed form."""

import math

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, brentq
from scipy.stats import norm

from offo_framework import minimize
from offo_framework.errors import UsageError

CENTRE = np.array([1.0, -2.0, 0.5])


def bowl(x, rng):
    """The mean is |x − CENTRE|² + 3."""
    return float(((x - CENTRE - rng.standard_normal(3)) ** 2).sum())


def excess(result):
    return float(((result.x - CENTRE) ** 2).sum())


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, x, rng):
        self.calls += 1
        return self.function(x, rng)


def simulate(fun, calls, seed=0, x0=(4.0, 3.0, -2.0), options=(), **arguments):
    options = {"max_evaluations": calls, "seed": seed, **dict(options)}
    return minimize(fun, x0, options=options, **arguments)


def steps(x, rng):
    """The number of entries that miss their targets by more than 1."""
    return float((np.abs(x - CENTRE - rng.standard_normal(3)) > 1).sum())


def test_no_budget_is_exceeded():
    rng = np.random.default_rng(0)
    plane = LinearConstraint(np.ones(3), 0, 0)
    for seed, calls in enumerate(np.geomspace(30, 1500, 24).astype(int).tolist()):
        fun = Counted([bowl, steps, lambda x, _: bowl(x, rng)][seed % 3])
        result = simulate(fun, calls, seed, constraints=plane if seed % 2 else ())
        assert fun.calls == result.nfev <= calls


@pytest.mark.parametrize("method", ["auto", "adic", "stradic", "adswitch", "funnel", "ir"])
@pytest.mark.parametrize("jac", [None, True, lambda x: 4 * (x - CENTRE) ** 3])
def test_the_budget_holds_for_exact_functions_too(method, jac):
    calls = []

    def fun(x):
        calls.append(x)
        value = ((x - CENTRE) ** 4).sum()
        return (value, 4 * (x - CENTRE) ** 3) if jac is True else value

    options = {"max_evaluations": 25, "max_iterations": 60}
    result = minimize(fun, [40.0, 30.0, -20.0], jac=jac, method=method, options=options)
    assert result.nfev <= len(calls) <= 25


def test_a_spent_budget_is_named():
    result = simulate(bowl, 200, options={"optimality": 0})
    assert (result.success, result.status) == (False, 2)
    assert "max_evaluations" in result.message


def test_a_budget_without_room_for_a_gradient_is_refused():
    with pytest.raises(UsageError, match="max_evaluations"):
        simulate(bowl, 3)


def test_a_few_hundred_calls_end_near_the_solution():
    """The start's excess is 40. The minimizer of 300 / 4 draws would have 0.04."""
    results = [simulate(bowl, 300, seed) for seed in range(10)]
    assert np.median([excess(result) for result in results]) < 0.3
    assert max(excess(result) for result in results) < 2


def test_the_gap_covers():
    results = [simulate(bowl, 4000, seed, options={"optimality": 0}) for seed in range(10)]
    assert sum(excess(result) <= result.gap for result in results) >= 9
    assert np.median([result.gap for result in results]) < 0.1
    assert np.mean([result.fun for result in results]) == pytest.approx(3, abs=0.5)


def test_a_rare_event_is_seen():
    """Each draw is flat but for one jump, so short differences see only the 0.05."""
    best = math.sqrt(-2 * math.log(0.05 * math.sqrt(2 * math.pi)))

    def mean(x):
        return norm.sf(x) + 0.05 * x

    def fun(x, rng):
        return float(rng.standard_normal() > x[0]) + 0.05 * x[0]

    results = [simulate(fun, 20_000, seed, [1.0], bounds=[(0, 5)]) for seed in range(4)]
    for result in results:
        assert abs(result.x[0] - best) < 0.2
        assert mean(result.x[0]) - mean(best) <= 3 * result.gap
    assert sum(abs(r.x[0] - best) <= r.x_error[0] for r in results) >= 3


def test_fixed_differences_miss_the_jump():
    """This is the ablation of the test above."""
    result = simulate(
        lambda x, rng: float(rng.standard_normal() > x[0]) + 0.05 * x[0],
        2000,
        x0=[1.0],
        bounds=[(0, 5)],
        overrides=["differences=fixed"],
    )
    assert result.x[0] < 0.01


@pytest.mark.parametrize("takes_rng", [True, False])
def test_noise_that_no_generator_fixes_is_averaged(takes_rng):
    own = np.random.default_rng(1)
    fun = (lambda x, rng: bowl(x, own)) if takes_rng else (lambda x: bowl(x, own))
    result = simulate(fun, 10_000)
    assert excess(result) < 0.5
    assert excess(result) <= 3 * result.gap


def test_failed_calls_are_left_out():
    def fun(x, rng):
        return math.nan if rng.random() < 0.1 else bowl(x, rng)

    result = simulate(fun, 4000)
    assert excess(result) < 0.1 and math.isfinite(result.fun)
    assert "failed" in result.message


def test_a_region_that_always_fails_is_left():
    def fun(x, rng):
        return math.nan if x[0] < 0 else bowl(x, rng)

    assert excess(simulate(fun, 3000, x0=[30.0, 3.0, -2.0])) < 0.1


def test_a_simulation_that_never_works_is_an_error():
    with pytest.raises(UsageError, match=r"NaN|not finite"):
        simulate(lambda x, rng: math.nan, 3000)


def test_a_chance_constraint_needs_only_its_indicator():
    """The cheapest stock that meets a normal demand nine times in ten."""
    short = NonlinearConstraint(lambda x, rng: float(rng.normal(10, 2) > x[0]), -np.inf, 0.1)
    best = brentq(lambda x: norm.sf(x, 10, 2) - 0.1, 0, 30)
    options = {"max_gradients": 4000, "seed": 0}
    result = minimize(
        np.sum, [11.0], jac=np.ones_like, bounds=[(0, 30)], constraints=short, options=options
    )
    assert abs(result.x[0] - best) <= 1.5 * result.x_error[0] < 1


def test_bounds_hold_in_every_call():
    seen = []

    def fun(x, rng):
        seen.append(x)
        return steps(x, rng)

    simulate(fun, 2000, x0=[0.2, 0.0, 0.5], bounds=[(0, 0.4), (-1, 1), (0.5, 0.5)])
    assert (np.min(seen, axis=0) >= [0, -1, 0.5]).all()
    assert (np.max(seen, axis=0) <= [0.4, 1, 0.5]).all()
