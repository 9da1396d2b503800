"""Projections of the gradient on the tangent steps."""

from dataclasses import dataclass, field

import numpy as np

from offo_framework.arrays import Vector, clip, has_true, norm
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.engine.promises import MOST_MULTIPLIER
from offo_framework.engine.trial import Direction
from offo_framework.subproblems import faces
from offo_framework.subproblems.program import Program, Solution

#: The share of the projected gradient's descent that s^L gives, by STRADIC's (2.17).
DESCENT_SHARE = 0.75


@dataclass
class Projections:
    """By purpose: whether the last projection met no bound, so that the next may not either."""

    were_free: dict[str, bool] = field(default_factory=dict)


@dataclass
class BoxStep:
    """At one point, for the stepsize that was last asked about."""

    size: Vector | float | None = None
    solution: Solution | None = None


def projected_gradient(state: State, point: Point) -> Direction:
    """ADIC's p₁ (25), STRADIC's d (2.5)."""
    solution = project(state, point, point.room, "projection")
    return Direction(point, solution.step, norm(solution.step), solution.multipliers)


def box_step(state: State, direction: Direction, size: Vector | float) -> Solution:
    """s^L, computed once for the switching rule and the step. Where d_i = 0 the radius is 0."""
    point = direction.point
    known = point.derived.recall(BoxStep)
    if known.solution is None or known.size is not size:
        radii = size * np.abs(direction.vector)
        least = size.item(size.argmin()) if isinstance(size, np.ndarray) else size
        if least >= 1:  # d itself is in the box
            solution = Solution(direction.vector, np.zeros(state.model.m))
        else:
            solution = project(state, point, point.box(radii), "box projection")
            safe = least * direction.vector  # (2.21), should a back end fail on a thin box
            if not point.gradient.dot(solution.step) <= DESCENT_SHARE * point.gradient.dot(safe):
                solution = Solution(safe, solution.multipliers)
        known.size, known.solution = size, solution
    return known.solution


def least_squares(state: State, point: Point) -> Vector:
    multipliers = project(state, point, point.room, "multipliers").multipliers
    return clip(multipliers, -MOST_MULTIPLIER, MOST_MULTIPLIER)


def project(state: State, point: Point, box: tuple[Vector, Vector], purpose: str) -> Solution:
    """Projects -g on the tangent steps within a box: by the Jacobian's factorization if no bound
    is active, else on the last projection's face of the box, and otherwise by a back end."""
    router, gradient, rows = state.router, point.gradient, point.jacobian
    were_free, face, solution = state.recall(Projections).were_free, None, None
    if not (router.first or state.model.has_inequalities):
        if were_free.get(purpose, True) and _inside(step := -point.rowspace.project(gradient), box):
            router.count_direct()
            return Solution(step, point.rowspace.multipliers(gradient))
        face = router.face(purpose, rows)
    if face is not None and (solution := faces.projection(gradient, rows, box, face)):
        router.count_direct()
    else:
        program = Program(gradient, np.ones(gradient.size), rows, *point.tangent_rows, *box)
        solution = router.solve_or_stay(program, purpose)
        if face is not None:
            faces.keep_face(-gradient - solution.multipliers.dot(rows), box, face)
    were_free[purpose] = _inside(solution.step, box)
    return solution


def _inside(step: Vector, box: tuple[Vector, Vector]) -> bool:
    return not (has_true(step <= box[0]) or has_true(step >= box[1]))
