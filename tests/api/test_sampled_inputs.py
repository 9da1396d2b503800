"""Samples as users bring them. Each answer is known in closed form."""

import math

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.stats import norm

from offo_framework import minimize
from offo_framework.errors import UsageError

SEEDS = range(6)
#: For a comparison with the closed forms of independent draws.
INDEPENDENT = {"overrides": ["sequence=independent"]}


def run(gradient, x0, seed=0, options=(), **arguments):
    return minimize(None, x0, jac=gradient, options={"seed": seed, **dict(options)}, **arguments)


def assert_covered(results, solution):
    """95% intervals: most hold the solution, and none misses it by far."""
    misses = np.array([np.abs(r.x - solution) / (r.x_error + 1e-9) for r in results])
    assert (misses <= 1).mean() >= 0.8 and misses.max() <= 2.5


def newsvendor(x, rng, batch_size):
    return 4.0 - 10.0 * (rng.normal(100, 20, (batch_size, 1)) > x)


def mean_cost(x):
    return 4 * x - 10 * (x - (x - 100) * norm.cdf(x, 100, 20) - 400 * norm.pdf(x, 100, 20))


def rare(x, rng, batch_size):
    return 1 - 200 * (rng.random((batch_size, 1)) < 0.02) * np.exp(-x)


def test_discrete_samples():
    results = [run(newsvendor, [0.0], seed) for seed in SEEDS]
    assert all(r.noisy and r.x_error[0] < 1 for r in results)
    assert_covered(results, norm.ppf(0.6, 100, 20))


def test_discrete_samples_without_a_generator():
    rng = np.random.default_rng(0)
    result = run(lambda x: newsvendor(x, rng, 1)[0], [0.0])
    assert result.noisy and result.choices["draws"] == "not replayed"
    assert result.x[0] == pytest.approx(norm.ppf(0.6, 100, 20), abs=1.5)


def test_rare_events():
    results = [run(rare, [0.0], seed, bounds=[(0, 20)], **INDEPENDENT) for seed in SEEDS]
    sandwich = 1.96 * math.sqrt(0.98 / 0.02 / 20_000)
    assert sandwich < np.median([r.x_error[0] for r in results]) < 2.5 * sandwich
    assert_covered(results, math.log(4))
    assert_covered([run(rare, [0.0], seed, bounds=[(0, 20)]) for seed in SEEDS], math.log(4))


@pytest.mark.parametrize("method", ["adic", "stradic"])
def test_published_methods_claim_nothing_false_of_rare_events(method):
    options = {"max_gradients": 4000}
    result = run(rare, [0.0], 0, options, bounds=[(0, 20)], method=method)
    excess = result.x[0] + 4 * math.exp(-result.x[0]) - math.log(4) - 1
    assert result.noisy and not (result.success and excess > 0.01) and excess <= 3 * result.gap


def test_a_steep_variable_on_its_bound():
    def gradient(x, rng, batch_size):
        return np.array([1000, 2 * (x[1] - 3)]) * rng.normal(1, 0.1, (batch_size, 2))

    for seed in SEEDS:
        result = run(gradient, [1.0, 0.0], seed, bounds=[(0, None), (None, None)])
        assert result.success and result.x == pytest.approx([0, 3], abs=0.03)


@pytest.mark.slow
def test_correlated_samples():
    """The mean of N samples has the variance of N / 39 independent ones."""
    results, limit = [], 0.15 * math.sqrt(39 / 20_000)
    for seed in SEEDS:
        rng, drift = np.random.default_rng(seed), np.zeros(3)

        def gradient(x, rng_=rng, drift=drift):
            drift[:] = 0.95 * drift + math.sqrt(1 - 0.95**2) * rng_.normal(size=3)
            return 2 * (x - 1) + 0.3 * drift

        results.append(run(gradient, np.zeros(3), seed, {"optimality": 0}))
    assert_covered(results, 1.0)
    assert math.sqrt(np.mean([(r.x - 1) ** 2 for r in results])) < 2 * limit


