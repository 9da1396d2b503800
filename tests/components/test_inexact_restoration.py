"""Inexact restoration: its merit, its polytope, its restoration phase and its local rate."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from numpy.linalg import norm
from scipy.optimize import fsolve

from offo_framework import Problem
from offo_framework.engine.result import Quality, Status
from offo_framework.subproblems.bounded_cg import along_rows, within_box

presets = pytest.mark.parametrize("preset", ["ir", "ir_sqp"])


def sharp_lagrangian(problem, progress, penalty):
    """(2), and ‖h‖."""
    values = problem.constraints(progress.x) - problem.constraint_lower
    lagrangian = problem.objective(progress.x) + progress.multipliers @ values
    return penalty * lagrangian + (1 - penalty) * norm(values), norm(values)


@presets
@pytest.mark.parametrize("seed", range(5))
def test_the_merit_falls_and_the_penalty_does_not_grow(path, random_problem, preset, seed):
    """The model algorithm's (3) and (4)."""
    problem = random_problem(seed, equalities=3, bounded=True)
    result, steps = path(preset, problem, "stopping=paper")
    assert result.success and steps[0].row["penalty"] == 0.9
    for old, new in itertools.pairwise(steps):
        penalty = new.row["penalty"]
        assert 0 < penalty <= old.row["penalty"]
        before, violation = sharp_lagrangian(problem, old, penalty)
        after, _ = sharp_lagrangian(problem, new, penalty)
        assert not new.accepted or after <= before - 1e-8 * violation + 1e-12


@pytest.mark.parametrize("seed", range(3))
def test_the_accelerated_step_is_newtons(path, random_problem, seed):
    """Algorithm 4.4 with σ = 0 and H = ∇²L(x, λ)."""
    problem = random_problem(seed)
    _, steps = path("ir_sqp", problem, "stopping=paper", "step.correction=0")
    pairs = [pair for pair in itertools.pairwise(steps) if pair[1].kind == "sqp"]
    assert pairs
    for old, new in pairs:
        rows, hessian = problem.jacobian(old.x), problem.hessian(old.x, 1.0, old.multipliers)
        values = problem.constraints(old.x) - problem.constraint_lower
        system = np.block([[hessian, rows.T], [rows, np.zeros((2, 2))]])
        newton = np.linalg.solve(system, -np.append(problem.gradient(old.x), values))
        np.testing.assert_allclose(np.append(new.x - old.x, new.multipliers), newton, atol=1e-6)


def kkt_point(problem, x, free):
    """The nearby solution of the optimality conditions, with every constraint active."""

    def conditions(unknowns):
        point, multipliers = np.split(unknowns, [problem.n])
        reduced = problem.gradient(point) + multipliers @ problem.jacobian(point)
        values = problem.constraints(point) - problem.constraint_lower
        return np.append(np.where(free, reduced, point - problem.lower), values)

    return fsolve(conditions, np.append(x, np.ones(problem.m)), xtol=1e-13)[: problem.n]


@pytest.mark.parametrize(
    ("name", "near", "free"),
    [
        ("maratos", [1, 0], True),
        ("hs7", [0, 1.73], True),
        ("hs63", [3.51, 0.217, 3.55], True),
        ("hs71", [1, 4.74, 3.82, 1.38], [False, True, True, True]),
    ],
)
def test_ir_sqp_converges_superlinearly(path, builtin, name, near, free):
    problem = builtin(name)
    solution = kkt_point(problem, near, free)
    tight = "stopping.optimality=1e-11", "stopping.feasibility=1e-11"
    result, steps = path("ir_sqp", problem, "stopping=paper", *tight)
    errors = [norm(step.x - solution) for step in steps]
    close = [pair for pair in itertools.pairwise(errors) if pair[0] < 1e-2]
    assert result.success and errors[-1] <= 1e-10
    assert 1 <= len(close) <= 4
    for error, following in close:
        assert following <= max(error**1.3, 1e-12)


def test_ir_sqp_has_no_maratos_effect(path, powell):
    result, steps = path("ir_sqp", powell, "stopping=paper")
    assert result.success and norm(result.x - [1, 0]) <= 1e-8
    assert [step.kind for step in steps[-2:]] == ["sqp", "sqp"]
    assert result.iterations <= 7


@presets
@pytest.mark.parametrize(("name", "row"), [("hs63", 0), ("hs35", 0), ("logistic", 1)])
def test_linear_constraints_hold_at_every_iterate(path, builtin, preset, name, row):
    problem = replace(builtin(name), sample_gradient=None)
    problem = replace(problem, x0=problem.x0 + 1)
    low, high = problem.constraint_lower[row] - 1e-8, problem.constraint_upper[row] + 1e-8
    result, steps = path(preset, problem)
    assert result.success and not low <= problem.constraints(problem.x0)[row] <= high
    for step in steps:
        assert low <= problem.constraints(step.x)[row] <= high


@presets
def test_the_polytope_may_hold_the_bounds_alone(path, builtin, optimum, preset):
    problem = builtin("hs63")
    result, steps = path(preset, problem, "normal.keep_linear=false")
    assert steps[0].x == pytest.approx(problem.x0)
    assert abs(problem.constraints(problem.x0)[0] - problem.constraint_lower[0]) > 1
    assert result.success and problem.objective(result.x) == pytest.approx(optimum["hs63"])


