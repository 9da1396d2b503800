"""Tables of scenarios, against Newton's method on the whole table."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import NonlinearConstraint
from scipy.optimize import minimize as scipy_minimize
from scipy.special import expit

from offo_framework import Problem, minimize, scipy_method, solve
from offo_framework.errors import UsageError


def records(count, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(count, 6)) + rng.normal(size=(count, 1))
    return features * np.sign(features.sum(axis=1) / 4 + rng.logistic(size=count))[:, None]


def fitted(table, weights=None):
    x, weights = np.zeros(6), np.ones(len(table)) if weights is None else weights
    for _ in range(30):
        misses = expit(-table @ x)
        x += np.linalg.solve(
            table.T * (weights * misses * (1 - misses)) @ table, weights * misses @ table
        )
    return x


def rows(x, scenarios):
    return -scenarios * expit(-scenarios @ x)[:, None]


FORMS = {
    "rows": rows,
    "mean": lambda x, scenarios: rows(x, scenarios).mean(axis=0),
    "one": lambda x, scenario: -scenario * expit(-scenario @ x),
}


def fit(table, jac=rows, **options):
    return minimize(None, np.zeros(6), jac=jac, options={"scenarios": table, **options})


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("count", [40, 501])
def test_a_table_is_solved_exactly_within_forty_passes(form, count):
    table = records(count)
    result = fit(table, FORMS[form])
    assert result.success and result.choices["sequence"] == "without replacement"
    assert result.njev <= 20_000 and result.gap < 1e-12 and result.x_error.max() < 1e-6
    assert result.x == pytest.approx(fitted(table), abs=1e-6)


@pytest.mark.parametrize("form", ["rows", "one"])
def test_weights_count_and_rows_without_any_are_never_used(form):
    table, weights = records(200), np.random.default_rng(1).gamma(2, size=200)
    weights[::7] = 0
    best, table[::7] = fitted(table, weights), np.nan
    assert fit(table, FORMS[form], weights=weights).x == pytest.approx(best, abs=1e-6)


def test_a_frame_keeps_its_names_and_is_not_changed():
    frame = pd.DataFrame({"demand": [1.0, 2.0, 7.0], "chance": [5, 3, 2]}, index=list("abc"))
    before, options = frame.copy(), {"scenarios": frame, "weights": "chance", "max_gradients": 300}

    def many(x, scenarios):
        scenarios["demand"] -= x[0]
        return -scenarios["demand"].to_numpy()

    def both(x, scenario):
        return (x[0] - scenario.demand) ** 2, 2 * (x - scenario.demand)

    assert minimize(None, [0], jac=many, options=options).x == pytest.approx([2.5])
    result = scipy_minimize(both, [0], jac=True, method=scipy_method, options=options)
    assert result.x == pytest.approx([2.5]) and frame.equals(before)


def test_values_alone_and_a_constraint_on_the_table():
    table = np.random.default_rng(0).normal(1, 1, (50, 2))
    centre, options = table.mean(axis=0), {"scenarios": table, "max_gradients": 3000}
    result = minimize(lambda x, scenario: ((x - scenario) ** 2).sum(), [0, 0], options=options)
    assert result.x == pytest.approx(centre, abs=1e-6)
    limit = NonlinearConstraint(
        lambda x, scenarios: scenarios @ x, 1, np.inf, jac=lambda x, scenarios: scenarios
    )
    result = minimize(None, [2, 0], jac=lambda x: 2 * x, constraints=limit, options=options)
    assert result.success and result.x == pytest.approx(centre / (centre @ centre), abs=1e-6)


def test_a_kinked_table_ends_between_its_neighbouring_rows():
    demand = np.sort(np.random.default_rng(0).lognormal(4, 0.4, 200))

    def cost(x):
        return np.mean(0.613 * x - np.minimum(x, demand))

    for seed in range(3):
        options = {"scenarios": demand, "seed": seed}
        result = minimize(
            None, [20], jac=lambda x, scenarios: 0.613 - (scenarios > x), options=options
        )
        assert demand[75] < result.x[0] < demand[79]
        assert cost(result.x[0]) - cost(demand[77]) <= 3 * result.gap


def test_a_large_table_is_not_repeated_and_narrows_the_error_bars():
    table, seen = records(6000), []

    def noting(x, scenarios):
        seen.append(scenarios[:, 0])
        return rows(x, scenarios)

    options = {"max_gradients": 5500, "optimality": 0}
    results = [fit(table, noting, seed=seed, **options) for seed in range(5)]
    assert all(len(set(batch)) == len(batch) for batch in seen if len(batch) > 20)
    assert np.mean([np.abs(r.x - fitted(table)) <= r.x_error for r in results]) >= 0.85
    endless = fit(table, lambda x, scenarios, rng: rows(x, scenarios), **options)
    assert np.median([r.gap for r in results]) < 0.8 * endless.gap


@pytest.mark.parametrize("own", [True, False])
def test_other_noise_is_never_taken_for_exact(own):
    other = np.random.default_rng(0)
    forms = {
        True: lambda x, scenarios, rng: x - scenarios + rng.normal(size=len(scenarios)),
        False: lambda x, scenarios: x - scenarios + other.normal(size=len(scenarios)),
    }
    result = minimize(None, [9], jac=forms[own], options={"scenarios": np.arange(5.0)})
    assert abs(result.x[0] - 2) <= 2 * result.x_error[0] and result.x_error[0] > 1e-5


def test_a_resumed_run_is_the_same_run(tmp_path):
    table, path = records(100), tmp_path / "run.npz"
    whole = fit(table)
    for stop in (4, whole.nit - 2):
        fit(table, checkpoint=path, max_iterations=stop)
        assert fit(table, resume=path).x.tolist() == whole.x.tolist()


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"table": []}, "a row for each"),
        ({"table": 3}, "a row for each"),
        ({"table": None, "weights": [1]}, "needs the option scenarios"),
        ({"weights": [1, 2]}, "there are 9 scenarios"),
        ({"weights": [1, -1, *[1] * 7]}, r"weights\[1\] is -1"),
        ({"weights": [0] * 9}, "all 0"),
        ({"weights": "chance"}, "no column"),
        ({"weights": np.arange(1, 10), "jac": FORMS["mean"]}, "not their mean"),
        ({"jac": lambda x, rng: x}, "No function takes the scenarios"),
    ],
)
def test_bad_input_is_named(options, said):
    with pytest.raises(UsageError, match=said):
        fit(**{"table": records(9), **options})


def test_other_doors_refuse_a_table():
    options = {"scenarios": records(9)}
    with pytest.raises(UsageError, match="Only minimize"):
        solve(Problem(x0=[1], gradient=lambda x: x), options=options)


def test_a_hessian_gets_rows_too():
    table, seen = np.array([[1.0, 0.2], [3.0, 0.2], [2.0, 0.2]]), set()

    def hess(x, scenario):
        seen.add(scenario[0])
        return scenario[0] * np.eye(2)

    result = minimize(
        None,
        np.zeros(2),
        jac=lambda x, scenario: scenario[0] * (x - scenario[1]),
        hess=hess,
        method="stradic",
        overrides=["tangential=krylov", "hessian=exact", "stopping=fixed"],
        options={"scenarios": table, "max_gradients": 100},
    )
    assert seen == {1, 2, 3} and result.x == pytest.approx(0.2)
