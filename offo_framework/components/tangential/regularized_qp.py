"""Inexact restoration's optimization phase: subproblem (43)."""

import numpy as np

from offo_framework.engine.interfaces import State
from offo_framework.engine.programs.quadratic import QuadraticStep
from offo_framework.engine.trial import Direction, Move
from offo_framework.registry import register


@register("tangential", "regularized_qp")
class RegularizedQp(QuadraticStep):
    """The Lagrangian's quadratic model plus σ/2 ‖d‖², on the tangent polytope."""

    needs = frozenset({"regularization", "slack_form"})

    def step(self, state: State, direction: Direction, size: float) -> Move:
        move = direction.extra.solve(state, "tangent", weight=size)
        return move or Move(np.zeros(state.model.size), 0.0)
