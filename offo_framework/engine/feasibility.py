"""When a point counts as restored, and which constraints a restoration should keep active."""

from typing import NamedTuple

import numpy as np

from offo_framework.arrays import Vector, norm, peak, sizes_of
from offo_framework.engine.point import Point
from offo_framework.engine.workspace import Workspace
from offo_framework.measures.evaluation import WITHIN_NOISE

# These thresholds are our own choices.

#: A point is restored at this share of the tolerance on feasibility, or at this violation.
RESTORED_SHARE, LEAST_TOLERANCE = 0.1, 1e-14
#: A point is clearly infeasible at this multiple of that tolerance.
CLEARLY_INFEASIBLE = 100
#: No more than this residual, relative to the variables, is ever put down to rounding.
MOST_ROUNDING = 1e-9
#: A test that must not trip over a residual's rounding allows this many times its estimate.
ROUNDING_MARGIN = 1e3
#: A row is active if its multiplier is above this share of the largest.
ACTIVE_SHARE = 1e-8
#: A variable is free if it ends further from its bounds than this share of the step.
FREE_SHARE = 1e-10
#: A violation costs at least this share of the gradient, even where it has no multiplier.
LEAST_PENALTY = 1e-3
#: The violation is stationary if a step of the variables' size promises less than this share of it.
LEAST_GAIN = 1e-4


class Held(NamedTuple):
    """Row bounds in which the active inequalities are equalities, and which variables may move."""

    row_lower: Vector
    row_upper: Vector
    free: Vector


def held_by(moved: Point, step: Vector, multipliers: Vector | None) -> Held | None:
    """What a subproblem left active, given its answer and where that leads."""
    model = moved.model
    if multipliers is None or not (model.has_bounds or model.has_inequalities):
        return None
    lower, upper = model.row_lower, model.row_upper
    if model.has_inequalities:
        threshold = ACTIVE_SHARE * peak(multipliers)
        lower = np.where((multipliers > threshold) & (upper < np.inf), upper, lower)
        upper = np.where((multipliers < -threshold) & (lower > -np.inf), lower, upper)
    if not model.has_bounds:
        return Held(lower, upper, np.full(model.size, True))
    below, above = moved.room
    return Held(lower, upper, np.minimum(-below, above) > FREE_SHARE * peak(step))


def is_feasible(state: Workspace, point: Point) -> bool:
    """Well within the tolerance, in the user's units and in the model's; or as near as
    rounding allows. A sampled constraint need only hold within its error."""
    tolerance = max(RESTORED_SHARE * state.limits.feasibility, LEAST_TOLERANCE)
    if state.model.oracle.sampled is not None:
        allowed = tolerance * np.minimum(state.model.scale.constraints, 1.0)
        allowed = np.maximum(
            allowed, np.minimum(point.rounding, MOST_ROUNDING * (1 + norm(point.x)))
        )
        return bool((np.abs(point.residual) <= allowed + WITHIN_NOISE * point.value_errors).all())
    if point.infeasibility <= tolerance and point.user.violation <= tolerance:
        return True
    if not point.infeasibility <= (tolerance + MOST_ROUNDING * (1 + norm(point.x))) * state.model.m:
        return False
    allowed = tolerance * np.minimum(state.model.scale.constraints, 1.0)
    return bool((np.abs(point.residual) <= np.maximum(allowed, point.rounding)).all())


def is_locally_infeasible(state: Workspace, point: Point) -> bool:
    """Whether the point is infeasible, and stationary for the violation."""
    clear = not point.user.holds(CLEARLY_INFEASIBLE * state.limits.feasibility)
    if not clear or not point.infeasibility:
        return False
    slope = point.infeasibility_gradient / point.infeasibility
    lower, upper = point.box(sizes_of(point.x))
    gain = -slope.dot(np.where(slope > 0, lower, upper))
    return bool(gain <= LEAST_GAIN * point.infeasibility)


def worth_of_closing(point: Point, multipliers: Vector) -> float:
    """What a step earns by removing the sampled constraints' violation, beside the change in the
    Lagrangian. With that it makes an exact penalty."""
    floor = LEAST_PENALTY * (peak(point.gradient) or 1.0)
    return float((np.abs(multipliers) + floor) @ np.abs(point.residual))


def closing_rows(point: Point, mask: Vector) -> tuple[Vector, Vector]:
    """The bounds on ``J d`` for a step that satisfies these linearized constraints, and makes none
    of the others worse."""
    lower, upper = point.tangent_rows
    return lower - mask * point.residual, upper - mask * point.residual
