"""Small dense programs with equality rows and a box, solved on a guessed face of the box.

A first-order method solves thousands of such programs in a row, and mostly the same bounds are
active in each. One factorization then gives the answer, for a fraction of what the router costs.
The guess is the last program's face, or for a tiny program comes from a bare call of DAQP. Each
function returns None unless its answer meets the optimality conditions.
"""

from functools import cache
from typing import Any

import daqp
import numpy as np
from scipy.linalg import lapack
from scipy.linalg.blas import ddot, dgemv

from offo_framework.arrays import NONZERO, Matrix, Vector, clip, has_true, norm, peak
from offo_framework.subproblems.backends.daqp import EQUALITY, ITERATIONS, ITERATIONS_EACH
from offo_framework.subproblems.program import Solution

Box = tuple[Vector, Vector]

# These thresholds are our own choices.

#: Beyond this many entries in the rows, the back ends' sparse factorizations are faster.
MOST_ENTRIES = 60_000
#: A wrong guess is corrected from its own answer, until this many faces have been tried.
MOST_FACES = 4
#: A face counts as degenerate if a pivot keeps less than this share of its diagonal entry.
LEAST_PIVOT = 1e-6
#: A vertex may miss a bound, and a reduced cost its sign, by this share. HiGHS gets the same.
VERTEX_ERROR = 1e-10
#: Up to this many variables DAQP finds the face in less time than a second guess would take.
MOST_GUESSED = 40
#: Its answer may miss a bound by this share of the expected step.
GUESS_ERROR = 1e-12
#: A back end's answer counts as at a bound within this share of the box's width.
NEAR_BOUND = 1e-7
#: A projection may miss its rows by this share of its length, and by this share of the cost's.
PROJECTION_ERROR, COST_ROUNDING = 1e-8, 1e-14

#: NumPy adds an array faster than a Python number.
_NONZERO = np.array(NONZERO)


def suits(rows: Matrix) -> bool:
    return type(rows) is np.ndarray and 0 < rows.size <= MOST_ENTRIES


def projection(cost: Vector, rows: Vector, box: Box, memory: dict[str, Any]) -> Solution | None:
    """The d in the box with ``rows d = 0`` that is nearest to ``-cost``."""
    if cost.size <= MOST_GUESSED:
        return _tiny_projection(cost, rows, box)
    if "free" not in memory:
        return None
    target = -cost
    for _ in range(MOST_FACES):
        free, held = memory["free"], np.where(memory["above"], box[1], box[0])
        multipliers = _solve((rows * free).dot(rows.T), rows.dot(np.where(free, target, held)))
        if multipliers is None:
            break
        pulled = target - multipliers.dot(rows)
        step = clip(pulled, *box)
        if not has_true(step != np.where(free, pulled, held)):
            return Solution(step, multipliers)
        keep_face(pulled, box, memory)
    return None


def keep_face(pulled: Vector, box: Box, memory: dict[str, Any]) -> None:
    """Notes the face on which a point lands when it is clipped to the box."""
    memory["above"] = above = pulled > box[1]
    memory["free"] = (pulled >= box[0]) != above


def _tiny_projection(cost: Vector, rows: Vector, box: Box) -> Solution | None:
    """Any multipliers give a step that meets all the conditions but ``rows d = 0``."""
    n, slope = cost.size, norm(cost)
    multipliers = _duals(_identity(n), cost, rows, box, slope)[n:]
    step = clip(dgemv(-1.0, rows.T, multipliers, -1.0, cost), *box)  # -cost - rowsᵀλ
    error = PROJECTION_ERROR * norm(step) + COST_ROUNDING * slope
    return Solution(step, multipliers) if _is_tangent(step, rows, error) else None


def _duals(hessian: Vector | None, cost: Vector, rows: Vector, box: Box, length: float) -> Vector:
    """DAQP's multipliers of the bounds and then of the rows, unchecked, for a step of about this
    length. The program is not normalized, which would take longer than solving it."""
    zeros, sense = _constants(*rows.shape)
    limits = np.concatenate((box[1], zeros, box[0], zeros))
    return daqp.solve(
        hessian,
        cost,
        np.ascontiguousarray(rows),
        limits[: sense.size],
        limits[sense.size :],
        sense,
        primal_tol=GUESS_ERROR * length,
        iter_limit=ITERATIONS + ITERATIONS_EACH * sense.size,
    )[-1]["lam"]


@cache
def _identity(n: int) -> Vector:
    return np.eye(n)


@cache
def _constants(m: int, n: int) -> tuple[Vector, Vector]:
    """The rows' limits, and DAQP's flags for the bounds and the rows."""
    return np.zeros(m), np.repeat(np.array([0, EQUALITY], np.intc), (n, m))


def _is_tangent(step: Vector, rows: Vector, error: float) -> bool:
    """Whether the step is within this distance of the rows' planes."""
    missed = rows.dot(step)
    return ddot(missed, missed / (np.vecdot(rows, rows) + _NONZERO)) <= error * error


