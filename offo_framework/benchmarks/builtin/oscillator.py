"""A nonconvex control problem of any size, with a bound on a state."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from offo_framework.arrays import Matrix, Vector
from offo_framework.benchmarks.builtin.sizes import MOST_VARIABLES
from offo_framework.errors import UsageError, check_limit
from offo_framework.problems.problem import Problem
from offo_framework.registry import register
from offo_framework.sources.extras import require

HORIZON, DRIFT = 10.0, 0.1


@register("problem", "oscillator")
def oscillator(size: int = 1000) -> Problem:
    """Calm Van der Pol's oscillator: ``size`` variables and half as many equalities.

    Minimize ``∫ v² + y² + u² + w²`` over ten time units, where ``v' = (1 - y²) v - y + u`` and
    ``y' = v + w / 10`` from ``v = 0``, ``y = 1``, by Euler's rule. The bounds are ``v >= -1/4``,
    ``|u| <= 1`` and ``|w| <= 0.3``. The variables repeat ``v, y, u, w``. The mesh is refined as
    the size grows, so the Jacobian grows ill-conditioned. The Hessian is indefinite.
    """
    if size < 200 or size % 4:
        raise UsageError(f"problem.size must be a multiple of 4 and at least 200, not {size}.")
    check_limit("problem.size", size, MOST_VARIABLES)
    steps = size // 4
    h, k = HORIZON / steps, np.arange(steps)
    now, before, later = 4 * k, 4 * k[:-1], k[1:]

    def constraints(x: Vector) -> Vector:
        return np.concatenate(defects(x, np.append(0.0, x[before]), np.append(1.0, x[before + 1])))

    def defects(x: Any, v: Any, y: Any) -> tuple[Any, Any]:
        """From the previous states v and y."""
        return (
            x[0::4] - v - h * ((1 - y * y) * v - y + x[2::4]),
            x[1::4] - y - h * (v + DRIFT * x[3::4]),
        )

    def jacobian(x: Vector) -> Matrix:
        v, y = x[before], x[before + 1]
        return _sparse(
            (2 * steps, size),
            (k, now, 1.0),
            (k, now + 2, -h),
            (later, before, -1 - h * (1 - y * y)),
            (later, before + 1, h * (2 * y * v + 1)),
            (steps + k, now + 1, 1.0),
            (steps + k, now + 3, -h * DRIFT),
            (steps + later, before, -h),
            (steps + later, before + 1, -1.0),
        )

    def hessian(x: Vector, weight: float, multipliers: Vector) -> Matrix:
        pull, every = 2 * h * multipliers[later], np.arange(size)
        return _sparse(
            (size, size),
            (every, every, 2 * h * weight),
            (before + 1, before + 1, pull * x[before]),
            (before, before + 1, pull * x[before + 1]),
            (before + 1, before, pull * x[before + 1]),
        )

    def symbolic() -> Any:
        require("casadi", extra="cutest", purpose="The symbolic form")
        import casadi

        x = casadi.SX.sym("x", size)
        v, y = (casadi.vertcat(first, x[first::4])[:steps] for first in (0, 1))
        rows = casadi.vertcat(*defects(x, v, y))
        return casadi.Function("model", [x], [h * casadi.sumsqr(x), rows])

    return Problem(
        name="oscillator",
        x0=np.zeros(size),
        objective=lambda x: h * float(x @ x),
        gradient=lambda x: 2 * h * x,
        constraints=constraints,
        jacobian=jacobian,
        hessian=hessian,
        symbolic=symbolic,
        linear=(np.arange(2 * steps) >= steps) | (np.arange(2 * steps) == 0),
        lower=np.tile([-0.25, -np.inf, -1.0, -0.3], steps),
        upper=np.tile([np.inf, np.inf, 1.0, 0.3], steps),
    )


def _sparse(shape: tuple[int, int], *entries: tuple[Vector, Vector, Vector | float]) -> Matrix:
    """The sum of groups of entries, each given as rows, columns and values."""
    groups = zip(*(np.broadcast_arrays(*group) for group in entries), strict=True)
    rows, columns, values = map(np.concatenate, groups)
    return sp.csr_array((values, (rows, columns)), shape=shape)
