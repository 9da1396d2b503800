"""The worked examples run, draw their plots, and agree with independent answers."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.optimize

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)

    def run(name, **arguments):
        example = SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py")))
        outcome = example.main(**arguments)
        assert plt.imread(f"{name}.png").std() > 0
        return example, outcome

    yield run
    plt.close("all")


@pytest.mark.slow
def test_fair_regression_matches_slsqp_on_all_the_data(run):
    example, results = run("fair_regression")
    for allowed, result in results.items():
        reference = scipy.optimize.minimize(
            example.loss,
            np.zeros(result.x.size),
            constraints=scipy.optimize.NonlinearConstraint(example.gap, -allowed, allowed),
            method="SLSQP",
            tol=1e-10,
        )
        assert result.success and result.nfev == 0
        assert abs(example.gap(result.x)) <= allowed + 1e-6
        assert example.loss(result.x) == pytest.approx(reference.fun, abs=1e-3)
    assert example.gap(results[1.0].x) > 0.08  # so every other limit binds


@pytest.mark.slow
def test_capped_portfolio_matches_slsqp_on_a_large_sample(run):
    example, results = run("capped_portfolio")
    returns = example.simulate(np.random.default_rng(7), 200_000)
    for cap in (0.08, 0.16):
        reference = scipy.optimize.minimize(
            lambda weights: -10 * example.MEANS @ weights,
            np.full(5, 0.2),
            bounds=[(0, 1)] * 5,
            constraints=[
                scipy.optimize.LinearConstraint(np.ones(5), 1, 1),
                scipy.optimize.NonlinearConstraint(
                    lambda w: example.tail_risk(w, returns), -1, cap
                ),
            ],
            method="SLSQP",
        )
        weights = results[cap].x[:-1]
        assert weights.sum() == pytest.approx(1, abs=1e-7)
        assert 0.9 * cap < example.tail_risk(weights, returns) < 1.01 * cap
        assert example.MEANS @ (reference.x - weights) < 2 * results[cap].gap < 0.01


def test_robust_control_matches_slsqp_on_a_large_sample(run):
    example, result = run("robust_control")
    position, velocity = example.responses(*example.draw_carts(np.random.default_rng(7), 5000))

    def expected_miss(force):
        return np.mean((position @ force - 1) ** 2 + (velocity @ force) ** 2)

    arguments = example.build() | {"fun": expected_miss, "jac": None}
    reference = scipy.optimize.minimize(**arguments, method="SLSQP", tol=1e-10)
    assert result.success and result.noisy and result.violation <= 1e-6
    assert expected_miss(result.x) == pytest.approx(reference.fun, abs=1e-3)


@pytest.mark.slow
def test_workshop_matches_cobyqa_on_a_large_sample_of_the_queues_recursion(run):
    example, result = run("workshop", workers=1)
    rng, shape = np.random.default_rng(7), (example.ORDERS, 5000)
    arrivals = rng.exponential(1.0, shape).cumsum(axis=0)
    works = [rng.exponential(mean, shape) for mean in example.WORK]

    def mean_cost(speeds):
        done = arrivals
        for work, speed in zip(works, speeds, strict=True):
            busy = work.cumsum(axis=0) / speed
            done = busy + np.maximum.accumulate(done - busy + work / speed)
        return np.mean(done - arrivals + example.FINE * (done - arrivals > example.DUE))

    budget = scipy.optimize.LinearConstraint(example.PRICES, 0, example.BUDGET)
    best = scipy.optimize.minimize(
        mean_cost, example.START, method="COBYQA", bounds=[(0.2, 9)] * 3, constraints=budget
    ).fun
    assert result.nfev <= 3000 and example.PRICES @ result.x <= example.BUDGET + 1e-7
    assert mean_cost(result.x) - best < min(result.gap, 0.05 * (mean_cost(example.START) - best))


@pytest.mark.slow
def test_staffed_workshop_is_near_the_best_staffing_on_a_large_sample(run):
    example, result = run("staffed_workshop", workers=1)
    rng, shape = np.random.default_rng(7), (example.ORDERS, 4000)
    arrivals = rng.exponential(1 / example.RATE, shape).cumsum(axis=0)
    works = [rng.exponential(mean, shape) for mean in example.WORK]

    def lead_time(fitters, speed):
        """Kiefer and Wolfowitz's recursion for the fitters, and Lindley's for the booth."""
        free, done = np.zeros((fitters, shape[1])), []
        for arrival, work in zip(arrivals, works[0], strict=True):
            done.append(np.maximum(free[0], arrival) + work)
            free = np.sort([done[-1], *free[1:]], axis=0)
        work = np.take_along_axis(works[1], np.argsort(done, axis=0), axis=0) / speed
        busy = work.cumsum(axis=0)
        ends = busy + np.maximum.accumulate(np.sort(done, axis=0) - busy + work)
        return np.quantile((ends - arrivals).mean(axis=0), example.SERVICE)

    def least_cost(fitters):
        speed = scipy.optimize.brentq(
            lambda speed: lead_time(fitters, speed) - example.PROMISE, 0.5, 50, xtol=0.01
        )
        return example.cost({"fitters": fitters, "speed": speed})

    assert result.nfev <= 1000 and isinstance(result.variables["fitters"], int)
    assert lead_time(*result.variables.values()) < 1.02 * example.PROMISE
    assert result.fun < 1.1 * min(map(least_cost, range(4, 8)))


@pytest.mark.slow
def test_reliable_beam_is_near_dakotas_design(run):
    _, result = run("reliable_beam")
    width, thickness = result.x
    down, sideways = 600 / (width * thickness**2), 600 / (width**2 * thickness)
    reserve = 40_000 - 1000 * down - 500 * sideways
    assert reserve / np.linalg.norm([2000, 100 * down, 100 * sideways]) > 2.95
    assert width * thickness < 1.03 * 9.520
    chance = scipy.special.ndtr(-reserve / np.linalg.norm([2000, 100 * down, 100 * sideways]))
    _, (estimate, error) = result.statistics.values()
    assert abs(estimate - chance) < error < 0.001


@pytest.mark.slow
def test_capped_network_keeps_both_constraints(run):
    torch = pytest.importorskip("torch")
    example, fits = run("capped_network")
    data = example.IMAGES, example.LABELS
    (plain, _), (capped, result) = fits.values()
    with torch.no_grad():
        before, after = (example.loss_on_eights(m(data[0]), data) for m in (plain, capped))
        assert example.lengths(capped).max() <= 1 + 1e-6
        assert (capped(data[0]).argmax(1) == data[1]).float().mean() > 0.9
    assert after <= example.CAP + result.violation_error < before


def test_growth_plan_satisfies_the_euler_equation(run):
    example, (model, result) = run("pyomo_growth")
    capital, consumption = (
        np.array([entry.value for entry in variable.values()])
        for variable in (model.capital, model.consumption)
    )
    share = example.CAPITAL_SHARE
    interest = share * capital[1:-1] ** (share - 1) + 1 - example.DEPRECIATION
    assert result.success and result.fun == pytest.approx(pyo.value(model.utility))
    np.testing.assert_allclose(
        consumption[1:] / consumption[:-1], example.DISCOUNT * interest, 1e-4
    )
    assert capital[-1] == pytest.approx(example.LAST_CAPITAL)