def on_a_sphere(restoration):
    """The smallest eigenvalue of diag(1, 2, 3)."""
    weights = np.array([1.0, 2.0, 3.0])
    return Problem(
        x0=[3.0, 2.0, 1.0],
        objective=lambda x: weights @ x**2,
        gradient=lambda x: 2 * weights * x,
        constraints=lambda x: [x @ x - 1],
        jacobian=lambda x: [2 * x],
        hessian=lambda x, weight, multipliers: 2 * np.diag(weight * weights + multipliers[0]),
        restoration=restoration,
    )


@pytest.mark.parametrize("preset", ["ir", "auto"])
def test_the_users_restoration_phase_is_used(solve, preset):
    problem, visited = on_a_sphere(lambda x: x / norm(x)), []
    watched = replace(problem, gradient=lambda x: visited.append(x) or problem.gradient(x))
    result = solve(preset, watched)
    assert result.success and problem.objective(result.x) == pytest.approx(1, abs=1e-6)
    assert any(np.allclose(x, problem.x0 / norm(problem.x0), atol=1e-14, rtol=0) for x in visited)


@presets
@pytest.mark.parametrize("restoration", [lambda x: 2 * x, lambda x: x, lambda x: x * np.nan])
def test_an_unhelpful_restoration_phase_is_passed_over(solve, preset, restoration):
    result = solve(preset, on_a_sphere(restoration))
    assert result.success
    np.testing.assert_array_equal(result.x, solve(preset, on_a_sphere(None)).x)


@presets
@pytest.mark.parametrize("stopping", ["default", "paper"])
def test_restoration_failure_is_reported(solve, preset, stopping):
    problem = replace(on_a_sphere(None), constraint_lower=-2.0, constraint_upper=-2.0)
    result = solve(preset, problem, f"stopping={stopping}")
    assert (result.status, result.quality) == (Status.RESTORATION_FAILED, Quality.INFEASIBLE)
    assert not result.success and "restoration" in result.message
    assert result.violation == pytest.approx(1, abs=1e-3)  # the least that there is


INEXACT = "normal.accuracy=0.1", "tangential.accuracy=0.1", "normal.keep_linear=false"


@presets
@pytest.mark.parametrize("seed", range(4))
def test_inexact_subproblems_reach_the_same_point(begin, random_problem, preset, seed):
    problem = random_problem(seed, equalities=2, inequalities=1, bounded=True)
    problem = replace(problem, x0=np.clip(4 * problem.x0, -1, 1))
    exact = begin(preset, problem, "stopping=paper").solve()
    attempts = ["step.attempts=0"] * (preset == "ir_sqp")
    run = begin(preset, problem, "stopping=paper", "audit=true", *INEXACT, *attempts)
    result = run.solve()
    assert result.success and result.x == pytest.approx(exact.x, abs=1e-4)
    assert run.state.router.counts["qp", "inexact"] > result.iterations / 2


@pytest.mark.parametrize("seed", range(20))
def test_an_inexact_program_meets_the_papers_conditions(seed):
    """(33) and (34), then (44), (45) and (64)."""
    rng = np.random.default_rng(seed)
    root, cost, rows = rng.normal(size=(8, 8)), rng.normal(size=8), rng.normal(size=(3, 8))
    hessian, box = root @ root.T + 0.1 * np.eye(8), (-0.3 * rng.random(8), rng.random(8))

    def is_critical(step, pull):
        slope = np.clip(step - cost - hessian @ step - pull, *box) - step
        return norm(slope) <= 0.5 * norm(step) and step @ (cost + hessian @ step / 2) < 0

    def is_tangent(step):
        return norm(rows @ step) <= 1e-3 * norm(step) ** 2

    assert is_critical(within_box(cost, hessian, box, 0.5), 0)
    found = along_rows(cost, hessian, rows, box, 0.5, is_tangent)
    assert is_tangent(found.step) and is_critical(found.step, found.multipliers @ rows)
    assert np.array_equal(found.step, np.clip(found.step, *box))


def test_later_attempts_are_shorter_sqp_steps(path):
    """Newton's step on √(1 + x²) overshoots from beyond 1, and a weight σ cures that."""
    problem = Problem(
        x0=[3.0, 3.0],
        objective=lambda x: np.hypot(1, x).sum(),
        gradient=lambda x: x / np.hypot(1, x),
        hessian=lambda x, weight, multipliers: np.diag(weight * np.hypot(1, x) ** -3),
        constraints=lambda x: [x[0] - x[1]],
        jacobian=lambda x: [[1.0, -1.0]],
    )
    kinds = {}
    for attempts in (0, 1, 5):
        result, steps = path("ir_sqp", problem, "stopping=paper", f"step.attempts={attempts}")
        assert result.success and norm(result.x) < 1e-6
        kinds[attempts] = [step.kind == "sqp" for step in steps[1:]]
    assert not any(kinds[0]) and all(kinds[5])
    assert kinds[1][-1] and not kinds[1][0]
