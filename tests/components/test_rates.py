"""What an audited run records of the first-order methods' proofs."""

import itertools

import numpy as np
import pytest
from numpy.linalg import lstsq, norm

presets = pytest.mark.parametrize("preset", ["adswitch", "adic", "stradic"])
AUDITED = "audit=true", "stopping=fixed", "stopping.max_iterations=60", "scaling=none"


def parts(problem, x):
    """c, the least-squares multipliers, and the projected gradient."""
    rows, gradient = problem.jacobian(x), problem.gradient(x)
    multipliers = lstsq(rows.T, -gradient)[0]
    residual = problem.constraints(x) - problem.constraint_lower
    return residual, multipliers, gradient + multipliers @ rows


@presets
@pytest.mark.parametrize("seed", range(3))
def test_the_lyapunov_function_is_the_papers_and_normal_steps_lower_it(
    path, random_problem, preset, seed
):
    problem = random_problem(seed)
    _, steps = path(preset, problem, *AUDITED, "merit.penalty=50", "switching.factor=0.01")
    for step in steps:
        residual, multipliers, _ = parts(problem, step.x)
        psi = problem.objective(step.x) + multipliers @ residual + 50 * norm(residual)
        assert step.row["lyapunov"] == pytest.approx(psi)
    pairs = [(old, new) for old, new in itertools.pairwise(steps) if new.kind == "normal"]
    assert pairs and all(new.row["lyapunov"] <= old.row["lyapunov"] + 1e-9 for old, new in pairs)


@pytest.mark.parametrize("preset", ["adswitch", "stradic"])
def test_the_mean_is_the_theorems(path, random_problem, preset):
    problem = random_problem(0)
    _, steps = path(preset, problem, *AUDITED)
    terms = [norm(parts(problem, s.x)[0]) + norm(parts(problem, s.x)[2]) for s in steps[:-1]]
    means = np.cumsum(terms) / np.arange(1, len(steps))
    assert [step.row["mean_criticality"] for step in steps[1:]] == pytest.approx(means, rel=1e-5)


@presets
def test_the_audit_changes_no_iterate_and_no_count(solve, builtin, preset):
    plain, audited = (solve(preset, builtin("hs7"), *AUDITED[k:]) for k in (1, 0))
    assert np.array_equal(plain.x, audited.x)
    assert plain.objective_evaluations == audited.objective_evaluations


def test_noise_leaves_no_lyapunov_function(path, builtin):
    _, steps = path("adswitch", builtin("hs7", 0.1), *AUDITED)
    assert "lyapunov" not in steps[-1].row and steps[-1].row["mean_criticality"] > 0
