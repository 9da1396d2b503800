"""STRADIC's first-order step, and the conditions that all its steps meet."""

import numpy as np

from offo_framework.arrays import Vector, largest, norm
from offo_framework.engine.interfaces import State, Tangential
from offo_framework.engine.point import Point
from offo_framework.engine.programs.projection import DESCENT_SHARE, box_step, projected_gradient
from offo_framework.engine.promises import Condition, Promises
from offo_framework.engine.trial import Direction, Move, Trial, Verdict
from offo_framework.registry import register

#: The audit allows these relative errors in the step's length and in its slope. Our choice.
LENGTH_ERROR, SLOPE_ERROR = 1e-12, 1e-9


@register("tangential", "box_projection")
class BoxProjection(Tangential):
    """STRADIC's s^L (2.7): the gradient projected within a box of radii α_i |d_i|."""

    needs = frozenset({"vector_stepsize", "slack_form"})
    provides = frozenset({"first_order_step"})

    def query(self, state: State, point: Point) -> Direction:
        return projected_gradient(state, point)

    def step(self, state: State, direction: Direction, size: Vector | float) -> Move:
        solution = box_step(state, direction, size)
        return Move(solution.step, None, direction.multipliers)

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        yield from super().promises(state, trial, verdict)
        if trial.move is None or trial.direction is None:
            return
        direction, gradient = trial.direction, trial.direction.point.gradient
        excess = np.maximum(np.abs(trial.move.step) - trial.size * np.abs(direction.vector), 0.0)
        yield Condition("(2.14)", largest(excess), 0.0, LENGTH_ERROR * largest(trial.move.step))
        slope = gradient.dot(box_step(state, direction, trial.size).step)
        due = DESCENT_SHARE * min(np.min(trial.size), 1.0) * direction.measure**2
        yield Condition("(2.17)", slope, -due, SLOPE_ERROR * norm(gradient) ** 2)
