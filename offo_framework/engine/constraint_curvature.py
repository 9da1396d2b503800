"""The constraints' share of the Lagrangian's Hessian, which needs no gradient sample."""

from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.engine.point import Point

#: The relative length of a difference of Jacobians, which leaves about six digits.
LENGTH = 1e-6


@dataclass
class ConstraintCurvature:
    """At one point, for the multipliers that were last asked about."""

    multipliers: Vector | None = None
    matrix: Vector | float = 0.0


def constraint_curvature(point: Point, multipliers: Vector) -> Vector | float:
    """Σ λ_i ∇²c_i over the exact constraints, as a dense matrix, computed once."""
    known = point.geometry.recall(ConstraintCurvature)
    if known.multipliers is not multipliers:
        known.multipliers, known.matrix = multipliers, _by_differences(point, multipliers)
    return known.matrix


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
