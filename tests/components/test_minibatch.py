"""The components for many variables on NumPy problems, and when `auto` picks them."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint

from offo_framework import IncompatibleError, UsageError, minimize
from offo_framework.assembly import assemble, compose, presets
from offo_framework.conformance import check

N = 400
TRUTH = np.random.default_rng(1).normal(size=N)
BALL = NonlinearConstraint(lambda x: x @ x, -np.inf, 100, jac=lambda x: 2 * x)


def regression(x, rng, batch_size):
    """The mean is the gradient of ½‖x - TRUTH‖²."""
    inputs = rng.normal(size=(batch_size, N))
    return inputs.T @ (inputs @ (x - TRUTH) + rng.normal(size=batch_size)) / batch_size


def fit(jac=regression, budget=8000, overrides=(), options=(), **arguments):
    options = {"max_gradients": budget, **dict(options)}
    return minimize(None, np.zeros(N), jac=jac, options=options, overrides=overrides, **arguments)


def distance(x, solution):
    return np.linalg.norm(x - solution) / np.linalg.norm(solution)


def test_auto_takes_the_route_and_claims_nothing_of_the_gap():
    result = fit(constraints=BALL)
    length = np.linalg.norm(TRUTH)
    assert result.choices["route"] == "minibatch" and result.njev <= 8000
    assert distance(result.x, 10 * TRUTH / length) < 0.25
    assert result.x @ result.x <= 100 + 1e-7
    assert result.multipliers[0] == pytest.approx((length / 10 - 1) / 2, rel=0.5)
    assert result.gap == np.inf and np.isinf(result.x_error).all() and not result.success
    assert "cannot be bounded" in result.message and result.quality == "feasible"


def test_bounds_and_sparse_equalities():
    pairs = sp.eye_array(20, N) - sp.eye_array(20, N, k=20)
    result = fit(bounds=[(-1, 1)], constraints=LinearConstraint(pairs, 0, 0))
    solution = TRUTH.copy()
    solution[:40] = np.tile((TRUTH[:20] + TRUTH[20:40]) / 2, 2)
    assert result.choices["route"] == "minibatch" and np.abs(result.x).max() <= 1
    assert np.abs(pairs @ result.x).max() <= 1e-7
    assert distance(result.x, solution.clip(-1, 1)) < 0.25


@pytest.mark.parametrize(
    "arguments",
    [
        {"jac": lambda x, rng: x - TRUTH + 3 * rng.normal(size=N)},
        {"jac": lambda x, rng: (x - TRUTH) * np.logspace(-4, 0, N) * rng.normal(1, 0.25, N)},
        {"hess": lambda x: sp.eye_array(N)},
        {"tol": 0.1},
        {"overrides": ["solver.noisy=null"]},
        {"overrides": ["sampling=adaptive"]},
    ],
    ids=["even curvature", "little noise", "Hessian", "tolerance", "switched off", "own parts"],
)
def test_when_auto_keeps_to_large_batches(arguments):
    assert fit(budget=300, **arguments).choices.get("route") != "minibatch"


def test_a_function_with_a_generator_of_its_own_is_routed_too():
    rng = np.random.default_rng(0)
    assert fit(lambda x: regression(x, rng, 8), 300).choices["route"] == "minibatch"


def test_the_route_resumes_bit_for_bit(tmp_path):
    file, arguments = tmp_path / "run.npz", {"budget": 400, "constraints": BALL}
    stop = lambda x, state: state.nit == 100  # noqa: E731
    assert fit(options={"checkpoint": file}, callback=stop, **arguments).reason == "interrupted"
    resumed, whole = fit(options={"resume": file}, **arguments), fit(**arguments)
    assert np.array_equal(resumed.x, whole.x) and resumed.njev == whole.njev
    with pytest.raises(UsageError, match="on the route minibatch"):
        fit(options={"resume": file}, overrides=["solver.noisy=null"], **arguments)


def capped_mean(limit=0.5, n=1200, **arguments):
    """The nearest point to 1 whose mean, seen through noise, is at most the limit."""

    def mean(x, rng, batch_size):
        return x.mean() + 0.1 * rng.normal(size=(batch_size, 1))

    def gradient(x, rng, batch_size):
        return x - 1 + rng.normal(size=n) / np.sqrt(batch_size)

    slope = lambda x, rng, batch_size: np.full((1, n), 1 / n)  # noqa: E731
    cap = NonlinearConstraint(mean, -np.inf, limit, jac=slope)
    return minimize(None, np.zeros(n), jac=gradient, constraints=cap, **arguments)


def test_sampled_constraints_beyond_a_thousand_variables():
    result = capped_mean()
    assert result.choices["route"] == "minibatch" and result.njev <= 20_000
    assert result.x.mean() == pytest.approx(0.5, abs=0.006)
    assert max(result.x.mean() - 0.5, 0) <= result.violation + result.violation_error < 0.02
    assert result.multipliers[0] == pytest.approx(600, rel=0.1)
    assert result.quality == "feasible" and not result.success


def test_confidence_backs_off():
    assert 0.48 < capped_mean(options={"confidence": 0.95}).x.mean() < 0.497


def test_sampled_constraints_out_of_reach_are_called_infeasible():
    result = capped_mean(-1.0, bounds=[(0, 2)], options={"max_gradients": 4000})
    assert result.quality == "infeasible" and not result.success
    assert result.violation == pytest.approx(1.0, abs=0.05)


@pytest.mark.parametrize("swap", ["normal=newton", "multiplier=least_squares", "hessian=bfgs"])
def test_parts_that_read_a_sampled_jacobian_are_refused(swap):
    with pytest.raises(IncompatibleError, match=f"{swap} needs the sampled constraints' Jacobian"):
        capped_mean(method="minibatch", overrides=[swap])


def test_exact_gradients_reach_the_known_solution(builtin, solve, optimum):
    problem = builtin("hs71")
    result = solve("minibatch", problem, "stopping.max_gradients=1500")
    assert problem.objective(result.x) == pytest.approx(optimum["hs71"], abs=1e-4)
    assert result.violation <= 1e-7 and result.gap is None


def test_undefined_batches_are_skipped_and_reported():
    def sometimes(x, rng, batch_size):
        return regression(x, rng, batch_size) * (np.nan if x.any() and rng.random() < 0.02 else 1)

    result = fit(sometimes, 4000, method="minibatch")
    assert distance(result.x, TRUTH) < 0.3 and "were skipped" in result.message


def test_a_gradient_that_stays_undefined_ends_the_run():
    result = fit(lambda x, rng: x * np.nan if x.any() else rng.normal(size=N), method="minibatch")
    assert result.reason == "stalled" and result.njev < 1100 and not result.success


@pytest.mark.slow
@pytest.mark.parametrize(
    "option", ["solver=minibatch", "stepsize=distance solver=stradic"], ids=["preset", "lent"]
)
def test_conformance(option):
    check(*option.split())


def test_a_plugins_preset_of_the_same_name_stays(tmp_path, monkeypatch):
    monkeypatch.setattr(presets, "_presets", presets.presets())
    text = presets.preset_path("adic").read_text("utf-8")
    (tmp_path / "minibatch.yaml").write_text(text.replace("name: adic", "name: minibatch"), "utf-8")
    presets.add_presets(tmp_path)
    assert compose("minibatch")["step"]["option"] == "both_if_lagging"
    assert [route.name for route in assemble(compose("auto")).routes] == ["interior"]
