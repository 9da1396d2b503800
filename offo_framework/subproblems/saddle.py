"""Solves KKT systems: by a fast back end first, and by one that pivots if residuals ask for it."""

import math

import numpy as np

from offo_framework.arrays import NONZERO, Matrix, Vector, norm
from offo_framework.subproblems.backend import Factors
from offo_framework.subproblems.router import Router
from offo_framework.subproblems.saddle_matrix import SaddleMatrix

#: The back end that is tried first, and the one that is tried last.
FAST, PIVOTING = "qdldl", "feral"

# These thresholds are our own choices.

#: Up to this many unknowns pivoting costs next to nothing, and comes first.
ALWAYS_PIVOTED = 300
#: So it does beyond this many operations for each unknown, where its dense blocks are faster.
FILLED = 8000
#: A back end that does not pivot gets these added to the two diagonal blocks, and refinement takes
#: their effect out again. Their product must not be far below the precision of a float.
PRIMAL_FLOOR, DUAL_FLOOR = 1e-8, 1e-10
#: Refinement aims at the first relative residual, and a solution above the second is refused.
REFINED, USABLE = 1e-6, 1e-4
#: It takes at most this many further solves.
MOST_REFINEMENTS = 15
#: A block's right side counts as larger by this share of the unknowns that the block multiplies.
OF_SOLUTION = 1e-5
#: The rows' right side also counts as larger by this share of the variables'.
OF_OTHER_BLOCK = 1e-12
#: An inertia is checked by at most so many refinements, or until they leave this share.
MOST_CONTRACTIONS, CONTRACTED = 4, 1e-8


class Inaccurate(Exception):
    """The factors cannot solve the system."""


class Saddle:
    """``[[H + diag(stiffness), Jᵀ], [J, -diag(softness)]]``, for one H and J.

    Systems of one ``purpose`` share their pattern's analysis, so only the last one is usable.
    With ``pivot``, a back end that does not pivot is passed over.
    """

    def __init__(
        self,
        router: Router,
        purpose: str,
        hessian: Matrix | None,
        rows: Matrix,
        pivot: bool = False,
    ) -> None:
        self.router, (self.m, self.n) = router, rows.shape
        self.matrix = SaddleMatrix.holding(hessian, rows, router.scratch(purpose))
        self._learnt = router.memories.setdefault((PIVOTING, purpose), {})
        names = [name for name in router.first if "kkt" in router.backend(name).kinds]
        if not names and self.n + self.m > ALWAYS_PIVOTED and "filled" not in self._learnt:
            names = [FAST]
        names = list(dict.fromkeys([*names, PIVOTING]))
        self._names = [name for name in names if not pivot or router.backend(name).pivots]
        self._factors: Factors | None = None

    def fall_back(self) -> bool:
        """Turns to the next back end, if there is one."""
        if len(self._names) == 1:
            return False
        del self._names[0]
        return True

    def factorize(self, stiffness: Vector, softness: Vector) -> int | None:
        """How many more negative eigenvalues the matrix has than J has rows. Zero means that the
        Hessian is positive along the rows. None if it is singular, or the factors cannot tell."""
        self.router.clock.check()
        name, matrix = self._names[0], self.matrix
        backend, diagonal = self.router.backend(name), np.concatenate((stiffness, -softness))
        floors = np.repeat([PRIMAL_FLOOR, -DUAL_FLOOR], [self.n, self.m])
        matrix.set_diagonal(diagonal if backend.pivots else diagonal + floors)
        self._factors = backend.factorize(matrix.upper, matrix.memories.setdefault(name, {}))
        self.router.counts["kkt", name] += 1
        matrix.set_diagonal(diagonal)
        self._firmness = 1 / np.maximum(softness, 1.0)
        if self._factors is None:
            return None
        if self._factors.work > FILLED * diagonal.size:
            self._learnt["filled"] = np.array(True)
        excess = self._factors.negative - self.m
        return excess if backend.pivots or not excess or self._shows_inertia() else None

    def solve(self, right: Vector) -> Vector:
        """Refined by the generalized conjugate residual method, which unlike plain refinement
        is not held up by the few directions that the factors get wrong."""
        solution = self._roughly(right)
        weights = self._weights(right, solution)
        residual = (right - self.matrix @ solution) * weights
        earlier: list[tuple[Vector, Vector]] = []
        while REFINED < norm(residual) < math.inf and len(earlier) < MOST_REFINEMENTS:
            change = self._roughly(residual / weights)
            image = (self.matrix @ change) * weights
            for old_change, old_image in earlier:
                overlap = image.dot(old_image)
                change, image = change - overlap * old_change, image - overlap * old_image
            if not (length := norm(image)) > 0:
                break
            change, image = change / length, image / length
            share = residual.dot(image)
            solution, residual = solution + share * change, residual - share * image
            earlier.append((change, image))
        if len(earlier) > 1:  # the recurrence drifts from the truth
            residual = (right - self.matrix @ solution) * weights
        if not norm(residual) <= USABLE:
            raise Inaccurate
        return solution

    def _roughly(self, right: Vector) -> Vector:
        assert self._factors is not None
        self.router.clock.check()
        return self._factors.solve(right)

    def _weights(self, right: Vector, solution: Vector) -> Vector:
        """These make each block's residual relative to its own right side, since near a solution
        the rows' is far the smaller. A soft row's residual matters less."""
        n, firmness = self.n, self._firmness
        primal = norm(right[:n]) + OF_SOLUTION * norm(solution[n:]) + math.sqrt(NONZERO)
        dual = norm(right[n:] * firmness) + OF_SOLUTION * norm(solution[:n])
        return np.concatenate((np.full(n, 1 / primal), firmness / (dual + OF_OTHER_BLOCK * primal)))

    def _shows_inertia(self) -> bool:
        """Factors have the matrix's own inertia if refinement with them contracts. Otherwise the
        floors, or rounding, may have made the negative curvature up."""
        residual = np.concatenate((np.sin(np.arange(1.0, self.n + 1) ** 2), np.zeros(self.m)))
        first = norm(residual)
        for _ in range(MOST_CONTRACTIONS):
            before = norm(residual)
            residual = residual - self.matrix @ self._roughly(residual)
            if norm(residual) <= CONTRACTED * first:
                return True
        return norm(residual) < before / 2
