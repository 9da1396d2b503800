"""The matrix ``[[H, Jᵀ], [J, 0]] + diag``, on a pattern that is built once."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from offo_framework.arrays import Matrix, Vector, is_dense
from offo_framework.subproblems.backend import same_pattern


class SaddleMatrix:
    """Its upper triangle by columns is H's lower triangle by rows, and then J by rows."""

    def __init__(self, hessian: Matrix | None, rows: Matrix) -> None:
        (m, n), self._patterns = rows.shape, (hessian, rows)
        columns, counts = np.zeros(0, dtype=int), np.zeros(n, dtype=int)
        if hessian is not None:
            owners = np.repeat(np.arange(n), np.diff(hessian.indptr))
            self._below = np.flatnonzero(hessian.indices < owners)
            self._on = np.flatnonzero(hessian.indices == owners)
            self._on_rows, columns = owners[self._on], hessian.indices[self._below]
            counts = np.bincount(owners[self._below], minlength=n)
        starts = np.append(0, np.cumsum(np.concatenate([counts, np.diff(rows.indptr)]) + 1))
        self._diagonal = starts[1:] - 1
        others = np.delete(np.arange(starts[-1]), self._diagonal)
        self._of_hessian, self._of_rows = others[: columns.size], others[columns.size :]
        indices = np.empty(starts[-1], dtype=np.int32)
        indices[self._of_hessian], indices[self._of_rows] = columns, rows.indices
        indices[self._diagonal] = np.arange(n + m)
        self.upper = sp.csc_matrix((np.zeros(indices.size), indices, starts), shape=(n + m, n + m))
        self._lower = self.upper.T
        self._lower.data = self.upper.data
        self._own, self._whole = np.zeros(n + m), np.zeros(n + m)
        #: What each back end keeps for this pattern.
        self.memories: dict[str, dict[str, Any]] = {}

    @classmethod
    def holding(
        cls, hessian: Matrix | None, rows: Matrix, memory: dict[str, Any]
    ) -> "SaddleMatrix":
        """The one in ``memory`` if the patterns are as they were. No Hessian fits any pattern."""
        hessian, rows = None if hessian is None else _by_rows(hessian), _by_rows(rows)
        matrix = memory.get("matrix")
        if matrix is None or not matrix._fits(hessian, rows):
            memory.clear()  # so that two factorizations are never held at once
            matrix = memory["matrix"] = cls(hessian, rows)
        matrix._load(hessian, rows)
        return matrix

    def set_diagonal(self, added: Vector) -> None:
        """What is added to H's own diagonal, and to the zeros."""
        self._whole = self._own + added
        self.upper.data[self._diagonal] = self._whole

    def __matmul__(self, vector: Vector) -> Vector:
        return self.upper @ vector + self._lower @ vector - self._whole * vector

    def _fits(self, hessian: Matrix | None, rows: Matrix) -> bool:
        old, old_rows = self._patterns
        fits = hessian is None or (old is not None and same_pattern(old, hessian))
        return fits and same_pattern(old_rows, rows)

    def _load(self, hessian: Matrix | None, rows: Matrix) -> None:
        data = self.upper.data
        data[self._of_rows] = rows.data
        if hessian is None:
            data[self._of_hessian] = self._own[:] = 0.0
        else:
            data[self._of_hessian] = hessian.data[self._below]
            self._own[self._on_rows] = hessian.data[self._on]


def _by_rows(matrix: Matrix) -> Matrix:
    return sp.csr_array(matrix) if is_dense(matrix) else matrix.tocsr()
