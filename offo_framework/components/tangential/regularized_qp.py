"""Inexact restoration's optimization phase: subproblem (43)."""

import numpy as np

from offo_framework.arrays import Vector, norm
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.engine.programs.quadratic import QuadraticStep
from offo_framework.engine.promises import Condition, Promises
from offo_framework.engine.trial import Direction, Move, Trial, Verdict
from offo_framework.registry import register
from offo_framework.subproblems.bounded_cg import along_rows
from offo_framework.subproblems.curvature import Operator, product

# These thresholds are our own choices.

#: The paper's Ω is bounded. An inexact step stays within so many times the variables' sizes.
FURTHEST = 1e3
#: (45) allows for this relative rounding in the product J d.
ROUNDING = 1e-11


@register("tangential", "regularized_qp")
class RegularizedQp(QuadraticStep):
    """The Lagrangian's quadratic model plus σ/2 ‖d‖², on the tangent polytope."""

    needs = frozenset({"regularization", "slack_form"})

    #: κ_P and κ_T. With the first, (43) is solved by the method of multipliers only as far as (44),
    #: (45) and (64) ask, if Ω is a box.
    accuracy: float | None = None
    tangency: float = 1e-4

    def step(self, state: State, direction: Direction, size: float) -> Move:
        move = self._inexact(state, direction.point, size)
        move = move or direction.extra.solve(state, "tangent", weight=size)
        return move or Move(np.zeros(state.model.size), 0.0)

    def _inexact(self, state: State, point: Point, weight: float) -> Move | None:
        in_polytope = state.model.oracle.linear & getattr(state.method.normal, "keep_linear", False)
        if self.accuracy is None or in_polytope.any():
            return None
        hessian, cost = state.curvature(point), point.lagrangian_gradient(state.multipliers)
        weighted = Operator(lambda v: product(hessian, v) + weight * v, 1.0)
        box, is_tangent = (
            point.box(FURTHEST * point.sizes),
            lambda d: self._tangency(point, d).holds,
        )
        found = along_rows(cost, weighted, point.jacobian, box, self.accuracy, is_tangent)
        if found is None or (step := found.step) @ (cost + weighted @ step / 2) > 0:  # (44)
            return None
        state.router.counts["qp", "inexact"] += 1
        predicted = -float(step @ (cost + product(hessian, step) / 2))
        return Move(step, predicted, state.multipliers + found.multipliers)

    def _tangency(self, point: Point, step: Vector) -> Condition:
        rounding = ROUNDING * norm(abs(point.jacobian) @ np.abs(step))
        return Condition(
            "(45)", norm(point.jacobian @ step), self.tangency * norm(step) ** 2, rounding
        )

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        for condition in super().promises(state, trial, verdict):
            leaves = self.accuracy is not None and "J s = 0" in condition.name
            if leaves and not condition.holds and trial.move and trial.direction:
                condition = self._tangency(trial.direction.point, trial.move.step)
            yield condition
