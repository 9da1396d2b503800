"""Sobol' draws through `minimize`, on problems whose answers and limits have closed forms."""

import math

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from scipy.stats import norm

from offo_framework import minimize

BUDGET = 8000
BEST = norm.ppf(0.6, 100, 20)
#: The standard error of the minimizer of so many independent draws.
SANDWICH = math.sqrt(0.24 / BUDGET) / norm.pdf(BEST, 100, 20)
FORMS = {
    "rows": {"jac": lambda x, rng, batch_size: 4 - 10.0 * (rng.normal(100, 20, batch_size) > x)},
    "mean": {
        "jac": lambda x, rng, batch_size: 4 - 10 * (rng.normal(100, 20, batch_size) > x).mean()
    },
    "singly": {"jac": lambda x, rng: 4 - 10.0 * (rng.normal(100, 20) > x)},
    "values": {"fun": lambda x, rng: 4 * x[0] - 10 * min(x[0], rng.normal(100, 20))},
}


def run(form, seed=0, options=(), **arguments):
    options = {"seed": seed, "max_gradients": BUDGET, "optimality": 0, **dict(options)}
    return minimize(**{"fun": None, **FORMS[form]}, x0=[60.0], options=options, **arguments)


@pytest.mark.parametrize(
    "form", ["rows", *(pytest.param(f, marks=pytest.mark.slow) for f in FORMS if f != "rows")]
)
def test_each_form_gets_below_the_limit_and_says_so(form):
    results = [run(form, seed) for seed in range(5)]
    errors, bars = np.transpose([(abs(r.x[0] - BEST), r.x_error[0]) for r in results])
    assert results[0].choices["sequence"] == "sobol"
    assert np.median(errors) < 0.2 * SANDWICH and np.median(bars) < 0.7 * SANDWICH
    assert (errors <= bars).sum() >= 4


def test_sampled_constraints_get_them_too():
    def reach(x, rng, batch_size):
        return x.sum() + rng.normal(size=batch_size)

    limit = NonlinearConstraint(reach, 1, np.inf, jac=lambda x: np.ones(2))
    for seed in range(3):
        options = {"seed": seed, "max_gradients": BUDGET, "optimality": 0}
        result = minimize(None, [2, 0], jac=lambda x: 2 * x, constraints=limit, options=options)
        assert abs(result.x.sum() - 1) <= 2 * result.violation_error < 0.5 / math.sqrt(BUDGET)


def test_a_wanted_gap_takes_fewer_samples():
    options = {"gap": 0.005, "optimality": None, "max_gradients": 10**6}
    quasi, plain = (run("rows", 0, options, overrides=o) for o in ([], ["sequence=independent"]))
    assert quasi.success and plain.success and quasi.njev < plain.njev / 4


@pytest.mark.parametrize(
    "arguments",
    [
        {"overrides": ["sequence=independent"]},
        {"overrides": ["noise=additive"]},
        {"method": "adic"},
    ],
)
def test_what_stays_independent(arguments):
    kinds = set()

    def jac(x, rng):
        kinds.add(type(rng))
        return x + rng.normal()

    result = minimize(None, [3.0], jac=jac, options={"max_gradients": 600}, **arguments)
    assert kinds == {np.random.Generator} and "sequence" not in result.choices


def test_a_choice_without_effect_is_flagged():
    result = run("rows", 0, {"max_gradients": 400}, method="adic", overrides=["sequence=sobol"])
    assert any("sequence=sobol acted as sequence=independent" in note for note in result.notes)


@pytest.mark.parametrize("form", ["rows", "singly", "values"])
def test_a_checkpoint_changes_nothing_and_resumes(form, tmp_path):
    options, path = {"max_gradients": 1500}, tmp_path / "run.npz"
    whole = run(form, 0, options)
    run(form, 0, options | {"checkpoint": path, "checkpoint_interval": 0, "max_iterations": 9})
    resumed = run(form, 0, options | {"resume": path})
    assert whole.nit > 9 and (resumed.x, resumed.gap) == (whole.x, whole.gap)


@pytest.mark.slow
def test_worker_processes_get_the_same_points():
    options = {"max_gradients": 600}
    assert run("singly", 0, options | {"workers": 2}).x == run("singly", 0, options).x


@pytest.mark.slow
def test_the_regression_gains_on_a_simulator_with_jumps():
    def misses(x, rng):
        return float((np.abs(x - [1, 2] - rng.normal(size=2)) > 1).sum())

    def error(*overrides):
        results = [
            minimize(
                misses,
                [0.5, 2.5],
                options={"seed": s, "max_evaluations": 8000},
                overrides=overrides,
            )
            for s in range(5)
        ]
        assert results[0].choices["route"] == "regression"
        return np.median([((r.x - [1, 2]) ** 2).sum() for r in results])

    assert error() < error("sequence=independent") / 2
