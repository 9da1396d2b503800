"""SciPy's SLSQP in the units that an engineer would choose for it."""

import warnings
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeResult, minimize

from offo_framework.arrays import Vector, clip, largest
from offo_framework.problems.oracle import Oracle


def scaled_slsqp(
    objective: Callable[[Vector], float],
    gradient: Callable[[Vector], Vector],
    oracle: Oracle,
    start: Vector,
    units: Vector,
    steepness: float,
    **options: float,
) -> OptimizeResult:
    """Minimizes under the oracle's constraints, over ``x / units`` and ``objective / steepness``.

    ``x`` in the result is in the caller's units.
    """
    weight = 1 / steepness if 0 < steepness < np.inf else 1.0

    def unscaled(z: Vector) -> Vector:
        return clip(z * units, oracle.lower, oracle.upper)

    constraint = NonlinearConstraint(
        lambda z: oracle.constraints(unscaled(z)),
        oracle.constraint_lower,
        oracle.constraint_upper,
        jac=lambda z: dense_jacobian(oracle, unscaled(z)) * units,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="scipy")
        found = minimize(
            lambda z: weight * objective(unscaled(z)),
            start / units,
            method="SLSQP",
            jac=lambda z: weight * units * gradient(unscaled(z)),
            bounds=Bounds(oracle.lower / units, oracle.upper / units),
            constraints=[constraint] if oracle.m else [],
            options=options,
        )
    found.x = unscaled(found.x)
    return found


def steepness(gradient: Vector, units: Vector) -> float:
    """The objective's unit in which SLSQP's first step is about one unit of the variables."""
    return largest(gradient * units)


def dense_jacobian(oracle: Oracle, x: Vector) -> Vector:
    jacobian = oracle.jacobian(x)
    return jacobian.toarray() if sp.issparse(jacobian) else jacobian
