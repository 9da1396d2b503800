"""The built-in problems against published optima, SciPy and finite differences."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize

from offo_framework import problems, registry  # noqa: F401
from offo_framework.arrays import dense
from offo_framework.benchmarks.suites import suite
from offo_framework.errors import UsageError
from offo_framework.problems.derivative_check import check_derivatives

CLASSIC = ("hs7", "hs28", "hs35", "hs43", "hs63", "hs71", "maratos", "rosenbrock")
SIZED = [
    {"option": "oscillator", "size": 200},
    {"option": "control", "size": 200},
    {"option": "wide", "size": 100},
]
ALL = [*({"option": name} for name in [*CLASSIC, "logistic"]), *SIZED]


def slsqp(problem):
    constraints = [
        scipy.optimize.NonlinearConstraint(
            lambda x, rows=rows: problem.constraints(x)[rows],
            problem.constraint_lower[rows],
            problem.constraint_upper[rows],
            jac=lambda x, rows=rows: dense(problem.jacobian(x))[rows],
        )
        for equal in [problem.constraint_lower == problem.constraint_upper]
        for rows in (equal, ~equal)
        if rows.any()
    ]
    return scipy.optimize.minimize(
        problem.objective,
        problem.x0,
        jac=problem.gradient,
        bounds=scipy.optimize.Bounds(problem.lower, problem.upper),
        constraints=constraints,
        method="SLSQP",
        options={"ftol": 1e-11, "maxiter": 500},
    )


@pytest.mark.parametrize("name", CLASSIC)
def test_slsqp_finds_the_published_optimum(name, optimum):
    problem = registry.build("problem", {"option": name})
    assert slsqp(problem).fun == pytest.approx(optimum[name], abs=1e-6)


@pytest.mark.parametrize("node", ALL, ids=lambda node: node["option"])
def test_derivatives_and_linear_rows_are_right(node):
    problem = registry.build("problem", node)
    report = check_derivatives(problem, tolerance=1e-6)
    assert report, str(report)
    assert {"gradient", "hessian"} <= set(report.checked)
    if problem.m:
        first = dense(problem.jacobian(problem.x0)).copy()
        second = dense(problem.jacobian(problem.x0 + 0.1))
        assert np.array_equal(problem.linear, (first == second).all(axis=1))


@pytest.mark.parametrize("node", SIZED, ids=lambda node: node["option"])
def test_scalable_problems_have_many_active_bounds_and_a_symbolic_form(node):
    problem = registry.build("problem", node)
    x = slsqp(problem).x
    share = 0.04 if node["option"] == "oscillator" else 0.2  # its bounds act in the first third
    assert np.mean(np.minimum(x - problem.lower, problem.upper - x) < 1e-7) > share
    f, c = problem.symbolic()(x)
    assert float(f) == pytest.approx(problem.objective(x))
    np.testing.assert_allclose(c.full().ravel(), problem.constraints(x), atol=1e-12)


@pytest.mark.parametrize(
    "node",
    [
        {"option": "control", "size": 7},
        {"option": "wide", "size": 3},
        {"option": "logistic", "batch": 0},
    ],
)
def test_impossible_sizes_are_refused(node):
    with pytest.raises(UsageError, match=r"size|batch"):
        registry.build("problem", node)


def test_smoke_covers_each_kind_of_constraint():
    kinds = set()
    for node in suite("smoke"):
        problem = registry.build("problem", node)
        equalities = bool(np.all(problem.constraint_lower == problem.constraint_upper))
        kinds.add((equalities, bool(np.isfinite(problem.lower).any())))
    assert len(kinds) == 4


def test_importing_problems_loads_no_heavy_package():
    code = (
        "import sys, offo_framework.problems;"
        "print({'casadi', 'jax', 'torch', 'scipy.optimize', 'optiprofiler'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)
    assert done.stdout.strip() == "set()", done.stderr
