"""The budget and the verdicts on costly problems."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from offo_framework.assembly import settings
from offo_framework.benchmarks.costly import CATALOGUE
from offo_framework.benchmarks.judge import accuracy
from offo_framework.benchmarks.judge.solved import judge
from offo_framework.cli.hydra_store import compose_command, store_options
from offo_framework.runs import solve
from offo_framework.sweeps.worker import solve_row


@cache
def configured(*overrides):
    store_options()
    return settings.checked(compose_command(["problem=costly", "problem.name=any", *overrides]))


def on(name, *overrides):
    return configured(*overrides) | {"problem": {"option": "costly", "name": name}}


def claimed(name, x, **fields):
    config = on(name, "solver=spsa")
    problem = solve.build_problem(config)
    result = solve.begin(config, problem).abort()
    result = replace(result, x=np.array(x, dtype=float), success=True, **fields)
    verdict = accuracy.without_reference(config, result, judge(problem, result.x), 1)
    return accuracy.with_reference(config, problem, result, verdict)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "spsa", "fixed_draws_cobyqa"])
def test_a_solve_gets_the_problems_budget_unless_it_is_given_one(solver):
    for more, least, most in (((), 20, 40), (("stopping.max_evaluations=100",), 41, 100)):
        row = solve_row(on("burr_newsvendor", f"solver={solver}", *more), None, lambda row: None)
        assert least <= row["objective_evaluations"] <= most
        assert row["true_gap"] >= 0 and row["solved"] is None


@pytest.mark.parametrize(
    ("gap", "covered", "false"), [(1.1, True, False), (0.5, False, False), (0.3, False, True)]
)
def test_a_finite_gap_is_held_to_its_word(gap, covered, false):
    verdict = claimed("rosenbrock3", [1, 1, 1.1], gap=gap)
    assert verdict.true_gap == pytest.approx(1)
    assert (verdict.gap_covered, verdict.false_success) == (covered, false)


@pytest.mark.parametrize("gap", [None, math.inf])
@pytest.mark.parametrize(("last", "false"), [(1.12, False), (1.13, True)])
def test_without_one_a_success_may_leave_a_tenth_of_the_starts_15(gap, last, false):
    verdict = claimed("rosenbrock3", [1, 1, last], gap=gap)
    assert (verdict.gap_covered, verdict.false_success) == (None, false)


def test_a_staircase_is_judged_by_its_best_step():
    model = CATALOGUE["shim_stack"]()
    on_it = claimed("shim_stack", np.add(model.solution, 0.4), gap=0.0, x_error=np.zeros(3))
    assert (on_it.true_gap, on_it.gap_covered, on_it.x_covered) == (0, True, 1)
    beside = claimed("shim_stack", np.add(model.solution, [0.6, 0, 0]), gap=0.0)
    assert beside.true_gap > 0 and beside.false_success


def test_the_gap_is_to_the_local_solution():
    """Gramacy et al. give the second at (0, 0.75)."""
    assert claimed("gramacy", [0.01, 0.77]).true_gap == pytest.approx(0.03, abs=1e-6)
    assert claimed("gramacy", [0.5, 0.5]).true_gap == pytest.approx(0.4002, abs=1e-4)


@pytest.mark.parametrize(("bar", "false"), [(0.01, False), (0.001, True), (math.nan, True)])
def test_a_sampled_constraint_may_be_off_by_three_error_bars(bar, false):
    verdict = claimed("facility_sizes", [187] * 3, violation=0.0, violation_error=bar)
    assert 0.01 < verdict.violation < 0.03 and verdict.feasible
    assert verdict.false_success == false and not verdict.violation_covered


@pytest.mark.parametrize(
    ("name", "x"), [("facility_service", [167] * 3), ("reactor_yield", [410, 1, 1])]
)
def test_no_gap_beyond_an_exact_constraint_or_where_all_runs_fail(name, x):
    verdict = claimed(name, x, violation_error=10.0)
    assert (verdict.feasible, verdict.true_gap, verdict.false_success) == (False, None, True)
