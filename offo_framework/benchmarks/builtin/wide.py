"""A problem of any width with ten dense constraints, the shape met in machine learning."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from offo_framework.arrays import Matrix, Vector
from offo_framework.benchmarks.builtin.sizes import MOST_VARIABLES
from offo_framework.errors import UsageError, check_limit
from offo_framework.problems.problem import Problem
from offo_framework.registry import register
from offo_framework.sources.extras import require

EQUALITIES, LINEAR, ROWS = 5, 7, 10


@register("problem", "wide")
def wide(size: int = 1000, seed: int = 0) -> Problem:
    """A convex fit of ``size`` bounded variables under ten dense constraints.

    Minimize ``Σ ½ w (x - t)² + x⁴/4`` on the unit box, with five linear equalities, two linear
    inequalities and three of the form ``Σ a x² <= b``. The data are random, a point inside the
    box is feasible, and about a third of the variables end on a bound.
    """
    if size < 2 * ROWS or seed < 0:
        raise UsageError(f"problem.size must be at least {2 * ROWS}, and problem.seed at least 0.")
    check_limit("problem.size", size, MOST_VARIABLES)
    rng = np.random.default_rng(seed)
    target, weights = rng.uniform(-1.0, 2.0, size), rng.uniform(1.0, 3.0, size)
    # The linear rows live in the Jacobian itself, which every call returns.
    matrix = rng.standard_normal((ROWS, size))
    matrix /= np.sqrt(size)
    slopes, curvatures = matrix[:LINEAR], np.abs(matrix[LINEAR:])
    read_only = matrix.view()
    read_only.flags.writeable = False
    diagonal = np.arange(size + 1, dtype=np.int32)

    def objective(x: Vector) -> float:
        squares = x * x
        return float(0.5 * (weights @ (x - target) ** 2) + 0.25 * (squares @ squares))

    def constraints(x: Vector) -> Vector:
        return np.concatenate([slopes @ x, curvatures @ (x * x)])

    def jacobian(x: Vector) -> Matrix:
        np.multiply(curvatures, 2 * x, out=matrix[LINEAR:])
        return read_only

    def hessian(x: Vector, weight: float, multipliers: Vector) -> Matrix:
        values = weight * (weights + 3 * x * x) + 2 * multipliers[LINEAR:] @ curvatures
        return sp.csr_array((values, diagonal[:-1], diagonal), shape=(size, size))

    def symbolic() -> Any:
        require("casadi", extra="cutest", purpose="The symbolic form")
        import casadi

        x = casadi.MX.sym("x", size)
        f = casadi.dot(weights / 2, (x - target) ** 2) + casadi.sumsqr(x * x) / 4
        c = casadi.vertcat(casadi.mtimes(slopes, x), casadi.mtimes(curvatures, x * x))
        return casadi.Function("model", [x], [f, c])

    levels = constraints(rng.uniform(0.2, 0.7, size))
    return Problem(
        name="wide",
        x0=np.full(size, 0.5),
        objective=objective,
        gradient=lambda x: weights * (x - target) + x * x * x,
        constraints=constraints,
        jacobian=jacobian,
        hessian=hessian,
        symbolic=symbolic,
        lower=0,
        upper=1,
        constraint_lower=np.where(np.arange(ROWS) < EQUALITIES, levels, -np.inf),
        constraint_upper=levels,
        linear=np.arange(ROWS) < LINEAR,
    )