def test_a_sampler_that_returns_only_means():
    def gradient(x, rng, batch_size):
        return 2 * (x - [1, 2]) + rng.normal(size=(batch_size, 2)).mean(axis=0)

    results = [run(gradient, [0.0, 0.0], seed, {"optimality": 0}, **INDEPENDENT) for seed in SEEDS]
    assert_covered(results, [1, 2])
    sandwich = 1.96 * 0.5 / math.sqrt(20_000)
    assert all((sandwich < r.x_error).all() and (r.x_error < 2 * sandwich).all() for r in results)


def test_a_generator_that_is_not_used_is_not_replayed():
    own = np.random.default_rng(1)
    result = run(lambda x, rng, batch_size: 2 * x + own.normal(size=(batch_size, 2)), [3.0, 1.0])
    assert (
        result.choices["draws"] == "not replayed" and result.x @ result.x <= 3 * result.gap < 0.01
    )


def test_failed_samples_are_left_out_and_mentioned():
    def gradient(x, rng, batch_size):
        samples = 2 * (x - 1) + rng.normal(size=(batch_size, 2))
        return np.where(samples[:, :1] - 2 * (x[0] - 1) > 3.2, np.nan, samples)

    result = run(gradient, [0.0, 0.0])
    assert result.x == pytest.approx([1, 1], abs=0.03) and "were left out" in result.message


def test_a_direction_that_the_problem_leaves_open():
    def gradient(x, rng, batch_size):
        noise = rng.normal(size=(batch_size, 2))
        return 2 * np.column_stack([x[0] - 1 + noise[:, 0], *[x[1] + x[2] + noise[:, 1]] * 2])

    result = run(gradient, [0.0, 1.0, 2.0])
    assert result.x_error[0] < 0.05 and (result.x_error[1:] > 1).all()
    assert (result.x[0] - 1) ** 2 + (result.x[1] + result.x[2]) ** 2 <= result.gap < 0.01


@pytest.mark.parametrize("budget", [1, 2, 3, 7, 20, 50, 120, 400])
def test_small_budgets_are_kept_and_claim_nothing_false(budget):
    result = run(newsvendor, [0.0], 0, {"max_gradients": budget})
    excess = mean_cost(result.x[0]) - mean_cost(norm.ppf(0.6, 100, 20))
    assert result.njev <= budget and result.gap > 0
    assert not result.success or (budget > 120 and excess <= result.gap)


def test_the_option_gap_is_the_test_of_success():
    loose, tight = (run(newsvendor, [0.0], 0, {"gap": gap}, **INDEPENDENT) for gap in (0.5, 1e-4))
    assert loose.success and loose.gap <= 0.5 and loose.njev < 5000
    assert not tight.success and tight.njev == 20_000
    assert tight.message.startswith(f"f is within {tight.gap:.2g} of its minimum")
    assert "limit of 20,000 samples" in tight.message and "larger gap" in tight.message
    assert tight.samples_needed == pytest.approx(1.5 * 20_000 * tight.gap / 1e-4, rel=0.05)
    with pytest.raises(UsageError, match="gap must be at least 0"):
        run(newsvendor, [0.0], 0, {"gap": -1})


def test_an_exact_gradient_has_no_gap():
    result = run(lambda x: 2 * x, [1.0, 2.0], 0, {"gap": 1e-3})
    assert result.success and result.gap is None and result.x_error is None


def test_a_large_problem_far_from_diagonal_says_that_its_gap_is_unknown():
    def chain(x, rng):
        return (3 * x - np.roll(x, 1) - np.roll(x, -1)) * rng.normal(1, 0.1, x.size)

    result = run(chain, np.linspace(0, 1, 400))
    assert result.success and result.gap == math.inf and "so many variables" in result.message


