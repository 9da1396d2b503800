"""The curvature that a simulation's wide windows show. It is known from the first samples on, so
it keeps the first step from leaving a narrow well, and it checks what later surveys read."""

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.engine.interfaces import State
from offo_framework.measures.pool import LARGEST, ratio
from offo_framework.problems.differences import bends

#: A diagonal entry may lie so many standard errors below the windows' curvature, and so many above
#: it. Too little does more harm than too much. Our choices.
BELOW, ABOVE = 1.0, 2.0


def within_windows(state: State, matrix: Vector) -> Vector:
    """The objective's Hessian, changed no more than to agree with the windows. The entries off
    the diagonal are kept within what a convex function could then have."""
    model = state.model
    mean, error = bends.curvatures(model.oracle.stencils["objective"].steps.bends, model.n)
    units = model.gradient_scale * model.scale.variables
    mean, error, own = mean * units, error * np.abs(units), matrix.diagonal()
    low, high = mean - BELOW * error, np.minimum(np.maximum(mean, 0.0) + ABOVE * error, LARGEST)
    wanted = np.minimum(np.where(low > 0, np.maximum(own, low), own), high)
    factors = np.sqrt(np.where(own > wanted, ratio(wanted, own), 1.0))
    matrix = matrix * np.outer(factors, factors)
    np.fill_diagonal(matrix, wanted)
    most = np.sqrt(np.outer(high, high))
    return np.clip(matrix, -most, most)
