"""``stopping=fixed``, and the account of a point that another rule has changed."""

import numpy as np
import pytest

from offo_framework import minimize, registry
from offo_framework.engine.result import Status
from offo_framework.problems.problem import withhold

PRESETS = ("adswitch", "adic", "stradic", "funnel", "ir", "ir_sqp", "auto", "interior", "minibatch")


@pytest.mark.parametrize("preset", PRESETS)
def test_it_returns_the_last_iterate_with_the_budget_spent(path, builtin, preset):
    problem = registry.build("noise", {"option": "additive"})(builtin("hs28"))
    result, steps = path(preset, problem, "stopping=fixed", "stopping.max_gradients=300")
    assert np.array_equal(result.x, steps[-1].x) and result.last_iterate is None
    assert not result.success and result.gap is None
    assert 250 <= result.gradient_samples <= 300


@pytest.mark.parametrize("preset", ["adswitch", "adic", "stradic", "funnel", "ir", "ir_sqp"])
def test_a_published_method_takes_the_papers_steps(path, builtin, preset):
    problem, few = builtin("maratos"), "stopping.max_iterations=4"
    _, raw = path(preset, problem, "stopping=fixed", few)
    _, paper = path(preset, problem, "stopping=paper", few)
    assert len(paper) > 2
    assert all(np.array_equal(a.x, b.x) for a, b in zip(raw, paper, strict=False))


@pytest.mark.parametrize("preset", PRESETS)
def test_it_ends_on_an_exact_problem(solve, builtin, preset):
    problem = builtin("hs28")
    result = solve(preset, problem, "stopping=fixed", "stopping.max_gradients=400")
    assert result.status in (Status.GRADIENT_LIMIT, Status.STALLED) and not result.success
    assert problem.objective(result.x) < 0.1


@pytest.mark.parametrize("name", ["simulator", "sampled constraints"])
def test_it_serves_autos_other_kinds_of_problem(path, builtin, name):
    noise = {"option": "constraints" if name != "simulator" else "noisy_objective"}
    problem = registry.build("noise", noise)(builtin("hs71"))
    problem = withhold(problem, ["gradient"] * (name == "simulator"))
    result, steps = path("auto", problem, "stopping=fixed", "stopping.max_gradients=100")
    assert np.array_equal(result.x, steps[-1].x) and result.gradient_samples >= 90
    assert (result.choices.get("route") == "regression") == (name == "simulator")


def test_the_default_rule_says_that_it_changed_the_point():
    iterates = []
    result = minimize(
        None,
        [1.0, 1.0],
        jac=lambda x, rng: x - [2, 1] + rng.normal(size=2),
        constraints={"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x},
        method="adic",
        callback=iterates.append,
        options={"max_gradients": 200},
    )
    assert np.array_equal(result.last_iterate, iterates[-1])
    assert result.last_violation == pytest.approx(abs(iterates[-1] @ iterates[-1] - 1))
    assert result.violation < 1e-7 < 1e-4 < result.last_violation
    assert minimize(lambda x: x @ x, [1.0], jac=lambda x: 2 * x).last_iterate is None


def test_the_summary_says_so_too(shell):
    keys = ("solver=adic", "noise=additive", "stopping.max_gradients=100")
    assert shell.solve(*keys)["last_violation"] > 0 and "last iterate, which is" in shell.printed
    assert shell.solve(*keys, "stopping=fixed")["last_iterate"] is None
