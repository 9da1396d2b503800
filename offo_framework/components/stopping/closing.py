"""The measurement that closes a run of many variables. It keeps two vectors, and solves no LP."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from offo_framework.arrays import Vector, clip, norm
from offo_framework.components.stopping.goal import FEWEST
from offo_framework.components.tangential.momentum import next_key
from offo_framework.engine import products
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.measures.confidence import QUANTILE, Interval
from offo_framework.problems.sampled_rows import Belief


@dataclass
class Closing:
    """In the user's units."""

    #: The mean gradient of the Lagrangian, and each entry's standard error.
    gradient: Vector
    errors: Vector
    #: The objective's share of it; None if it is not known apart.
    objective_gradient: Vector | None
    #: Of the sampled constraints, if their Jacobians came with the batches.
    belief: Belief | None
    batches: int
    noise_level: float


def measure(state: State, point: Point, multipliers: Vector, samples: float) -> Closing | None:
    """None if the samples are too few, or a gradient is undefined."""
    model, oracle = state.model, state.model.oracle
    size = max(int(samples // FEWEST), 1)
    batches = int(min(samples // size, 2 * FEWEST))
    if batches < 1 + state.noisy:
        return None
    mean, squares = np.zeros((2, model.n), point.x.dtype)
    values, jacobians = [], 0.0
    for count in range(1, batches + 1):
        drawn = products.sample(point, multipliers, next_key(state)._replace(size=size))
        news = drawn.gradient[: model.n]  # Welford's update, in place
        news -= mean
        news /= count
        mean += news
        squares += count * (count - 1) * np.square(news, out=news)
        if drawn.jacobian is not None:
            values.append(drawn.values)
            jacobians += np.where(np.isfinite(drawn.values)[:, None], drawn.jacobian, 0.0)
    if not np.isfinite(squares).all():
        return None
    squares /= batches * max(batches - 1, 1)
    errors = np.sqrt(squares, out=squares)
    mean /= model.gradient_scale
    errors /= model.gradient_scale
    belief = _belief(np.array(values), jacobians) if values else None
    own = None
    if oracle.sampled is None or belief is not None:
        own = mean - products.pull(point, multipliers)[: model.n] / model.gradient_scale
    if own is not None and oracle.sampled is not None and belief is not None:
        own -= model.user_multipliers(multipliers)[oracle.sampled.mask] @ belief.jacobian
    length = norm(mean if own is None else own)
    noise = norm(errors) * math.sqrt(batches * size) / length if length else 0.0
    return Closing(mean, errors, own, belief, batches, noise)


def _belief(values: Vector, jacobians: Vector | float) -> Belief:
    seen = np.ma.masked_invalid(values)
    count = seen.count(axis=0)
    errors = (seen.std(axis=0, ddof=1) / np.sqrt(count)).filled(np.nan)
    jacobian = jacobians / np.maximum(count, 1)[:, None]
    return Belief(seen.mean(axis=0).filled(np.nan), jacobian, errors, 0 * jacobian, 0 * count)


def stationarity(point: Point, closing: Closing, multipliers: Vector) -> Interval:
    """Any multipliers bound χ from above, by weak duality, and each entry's error adds to that.
    Only without constraints does that also give a bound from below."""
    user, oracle = point.user, point.model.oracle
    room: Vector | float = 1.0
    if point.model.has_bounds:
        room = np.where(closing.gradient > 0, user.x - oracle.lower, oracle.upper - user.x)
        room = np.minimum(room, 1.0)
    gain = float((np.abs(closing.gradient) * room).sum())
    limit = np.where(multipliers > 0, oracle.constraint_upper, oracle.constraint_lower)
    slack = clip(np.sign(multipliers) * (limit - user.constraints), 0.0, np.inf)
    gain += float(np.abs(multipliers) @ np.where(multipliers != 0, slack, 0.0))
    quantile = float(stdtrit(max(closing.batches - 1, 1), QUANTILE))
    doubt = quantile * float(closing.errors.sum())
    own = closing.objective_gradient
    size = 0.0 if own is None else max(float(np.abs(own).sum()) - doubt, 0.0)
    return Interval(0.0 if oracle.m else max(gain - doubt, 0.0), gain + doubt, multipliers, size)
