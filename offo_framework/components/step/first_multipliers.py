"""The multipliers with which a barrier problem is entered: (36) of Wächter and Biegler (2006)."""

from contextlib import suppress

import numpy as np

from offo_framework.arrays import Vector, largest
from offo_framework.engine.interfaces import State
from offo_framework.engine.interior import Iterate
from offo_framework.engine.newton_system import RIGID
from offo_framework.subproblems.curvature import Operator
from offo_framework.subproblems.saddle import Inaccurate, Saddle

#: Larger multipliers are dropped. It is the paper's λ_max, but relative to the gradient's 1-norm,
#: since those of a differential equation add up the gradient along its mesh.
MOST_MULTIPLIER = 1e3


def first_multipliers(state: State, iterate: Iterate) -> Vector:
    """Those that leave the least gradient of the Lagrangian, or zeros."""
    point, sides, zeros = iterate.point, iterate.sides, np.zeros(state.model.m)
    if not zeros.size:
        return zeros
    # The Hessian lends its pattern alone, so that one analysis also serves Newton's systems.
    n, curvature = point.x.size, state.curvature(point)
    point.forget()
    pattern = None if isinstance(curvature, Operator) or curvature.ndim == 1 else 0 * curvature
    saddle = Saddle(state.router, "newton", pattern, point.jacobian)
    pulls = sides.summed(sides.sign * iterate.duals)
    stiffness, softness, right = np.ones(pulls.size), zeros.copy(), zeros.copy()
    stiffness[sides.fixed], softness[sides.ranged], right[sides.ranged] = RIGID, 1.0, pulls[n:]
    with suppress(Inaccurate):
        if saddle.factorize(stiffness[:n], softness) == 0:
            found = saddle.solve(np.concatenate((pulls[:n] - point.gradient, right)))[n:]
            if largest(found) <= MOST_MULTIPLIER * max(np.abs(point.gradient).sum(), 1.0):
                return found
    return zeros
