"""The constraints' share of the Lagrangian's Hessian, which needs no gradient sample."""

from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import Vector, norm
from offo_framework.engine.point import Point

#: The relative length of a difference of Jacobians, which leaves about six digits.
LENGTH = 1e-6
#: Two such differences agree to this share.
SAME = 1e-2


@dataclass
class ConstraintCurvature:
    """At one point, for the multipliers that were last asked about."""

    multipliers: Vector | None = None
    matrix: Vector | float = 0.0


def constraint_curvature(point: Point, multipliers: Vector) -> Vector | float:
    """Σ λ_i ∇²c_i over the exact constraints, computed once. It is a dense matrix, or of many
    variables the diagonal of separable constraints."""
    known = point.geometry.recall(ConstraintCurvature)
    if known.multipliers is not multipliers:
        measure = _by_differences if point.model.small else _diagonal
        known.multipliers, known.matrix = multipliers, measure(point, multipliers)
    return known.matrix


def are_separable(point: Point) -> bool:
    """Then a difference along all the variables at once gives the same diagonal for any weights."""
    rng = np.random.default_rng(0)
    multipliers = rng.random(point.model.m)
    first, second = (_diagonal(point, multipliers, rng.uniform(0.5, 1, point.x.size)) for _ in "ab")
    return norm((first - second) * point.sizes**2) <= SAME * norm(first * point.sizes**2)


def _diagonal(point: Point, multipliers: Vector, shares: Vector | float = 1.0) -> Vector:
    model = point.model
    if not (weights := multipliers * ~model.oracle.linear).any():
        return np.zeros(model.n)
    lower, upper = point.box(LENGTH * point.sizes)
    lengths = shares * np.where(upper >= -lower, upper, lower)
    change = weights @ point.moved(lengths).jacobian - weights @ point.jacobian
    return np.nan_to_num(change / lengths, nan=0.0, posinf=0.0, neginf=0.0)


def _by_differences(point: Point, multipliers: Vector) -> Vector:
    """Of the Jacobian, within the bounds."""
    model, oracle, x = point.model, point.model.oracle, point.user.x
    weights = multipliers * ~oracle.linear * model.scale.constraints
    if oracle.sampled is not None:  # their curvature is in the samples
        weights = weights[~oracle.sampled.mask]
    matrix, units = np.zeros((model.n, model.n)), model.scale.variables
    if not weights.any():
        return matrix
    here = weights @ point.user.exact_jacobian
    lower, upper = point.box(LENGTH * point.sizes)
    lengths = np.where(upper >= -lower, upper, lower)[: model.n]
    targets = np.clip(x + lengths * units, oracle.lower, oracle.upper)
    for index in np.flatnonzero(lengths):
        moved = x.copy()
        moved[index] = targets[index]
        matrix[index] = (weights @ oracle.jacobian(moved) - here) / lengths[index]
    matrix = np.nan_to_num(matrix * units, nan=0.0, posinf=0.0, neginf=0.0)
    return (matrix + matrix.T) / 2
