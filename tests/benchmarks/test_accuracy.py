"""The stricter judge and the limits, against optima and gaps that are known in closed form."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import linprog

from offo_framework import Problem, registry, solve
from offo_framework.assembly import assemble, compose
from offo_framework.benchmarks.judge import accuracy, reference
from offo_framework.benchmarks.judge.solved import judge
from offo_framework.benchmarks.sampled import CATALOGUE, CONSTRAINED, limits, sampled
from offo_framework.cli.summary import summarize
from offo_framework.engine.run import Run
from offo_framework.report.build import build_report
from offo_framework.runs.plot import convergence_figure
from offo_framework.storage import record, table

NOISY = {"problem": {"option": "hs71"}, "noise": {"level": 0.5}}


def wells(**fields):
    """Two wells, at x = ±1 with y = 1 held by its bound. The steep y hides any error in x."""
    exact = Problem(
        x0=[2.0, 2.0],
        objective=lambda x: (x[0] ** 2 - 1) ** 2 + 1e4 * (x[1] - 1),
        gradient=lambda x: np.array([4 * x[0] * (x[0] ** 2 - 1), 1e4]),
        lower=[-np.inf, 1.0],
    )
    return registry.build("noise", {"option": "gaussian50"})(replace(exact, **fields))


def claim(problem, x, **fields):
    result = Run(assemble(compose()), problem).abort()
    return replace(result, x=np.array(x), success=True, **fields)


def judged(problem, result, config=NOISY, budget=20_000):
    config = {"stopping": {"option": "default"}} | config
    verdict = accuracy.without_reference(config, result, judge(problem, result.x), budget)
    return accuracy.with_reference(config, problem, result, verdict)


def on_sampled(name, x, budget=20_000, level=0.0):
    config = {"problem": {"option": "sampled", "name": name}, "noise": {"level": level}}
    return judged(sampled(name), claim(sampled(name), x), config, budget)


@pytest.mark.parametrize(
    ("x", "gap", "expected"),
    [
        (1.01, 5e-4, (True, True, False)),
        (1.01, 2e-4, (True, False, False)),
        (1.01, 1e-4, (True, False, True)),
        (-1.2, math.inf, (False, None, False)),
        (-1.2, None, (False, None, False)),
        (1.0, 0.0, (True, True, False)),
    ],
)
def test_verdicts_follow_the_true_gap(x, gap, expected):
    verdict = judged(wells(), claim(wells(), [x, 1.0], gap=gap))
    assert verdict.solved and verdict.limit is None
    assert verdict.true_gap == pytest.approx((x**2 - 1) ** 2, abs=1e-9)
    assert (verdict.accurate, verdict.gap_covered, verdict.false_success) == expected


@pytest.mark.parametrize(
    ("stopping", "gap", "false"),
    [
        ({}, 0.2, False),
        ({}, 0.01, True),
        ({}, math.inf, False),
        ({"optimality": 0.01}, 0.2, True),
        ({"option": "paper"}, None, True),
    ],
)
def test_under_noise_stationarity_counts_only_where_it_was_claimed(stopping, gap, false):
    """The true gap is 0.04, of a decrease of 9."""
    problem = wells(
        objective=lambda x: (x[0] ** 2 - 1) ** 2, gradient=lambda x: 4 * x * (x**2 - 1) * [1, 0]
    )
    config = NOISY | {"stopping": {"option": "default"} | stopping}
    verdict = judged(problem, claim(problem, [1.1, 1.0], gap=gap), config)
    assert not verdict.solved and verdict.false_success == false
    assert judged(problem, claim(problem, [1.5, 1.0], gap=math.inf)).false_success


def test_intervals_are_held_against_the_nearest_solution():
    for reach, share in ((0.02, 1.0), (0.005, 0.5), (math.inf, 1.0)):
        result = claim(wells(), [-1.01, 1.0], x_error=np.array([reach, 0.0]))
        assert judged(wells(maximize=True), result).x_covered == share


def test_no_reference_gives_unknown(monkeypatch):
    result = claim(wells(), [1.01, 1.0], gap=0.0)
    outside = judged(wells(), replace(result, x=np.array([1.0, 0.5])))
    assert (outside.true_gap, outside.accurate, outside.false_success) == (None, False, True)
    monkeypatch.setattr(reference, "Run", None)
    assert judged(wells(), result).true_gap == pytest.approx(0.0201**2, abs=1e-8)  # Ipopt alone
    monkeypatch.setattr(reference, "find_spec", lambda name: None)
    lost = judged(wells(), result)
    assert (lost.solved, lost.true_gap, lost.accurate, lost.gap_covered) == (True, None, None, None)


def test_a_sampled_problem_has_a_solution_in_each_basin():
    top = reference.usual_solution("principal_component")
    assert top.objective == pytest.approx(-4.0)
    x = -(top.x + 0.01) / np.linalg.norm(top.x + 0.01)
    assert reference.sampled_solution("principal_component", x).x == pytest.approx(-top.x, abs=1e-4)


def test_the_reference_gets_through_kinks():
    """Quantile regression's dual is a linear program."""
    rows = CATALOGUE["quantile_regression"]().scenarios[:4000]
    dual = linprog(-rows[:, -1], A_eq=rows[:, :-1].T, b_eq=np.zeros(5), bounds=(-0.1, 0.9))
    found = reference.minimizer("quantile_regression", rows, np.zeros(5))
    allowed = 0.01 * limits.limit("quantile_regression", 20_000)
    assert found.objective == pytest.approx(-dual.fun / len(rows), abs=allowed)


