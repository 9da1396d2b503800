"""A study's answers, against optima that are known."""

import numpy as np
import pytest
from scipy.stats import norm

from offo_framework import CVaR, Integer, Mean, Probability, Quantile, Std, Study, solve


def test_the_result_has_names_and_prints_as_a_table(make, simulate):
    result = make(subject_to=[Mean("load") <= 2.5], budget=100).run(simulate)
    assert list(result.variables) == ["a", "b"]
    assert list(result.variables.values()) == result.x.tolist()
    assert result.x == pytest.approx([0.75, 1.75], abs=0.2)
    load = result.statistics["Mean('load') <= 2.5"]
    assert abs(load.estimate - result.x.sum()) < 2 * load.error < 0.3
    assert result.fun == result.statistics["Mean('cost')"].estimate
    assert all(word in str(result) for word in ("± at 95%", "\na  ", "\nMean('load') <= 2.5"))
    assert "max_evaluations" not in result.message


@pytest.mark.parametrize("budget", [12, 13, 29, 64])
@pytest.mark.parametrize("start", [None, {"a": 3, "b": 3}])
def test_the_simulator_runs_no_more_than_the_budget(make, simulate, budget, start):
    calls = []

    def counted(x, rng):
        calls.append(x)
        return None if len(calls) % 7 == 0 else simulate(x, rng)

    result = make(budget=budget, start=start, subject_to=[Mean("load") <= 3]).run(counted)
    assert len(calls) == result.nfev <= budget
    assert all(0 <= value <= 4 for x in calls for value in x.values())


def test_a_maximum_has_the_users_sign(make, simulate):
    result = make(minimize=None, maximize=10 - Mean("cost"), budget=60).run(simulate)
    assert result.fun == pytest.approx(9.82, abs=0.3)
    assert result.x == pytest.approx([1, 2], abs=0.3)


def test_batches_give_the_answer_of_single_runs(make):
    def batch(x, rng, batch_size):
        sizes.append(batch_size)
        return {"cost": ((rng.normal([1, 2], 0.3, (batch_size, 2)) - [*x.values()]) ** 2).sum(1)}

    sizes = []
    result = make(budget=600, options={"gap": 0}).run(batch)
    assert max(sizes) > 1 and sum(sizes) == result.nfev <= 600
    assert result.x == pytest.approx([1, 2], abs=0.1)


def test_an_output_may_come_with_its_gradient(make, simulate):
    paired = make().run(lambda x, rng: {"cost": (simulate(x, rng)["cost"], [0.0, 0.0])})
    assert np.array_equal(paired.x, make().run(simulate).x)


def test_a_study_is_a_problem_for_the_other_doors(make, simulate):
    result = solve(make(budget=60).problem(simulate))
    assert result.nfev <= 60 and result.x == pytest.approx([1, 2], abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limit", "deviations"),
    [
        (Quantile("load", 0.9) <= 2, norm.ppf(0.9)),
        (Probability("load", above=2) <= 0.05, norm.ppf(0.95)),
        (Probability("load", below=2) >= 0.8, norm.ppf(0.8)),
        (CVaR("load", 0.9) <= 2, norm.pdf(norm.ppf(0.9)) / 0.1),
        (Mean("load") + 2 * Std("load") <= 2, 2),
    ],
    ids=repr,
)
def test_a_limit_on_risk_is_met_where_the_normal_law_says(limit, deviations):
    study = Study({"a": (0.1, 4)}, maximize=lambda x: x["a"], subject_to=[limit], budget=1000)
    result = study.run(lambda x, rng: {"load": x["a"] * rng.normal(1, 0.25)})
    assert result.x[0] == pytest.approx(2 / (1 + 0.25 * deviations), rel=0.04)


@pytest.mark.slow
def test_a_squared_misfit_has_no_bias():
    """The mean of the squares would be least at 1, and not at 2."""
    study = Study({"a": (0.1, 5)}, start={"a": 4}, minimize=(Mean("y") - 2) ** 2, budget=4000)
    result = study.run(lambda x, rng: {"y": rng.exponential(x["a"])})
    assert abs(result.x[0] - 2) < min(result.x_error[0], 0.2)


@pytest.mark.slow
def test_whole_values_are_the_best_that_meet_the_constraints():
    """Rounding the continuous optimum, (3.6, 3.6), would break the limit."""
    seen = []

    def simulate(x, rng):
        seen.extend(x.values())
        return {"gain": 9 * x["a"] + 9.5 * x["b"] - x["a"] ** 2 - x["b"] ** 2 + rng.normal()}

    result = Study(
        {"a": Integer(0, 9), "b": Integer(0, 9)},
        maximize="gain",
        subject_to=[lambda x: x["a"] + x["b"] - 7.2],
        budget=150,
    ).run(simulate)
    assert {type(value) for value in seen} == {int}
    assert result.variables == {"a": 3, "b": 4}
    assert result.success and result.gap < 0.5


@pytest.mark.slow
def test_workers_change_nothing(make, simulate):
    spread = make(options={"workers": 2}).run(lambda x, rng: {"cost": rng.normal(x["a"] ** 2)})
    assert np.array_equal(spread.x, make().run(lambda x, rng: {"cost": rng.normal(x["a"] ** 2)}).x)


@pytest.mark.slow
def test_the_plot_has_a_slice_for_each_statistic_and_variable(make, simulate, tmp_path):
    study = make(subject_to=[Probability("load", above=3) <= 0.2], budget=60)
    study.run(simulate)
    labels = [axes.get_xlabel() for axes in study.plot(tmp_path / "study.png").axes]
    assert labels == ["runs", "runs", "a", "b", "a", "b"]
    assert (tmp_path / "study.png").stat().st_size