def least_squares(
    residual: Vector, rows: Vector, damping: float, box: Box, memory: dict[str, Any]
) -> Vector | None:
    """The d in the box that minimizes ``‖residual + rows d‖² + damping ‖d‖²``, for a damping
    that only breaks ties."""
    for _ in range(MOST_FACES):
        free = memory["free"]
        held = np.where(memory["above"], box[1], box[0])
        held[free] = 0.0
        columns, left = rows.compress(free, 1), residual + rows.dot(held)
        wide = columns.shape[1] >= left.size
        if wide and (solved := _solve(columns.dot(columns.T), left, damping)) is not None:
            pulled = -solved.dot(rows)  # the free variables meet every row
        else:  # if this matrix is nearly singular, rounding only moves the step among the ties
            solved = _solve(columns.T.dot(columns), left.dot(columns), damping, least_pivot=0.0)
            if solved is None:
                break
            pulled = (columns.dot(solved) - left).dot(rows) / damping
            pulled[free] = -solved
        step = clip(pulled, *box)
        if not has_true(step != np.where(free, pulled, held)):
            return step
        keep_face(pulled, box, memory)
    return None


def keep_bounds(step: Vector, box: Box, memory: dict[str, Any]) -> None:
    """Notes the face on which a back end's answer lies."""
    margin = NEAR_BOUND * (box[1] - box[0])
    keep_face(step, (box[0] + margin, box[1] - margin), memory)
    memory["free"] &= margin > 0


def _solve(
    gram: Vector, right: Vector, shift: float = 0.0, least_pivot: float = LEAST_PIVOT
) -> Vector | None:
    """By Cholesky's factorization of ``gram + shift I``, unless that is nearly singular."""
    if not right.size:
        return right
    diagonal = gram.ravel()[:: right.size + 1]
    if shift:
        diagonal += shift
    factor, solved, failed = lapack.dposv(gram, right)
    if failed or not least_pivot:
        return None if failed else solved
    pivots = factor.diagonal()
    return solved if norm(diagonal / (pivots * pivots)) < 1 / least_pivot else None


def vertex(cost: Vector, rows: Vector, box: Box, memory: dict[str, Any]) -> Solution | None:
    """The d in a finite box with ``rows d = 0`` that minimizes ``costᵀd``.

    Among several minimizers, the simplex method's choice depends on its last basis. So another
    basis than the last is tried only if the minimizer seems to be unique.
    """
    if "basic" not in memory:
        return None
    if solution := _on_basis(cost, rows, box, memory):
        return solution
    m, n = rows.shape
    if n > MOST_GUESSED or memory["tied"] or memory["basic"].size < m:
        return None
    shrink = 1 / (peak(box[1] - box[0]) or 1.0)
    unit_cost, unit_box = cost * (1 / (peak(cost) or 1.0)), (box[0] * shrink, box[1] * shrink)
    basic = (_duals(None, unit_cost, rows, unit_box, 1.0)[:n] == 0).nonzero()[0]
    if basic.size != m:
        return None
    memory["basic"] = basic
    return _on_basis(cost, rows, box, memory)


def vertex_as_in(cost: Vector, rows: Vector, box: Box, other: dict[str, Any]) -> Solution | None:
    """The same on the last basis of another sequence, if its minimizer seemed to be unique."""
    return _on_basis(cost, rows, box, other) if "basic" in other and not other["tied"] else None


def keep_vertex(
    cost: Vector, rows: Vector, box: Box, solution: Solution, memory: dict[str, Any]
) -> None:
    """Notes a back end's basis, if it gave one with a variable in it."""
    memory.clear()
    if solution.basis is None or not (basic := solution.basis[solution.basis >= 0]).size:
        return
    memory["basic"] = basic
    memory["sides"] = np.copysign(VERTEX_ERROR, solution.step - (box[0] + box[1]) / 2)
    reduced = np.abs(cost + solution.multipliers.dot(rows))
    memory["tied"] = np.array(np.count_nonzero(reduced <= VERTEX_ERROR * peak(cost)) > basic.size)
    if basic.size < len(rows):
        memory["binding"] = binding = np.ones(len(rows), bool)
        binding[-1 - solution.basis[solution.basis < 0]] = False


def _on_basis(cost: Vector, rows: Vector, box: Box, memory: dict[str, Any]) -> Solution | None:
    """Each variable outside the basis goes to the bound that its reduced cost favours. If that
    cost is zero, it stays on the side where the back end left it."""
    basic, binding, slope = memory["basic"], memory.get("binding"), peak(cost)
    active = rows if binding is None else rows.compress(binding, 0)
    factors, order, multipliers, singular = lapack.dgesv(active.T.take(basic, 0), -cost[basic])
    reduced = cost + multipliers.dot(active)
    if singular or not norm(reduced[basic]) <= VERTEX_ERROR * slope:
        return None
    step = np.where(reduced < slope * memory["sides"], box[1], box[0])
    step[basic] = 0.0
    step[basic] = -lapack.dgetrs(factors, order, active.dot(step), 1)[0]
    kept = clip(step, *box)
    error = VERTEX_ERROR * peak(kept)
    if not norm(kept - step) <= error:
        return None
    if binding is not None:
        if not _is_tangent(kept, rows, error):
            return None
        multipliers, found = np.zeros(len(rows)), multipliers
        multipliers[binding] = found
    return Solution(kept, multipliers)
