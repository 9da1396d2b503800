"""``stepsize=adam``, ``merit=filter`` and ``sampling=storm``."""

from itertools import pairwise

import numpy as np
import pytest

from offo_framework import IncompatibleError, Problem, UsageError, minimize, solve
from offo_framework.assembly.discovery import load_folder
from offo_framework.benchmarks.judge.solved import judge
from offo_framework.conformance import check

OPTIMA = {"hs7": -np.sqrt(3), "hs71": 17.0140173, "hs43": -44, "maratos": -1, "rosenbrock": 0}


@pytest.fixture(autouse=True)
def examples(own_registry, root):
    load_folder(root / "plugins")


@pytest.mark.slow
def test_adam_conforms():
    check("stepsize=adam")


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["ir_sqp", "funnel", "auto", "ir"])
def test_the_filter_conforms(preset):
    check("merit=filter", f"solver={preset}")


@pytest.mark.parametrize(
    ("preset", "option", "name"),
    [
        *[("adic", "stepsize=adam", name) for name in ("hs7", "hs43", "hs71")],
        *[("ir_sqp", "merit=filter", name) for name in OPTIMA],
        *[("funnel", "merit=filter", name) for name in ("hs7", "maratos", "rosenbrock")],
    ],
)
def test_they_solve(builtin, preset, option, name):
    problem = builtin(name)
    result = solve(problem, preset, overrides=[option])
    assert result.success and judge(problem, result.x).solved
    assert result.fun == pytest.approx(OPTIMA[name], abs=1e-4)


def test_adam_follows_its_formula():
    gradients, points = [], [np.array([3.0, -2.0])]
    minimize(
        None,
        points[0],
        jac=lambda x: x**3,
        method="adswitch",
        overrides=["stepsize=adam", "stepsize.retention=0.9", "stepsize.rate=0.5"],
        options={"maxiter": 6},
        callback=lambda x: points.append(x),
    )
    assert len(points) == 7
    for count, (before, after) in enumerate(pairwise(points), 1):
        gradients.append(before**3)
        weights = 0.9 ** np.arange(count)[::-1]
        mean = np.average(np.square(gradients).sum(axis=1), weights=weights)
        np.testing.assert_allclose(after, before - 0.5 * before**3 / np.sqrt(count * mean + 1e-5))


def test_adam_solves_under_noise_without_the_objective(builtin):
    result = solve(builtin("hs7"), "adic", overrides=["stepsize=adam", "noise=gaussian50"])
    assert result.success and result.nfev == 0
    assert result.fun == pytest.approx(OPTIMA["hs7"], abs=1e-2)


def test_adam_refuses_a_bad_retention(builtin):
    with pytest.raises(UsageError, match=r"stepsize\.retention must be in"):
        solve(builtin("hs7"), "adic", overrides=["stepsize=adam", "stepsize.retention=1"])


def test_the_filter_stops_newtons_method_from_diverging():
    problem = Problem(
        x0=[3.0, 2.0],
        objective=lambda x: np.hypot(1, x[0]),
        gradient=lambda x: [x[0] / np.hypot(1, x[0]), 0],
        constraints=lambda x: [x[1]],
        jacobian=lambda x: [[0, 1]],
        hessian=lambda x, weight, _: np.diag([weight / np.hypot(1, x[0]) ** 3, 0]),
    )
    steps = []
    result = solve(
        problem,
        "ir_sqp",
        overrides=["merit=filter", "audit=true"],
        callback=lambda intermediate_result: steps.append(intermediate_result.accepted),
    )
    assert result.success and not all(steps)
    np.testing.assert_allclose(result.x, 0, atol=1e-5)


def test_the_filter_lets_the_objective_rise_for_feasibility():
    problem = Problem(
        x0=[0.0],
        objective=lambda x: x @ x,
        gradient=lambda x: 2 * x,
        constraints=lambda x: np.exp(x) - 2,
        jacobian=lambda x: [np.exp(x)],
    )
    result = solve(problem, "ir_sqp", overrides=["merit=filter", "audit=true"])
    assert result.success and result.history["filter_size"].max() >= 1
    np.testing.assert_allclose(result.x, np.log(2), atol=1e-6)


def test_the_filter_is_refused_where_a_rejected_step_would_not_shrink(builtin):
    with pytest.raises(IncompatibleError, match="merit=filter needs"):
        solve(builtin("hs7"), "minibatch", overrides=["merit=filter"])


def test_a_step_that_halves_its_size_takes_the_filter(builtin):
    result = solve(builtin("hs7"), "adic", overrides=["merit=filter"])
    assert result.success and result.fun == pytest.approx(OPTIMA["hs7"])


@pytest.mark.slow
def test_storm_conforms():
    check("sampling=storm", "solver=adic")


def test_storms_estimate_is_the_mean_of_all_draws_when_its_weight_is_one_over_k():
    """With additive noise the differences are exact, so d - ∇f follows a closed form."""
    noises, errors = [], []

    def gradient(x, rng):
        noises.append(rng.normal(size=2))
        return x - 1 + noises[-1]

    def note(intermediate_result):
        errors.append(intermediate_result.jac - (intermediate_result.x - 1))

    overrides = ["sampling=storm", "sampling.power=1", "stopping=fixed"]
    options = {"max_iterations": 30}
    result = minimize(
        None, [3, 4], (), "adic", gradient, callback=note, options=options, overrides=overrides
    )
    first, second = np.array(noises[-60:]).reshape(30, 2, 2).transpose(1, 0, 2)
    assert np.array_equal(first, second) and result.njev == len(noises)
    np.testing.assert_allclose(errors, first.cumsum(axis=0) / np.arange(1, 31)[:, None], atol=1e-12)
