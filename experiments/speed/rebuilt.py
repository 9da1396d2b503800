"""An ADIC-PR iteration, against S2MPJ's evaluator plus a projection rebuilt in CVXPY."""

from functools import partial

import cvxpy
import numpy as np
from grid import show

from offo_framework.benchmarks.cutest import from_cutest
from offo_framework.problems.problem import Problem
from speed.common import fastest, geometric_mean, solve

PROBLEMS = ("HS100", "HS114", "ELEC")
KEYS = ("solver=adic", "stopping=paper", "stopping.optimality=0")
OURS, BASELINE = 1000, 10  # iterations timed


def baseline(problem: Problem, iterations: int) -> None:
    """Only what every iteration needs: one evaluation, and one projection in slack form."""
    assert problem.gradient and problem.constraints and problem.jacobian
    x = np.clip(problem.x0, problem.lower, problem.upper)
    ranged = problem.constraint_lower != problem.constraint_upper
    for _ in range(iterations):
        gradient, values, rows = problem.gradient(x), problem.constraints(x), problem.jacobian(x)
        low, high = problem.constraint_lower[ranged], problem.constraint_upper[ranged]
        slacks = np.clip(values[ranged], low, high)
        lower = np.concatenate([problem.lower - x, low - slacks])
        upper = np.concatenate([problem.upper - x, high - slacks])
        step = cvxpy.Variable(lower.size)
        constraints = [np.hstack([rows, -np.eye(problem.m)[:, ranged]]) @ step == 0]
        for sign, bound in ((1, lower), (-1, upper)):
            if (finite := np.isfinite(bound)).any():
                constraints.append(sign * (step[finite] - bound[finite]) >= 0)
        target = np.concatenate([-gradient, np.zeros(slacks.size)])
        cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(step - target)), constraints).solve()
        x = np.clip(x + 1e-4 * step.value[: x.size], problem.lower, problem.upper)


def run() -> None:
    lines = []
    for name in PROBLEMS:
        ours = partial(solve, from_cutest(name), *KEYS, f"stopping.max_iterations={OURS}")
        slow = from_cutest(name, evaluator="s2mpj")
        assert ours().iterations == OURS
        fast, plain = fastest(ours, partial(baseline, slow, BASELINE), repeats=3)
        fast, plain = 1e6 * fast / OURS, 1e6 * plain / BASELINE
        lines.append([name, fast, plain, plain / fast])
    lines.append(["geometric mean", None, None, geometric_mean(line[-1] for line in lines)])
    header = ["problem", "ours, µs", "baseline, µs", "times faster"]
    show("An ADIC-PR iteration (target: 50 times faster)", header, lines)
