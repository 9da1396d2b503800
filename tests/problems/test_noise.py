"""The noise models against their stated distributions."""

import dataclasses

import numpy as np
import pytest
import scipy.stats

from offo_framework import registry
from offo_framework.benchmarks.builtin.classic import hs71
from offo_framework.benchmarks.builtin.logistic import logistic
from offo_framework.errors import UsageError

X = np.array([1.5, 4.0, 3.5, 2.0])
NOISY = ["gaussian5", "gaussian50", "additive", "heavy_tailed", "minibatch", "noisy_objective"]


def noisy(option, problem=None, **keys):
    return registry.build("noise", {"option": option, **keys})(problem or hs71())


def draw(problem, size=20_000, seed=0, x=X):
    return problem.sample_gradient(x, np.random.default_rng(seed), size)


@pytest.mark.parametrize("option", NOISY)
def test_samples_are_unbiased_and_seeded(option):
    problem = noisy(option)
    rows = draw(problem)
    assert rows.shape == (20_000, 4)
    assert np.all(np.abs(rows.mean(axis=0) - hs71().gradient(X)) < 4 * scipy.stats.sem(rows))
    assert np.array_equal(rows, draw(noisy(option)))
    assert not np.array_equal(rows, draw(problem, seed=1))


@pytest.mark.parametrize(
    ("option", "keys", "law"),
    [
        ("gaussian5", {}, scipy.stats.norm(0, 0.05)),
        ("gaussian15", {}, scipy.stats.norm(0, 0.15)),
        ("gaussian25", {}, scipy.stats.norm(0, 0.25)),
        ("gaussian50", {}, scipy.stats.norm(0, 0.5)),
        ("gaussian50", {"level": 0.1}, scipy.stats.norm(0, 0.1)),
        ("none", {"level": 0.1}, scipy.stats.norm(0, 0.1)),
        ("heavy_tailed", {}, scipy.stats.t(3, scale=0.5 / np.sqrt(3))),
    ],
)
def test_relative_errors_follow_their_law(option, keys, law):
    errors = draw(noisy(option, **keys)) / hs71().gradient(X) - 1
    assert scipy.stats.kstest(errors.ravel(), law.cdf).pvalue > 1e-3
    assert np.abs(np.corrcoef(errors.T) - np.eye(4)).max() < 0.05


def test_additive_errors_ignore_the_gradient():
    errors = draw(noisy("additive", level=2)) - hs71().gradient(X)
    assert scipy.stats.kstest(errors.ravel(), scipy.stats.norm(0, 2).cdf).pvalue > 1e-3


def test_minibatch_is_a_finite_sum_with_correlated_errors():
    components = np.unique(draw(noisy("minibatch", components=20)).round(12), axis=0)
    assert len(components) == 20
    np.testing.assert_allclose(components.mean(axis=0), hs71().gradient(X))
    assert np.corrcoef(components.T)[0, 3] > 0.5


def test_no_noise_leaves_the_problem_alone():
    problem = hs71()
    assert noisy("none", problem) is problem


def test_the_true_gradient_is_evaluated_once_per_point():
    calls = []
    problem = dataclasses.replace(hs71(), gradient=lambda x: calls.append(x) or x)
    problem = noisy("gaussian50", problem)
    for x in (X, X.copy(), X + 1):
        draw(problem, 3, x=x)
    assert len(calls) == 2


def test_objective_noise():
    problem, rng = noisy("none", objective_level=0.2), np.random.default_rng(0)
    errors = [problem.sample_objective(X, rng) / problem.objective(X) - 1 for _ in range(2000)]
    assert scipy.stats.kstest(errors, scipy.stats.norm(0, 0.2).cdf).pvalue > 1e-3
    assert problem.sample_gradient is None
    assert noisy("noisy_objective").sample_objective is not None


def test_noise_adds_to_real_mini_batches():
    problem = logistic()
    plain = draw(problem, x=problem.x0)
    assert np.all(np.abs(plain.mean(0) - problem.gradient(problem.x0)) < 4 * scipy.stats.sem(plain))
    both = draw(noisy("additive", problem), x=problem.x0)
    np.testing.assert_allclose(both.var(axis=0), plain.var(axis=0) + 0.01, rtol=0.05)


@pytest.mark.parametrize("keys", [{"level": -0.1}, {"objective_level": -1}, {"level": "inf"}])
@pytest.mark.parametrize("option", ["none", "gaussian50", "minibatch"])
def test_bad_levels_are_refused(option, keys):
    with pytest.raises(UsageError, match="level must be zero or more"):
        noisy(option, **keys)
