import numpy as np

from offo_framework.engine.feasibility import is_feasible
from offo_framework.engine.interfaces import State
from offo_framework.engine.programs.quadratic import QuadraticStep
from offo_framework.engine.promises import Promises
from offo_framework.engine.trial import Direction, Move, Trial, Verdict
from offo_framework.registry import register


@register("tangential", "trust_qp")
class TrustQp(QuadraticStep):
    """The Lagrangian's quadratic model on the tangent polytope, in a box of relative radius."""

    needs = frozenset({"radius"})
    provides = frozenset({"damps", "sampled_constraints"})

    def step(self, state: State, direction: Direction, size: float) -> Move:
        model = direction.extra
        move = model.solve(state, "tangent", radius=size)
        if move is None and model.close_gap and is_feasible(state, model.point):
            model.rows, model.close_gap = model.point.tangent_rows, False
            move = model.solve(state, "tangent", radius=size)
        return move or Move(np.zeros(state.model.size), 0.0)

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        if state.model.oracle.sampled is None:  # otherwise a step also closes their gaps
            yield from super().promises(state, trial, verdict)
