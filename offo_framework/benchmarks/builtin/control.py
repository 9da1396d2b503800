"""A sparse optimal control problem of any size."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from offo_framework.arrays import Matrix, Vector
from offo_framework.benchmarks.builtin.sizes import MOST_VARIABLES
from offo_framework.errors import UsageError, check_limit
from offo_framework.problems.problem import Problem
from offo_framework.registry import register
from offo_framework.sources.extras import require

TIME_STEP = 0.1
CONTROL_COST = 0.05


@register("problem", "control")
def control(size: int = 1000) -> Problem:
    """Track a wave with a saturating control: ``size`` variables and half as many equalities.

    Minimize ``½ Σ (y - sin(t/2))² + ½ α Σ u²`` with ``|u| <= 1``, where ``y' = u - y - y³`` from
    ``y = 0`` is discretized by the implicit Euler rule. The variables alternate ``u, y``, and
    the horizon grows with the size. Holding ``y = 1`` takes ``u = 2``, so about half of the
    controls end on a bound.
    """
    if size < 2 or size % 2:
        raise UsageError(f"problem.size must be even and at least 2, not {size}.")
    check_limit("problem.size", size, MOST_VARIABLES)
    steps = size // 2
    target = np.zeros(size)
    target[1::2] = np.sin(0.5 * TIME_STEP * np.arange(1, steps + 1))
    weights = np.tile([CONTROL_COST, 1.0], steps)

    # Row k holds the previous state, the control and the new state; the first has no previous.
    columns = (2 * np.arange(steps)[:, None] + [-1, 0, 1]).ravel()[1:].astype(np.int32)
    starts = np.maximum(3 * np.arange(steps + 1) - 1, 0).astype(np.int32)
    entries = np.tile([-1.0, -TIME_STEP, 0.0], steps)[1:]
    diagonal = np.arange(size + 1, dtype=np.int32)

    def constraints(x: Vector) -> Vector:
        return _defects(x[0::2], x[1::2], np.append(0.0, x[1:-1:2]))

    def jacobian(x: Vector) -> Matrix:
        values = entries.copy()
        values[1::3] = 1 + TIME_STEP * (1 + 3 * x[1::2] ** 2)
        return sp.csr_array((values, columns, starts), shape=(steps, size))

    def hessian(x: Vector, weight: float, multipliers: Vector) -> Matrix:
        values = weight * weights
        values[1::2] += 6 * TIME_STEP * multipliers * x[1::2]
        return sp.csr_array((values, diagonal[:-1], diagonal), shape=(size, size))

    def symbolic() -> Any:
        require("casadi", extra="cutest", purpose="The symbolic form")
        import casadi

        x = casadi.SX.sym("x", size)
        states = x[1::2]
        defects = _defects(x[0::2], states, casadi.vertcat(0, states)[:steps])
        return casadi.Function("model", [x], [casadi.dot(weights / 2, (x - target) ** 2), defects])

    limits = np.tile([1.0, np.inf], steps)
    return Problem(
        name="control",
        x0=target,
        objective=lambda x: 0.5 * float(weights @ (x - target) ** 2),
        gradient=lambda x: weights * (x - target),
        constraints=constraints,
        jacobian=jacobian,
        hessian=hessian,
        symbolic=symbolic,
        lower=-limits,
        upper=limits,
    )


def _defects(controls: Any, states: Any, previous: Any) -> Any:
    return states - previous - TIME_STEP * (controls - states - states * states * states)