def test_two_limits_match_theory():
    """In one variable the gap is variance / (2 curvature N) times χ²; in several, their sum."""
    demand = stats.lognorm(0.4, scale=120)
    curvature = 1.5 * demand.pdf(demand.ppf(0.6))
    expected = 1.5**2 * 0.6 * 0.4 / (2 * curvature * 5000) * stats.chi2.median(1)
    assert limits.limit("newsvendor", 5000) == pytest.approx(expected, rel=0.2)
    others = 4 / np.arange(2, 21)  # Anderson (1963)
    gaps = np.random.default_rng(0).chisquare(1, (9999, 19)) @ (4 * others / (4 - others)) / 20_000
    assert limits.limit("principal_component", 20_000) == pytest.approx(np.median(gaps), rel=0.1)


def test_a_limit_under_sampled_constraints_matches_theory():
    """At a vertex, x moves by the inverse of the active rows times the errors of their means."""
    model, x = CATALOGUE["ore_blend"](), reference.usual_solution("ore_blend").x
    grades, used = model.means.jacobian(x, model.scenarios)[0], x > 1e-9
    active = np.isclose(grades @ x, model.means.upper)
    assays = model.means.values(x, model.drawn(np.random.default_rng(0), 9999))
    errors = (assays - grades @ x)[:, active] / np.sqrt(20_000)
    moves = np.linalg.inv(np.vstack([grades[active], np.ones(7)])[:, used])[:, :-1] @ errors.T
    expected = np.median(((moves / model.units) ** 2).sum(axis=0))
    assert limits.limit("ore_blend", 20_000) == pytest.approx(expected, rel=0.3)


def test_every_problem_has_a_positive_limit():
    entries = limits.measured()["problems"]
    assert entries.keys() == CATALOGUE.keys()
    for name, entry in entries.items():
        # With sampled constraints it is a squared distance in units, whatever the objective's size.
        size = 1 if name in CONSTRAINED else max(1, abs(entry["optimum"]))
        assert 100 * reference.ROUNDING * size < entry["limit"] < math.inf
        assert entry["replications"] >= 41 > 10 * entry["failures"]


def test_the_limit_is_that_of_the_budget_and_the_problems_own_noise():
    usual, short = on_sampled("newsvendor", [140.0]), on_sampled("newsvendor", [140.0], 2000)
    assert usual.limit_multiple == pytest.approx(10 * short.limit_multiple)
    assert on_sampled("newsvendor", [140.0], level=0.5).limit is None


def test_rare_noise_is_judged_as_noise():
    """Four samples at the start are equal, and the point is stationary to about 1e-3."""
    verdict = on_sampled("rare_losses", reference.usual_solution("rare_losses").x + 1e-4)
    assert verdict.stationarity > 1e-4 and verdict.solved and verdict.accurate


def test_the_solvers_bounds_are_shown():
    result = claim(wells(), [1.01, 1.0], gap=1e-4, x_error=np.array([0.025, math.inf]))
    verdict = judged(wells(), result)
    text = summarize("title", wells(), result, verdict)
    assert "at most 0.0001" in text and "0.025, inf" in text and "The success is false" in text
    figure = convergence_figure("title", wells(), result, verdict, {})
    assert any("gap ≤ 0.0001" in t.get_text() and "0.0004" in t.get_text() for t in figure.texts)
    row = record.row(wells(), result, verdict)
    assert table.is_false_success(row) and table.accuracy([row | {"problem": "p"}])["x_coverage"]
    exact = solve(Problem(x0=[1.0], gradient=lambda x: x))
    assert exact.gap is None and exact.x_error is None


