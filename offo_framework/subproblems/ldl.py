"""Sparse LDLᵀ factorizations without pivoting, by QDLDL."""

from typing import Any

import numpy as np

from offo_framework.arrays import Matrix, Vector


class Ldl:
    """Factorizes a sequence of symmetric matrices with one pattern, which it analyses once."""

    def __init__(self) -> None:
        self._solver: Any = None
        #: The sum of the squares of the factor's column counts.
        self.work = 0.0

    def factorize(self, upper: Matrix) -> Vector | None:
        """The pivots of a matrix given by its upper triangle, in CSC form; None if one is zero.

        At a zero pivot QDLDL's first factorization raises. A later one stops in silence, and
        leaves part of the previous matrix's factors in place.
        """
        import qdldl

        try:
            if self._solver is None:
                self._solver = qdldl.Solver(upper, upper=True)
            else:
                self._solver.update(upper, upper=True)
        except (RuntimeError, ValueError):
            return None
        factor, pivots, _ = self._solver.factors()
        self.work = self.work or float(np.square(np.diff(factor.indptr), dtype=float).sum())
        return pivots if pivots.all() else None

    def solve(self, right: Vector) -> Vector:
        """With the last matrix, whose factorization must have succeeded."""
        return self._solver.solve(right)
