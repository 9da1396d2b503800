"""The measurement of stationarity that closes a run of many variables."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from offo_framework.arrays import Vector, norm
from offo_framework.components.stopping.goal import FEWEST
from offo_framework.engine import products
from offo_framework.engine.batches import next_key
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.measures.confidence import MANY_VARIABLES, QUANTILE, Interval, interval
from offo_framework.measures.estimate import Estimate
from offo_framework.problems.sampled_rows import Belief
from offo_framework.tensors import namespace, on_host


class FinalEvaluation(NamedTuple):
    bounds: Interval
    noise_level: float
    #: How many independent means it rests on.
    batches: int


def measure(
    state: State, point: Point, multipliers: Vector, samples: float
) -> FinalEvaluation | None:
    """None if the samples are too few, or a gradient is undefined. The point learns its gradient
    and its sampled constraints, if the problem's matrices tell them."""
    oracle = state.model.oracle
    if samples < 1 + state.noisy:
        return None
    if oracle.products is not None or oracle.sampled is not None or oracle.n > MANY_VARIABLES:
        return _by_products(state, point, multipliers, samples)
    fresh = Estimate.draw(oracle, point.user.x, samples)
    if not np.isfinite(fresh.means).all():
        return None
    point.include(fresh)
    if state.noisy:
        bounds = interval(point.user, fresh, state.router, state.limits.optimality)
    else:
        gain, solution = point.user.cone.solve(fresh.mean, state.router, "stationarity")
        bounds = Interval(gain, gain, solution.multipliers, float(np.abs(fresh.mean).sum()))
    return FinalEvaluation(bounds, fresh.noise_level, fresh.sizes.size)


def _by_products(
    state: State, point: Point, multipliers: Vector, samples: float
) -> FinalEvaluation | None:
    """It keeps two vectors, and solves no LP."""
    model, oracle = state.model, state.model.oracle
    size = max(int(samples // FEWEST), 1)
    batches = int(samples // size)
    mean, squares = (namespace(point.x).zeros_like(point.x[: model.n]) for _ in range(2))
    values: list[Vector] = []
    jacobians: Vector | float = 0.0
    for count in range(1, batches + 1):
        drawn = products.sample(point, multipliers, next_key(state)._replace(size=size))
        news = drawn.gradient[: model.n]  # Welford's update, in place
        news -= mean
        news /= count
        mean += news
        news *= news
        news *= count * (count - 1) / (batches * max(batches - 1, 1))
        squares += news
        if drawn.jacobian is not None:
            values.append(drawn.values)
            jacobians += np.where(np.isfinite(drawn.values)[:, None], drawn.jacobian, 0.0)
    if values:
        point.believe_constraints(_belief(np.array(values), jacobians))
    mean, squares = on_host(mean), on_host(squares)
    if not np.isfinite(squares).all():
        return None
    errors, weights = np.sqrt(squares, out=squares), model.user_multipliers(multipliers)
    mean /= model.gradient_scale
    errors /= model.gradient_scale
    if oracle.products is None:
        point.user.gradient = mean - weights @ point.user.jacobian
    length = norm(mean if oracle.products else point.user.gradient)
    noise = norm(errors) * math.sqrt(batches * size) / length if length else 0.0
    doubt = float(stdtrit(max(batches - 1, 1), QUANTILE) * errors.sum())
    return FinalEvaluation(_bounds(point, mean, doubt, weights), noise, batches)


def _belief(values: Vector, jacobians: Vector | float) -> Belief:
    seen = np.ma.masked_invalid(values)
    count = seen.count(axis=0)
    errors = (seen.std(axis=0, ddof=1) / np.sqrt(count)).filled(np.nan)
    jacobian = jacobians / np.maximum(count, 1)[:, None]
    return Belief(seen.mean(axis=0).filled(np.nan), jacobian, errors, 0 * errors)


def _bounds(point: Point, slope: Vector, doubt: float, multipliers: Vector) -> Interval:
    """The Lagrangian's slope bounds χ from above for any multipliers, by weak duality. Only
    without constraints does it also bound χ from below. ``doubt`` bounds its error's 1-norm."""
    user, oracle, sizes = point.user, point.model.oracle, np.abs(slope)
    if point.model.has_bounds:
        sizes *= np.minimum(np.where(slope > 0, user.x - oracle.lower, oracle.upper - user.x), 1.0)
    limits = np.where(multipliers > 0, oracle.constraint_upper, oracle.constraint_lower)
    gain = float(sizes.sum() + np.fmax(multipliers * (limits - user.constraints), 0.0).sum())
    own = user.known_gradient
    size = 0.0 if own is None else max(float(np.abs(own).sum()) - doubt, 0.0)
    low = 0.0 if oracle.m or own is None else max(gain - doubt, 0.0)
    return Interval(low, gain + doubt, multipliers, size)
