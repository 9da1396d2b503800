"""An ADSWITCH iteration through the engine, against a bare loop of the same arithmetic."""

import math
from functools import partial
from typing import Any

import numpy as np
from grid import show
from scipy.linalg import lapack, qr

from offo_framework.arrays import Vector
from offo_framework.benchmarks.cutest import from_cutest
from offo_framework.problems.problem import Problem
from speed.common import fastest, geometric_mean, solve

#: Problems of the paper's table that take thousands of iterations, from small to large.
PROBLEMS = {"HS26": [], "HS50": [], "DIXCHLNG": [], "LUKVLE3": [20], "LUKVLE4": [20], "ELEC": []}
ITERATIONS = 2000


#: The pivoted QR's basis and the positive definite solve: as NumPy users write them, and raw.
USUAL = (
    lambda matrix: qr(matrix, mode="economic", pivoting=True, check_finite=False)[0],
    np.linalg.solve,
)
RAW = (
    lambda matrix: lapack.dorgqr(*lapack.dgeqp3(matrix)[:3:2])[0],
    lambda *system: lapack.dposv(*system)[1],
)


def bare(problem: Problem, iterations: int, kernels: tuple[Any, Any]) -> Vector:
    """The same arithmetic on the same compiled functions, with no guard of any kind."""
    basis_of, solve_system = kernels
    gradient, constraints, jacobian = problem.gradient, problem.constraints, problem.jacobian
    assert gradient and constraints and jacobian
    x, squares, target = problem.x0, 0.0, problem.constraint_lower
    c = constraints(x) - target
    for _ in range(iterations):
        g, rows = gradient(x), jacobian(x)
        basis = basis_of(rows.T)
        tangent = g - basis @ (g @ basis)
        measure, violation = math.sqrt(tangent @ tangent), math.sqrt(c @ c)
        slope = c @ rows
        if max(measure, violation) <= 1e-6 or math.sqrt(slope @ slope) <= 1e-6 < violation:
            break
        size = 2 / math.sqrt(squares + measure**2 + 1e-5)
        if violation <= 0.01 * size * measure:
            x, squares = x - size * tangent, squares + measure**2
            c = constraints(x) - target
            continue
        reduced = rows @ basis
        step = -basis @ solve_system(reduced.T @ reduced + 1e-5 * np.eye(c.size), c @ reduced)
        while math.sqrt(step @ step) > 1000 * math.sqrt(slope @ slope):
            step = step / 2
        while True:
            c = constraints(x + step) - target
            if c @ c < violation**2 + 2e-4 * (slope @ step):
                break
            step = step / 2
        x = x + step
    return x


def run() -> None:
    lines = []
    for name, args in PROBLEMS.items():
        problem = from_cutest(name, args)
        keys = "solver=adswitch", "stopping=paper", f"stopping.max_iterations={ITERATIONS}"
        result = solve(problem, *keys)
        assert result.iterations == ITERATIONS
        loops = [partial(bare, problem, ITERATIONS, kernels) for kernels in (USUAL, RAW)]
        for loop in loops:
            np.testing.assert_allclose(loop(), result.x, rtol=1e-4, atol=1e-4)
        engine, *plain = fastest(partial(solve, problem, *keys), *loops)
        ratios = [engine / seconds for seconds in plain]
        lines.append([name, problem.n, problem.m, 1e6 * engine / ITERATIONS, *ratios])
    means = [geometric_mean(line[column] for line in lines) for column in (-2, -1)]
    header = ["problem", "n", "m", "engine, µs", "over a NumPy loop", "over a raw LAPACK loop"]
    title = "An ADSWITCH iteration (target: at most 1.5 times a NumPy loop)"
    show(title, header, [*lines, ["geometric mean", None, None, None, *means]])
