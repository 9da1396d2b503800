"""A last move onto the sampled constraints, for a problem that can count all its data."""

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.engine import products
from offo_framework.engine.batches import next_key
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.problems.products import FullBatch
from offo_framework.tensors import length

# These thresholds are our own choices.

#: A violation of more than so many standard errors is corrected, in at most so many steps.
CLEAR, MOST_STEPS = 1.0, 5
#: A step's direction is the mean of so many batches' gradients.
BATCHES = 8
#: A step is lengthened by at most this factor, for what the last one fell short of.
MOST_GROWTH = 4.0
#: No step is over this share of x's length, however flat a saturated constraint is.
LONGEST = 0.1


def counted(state: State, point: Point) -> tuple[Point, FullBatch]:
    """The point with the objective and the sampled constraints that all the data give."""
    oracle = state.model.oracle
    assert oracle.products is not None
    full_batch = oracle.products.full_batch(products.own_x(point))
    found = products.visit(point, 1 * point.x)  # that pass renews a model's statistics
    found.user.objective = full_batch.objective
    if oracle.sampled is not None:
        belief = products.without_jacobian(oracle, full_batch.values, full_batch.errors)
        found.user.belief = belief._replace(margins=point.user.belief.margins)
    return found, full_batch


def corrected(state: State, point: Point) -> Point:
    """Polyak's steps on the violation, from a point that has been counted. Each costs a pass.
    If they do not reach the constraints, the point stays as it is."""
    current, stretch = point, 1.0
    for count in range(1, MOST_STEPS + 1):
        excess, errors = _excess(current), current.value_errors
        if not np.isfinite(excess).all() or _holds(current, CLEAR):
            break
        weights = excess / (errors + np.abs(excess) + (excess == 0)) ** 2
        slope, due = _slope(state, current, weights), float(weights @ excess)
        if not 0 < (steepness := float(slope.dot(slope))) < np.inf:
            break
        share = min(stretch * due / steepness, LONGEST * length(current.x) / steepness**0.5)
        moved = products.visit(current, current.x - share * slope)
        moved, _ = counted(state, state.method.normal.restore(state, moved))
        achieved = float(weights @ (current.values - moved.values))
        if not achieved > 0:
            break
        stretch *= min(due / achieved, MOST_GROWTH)
        current = moved
        state.choices["correction"] = f"{count} more pass{'es' * (count > 1)} over the data"
    if current is point or current.user.holds(state.limits.feasibility):
        return current
    state.choices["correction"] += ", in vain"
    return point


def _excess(point: Point) -> Vector:
    return np.where(products.exact_rows(point.model), 0.0, point.residual)


def _holds(point: Point, errors: float) -> bool:
    return bool((np.abs(_excess(point)) <= errors * point.value_errors).all())


def _slope(state: State, point: Point, weights: Vector) -> Vector:
    key, mean = next_key(state), 0 * point.x
    for index in range(BATCHES):
        mean += products.again(point, weights / BATCHES, 0.0, key._replace(position=index))
    return mean
