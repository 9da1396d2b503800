"""Ways to build and run a method, and reference solutions that share no code with the solver."""

import numpy as np
import pytest
from scipy.optimize import linprog

from offo_framework import registry
from offo_framework.assembly import assemble, compose
from offo_framework.engine.run import Run
from offo_framework.problems.problem import Problem


@pytest.fixture
def begin():
    """A run that has not iterated yet. The time limit only ends a run that would hang."""

    def build(preset, problem, *overrides, seed=0, resume=None):
        config = compose(preset, ["stopping.time_limit=20", *overrides])
        return Run(assemble(config, problem), problem, seed, resume=resume)

    return build


@pytest.fixture
def solve(begin):
    return lambda *arguments, **keywords: begin(*arguments, **keywords).solve()


@pytest.fixture
def path(begin):
    """A run's result, and its progress at the start and after every iteration."""

    def follow(*arguments, **keywords):
        run = begin(*arguments, **keywords)
        steps = [run.progress()]
        return run.solve([lambda run: steps.append(run.progress())]), steps

    return follow


@pytest.fixture
def register():
    """Registers options for one test only."""
    added = []

    def add(group, name, factory):
        registry.register(group, name)(factory)
        added.append((group, name))

    yield add
    for group, name in added:
        del registry.options(group)[name]


@pytest.fixture
def powell():
    """Powell's example (Nocedal and Wright, Example 15.4): the SQP step raises f and ‖c‖."""
    return Problem(
        x0=[np.cos(0.1), np.sin(0.1)],
        objective=lambda x: 2 * (x @ x - 1) - x[0],
        gradient=lambda x: 4 * x - [1, 0],
        constraints=lambda x: [x @ x - 1],
        jacobian=lambda x: [2 * x],
        hessian=lambda x, weight, multipliers: (4 * weight + 2 * multipliers[0]) * np.eye(2),
    )


@pytest.fixture
def random_problem():
    """A convex quartic under quadratic constraints, started a little off a feasible point."""

    def build(seed, equalities=2, inequalities=0, bounded=False, n=6):
        rng, m = np.random.default_rng(seed), equalities + inequalities
        root, slopes = rng.normal(size=(n, n)), rng.normal(size=(m, n))
        curvature, cost = root @ root.T / n + 0.5 * np.eye(n), 2 * rng.normal(size=n)
        bends, inside = 0.2 * rng.random((m, n)), rng.uniform(-0.5, 0.5, n)
        levels = slopes @ inside + bends @ inside**2
        equal = np.arange(m) < equalities
        return Problem(
            x0=inside + rng.uniform(-0.4, 0.4, n),
            objective=lambda x: float(cost @ x + x @ curvature @ x / 2 + (x**4).sum() / 4),
            gradient=lambda x: cost + curvature @ x + x**3,
            constraints=lambda x: slopes @ x + bends @ x**2,
            jacobian=lambda x: slopes + 2 * bends * x,
            hessian=lambda x, w, y: w * curvature + np.diag(3 * w * x**2 + 2 * y @ bends),
            lower=-1.0 if bounded else -np.inf,
            upper=1.0 if bounded else np.inf,
            constraint_lower=np.where(equal, levels, levels - 0.7),
            constraint_upper=np.where(equal, levels, levels + 0.2),
        )

    return build


@pytest.fixture
def true_stationarity():
    """The definition of stationarity, written out for SciPy's ``linprog``."""

    def measure(problem, x):
        gradient, values, rows = problem.gradient(x), problem.constraints(x), problem.jacobian(x)
        equalities, inequalities, room = [], [], []
        limits = problem.constraint_lower, problem.constraint_upper
        for row, value, low, high in zip(rows, values, *limits, strict=True):
            if low == high:
                equalities.append(row)
                continue
            for sign, gap in ((1, high - value), (-1, value - low)):
                if np.isfinite(gap):
                    inequalities.append(sign * row)
                    room.append(max(gap, 0.0))
        found = linprog(
            gradient,
            A_ub=inequalities or None,
            b_ub=room or None,
            A_eq=equalities or None,
            b_eq=[0.0] * len(equalities) or None,
            bounds=np.clip(np.column_stack([problem.lower - x, problem.upper - x]), -1, 1),
            options={"dual_feasibility_tolerance": 1e-10, "primal_feasibility_tolerance": 1e-10},
        )
        assert found.success
        return -found.fun / max(1.0, np.abs(gradient).sum())

    return measure
