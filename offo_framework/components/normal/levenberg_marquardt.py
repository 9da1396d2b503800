"""Least-squares steps on the violation, each from a few factorizations of one KKT matrix."""

from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import Vector, clip, norm
from offo_framework.engine.feasibility import is_feasible
from offo_framework.engine.interfaces import Normal, State
from offo_framework.engine.newton_system import RIGID
from offo_framework.engine.point import Point
from offo_framework.registry import register
from offo_framework.restoration.user import from_user_phase
from offo_framework.subproblems.saddle import Inaccurate, Saddle

# These thresholds are our own choices.

#: The first damping, and its range. It is relative to the violation.
DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-4, 1e-14, 1e14
#: The shares of its predicted gain above which a step is accepted, is fair, and is good.
ACCEPTED, FAIR, GOOD = 0.01, 0.25, 0.75
#: What the damping is multiplied by after a good step, a poor one, and a rejected one.
AFTER_GOOD, AFTER_POOR, AFTER_FAILURE = 0.1, 2.0, 10.0
#: A step uses up at most this fraction of the way to a bound.
FRACTION = 0.9
#: It is computed at most this often, each time with more bounds and inequalities in force.
MOST_PASSES = 4
#: A gain below this share of the violation counts as none.
LEAST_GAIN = 1e-9


@dataclass
class Marquardt:
    damping: float = DAMPING


@register("normal", "levenberg_marquardt")
class LevenbergMarquardt(Normal):
    """Damped Gauss-Newton steps on ½‖c‖², which slow down before a bound (Coleman and Li)."""

    provides = frozenset({"tested_normal"})

    def step(self, state: State, point: Point) -> Point:
        if is_feasible(state, point):
            return point
        if (better := from_user_phase(state, point)) is not point:
            return better
        record, violation = state.recall(Marquardt), point.infeasibility
        damping = record.damping
        while damping < MOST_DAMPING:
            step = _damped_step(state, point, damping * violation)
            predicted = violation - _linear_violation(point, step)
            if predicted > LEAST_GAIN * violation:
                trial = point.moved(step)
                ratio = (violation - trial.infeasibility) / predicted
                if ratio > ACCEPTED and trial.is_defined(gradient=False):
                    factor = AFTER_GOOD if ratio > GOOD else 1.0 if ratio > FAIR else AFTER_POOR
                    record.damping = max(damping * factor, LEAST_DAMPING)
                    return trial
            damping *= AFTER_FAILURE
        record.damping = DAMPING
        return point


def _linear_violation(point: Point, step: Vector) -> float:
    return norm(point.model.residual(point.values + point.jacobian @ step))


def _damped_step(state: State, point: Point, damping: float) -> Vector:
    """The best of a few passes. A variable that one pass takes too near a bound stops there in
    the next, and an inequality that it violates joins the squares."""
    model, slope, n = state.model, point.infeasibility_gradient, point.x.size
    lower, upper = (FRACTION * side for side in point.room)
    ahead = np.maximum(np.where(slope > 0, -lower, upper), 1 / RIGID)
    stiffness = damping / point.sizes**2 + np.minimum(np.abs(slope) / ahead, RIGID)
    stopped, at = lower == upper, np.zeros(n)
    counted, gaps = model.equal | (point.residual != 0), point.residual
    saddle = Saddle(state.router, "restoration", None, point.jacobian)
    best, least = at, np.inf
    for _ in range(MOST_PASSES):
        right = np.concatenate((np.zeros(n), -gaps - point.jacobian @ at))
        free = _solved(saddle, np.where(stopped, RIGID, stiffness), counted, right)
        if free is None:
            break
        step = clip(at + free * ~stopped, lower, upper)
        values = point.values + point.jacobian @ step
        residual = model.residual(values)
        if (left := norm(residual)) < least:
            best, least = step, left
        blocked, joining = ~stopped & (step != free), ~counted & (residual != 0)
        if not (blocked.any() or joining.any()):
            break
        stopped, at = stopped | blocked, np.where(blocked, step, at)
        counted, gaps = counted | joining, np.where(joining, point.values - values + residual, gaps)
    return best


def _solved(saddle: Saddle, stiffness: Vector, counted: Vector, right: Vector) -> Vector | None:
    while True:
        try:
            if saddle.factorize(stiffness, np.where(counted, 1.0, RIGID)) == 0:
                return saddle.solve(right)[: saddle.n]
        except Inaccurate:
            pass
        if not saddle.fall_back():
            return None
