"""Least-squares steps on the violation, each from a few factorizations of one KKT matrix."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from offo_framework.arrays import Vector, clip, norm
from offo_framework.engine.feasibility import is_feasible
from offo_framework.engine.interfaces import Normal, State
from offo_framework.engine.newton_system import RIGID
from offo_framework.engine.point import Point
from offo_framework.registry import register
from offo_framework.restoration.marquardt import descend
from offo_framework.restoration.user import from_user_phase
from offo_framework.subproblems.saddle import Inaccurate, Saddle

# These thresholds are our own choices.

#: The first damping.
DAMPING = 1e-4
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
        record = state.recall(Marquardt)
        found, damping = descend(point, partial(_damped_step, state, point), record.damping)
        record.damping = damping if found else DAMPING
        return found or point


def _damped_step(state: State, point: Point, damping: float) -> Vector | None:
    """The best of a few passes. A variable that one pass takes too near a bound stops there in
    the next, and an inequality that it violates joins the squares. None if no pass gains."""
    model, slope, n = state.model, point.infeasibility_gradient, point.x.size
    lower, upper = (FRACTION * side for side in point.room)
    ahead = np.maximum(np.where(slope > 0, -lower, upper), 1 / RIGID)
    stiffness = damping / point.sizes**2 + np.minimum(np.abs(slope) / ahead, RIGID)
    stopped, at = lower == upper, np.zeros(n)
    counted, gaps = model.equal | (point.residual != 0), point.residual
    saddle = Saddle(state.router, "restoration", None, point.jacobian)
    best, least = None, (1 - LEAST_GAIN) * point.infeasibility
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