class Simplex:
    """½ 0.1 ‖x‖² − cᵀx on the simplex, whose solution is the projection of 10 c."""

    def __init__(self, n=20):
        self.c = np.linspace(0.05, 0.15, n)
        shifts = (np.cumsum(10 * self.c[::-1]) - 1) / np.arange(1, n + 1)
        self.solution = np.maximum(10 * self.c - shifts.max(), 0)

    def excess(self, x):
        return 0.05 * (x @ x - self.solution @ self.solution) - self.c @ (x - self.solution)

    def solve(self, seed, constant=0.0, common=0.0, weight=1.0, units=1.0):
        """``constant`` and ``common`` noise are added to every entry, which the sum absorbs."""
        n, units = self.c.size, units * np.ones(self.c.size)

        def gradient(y, rng, batch_size):
            noise = rng.normal(size=(batch_size, n + 1))
            absorbed = constant + common * noise[:, :1]
            return weight * units * (0.1 * units * y - self.c + 0.3 * noise[:, 1:] + absorbed)

        rows = LinearConstraint(units[None], 1, 1)
        tight = {"feasibility": 1e-11}  # the gap includes the multiplier times this tolerance
        result = run(
            gradient, 1 / (n * units), seed, tight, bounds=[(0, None)] * n, constraints=rows
        )
        return result.x * units, result.x_error * units, result.gap / weight


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_what_constraints_absorb_and_units_move_the_answer_only_within_its_account(seed):
    problem, rng = Simplex(), np.random.default_rng(seed)
    change = [
        {"constant": rng.choice([-1, 1]) * 10 ** rng.uniform(0, 3)},
        {"common": 10 ** rng.uniform(0, 1.5)},
        {"weight": 10 ** rng.uniform(-6, 6)},
        {"units": 10 ** rng.uniform(-3, 3, 20)},
    ][seed % 4]
    (x, error, gap), (other, other_error, other_gap) = (
        problem.solve(seed),
        problem.solve(seed, **change),
    )
    assert problem.excess(x) <= 1.5 * gap and problem.excess(other) <= 1.5 * other_gap
    assert (np.abs(x - other) <= error + other_error + 1e-7).mean() >= 0.95
    assert other_gap <= 5 * gap


@pytest.mark.parametrize("method", ["auto", "adic", "stradic"])
def test_every_preset_reports_its_gap(method):
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)
    target = np.array([2.0, 1.0])
    solution = target / math.sqrt(5)

    def gradient(x, rng, batch_size):
        return 2 * (x - target) + rng.normal(size=(batch_size, 2))

    result = run(gradient, [0.0, 0.0], 0, {"max_gradients": 4000}, constraints=disc, method=method)
    excess = np.sum((result.x - target) ** 2) - np.sum((solution - target) ** 2)
    assert excess <= result.gap < 0.05 and (np.abs(result.x - solution) <= result.x_error).all()


def test_a_huge_budget_takes_few_calls():
    sizes = []

    def gradient(x, rng, batch_size):
        sizes.append(batch_size)
        return 2 * (x - 1) + rng.normal(size=(batch_size, 2))

    result = run(gradient, [0.0, 0.0], 0, {"max_gradients": 10**7, "optimality": 0})
    assert len(sizes) < 3000 and max(sizes) <= 10**6
    assert np.sum((result.x - 1) ** 2) <= 3 * result.gap < 2e-6


@pytest.mark.parametrize("stop", [1, 4, 9])
def test_a_resumed_run_is_the_same_run(tmp_path, stop):
    whole, path = run(newsvendor, [0.0]), tmp_path / "run.npz"
    run(newsvendor, [0.0], 0, {"checkpoint": path, "max_iterations": stop})
    resumed = run(newsvendor, [0.0], 0, {"resume": path})
    assert (resumed.x, resumed.gap, resumed.njev) == (whole.x, whole.gap, whole.njev)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [200, 1000])
def test_a_narrow_valley_on_a_small_budget(budget):
    """The noise hides the floor's curvature, which is a millionth of the walls'."""
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])
    hessian = turn @ np.diag([1.0, 1e6]) @ turn.T

    def gradient(x, rng, batch_size):
        return hessian @ (x - 1) * rng.normal(1, 0.1, (batch_size, 2))

    results = [run(gradient, [3.0, -2.0], seed, {"max_gradients": budget}) for seed in range(20)]
    assert sum((np.abs(r.x - 1) <= r.x_error + 1e-12).all() for r in results) >= 18
    for result in results:
        excess = (result.x - 1) @ hessian @ (result.x - 1) / 2
        assert not result.success or excess <= 3 * result.gap + 1e-12


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
def test_an_answer_at_the_limit_of_its_samples_is_a_success_in_any_units(unit):
    result = run(lambda x, rng, batch_size: unit * newsvendor(x, rng, batch_size), [50.0])
    assert result.success and abs(result.x[0] - norm.ppf(0.6, 100, 20)) < 1
