"""Solves KKT systems: by a fast back end first, and by one that pivots if residuals ask for it."""

import math
import os
from typing import Any

import numpy as np

from offo_framework.arrays import NONZERO, Matrix, Vector, norm
from offo_framework.subproblems.backend import Factors
from offo_framework.subproblems.router import Router
from offo_framework.subproblems.saddle_matrix import SaddleMatrix

T = eval("dict(" + os.environ.get("T", "") + ")")
# These thresholds are our own choices.

#: Up to this many unknowns pivoting costs next to nothing, and comes first.
ALWAYS_PIVOTED = 300
#: Beyond this many operations for each unknown, dense blocks are faster than single columns.
FILLED = 4000
#: A back end that does not pivot gets these added to the two diagonal blocks. Refinement takes
#: their effect out again.
PRIMAL_FLOOR, DUAL_FLOOR = T.get("pf", 1e-7), T.get("df", 1e-10)
#: Refinement aims at the first relative residual, and a solution above the second is refused.
REFINED, USABLE = T.get("ref", 1e-6), T.get("use", 1e-4)
OF_SOLUTION = T.get("os", 1e-5)
#: It takes at most this many further solves.
MOST_REFINEMENTS = T.get("mr", 15)


class Inaccurate(Exception):
    """The factors cannot solve the system."""


class Saddle:
    """``[[H + diag(stiffness), Jᵀ], [J, -diag(softness)]]``, for one H and J.

    Systems of one ``purpose`` share their pattern's analysis, so only the last one is usable.
    """

    def __init__(
        self, router: Router, purpose: str, hessian: Matrix | None, rows: Matrix, pivot: bool
    ) -> None:
        self.router, (self.m, self.n) = router, rows.shape
        self.matrix = SaddleMatrix.holding(hessian, rows, router.scratch(purpose))
        small = self.n + self.m <= ALWAYS_PIVOTED
        chosen = [name for name in router.first if "kkt" in router.backend(name).kinds]
        names = dict.fromkeys([*(chosen or ["feral" if small else "qdldl"]), "feral"])
        self._learnt = router.memories.setdefault(("feral", purpose), {})
        pivot = pivot or ("filled" in self._learnt and not chosen)
        self._names = [name for name in names if not pivot or router.backend(name).pivots]
        self._factors: Factors | None = None

    @property
    def pivots(self) -> bool:
        return self.router.backend(self._names[0]).pivots

    def fall_back(self) -> bool:
        """Turns to the next back end, if there is one."""
        if len(self._names) == 1:
            return False
        del self._names[0]
        return True

    def factorize(self, stiffness: Vector, softness: Vector) -> int | None:
        """How many more negative eigenvalues the matrix has than rows in J; None if it is
        singular. Zero means that the Hessian is positive along the rows."""
        self.router.clock.check()
        name, matrix = self._names[0], self.matrix
        diagonal = np.concatenate((stiffness, -softness))
        if self.pivots:
            matrix.set_diagonal(diagonal)
        else:
            matrix.set_diagonal(np.concatenate((stiffness + PRIMAL_FLOOR, -DUAL_FLOOR - softness)))
        memory: dict[str, Any] = matrix.memories.setdefault(name, {})
        self._factors = self.router.backend(name).factorize(matrix.upper, memory)
        self.router.counts["kkt", name] += 1
        matrix.set_diagonal(diagonal)
        self._firmness = 1 / np.maximum(softness, 1.0)
        if self._factors is None:
            return None
        if self._factors.work > FILLED * (self.n + self.m):
            self._learnt["filled"] = np.array(True)
        excess = self._factors.negative - self.m
        return excess if self.pivots or not excess or self._shows_inertia() else None

    def _shows_inertia(self) -> bool:
        """Factors have the matrix's own inertia if refinement with them contracts. Otherwise the
        floors, or rounding, may have made the negative curvature up."""
        assert self._factors is not None
        residual = np.zeros(self.n + self.m)
        residual[: self.n] = np.sin(np.arange(1.0, self.n + 1) ** 2)
        for _ in range(2):
            before = norm(residual * 1.0)
            residual = residual - self.matrix @ self._factors.solve(residual)
            if norm(residual) <= REFINED * before:
                return True
        return norm(residual) < before / 2

    def solve(self, right: Vector) -> Vector:
        """Refined by the generalized conjugate residual method, which unlike plain refinement
        is not held up by the few directions that the factors get wrong."""
        assert self._factors is not None
        solve = self._factors.solve
        solution = solve(right)
        weights = self._weights(right, solution)
        residual = (right - self.matrix @ solution) * weights
        size, error = 1.0, norm(residual)
        earlier: list[tuple[Vector, Vector]] = []
        while REFINED * size < error < math.inf and len(earlier) < MOST_REFINEMENTS:
            change = solve(residual / weights)
            image = (self.matrix @ change) * weights
            for old_change, old_image in earlier:
                overlap = image.dot(old_image)
                change, image = change - overlap * old_change, image - overlap * old_image
            if not (length := norm(image)) > 0:
                break
            earlier.append((change / length, image / length))
            share = residual.dot(image) / length**2
            solution, residual = solution + share * change, residual - share * image
            error = norm(residual)
        if len(earlier) > 1:  # the recurrence drifts from the truth
            error = norm((right - self.matrix @ solution) * weights)
        self.router.counts["solves", "n"] += 1 + len(earlier)
        if not error <= USABLE * size:
            raise Inaccurate
        return solution

    def _weights(self, right: Vector, solution: Vector) -> Vector:
        """These make each block's residual relative to its own right side. That may be zero, so a
        share of what the block multiplies is added. A soft row's residual matters less."""
        n, firmness = self.n, self._firmness
        primal = norm(right[:n]) + OF_SOLUTION * norm(solution[n:]) + NONZERO**0.5
        dual = norm(right[n:] * firmness) + OF_SOLUTION * norm(solution[:n]) + primal * 1e-12
        return np.concatenate((np.full(n, 1 / primal), firmness / dual))
