"""Near a solution the active set has settled, and a small QP takes one factorization."""

from typing import NamedTuple

import numpy as np

from offo_framework.arrays import Vector, clip, peak, row_norms, scaled
from offo_framework.engine.point import Point
from offo_framework.subproblems.kkt import solve_kkt
from offo_framework.subproblems.program import Solution

# These thresholds are our own choices.

#: A row is pressed if its multiplier is above this share of the largest.
PRESSED_SHARE = 1e-9
#: A pressed row is expected to be active this near to its limit, plus twice the largest residual.
NEAR_LIMIT = 1e-4
#: A variable is pinned if it is this near, relatively, to the bound that it is pressed against.
NEAR_BOUND = 1e-8
#: A constraint's pull is large beyond this many times the slope that is left. The gradient is
#: mostly absorbed beyond the square of that.
LARGE_PULL = 1e2
#: A bound is still active with this share of such a pull.
STILL_PRESSED = 1e-3


class ActiveSet(NamedTuple):
    #: Which rows are active, and the value of ``J d`` that keeps each so.
    rows: Vector
    targets: Vector
    #: Which variables are pressed against a bound.
    pinned: Vector


def expected_active(point: Point, multipliers: Vector, limits: tuple[Vector, Vector]) -> ActiveSet:
    """By the last multipliers. ``limits`` are the bounds on ``J d``."""
    model = point.model
    rows, targets = model.equal, limits[0]
    if model.has_inequalities:
        targets = np.where(multipliers > 0, limits[1], targets)
        pressed = np.abs(multipliers) > PRESSED_SHARE * peak(multipliers)
        rows = rows | pressed & (np.abs(targets) <= NEAR_LIMIT + 2 * peak(point.residual))
    if not model.has_bounds:
        return ActiveSet(rows, targets, np.zeros(model.size, dtype=bool))
    room = np.where(point.lagrangian_gradient(multipliers) > 0, -point.room[0], point.room[1])
    return ActiveSet(rows, targets, room <= NEAR_BOUND * point.sizes)


class Absorbed(NamedTuple):
    """The part of the large multipliers that a program can do without. Taking it out of the cost
    changes no solution at which those constraints stay active."""

    rows: Vector
    bounds: Vector
    #: What each of those bounds keeps.
    kept: Vector

    def stays_active(self, multipliers: Vector, slopes: Vector, equal: Vector) -> bool:
        """By the program's multipliers, and its Lagrangian's slopes."""
        rows = (multipliers * self.rows > 0) | equal | (self.rows == 0)
        bounds = (slopes * np.sign(self.bounds) > STILL_PRESSED * self.kept) | (self.bounds == 0)
        return bool(rows.all() and bounds.all())


def absorbed(point: Point, multipliers: Vector, pinned: Vector) -> Absorbed | None:
    """None unless the active constraints absorb nearly all of the gradient."""
    reduced, sizes = point.lagrangian_gradient(multipliers), point.sizes
    most = LARGE_PULL * peak(reduced * sizes * ~pinned)
    if not 0 < LARGE_PULL * most < peak(point.gradient * sizes):
        return None
    limits, kept = most / row_norms(scaled(point.jacobian, None, sizes)), most / sizes
    rows = multipliers - clip(multipliers, -limits, limits)
    return Absorbed(rows, pinned * (reduced - clip(reduced, -kept, kept)), kept)


def newton_step(
    point: Point, hessian: Vector, multipliers: Vector, limits: tuple[Vector, Vector]
) -> Solution | None:
    """The QP's strict local minimizer on the expected active set, if that is the right one."""
    model = point.model
    if not (model.has_bounds or model.has_inequalities):
        found = solve_kkt(hessian, point.gradient, point.jacobian, limits[0])
        return found and Solution(*found)
    active = expected_active(point, multipliers, limits)
    solution = _holding(active, point, hessian)
    if solution is None:
        return None
    step, (lower, upper) = solution.step, point.room
    if model.has_bounds and np.count_nonzero((step < lower) | (step > upper)):
        return None
    if model.has_inequalities:
        values, turned = point.jacobian.dot(step), solution.multipliers * multipliers < 0
        broken = (values < limits[0]) | (values > limits[1])
        if np.count_nonzero(np.where(active.rows, turned, broken) & ~model.equal):
            return None
    if np.count_nonzero(active.pinned):
        slopes = point.lagrangian_gradient(solution.multipliers) + hessian.dot(step)
        if np.count_nonzero(active.pinned & (np.where(slopes > 0, lower, upper) != step)):
            return None  # one would rather leave its bound
    return solution


def _holding(active: ActiveSet, point: Point, hessian: Vector) -> Solution | None:
    """The minimizer with the active set as equalities, and no other constraint."""
    cost, rows, targets = (
        point.gradient,
        point.jacobian.compress(active.rows, 0),
        active.targets[active.rows],
    )
    step, multipliers, free = np.zeros(cost.size), np.zeros(active.rows.size), ~active.pinned
    if np.count_nonzero(active.pinned):
        lower, upper = point.room
        step = np.where(free, 0.0, np.where(upper >= -lower, lower, upper))
        cost, targets = (cost + hessian.dot(step))[free], targets - rows.dot(step)
        hessian, rows = hessian.compress(free, 0).compress(free, 1), rows.compress(free, 1)
    found = solve_kkt(hessian, cost, rows, targets)
    if found is None:
        return None
    step[free], multipliers[active.rows] = found
    return Solution(step, multipliers)
