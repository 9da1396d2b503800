"""A Jacobian's row space by Krylov methods, with no factorization."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg, lsqr

from offo_framework.arrays import Matrix, Vector, left_product, norm, row_norms
from offo_framework.linear_map import LinearMap

# These thresholds are our own choices.

#: No tolerance is below this, near which rounding takes over.
TIGHTEST = 1e-14
#: A solve gets this many iterations, and so many more for each row.
ITERATIONS, ITERATIONS_EACH = 20, 10


class Iterative:
    """The operations of a ``RowSpace``, to a ``tolerance``. A ``preconditioner`` stands for
    (J Jᵀ)⁻¹. Without one, a matrix's rows are scaled to unit length."""

    def __init__(self, rows: Matrix, tolerance: float, preconditioner: Any = None) -> None:
        self.rows, self.tolerance = rows, max(tolerance, TIGHTEST)
        self.preconditioner, self._is_given = preconditioner, preconditioner is not None
        self._limit = ITERATIONS + ITERATIONS_EACH * rows.shape[0]
        if not (self._is_given or isinstance(rows, LinearMap)):
            squares = row_norms(rows) ** 2
            self.preconditioner = lambda vector: vector / (squares + (squares == 0))

    def project(self, vector: Vector) -> Vector:
        return vector + left_product(self.multipliers(vector), self.rows)

    def multipliers(self, vector: Vector) -> Vector:
        """Until ‖J (v + Jᵀy)‖ <= tolerance · min(1, ‖J v‖): the trust funnel's (2.14), in the
        form of its section 3.4."""
        right = -(self.rows @ vector)
        return self._by_cg(right, self.tolerance * min(1.0, norm(right)), 0.0)

    def step(self, residual: Vector, shift: float = 0.0) -> Vector:
        """By LSQR, whose every iterate meets that paper's (2.4) and (2.5). It takes no
        preconditioner, so with a user's this is by CG, which needs rows that are consistent."""
        if self._is_given:
            found = self._by_cg(-residual, self.tolerance * norm(residual), shift)
            return left_product(found, self.rows)
        rows, tolerance = self.rows, self.tolerance
        operator = LinearOperator(
            rows.shape, rows.dot, lambda v: left_product(v, rows), dtype=float
        )
        return lsqr(operator, -residual, shift**0.5, TIGHTEST, tolerance, 0, self._limit)[0]

    def _by_cg(self, right: Vector, tolerance: float, shift: float) -> Vector:
        """On (J Jᵀ + shift I) y = right."""
        rows, shape = self.rows, (right.size, right.size)
        gram = LinearOperator(
            shape, lambda y: rows @ left_product(y, rows) + shift * y, dtype=float
        )
        inverse = self.preconditioner and LinearOperator(shape, self.preconditioner, dtype=float)
        if not right.any():
            return np.zeros(right.size)
        return cg(gram, right, rtol=TIGHTEST, atol=tolerance, maxiter=self._limit, M=inverse)[0]
