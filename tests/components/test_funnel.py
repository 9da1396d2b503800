"""The trust funnel's iterates against its paper's conditions."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from numpy.linalg import norm

from offo_framework import Problem
from offo_framework.benchmarks.judge.solved import judge
from offo_framework.engine.result import Status


def theta(problem, x):
    return norm(problem.constraints(x) - problem.constraint_lower) ** 2 / 2


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("tangential", ["projected_cg", "inexact_cg"])
def test_iterates_stay_in_a_narrowing_funnel(path, random_problem, tangential, seed):
    problem = random_problem(seed, equalities=3)
    problem = replace(problem, x0=8 * problem.x0)
    result, steps = path("funnel", problem, f"tangential={tangential}", "stopping=paper")
    assert result.success and judge(problem, result.x).solved
    assert steps[0].row["funnel"] == pytest.approx(max(1, 2 * theta(problem, problem.x0)))
    for old, new in itertools.pairwise(steps):
        before, after, width = theta(problem, old.x), theta(problem, new.x), old.row["funnel"]
        assert after <= new.row["funnel"] <= width  # (2.46)
        if not new.accepted or new.kind == "multiplier":
            assert np.array_equal(new.x, old.x) and new.row["funnel"] == width
        elif new.row["funnel"] < width:  # a c-iteration: (2.41)
            assert after < before
            assert new.row["funnel"] == pytest.approx(max(0.9 * width, (before + after) / 2))
        else:  # an f-iteration: (2.35)
            assert problem.objective(new.x) <= problem.objective(old.x) + 1e-12
        if new.kind == "both":
            assert norm(new.x - old.x) <= old.row["radius"] * (1 + 1e-9)  # (2.11)


def test_the_second_order_correction_rescues_the_full_step(path, powell):
    _, plain = path("funnel", powell, "step.correction=false")
    result, corrected = path("funnel", powell)
    assert not plain[1].accepted
    assert corrected[1].accepted and norm(corrected[1].x - [1, 0]) <= 0.1**2
    assert result.success and result.iterations <= 5


@pytest.mark.parametrize(
    ("weight", "overrides", "is_corrected"),
    [
        (0.1, [], False),
        (0.1, ["stepsize.very_successful=0.95"], True),
        (0.5, [], True),
        (0.5, ["stepsize.very_successful=0.25"], False),
    ],
)
def test_the_correction_follows_very_successful(path, weight, overrides, is_corrected):
    """The first step runs along the circle's tangent, from (1, 0) to (1, 1/2). Only a correction
    moves x₀."""
    problem = Problem(
        x0=[1.0, 0.0],
        objective=lambda x: (x[1] - 0.5) ** 2 + weight * x[1] ** 2 * x[0] ** 4,
        gradient=lambda x: np.array(
            [4 * weight * x[1] ** 2 * x[0] ** 3, 2 * x[1] - 1 + 2 * weight * x[1] * x[0] ** 4]
        ),
        hessian=lambda x, *weights: 2 * np.eye(2),  # the ratio is then 1 - weight
        constraints=lambda x: [x @ x - 1],
        jacobian=lambda x: [2 * x],
    )
    _, steps = path("funnel", problem, "hessian=exact", *overrides)
    assert steps[1].accepted
    assert steps[1].x == pytest.approx([0.875 if is_corrected else 1, 0.5])


def test_a_stationary_point_of_the_violation_ends_the_run(solve):
    """Step 1 of Algorithm 2.1."""
    problem = Problem(
        x0=[0.0, 0.0],
        objective=lambda x: x.sum(),
        gradient=lambda x: np.ones(2),
        constraints=lambda x: [x @ x + 1],
        jacobian=lambda x: [2 * x],
    )
    result = solve("funnel", problem, "stopping=paper")
    assert (result.status, result.success, result.iterations) == (Status.INFEASIBLE, False, 0)
