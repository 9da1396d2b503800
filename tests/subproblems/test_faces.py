"""A guessed face gives the answer of an independent solver, or none."""

import numpy as np
import pytest
from scipy.optimize import linprog, lsq_linear

from offo_framework import Problem
from offo_framework.problems.noise import Gaussian
from offo_framework.subproblems import faces
from offo_framework.subproblems.program import Program
from offo_framework.subproblems.router import Router

SHAPES = [(1, 3), (2, 5), (8, 20), (15, faces.MOST_GUESSED + 10)]


def drifting(seed, m, n, flaw=None, count=15):
    """Nearby programs as an iteration meets them, in odd units, with some variables at a bound."""
    rng = np.random.default_rng(seed)
    cost, rows = rng.normal(size=n), rng.normal(size=(m, n))
    box = -rng.uniform(0, 2, n) * (rng.random(n) < 0.8), rng.uniform(0, 2, n)
    row_units, unit = 10.0 ** rng.integers(-4, 5, (m, 1)), 10.0 ** rng.integers(-6, 4)
    for _ in range(count):
        cost, rows = cost + 0.02 * rng.normal(size=n), rows + 0.002 * rng.normal(size=(m, n))
        if flaw == "dependent rows":
            rows[-1] = rows[0]
        elif flaw == "zero row":
            rows[-1] = 0
        elif flaw == "ties":
            cost[n // 2 :], rows[:, -1] = 0, 0
        yield cost, rows, box, row_units, unit


@pytest.mark.parametrize("flaw", [None, "dependent rows", "zero row", "ties"])
@pytest.mark.parametrize(("m", "n"), SHAPES)
@pytest.mark.parametrize("seed", range(2))
def test_a_vertex_is_optimal(seed, m, n, flaw):
    router, memory, zero, found = Router(), {}, np.zeros(m), 0
    for cost, rows, box, row_units, unit in drifting(seed, m, n, flaw):
        data = cost * unit, rows * row_units, (box[0] * unit, box[1] * unit)
        if solution := faces.vertex(*data, memory):
            best = linprog(cost, A_eq=rows, b_eq=zero, bounds=np.transpose(box))
            step, found = solution.step / unit, found + 1
            assert cost @ step == pytest.approx(best.fun, abs=1e-8)
            assert rows @ step == pytest.approx(zero, abs=1e-8)
            assert ((data[2][0] <= solution.step) & (solution.step <= data[2][1])).all()
            reduced = (data[0] + solution.multipliers @ data[1]) / unit
            assert reduced @ np.where(reduced > 0, *box) == pytest.approx(best.fun, abs=1e-8)
        else:
            solution = router.solve(Program(data[0], None, data[1], zero, zero, *data[2]), "lp")
            faces.keep_vertex(*data, solution, memory)
    assert flaw or found >= (14 if n <= faces.MOST_GUESSED else 3)


@pytest.mark.parametrize("flaw", [None, "dependent rows", "zero row"])
@pytest.mark.parametrize(("m", "n"), SHAPES)
@pytest.mark.parametrize("seed", range(2))
def test_a_projection_is_piqps(seed, m, n, flaw):
    router, memory, zero, found = Router(), {}, np.zeros(m), 0
    router.first = ("piqp",)
    for cost, rows, box, row_units, unit in drifting(seed, m, n, flaw):
        expected = router.solve(Program(cost, np.ones(n), rows, zero, zero, *box), "projection")
        scaled_box = box[0] * unit, box[1] * unit
        if solution := faces.projection(cost * unit, rows * row_units, scaled_box, memory):
            assert solution.step / unit == pytest.approx(expected.step, abs=1e-5)
            found += 1
        else:
            faces.keep_face(-cost - expected.multipliers @ rows, box, memory)
    assert flaw or found >= 13


@pytest.mark.parametrize(("m", "n"), [*SHAPES, (6, 3)])
def test_bounded_least_squares_are_scipys(m, n):
    rng, damping, found = np.random.default_rng(m), 1e-8, 0
    for radius in np.geomspace(1e-3, 3, 30):
        rows, residual = rng.normal(size=(m, n)), rng.normal(size=m)
        box, guess = (np.full(n, -radius), np.full(n, radius)), -np.linalg.pinv(rows) @ residual
        faces.keep_face(guess, box, memory := {})
        if (step := faces.least_squares(residual, rows, damping, box, memory)) is not None:
            stacked = np.vstack([rows, np.sqrt(damping) * np.eye(n)])
            expected = lsq_linear(stacked, np.r_[-residual, np.zeros(n)], box, "bvls", 1e-15).x
            assert step == pytest.approx(expected, abs=1e-6 * radius)
            found += 1
    assert found >= 15


@pytest.mark.parametrize("flaw", [None, "dependent rows", "zero row", "ties"])
@pytest.mark.parametrize(("m", "n"), SHAPES)
def test_least_squares_from_the_last_face_leave_scipys_residual(m, n, flaw):
    residual, damping, found = np.random.default_rng(n).normal(size=m), 1e-10, 0
    memory = {}
    for _, rows, wide, _, _ in drifting(0, m, n, flaw):
        box = 0.2 * wide[0], 0.2 * wide[1]
        stacked = np.vstack([rows, np.sqrt(damping) * np.eye(n)])
        expected = lsq_linear(stacked, np.r_[-residual, np.zeros(n)], box, "bvls", 1e-15).x
        step = faces.least_squares(residual, rows, damping, box, memory) if memory else None
        if step is None:
            faces.keep_bounds(expected, box, memory)
        else:
            assert ((box[0] <= step) & (step <= box[1])).all()
            assert rows @ step == pytest.approx(rows @ expected, abs=1e-6)
            found += 1
    assert found >= 10


@pytest.mark.parametrize(
    ("method", "tangential", "kind"),
    [
        ("adic", "projection", "projection"),
        ("adic", "lp", "lp"),
        ("adic", "backtrack", "lp"),
        ("stradic", "box_projection", "projection"),
    ],
)
def test_the_iterates_are_those_of_the_back_ends(solve, builtin, method, tangential, kind):
    keys = f"tangential={tangential}", "stopping=paper", "stopping.max_iterations=15"
    problem = Gaussian(level=0.5)(builtin("hs71"))
    guessed = solve(method, problem, *keys)
    routed = solve(method, problem, *keys, "backend=daqp")
    assert guessed.subproblems[kind]["direct"] >= 10 and "direct" not in routed.subproblems[kind]
    assert guessed.x == pytest.approx(routed.x, abs=1e-9)


def test_the_second_lp_of_a_noisy_iteration_tries_the_basis_of_the_first(solve):
    """Noise changes the basis of every first LP. The box alone differs in the second."""
    rows = np.random.default_rng(0).normal(size=(10, faces.MOST_GUESSED + 10))
    problem = Problem(
        x0=np.zeros(rows.shape[1]),
        gradient=lambda x: x - 1,
        constraints=lambda x: rows @ x,
        jacobian=lambda x: rows,
        constraint_lower=np.zeros(10),
        constraint_upper=np.zeros(10),
    )
    keys = "tangential=lp", "stopping=paper", "stopping.max_iterations=30"
    guessed = solve("adic", Gaussian(level=0.5)(problem), *keys)
    routed = solve("adic", Gaussian(level=0.5)(problem), *keys, "backend=highs")
    assert guessed.subproblems["lp"]["direct"] >= 29
    assert guessed.x == pytest.approx(routed.x, abs=1e-8)