@pytest.mark.slow
def test_a_sweep_reports_accuracy(shell):
    shell("suite=[newsvendor,rare_losses]", "solver=fixed_draws", "workers=1", "hydra.run.dir=out")
    build_report(Path("out"))
    for row in shell.rows():
        entry = limits.measured()["problems"][row["problem"]]
        gap = float(row["objective"]) - entry["optimum"]
        assert float(row["limit_multiple"]) == pytest.approx(gap / entry["limit"], rel=1e-3)
    assert "rare_losses" in Path("out/tables/accuracy-by-problem.md").read_text()
    assert "Accuracy under noise" in Path("out/report.html").read_text()


@pytest.mark.slow
def test_a_sweep_judges_sampled_constraints_and_skips_methods_that_refuse_them(shell):
    shell("-m", "suite=[ore_blend]", "solver=auto,adic", "workers=1", "hydra.sweep.dir=out")
    rows = {row["solver"]: row for row in shell.rows()}
    assert rows["adic"]["status"] == "skipped" and "solver=auto" in rows["adic"]["message"]
    ours = rows["auto"]
    assert float(ours["judge_violation"]) < 3 * float(ours["violation_error"])
    assert ours["false_success"] == "False" and float(ours["limit_multiple"]) < 30


def test_a_single_run_solves_again_only_our_own_problems(shell, model, optimum):
    brief = ("noise=gaussian50", "stopping.max_gradients=500")
    result = shell.solve("problem=hs71", *brief)
    gap = result["objective"] - optimum["hs71"]
    assert result["judge"]["true_gap"] == pytest.approx(gap, abs=1e-5)
    assert shell.solve(*model(), *brief)["judge"]["false_success"] is None
    exact = shell.solve("problem=hs71")["judge"]
    assert exact["false_success"] is False and exact["true_gap"] < 1e-6


def test_a_crash_of_the_reference_solve_spares_the_row(shell):
    Path("fragile.py").write_text(
        "import os\nfrom offo_framework import Problem\ncalls = iter(range(1))\n"
        "def objective(x):\n    return x @ x if next(calls, None) == 0 else os._exit(3)\n"
        "def build():\n"
        "    return Problem(x0=[1.0], objective=objective, gradient=lambda x: 2 * x)\n"
    )
    keys = ("solver=averaged_sgd", "noise=gaussian50", "workers=1", "hydra.run.dir=out")
    shell("suite=['fragile.py:build']", *keys)
    (row,) = shell.rows()
    assert (row["status"], row["solved"], row["true_gap"]) == ("gradient_limit", "True", "")


@pytest.mark.slow
@pytest.mark.parametrize("weight", [1e-12, 1.0, 1e6])
@pytest.mark.parametrize(("y", "false"), [(0.0, True), (998.0, True), (999.5, False), (1e3, False)])
def test_with_exact_functions_a_gap_is_relative_to_the_decrease(weight, y, false):
    """Each of these points is solved, since the bound on x holds nearly all of the gradient."""
    slope = weight * np.array([2e5, -0.1])
    problem = Problem(
        x0=[0, 0], objective=slope.dot, gradient=lambda x: slope, lower=0, upper=[1, 1000]
    )
    verdict = judged(
        problem, claim(problem, [0, y]), {"problem": {"option": "python"}, "noise": {}}
    )
    assert accuracy.applies(problem, verdict) and verdict.solved
    assert verdict.true_gap == pytest.approx(0.1 * weight * (1000 - y), abs=1e-9 * weight)
    assert verdict.false_success is false


def test_an_infeasible_start_with_the_least_value_refutes_no_small_gap():
    problem = Problem(
        x0=[0, 1],
        objective=lambda x: x[0],
        gradient=lambda x: np.array([1.0, 0.0]),
        constraints=lambda x: x[:1] - x[1:] ** 2,
        constraint_lower=0,
    )
    config = {"problem": {"option": "python"}, "noise": {}}
    verdict = judged(problem, claim(problem, [1e-8, 0]), config)
    assert verdict.true_gap == pytest.approx(1e-8, rel=0.1) and verdict.false_success is False
