"""Projection onto a problem's exact constraints, for peers that have no way of their own."""

import daqp
import numpy as np

from offo_framework.arrays import Vector, clip, largest
from offo_framework.benchmarks.peers.scaled_slsqp import dense_jacobian
from offo_framework.errors import IncompatibleError
from offo_framework.problems.oracle import Oracle
from offo_framework.subproblems.backends.daqp import EQUALITY

#: The most linearizations for one point. Newton's rate needs a handful.
ROUNDS = 30
#: A constraint that is violated by less than this holds: a thousandth of the judge's tolerance.
TOLERANCE = 1e-9
#: The programs are dense, so they are refused beyond this many entries.
MOST_ENTRIES = 4_000_000


class Projection:
    """Distances are measured in ``units``."""

    def __init__(self, oracle: Oracle, units: Vector) -> None:
        if oracle.m and oracle.n * (oracle.n + oracle.m) > MOST_ENTRIES:
            raise IncompatibleError(
                f"The problem is too large for this peer's dense projections ({MOST_ENTRIES:,} "
                "entries at most)."
            )
        self.oracle, self.units = oracle, units
        self._identity = np.eye(oracle.n if oracle.m else 0)

    def __call__(self, target: Vector, near: Vector) -> Vector:
        """The point nearest to ``target`` under the constraints as linearized at ``near``.

        That is the projection if they are linear. Otherwise least changes then restore it. If
        a linearization has no solution, the last point is returned.
        """
        oracle = self.oracle
        if not oracle.m:
            return clip(target, oracle.lower, oracle.upper)
        x, values = near, oracle.constraints(near)
        for _ in range(ROUNDS):
            if (moved := self._linearized(target, x, values)) is None:
                break
            x = target = moved
            values = oracle.constraints(x)
            held = clip(values, oracle.constraint_lower, oracle.constraint_upper)
            if largest(values - held) <= TOLERANCE:
                break
        return x

    def _linearized(self, target: Vector, x: Vector, values: Vector) -> Vector | None:
        oracle, units = self.oracle, self.units
        rows = dense_jacobian(oracle, x) * units
        if not (np.isfinite(rows).all() and np.isfinite(values).all()):
            return None
        lower = np.concatenate([(oracle.lower - x) / units, oracle.constraint_lower - values])
        upper = np.concatenate([(oracle.upper - x) / units, oracle.constraint_upper - values])
        program = (self._identity, (x - target) / units, np.ascontiguousarray(rows), upper, lower)
        step, _, flag, _ = daqp.solve(*program, (lower == upper) * EQUALITY, primal_tol=1e-11)
        return clip(x + units * step, oracle.lower, oracle.upper) if flag > 0 else None
