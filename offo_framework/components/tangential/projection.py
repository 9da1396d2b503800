"""ADIC-PR, and the projection that other options share."""

from dataclasses import dataclass, field

import numpy as np

from offo_framework.arrays import Vector, has_true, norm
from offo_framework.engine.interfaces import State, Tangential
from offo_framework.engine.point import Point
from offo_framework.engine.trial import Direction, Move
from offo_framework.registry import register
from offo_framework.subproblems import faces
from offo_framework.subproblems.program import Program, Solution


@dataclass
class Projections:
    """By purpose: whether the last projection met no bound, so that the next may not either."""

    were_free: dict[str, bool] = field(default_factory=dict)


@register("tangential", "projection")
class Projection(Tangential):
    """ADIC-PR (25)-(26): along the gradient projected on the tangent plane and the bounds."""

    needs = frozenset({"scalar_stepsize", "slack_form"})
    provides = frozenset({"first_order_step"})

    def query(self, state: State, point: Point) -> Direction:
        return projected_gradient(state, point)

    def step(self, state: State, direction: Direction, size: float) -> Move:
        return Move(min(size, 1.0) * direction.vector, None, direction.multipliers)


def projected_gradient(state: State, point: Point) -> Direction:
    """ADIC's p₁ (25), STRADIC's d (2.5)."""
    solution = project(state, point, point.room, "projection")
    return Direction(point, solution.step, norm(solution.step), solution.multipliers)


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
