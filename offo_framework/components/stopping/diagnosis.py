"""Recognizes runs that are going nowhere: infeasible, unbounded or stalled."""

from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import LAST_BITS, Vector, largest, norm
from offo_framework.engine.conclusion import Ending
from offo_framework.engine.feasibility import (
    ROUNDING_MARGIN,
    is_feasible,
    is_locally_infeasible,
)
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.engine.result import Status
from offo_framework.linear_map import LinearMap
from offo_framework.measures.estimate import Estimate
from offo_framework.restoration.marquardt import least_infeasible

# These thresholds are our own choices.

#: Iterations between two looks.
PERIOD = 50
#: A smaller relative move between two looks may be rounding alone.
TREMBLE = 1e-10
#: Such a move is progress if it brings what is left below this share of the least so far.
PROGRESS = 0.99
#: An iterate that rejections hold in place is not called stalled before this many of them.
MOST_REJECTIONS = 4 * PERIOD

#: The problem is called infeasible when this many probes in a row end at such a point.
MOST_BLOCKED = 4

#: A ray is followed if it keeps this share of the last move, and so many samples are left.
RAY_SHARE, BUDGET_FOR_RAY = 0.5, 500
#: The points on it, in lengths of that move.
RAY_LENGTHS = (0.0, *10.0 ** np.arange(16))
#: Each must be feasible to within this, plus its rounding.
RAY_FEASIBILITY = 1e-6
#: Each must keep this share of the first slope, with an exact and with a noisy gradient.
KEPT_SLOPE, NOISY_KEPT_SLOPE = 0.9, 0.5
#: A noisy slope is the mean of this many samples.
SLOPE_SAMPLES = 16


@dataclass
class Looks:
    """What the last look found."""

    point: Point | None = None
    samples: int = 0
    #: The least sum of violation and stationarity at a look that found the iterate trembling.
    least_left: float = np.inf
    #: The iteration from which infeasibility and unboundedness are probed again.
    next_probe: int = 0
    #: How many probes in a row have ended at a stationary violation.
    blocked_probes: int = 0


def diagnose(state: State) -> Status | None:
    """Compares the iterate with the one at the last look."""
    looks, point = state.recall(Looks), state.point
    previous, looks.point = looks.point, point
    samples = state.model.oracle.samples
    sampled, looks.samples = samples > looks.samples, samples
    if previous is None or (0 < state.rejections < MOST_REJECTIONS and previous is point):
        return None
    feasible = point.user.holds(state.limits.feasibility)
    unmoved = _has_not_moved(state, point, previous)
    estimated = state.model.oracle.sampled is not None
    waiting = state.noisy and (feasible or estimated) and sampled  # as at a vertex, to confirm
    if unmoved and not waiting:
        return Status.STALLED
    if state.iteration < looks.next_probe:
        return None
    looks.next_probe = 2 * state.iteration
    if "restoration_phase" in state.method.step.provides and not feasible:
        return None  # it reaches its own verdict
    if estimated:  # far along a ray, nothing is known of sampled constraints
        return None
    nearest = point if isinstance(point.jacobian, LinearMap) else least_infeasible(state, point)
    if is_locally_infeasible(state, nearest):
        looks.blocked_probes += 1
        if looks.blocked_probes < MOST_BLOCKED:
            return None
        state.remember(Ending(nearest))
        return Status.INFEASIBLE
    looks.blocked_probes = 0
    if is_feasible(state, nearest) and is_unbounded(state, nearest, previous):
        return Status.UNBOUNDED
    return None


def _has_not_moved(state: State, point: Point, previous: Point) -> bool:
    """Near a solution rounding keeps the iterate trembling, in its zero entries too. A move that
    small counts only if it has brought the gradient or the violation down."""
    move, size = np.abs(point.x - previous.x), np.abs(point.x)
    if (move <= LAST_BITS * size).all():
        return True
    if state.noisy or not (move <= TREMBLE * np.maximum(size, min(largest(size), 1.0))).all():
        return False
    multipliers = state.model.user_multipliers(state.method.step.known_multipliers(state))
    known = point.user.known_gradient is not None
    left = point.user.violation + (point.user.stationarity_bound(multipliers) if known else 0.0)
    looks = state.recall(Looks)
    least, looks.least_left = looks.least_left, min(looks.least_left, left)
    return not left < PROGRESS * least


def is_unbounded(state: State, point: Point, earlier: Point) -> bool:
    """Whether the objective has been falling as steeply as ever since the earlier point, and
    goes on so along a feasible ray, out to 1e15 times that distance."""
    model, move = state.model, point.x - earlier.x
    direction = np.where(np.isinf(np.where(move > 0, model.upper, model.lower)), move, 0.0)
    if not model.has_inequalities:
        direction = point.rowspace.project(direction)
    if not norm(direction) > RAY_SHARE * norm(move) or model.oracle.remaining < BUDGET_FOR_RAY:
        return False
    first = _slope(earlier, direction)
    if not first < 0:
        return False
    for length in RAY_LENGTHS:
        far = point.moved(length * direction) if length else point
        try:
            if not (np.abs(far.residual) <= RAY_FEASIBILITY + ROUNDING_MARGIN * far.rounding).all():
                return False
            slope = _slope(far, direction)
            if not slope <= (NOISY_KEPT_SLOPE if state.noisy else KEPT_SLOPE) * first:
                return False
        except ArithmeticError:  # far beyond where the function was meant to be called
            return False
    return True


def _slope(point: Point, direction: Vector) -> float:
    model = point.model
    if not model.oracle.noisy:
        return float(point.gradient.dot(direction))
    mean = Estimate.draw(model.oracle, point.user.x, SLOPE_SAMPLES).mean
    return float(model.gradient(mean).dot(direction))
