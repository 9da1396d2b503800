"""A point's functions through products with the Jacobian, in the model's units.

They are the problem's own if it offers them, and otherwise come from its matrices. A problem that
offers them may keep its variables on a device, and then the points and gradients here are tensors.
"""

import math

import numpy as np

from offo_framework.arrays import Vector, clip, left_product
from offo_framework.engine.point import Point
from offo_framework.lazy import lazy
from offo_framework.measures.evaluation import Evaluation
from offo_framework.problems.model import Model
from offo_framework.problems.oracle import BudgetSpent, Oracle
from offo_framework.problems.products import Key, Sample
from offo_framework.problems.sampled_rows import Belief
from offo_framework.tensors import Array, is_tensor, length, noise, on_host

# These thresholds are our own choices.

#: A difference along a direction moves x by this share of its length.
DIFFERENCE = 1e-3
#: A constraint holds to the problem's precision within so many roundings of its terms.
ROUNDINGS = 16
#: The size of a constraint's terms is estimated from so many random directions.
TERM_PROBES = 4


class Resident(Evaluation):
    """At a point on a device. It is copied to the host only if ``x`` is read."""

    def __init__(self, oracle: Oracle, x: Array) -> None:
        self.oracle, self._resident = oracle, x

    @lazy
    def x(self) -> Vector:  # type: ignore[override]
        return on_host(self._resident)

    @lazy
    def belief(self) -> Belief:
        return self.oracle.belief(self._resident)


def own_x(point: Point) -> Array:
    """The user's x, wherever it is."""
    return point.x if isinstance(point.user, Resident) else point.user.x


def precision(model: Model) -> np.dtype:
    products = model.oracle.products
    return np.dtype(float if products is None else products.dtype)


def blocks(model: Model) -> list[slice]:
    """Runs of variables that are alike. Unless the problem knows better, all of them are."""
    own = [slice(0, model.n)] if model.oracle.products is None else model.oracle.products.blocks
    return [*own, slice(model.n, model.size)] if model.slacks else own


def exact_rows(model: Model) -> Vector:
    sampled = model.oracle.sampled
    return np.full(model.m, True) if sampled is None else ~sampled.mask


def without_jacobian(oracle: Oracle, values: Vector, errors: Vector) -> Belief:
    """Where the problem offers products, nothing reads the Jacobian, and it takes no room."""
    unknown = np.broadcast_to(0.0, (values.size, 0 if oracle.products else oracle.n))
    return Belief(values, unknown, errors, 0 * errors)


def first_evaluation(oracle: Oracle, x0: Vector) -> Evaluation:
    """Of a problem that offers products, and has checked its own functions."""
    assert oracle.products is not None
    start = Evaluation(oracle, clip(x0, oracle.lower, oracle.upper).astype(oracle.products.dtype))
    oracle.noisy = True
    if oracle.sampled is not None:
        values = oracle.products.sample(start.x, np.zeros(oracle.m), Key(0, 0, 1), 0.0).values
        start.belief = without_jacobian(oracle, np.nan_to_num(values), np.zeros(values.size))
    return start


def visit(point: Point, x: Vector) -> Point:
    """Another point, within the bounds. It counts as defined if its exact constraints are."""
    model, oracle = point.model, point.model.oracle
    x = clip(x, model.lower, model.upper) if model.has_bounds else x
    if is_tensor(x):
        other = point.at(x)
        other.user = Resident(oracle, x)
    else:
        other = point.at(x.astype(precision(model), copy=False))
    user = other.user
    if oracle.products is not None:
        values = oracle.products.constraints(own_x(other))
        oracle.counts["constraints"] += bool(values.size)
        setattr(user, "constraints" if oracle.sampled is None else "exact_constraints", values)
    if np.isfinite(user.exact_constraints).all():
        other.take_as_defined()
    return other


def pull(point: Point, weights: Vector) -> Vector:
    """Jᵀ weights. The sampled constraints are left out."""
    model, user = point.model, point.user
    own = (weights * model.scale.constraints)[exact_rows(model)]
    if (products := model.oracle.products) is None:
        pulled = left_product(own, user.exact_jacobian)
    else:
        model.oracle.counts["jacobian"] += 1
        pulled = products.pull(own_x(point), own)
    return _in_model(model, pulled / model.scale.objective, weights)


def along(point: Point, direction: Vector) -> Vector:
    """J direction, to a few digits. It is zero for the sampled constraints."""
    model, exact = point.model, exact_rows(point.model)
    change, step = np.zeros(model.m), model.to_user(direction)
    if (products := model.oracle.products) is None:
        change[exact] = point.user.exact_jacobian @ step
    elif stride := length(step):
        share = DIFFERENCE * (length(own_x(point)) or 1.0) / stride
        model.oracle.counts["constraints"] += 1
        there = products.constraints(own_x(point) + share * step)
        change[exact] = (there - point.user.exact_constraints) / share
    return np.nan_to_num(change * model.scale.constraints, nan=0.0, posinf=0.0, neginf=0.0)


def rounding(point: Point) -> Vector:
    """About how large each exact residual may be from rounding alone."""
    rng = np.random.default_rng(0)
    sizes = np.maximum(np.abs(point.values), np.abs(along(point, point.x)))
    for _ in range(TERM_PROBES):
        sizes = np.maximum(sizes, np.abs(along(point, point.x * noise(point.x, rng))))
    return ROUNDINGS * float(np.finfo(precision(point.model)).eps) * sizes


def sample(point: Point, multipliers: Vector, key: Key) -> Sample:
    """The Lagrangian's gradient on a new batch. All else stays in the user's units."""
    model, oracle = point.model, point.model.oracle
    if key.size > oracle.remaining:
        raise BudgetSpent
    weights = model.user_multipliers(multipliers)
    if oracle.products is None:
        found = _from_matrices(point, weights, key)
    else:
        oracle.calls.check_time()
        oracle.samples += 1
        oracle.counts["jacobian"] += bool(oracle.m)
        found = oracle.products.sample(own_x(point), weights, key)
    return found._replace(gradient=_in_model(model, found.gradient, multipliers))


def again(point: Point, multipliers: Vector, weight: float, key: Key) -> Vector:
    """The gradient of ``weight f + multipliers·c`` on a batch that the run has drawn before, from
    a problem that offers products."""
    model, oracle = point.model, point.model.oracle
    assert oracle.products is not None
    oracle.counts["jacobian"] += 1
    found = oracle.products.sample(own_x(point), model.user_multipliers(multipliers), key, weight)
    return _in_model(model, found.gradient, multipliers)


def _from_matrices(point: Point, multipliers: Vector, key: Key) -> Sample:
    user, oracle = point.user, point.model.oracle
    exact, values, jacobian = exact_rows(point.model), np.zeros(0), None
    if oracle.sampled is not None:
        gradient, values, jacobian = oracle.joint_means(user.x, key)
        known = np.isfinite(values)
        gradient += multipliers[~exact][known] @ jacobian[known]
    elif oracle.noisy:
        gradient = oracle.gradient_means(user.x, 1, key.size)[0]
    else:
        gradient = oracle.gradient(user.x)
    if multipliers[exact].any():
        gradient += left_product(multipliers[exact], user.exact_jacobian)
    return Sample(gradient, values, math.nan, jacobian)


def _in_model(model: Model, gradient: Vector, multipliers: Vector) -> Vector:
    """A Lagrangian's gradient, with its entries for the slacks."""
    gradient = model.gradient(gradient)
    if model.slacks:
        gradient[model.n :] = -multipliers[model.slack_rows]
    return gradient
