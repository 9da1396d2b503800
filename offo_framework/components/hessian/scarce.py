"""Curvature from steps alone, while a simulation's calls are too few for a survey."""

import numpy as np

from offo_framework.arrays import NONZERO, Vector
from offo_framework.engine.point import Point
from offo_framework.engine.trial import Change

#: The matrix's forecast is trusted to this share of itself. Our choice.
FORECAST_ERROR = 0.5
#: Powell's damping: a secant leaves at least this share of the curvature along its step.
LEAST_LEFT = 0.2


def usual_diagonal(point: Point, deviations: Vector, step: Vector, curvature: float) -> Vector:
    """A matrix with this curvature along the step. Where nothing else is known, each variable's
    goes with the noise in its gradient."""
    effects = deviations * point.sizes
    diagonal = (effects + (effects.mean() or 1.0)) / point.sizes**2
    return np.diag(diagonal * curvature / (diagonal @ step**2))


def by_bfgs(matrix: Vector, point: Point, step: Vector, seen: Change) -> Vector | None:
    """With a secant that is shrunk toward the forecast by its noise. None where the curvature is
    not positive."""
    if not matrix.any() and (measured := float(seen.mean @ step)) > 0:
        matrix = usual_diagonal(point, np.sqrt(seen.here.variance), step, measured)
    image, weights = matrix @ step, 1 / (np.abs(matrix.diagonal()) + NONZERO)
    if not (said := image @ step) > 0:
        return None
    noise = weights @ seen.variance_along(np.eye(step.size))
    signal = max(weights @ (seen.mean - image) ** 2 - noise, FORECAST_ERROR**2 * weights @ image**2)
    change = image + (seen.mean - image) * signal / (signal + noise)
    if (measured := float(change @ step)) < LEAST_LEFT * said:
        change = image + (change - image) * (1 - LEAST_LEFT) * said / (said - measured)
    return matrix - np.outer(image, image) / said + np.outer(change, change) / (change @ step)
