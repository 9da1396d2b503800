"""The sampled problems: their derivatives, their samples and what a solver sees of them."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from offo_framework import registry
from offo_framework.benchmarks.sampled import CATALOGUE, CONSTRAINED, HELD_OUT
from offo_framework.benchmarks.suites import suite
from offo_framework.errors import UsageError
from offo_framework.problems.means import truth
from offo_framework.problems.oracle import Oracle
from offo_framework.problems.problem import withhold

each_problem = pytest.mark.parametrize("name", CATALOGUE)


def near_start(name):
    problem = registry.build("problem", {"option": "sampled", "name": name})
    rng = np.random.default_rng(1)
    units = CATALOGUE[name]().units * np.ones(problem.n)
    x = np.clip(problem.x0 + 0.1 * units * rng.random(problem.n), problem.lower, problem.upper)
    return problem, x, units * rng.standard_normal((2, problem.n))


@pytest.mark.slow
@each_problem
def test_derivatives_match_differences(name):
    problem, x, directions = near_start(name)
    problem = truth(problem)
    pairs = [(problem.objective, problem.gradient), (problem.constraints, problem.jacobian)]
    for function, derivative in pairs[: 1 + bool(problem.m)]:
        for step in 1e-6 * directions:
            change = (function(x + step) - function(x - step)) / 2
            assert change == pytest.approx(derivative(x) @ step, rel=1e-4, abs=0)


@each_problem
def test_only_what_is_random_has_a_sampler(name):
    problem, x, _ = near_start(name)
    model = CATALOGUE[name]()
    for sampler in (problem.sample_objective, problem.sample_gradient):
        assert (sampler is None) == model.exact_objective
    for sampler in (problem.sample_constraints, problem.sample_jacobian):
        assert (sampler is not None) == (name in CONSTRAINED)
    if model.exact_objective:
        rows = model.drawn(np.random.default_rng(2), 50)
        assert name in CONSTRAINED
        assert np.all(model.value(x, rows) == problem.objective(x))
        assert np.all(model.gradient(x, rows) == problem.gradient(x))


@pytest.mark.slow
@each_problem
def test_samples_average_to_the_truth(name):
    problem, x, _ = near_start(name)
    model, size = CATALOGUE[name](), 20_000
    pairs = [
        (problem.sample_gradient, problem.gradient),
        (problem.sample_constraints, problem.mean_constraints),
        (problem.sample_jacobian, problem.mean_jacobian),
    ]
    if not model.exact_objective:
        pairs.append((lambda x, *draws: model.value(x, model.drawn(*draws)), problem.objective))
    for sampler, function in (pair for pair in pairs if pair[0] is not None):
        samples, mean = sampler(x, np.random.default_rng(2), size), function(x)
        assert samples.shape == (size, *np.shape(mean))
        allowed = 4.5 * samples.std(axis=0) / np.sqrt(size) + 1e-10 * np.abs(mean)
        negligible = np.abs(mean) < 1e-8 * np.abs(mean).max()  # made by draws that are too rare
        allowed += 1e-8 * np.abs(mean).max() * negligible
        assert np.all(np.abs(samples.mean(axis=0) - mean) <= allowed)


@each_problem
def test_values_and_gradients_see_the_same_draws(name):
    if CATALOGUE[name]().exact_objective:
        pytest.skip("the objective draws nothing")
    problem, x, directions = near_start(name)
    step = 1e-6 * directions[0]

    for size in (1, 7):
        rows = problem.sample_gradient(x, np.random.default_rng(3), size)
        above, below = (
            problem.sample_objective(end, np.random.default_rng(3), size)
            for end in (x + step, x - step)
        )
        assert (above - below) / 2 == pytest.approx(rows.mean(axis=0) @ step, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(CONSTRAINED))
def test_constraints_and_jacobians_see_the_same_draws(name):
    problem, x, directions = near_start(name)
    step, size = 1e-6 * directions[0], 5000  # enough to meet a rare event

    def values(point):
        return problem.sample_constraints(point, np.random.default_rng(3), size)

    changes = problem.sample_jacobian(x, np.random.default_rng(3), size) @ step
    assert changes.any(axis=0).all()
    assert (values(x + step) - values(x - step)) / 2 == pytest.approx(changes, rel=1e-4)


@pytest.mark.parametrize("hidden", [[], ["objective"], ["hessian"]])
def test_a_solver_cannot_reach_the_truth(hidden):
    problem, x, _ = near_start("weibull_life")
    problem = replace(problem, objective=pytest.fail, gradient=pytest.fail)
    oracle = Oracle(withhold(problem, hidden), np.random.default_rng(0))
    assert oracle.gradient_means(x, 2, 5).std(axis=0).all()
    assert not oracle.has_hessian and problem.symbolic is None
    assert oracle.has_objective == ("objective" not in hidden)
    assert not oracle.has_objective or np.isfinite(oracle.objective(x))


def test_the_two_parts_make_up_the_suite():
    parts = suite("sampled_tuning") + suite("sampled_held_out")
    assert sorted(node["name"] for node in parts) == sorted(CATALOGUE)
    assert len(suite("sampled")) == len(CATALOGUE) >= 54


def test_a_third_of_each_kind_is_held_out():
    held_out = {node["name"] for node in suite("sampled_held_out")}
    for kind in (CONSTRAINED, CATALOGUE.keys() - CONSTRAINED):
        assert 3 * len(held_out & kind) >= len(kind) >= 10


def test_the_manual_lists_every_problem():
    text = (Path(__file__).parents[2] / "docs/sampled-suite.md").read_text("utf-8")
    rows = (f"| `{name}` | {len(build().x0)} |" for name, build in CATALOGUE.items())
    assert [row for row in rows if row not in text] == []
    parts = (part.partition("\n## ")[0] for part in text.split("These are held out.")[1:])
    assert set(re.findall(r"^\| `(\w+)`", "".join(parts), re.MULTILINE)) == HELD_OUT


def test_a_misspelt_name_gets_a_hint():
    with pytest.raises(UsageError, match="newsvendor"):
        registry.build("problem", {"option": "sampled", "name": "newsvender"})
