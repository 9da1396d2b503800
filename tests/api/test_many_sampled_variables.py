"""The estimator's diagonal form, on problems whose limits have closed forms."""

import tracemalloc

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.stats import norm

from offo_framework import minimize

N, BUDGET = 400, 8000
DATA = np.random.default_rng(0)
CURVATURE, BEST = np.exp(DATA.uniform(-1, 1, N)), DATA.normal(1, 1, N)
FACTORS = DATA.normal(size=(2, N)) * [[0.5], [0.2]]
LIMIT = (1 / CURVATURE).sum() / 2 / BUDGET


def run(slope, n=N, options=(), **arguments):
    def jac(x, rng, batch_size):
        return slope(x) + rng.normal(size=(batch_size, n))

    options = {"max_gradients": BUDGET, **dict(options)}
    return minimize(None, np.zeros(n), **{"jac": jac} | arguments, options=options)


def separable(x):
    return CURVATURE * (x - BEST)


def coupled(x):
    return separable(x) + FACTORS @ (x - BEST) @ FACTORS


@pytest.mark.parametrize("slope", [separable, coupled])
def test_the_error_is_near_the_limit_and_covered(slope):
    result = run(slope, overrides=["sequence=independent"])
    true_gap = slope(result.x) @ (result.x - BEST) / 2
    assert result.success and result.choices["hessian"] == "replayed"
    assert true_gap < 2.5 * LIMIT and true_gap < result.gap < 6 * true_gap
    assert np.mean(np.abs(result.x - BEST) <= result.x_error) > 0.9
    assert np.median(result.x_error * CURVATURE) * np.sqrt(BUDGET) < 2 * 1.96


def test_a_separable_constraint_adds_its_curvature():
    best = CURVATURE * BEST / (CURVATURE + 3)
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, best @ best, jac=lambda x: 2 * x)
    result = run(separable, constraints=ball)
    true_gap = CURVATURE @ ((result.x - BEST) ** 2 - (best - BEST) ** 2) / 2
    assert result.success and true_gap < result.gap < 8 * (1 / (CURVATURE + 3)).sum() / 2 / BUDGET


def test_kinks_under_a_shared_limit():
    usual = np.geomspace(10, 300, N)
    best = usual * (1 + 0.3 * norm.ppf(0.4))

    def jac(x, rng, batch_size):
        return 0.5 - (usual * rng.normal(1, 0.3, (batch_size, N)) > x)

    space = LinearConstraint(np.ones((1, N)), -np.inf, best.sum())
    options = {"max_gradients": BUDGET}
    result = minimize(
        None, usual / 2, jac=jac, bounds=Bounds(0), constraints=space, options=options
    )
    assert result.success and "route" not in result.choices
    assert np.mean(np.abs(result.x - best) <= result.x_error) > 0.9
    assert result.x == pytest.approx(best, rel=0.03)


def test_noise_that_all_variables_share_widens_the_gap():
    def jac(x, rng, batch_size):
        return separable(x) + rng.normal(size=(batch_size, 1))

    result = run(separable, jac=jac, overrides=["sequence=independent"])
    assert 3.84 * LIMIT < result.gap < 15 * LIMIT


def test_what_is_not_nearly_diagonal_gets_no_gap():
    def chain(x):
        return 2.05 * (x - BEST) - np.roll(x - BEST, 1) - np.roll(x - BEST, -1)

    neighbours = NonlinearConstraint(
        lambda x: x[1:] @ x[:-1], 0, 100, jac=lambda x: np.r_[x[1:], 0] + np.r_[0, x[:-1]]
    )
    for slope, arguments in (
        (chain, {}),
        (separable, {"constraints": neighbours}),
        (separable, {"overrides": ["hessian=lbfgs"]}),
    ):
        result = run(slope, options={"max_gradients": 1500}, **arguments)
        assert result.gap == np.inf and result.choices.get("hessian") != "replayed"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_linear_program_in_unlike_units_claims_nothing_false(seed):
    data = np.random.default_rng(seed)
    units, cost = 10 ** data.uniform(-6, 6, N), data.normal(size=N)

    def jac(x, rng, batch_size):
        return (cost + rng.standard_t(3, (batch_size, N))) / units

    start = units * data.uniform(0.2, 0.8, N)
    result = minimize(None, start, jac=jac, bounds=Bounds(0, units), options={"seed": seed})
    left, first = (cost @ (x / units - (cost < 0)) for x in (result.x, start))
    assert left < 1e-3 * first and left <= result.gap


def test_a_resumed_run_is_the_same_run(tmp_path):
    options, path = {"max_gradients": 2000}, tmp_path / "run.npz"
    whole = run(coupled, options=options)
    run(coupled, options=options | {"checkpoint": path, "max_iterations": 6})
    resumed = run(coupled, options=options | {"resume": path})
    assert resumed.x.tolist() == whole.x.tolist() and resumed.gap == whole.gap < np.inf


@pytest.mark.slow
def test_no_square_matrix_is_made():
    n = 6000
    tracemalloc.start()
    try:
        result = run(lambda x: x - 1, n, {"max_gradients": 1500})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.gap < np.inf and peak < 8 * n**2 / 3
