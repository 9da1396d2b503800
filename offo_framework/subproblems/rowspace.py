"""One factorization of a Jacobian, shared by projections, multipliers and normal steps."""

from typing import Any, Protocol

import numpy as np
from scipy.linalg import lapack

from offo_framework.arrays import EPSILON, Matrix, Vector, is_dense, norm
from offo_framework.subproblems.gram import Gram

# These thresholds are our own choices.

#: QR takes a dense matrix of up to this many entries. It would copy a larger one twice.
QR_ENTRIES = 1_000_000
#: Rows are clearly independent if QR without pivoting leaves no pivot below this share of another.
INDEPENDENT = 1e-6
#: Rows count as consistent if the step leaves at most this share of the residual.
CONSISTENT = 1e-6
#: LSQR's tolerance and its most iterations, on rows that are not.
LSQR_TOLERANCE, LSQR_ITERATIONS = 1e-10, 200

#: LAPACK counts from one. NumPy subtracts an array faster than a Python number.
_ONE = np.array(1, np.intc)


class RowSpace(Protocol):
    """The row space of a matrix J of any rank."""

    def project(self, vector: Vector) -> Vector:
        """The part of ``vector`` in the null space of J."""

    def multipliers(self, vector: Vector) -> Vector:
        """A λ that minimizes ``‖vector + Jᵀλ‖``."""

    def step(self, residual: Vector, shift: float = 0.0) -> Vector:
        """``-Jᵀ (J Jᵀ + shift I)⁻¹ residual``, the regularized Gauss-Newton step."""


def factorize(rows: Matrix, memory: dict[str, Any]) -> RowSpace:
    """``memory`` keeps the symbolic part of a sparse factorization for the next one."""
    small = is_dense(rows) and 0 < rows.size <= QR_ENTRIES
    return PivotedQR(rows) if small else NormalEquations(rows, memory)


def shortest_step(rows: Matrix, residual: Vector) -> Vector | None:
    """``RowSpace.step`` at a third of the cost of a factorization that nothing else will use.
    None unless the rows are dense and clearly independent."""
    m, n = rows.shape
    if not (is_dense(rows) and 0 < m <= n and rows.size <= QR_ENTRIES):
        return None
    right = np.zeros(n)
    np.negative(residual, right[:m])
    factors, step, singular = lapack.dgels(rows.T, right, "T")
    pivots = list(map(abs, factors.diagonal().tolist()))
    return None if singular or not min(pivots) > INDEPENDENT * max(pivots) else step


class PivotedQR:
    """A rank-revealing QR factorization of Jᵀ."""

    __slots__ = ("basis", "factors", "order", "rank", "rows")

    def __init__(self, rows: Vector) -> None:
        self.rows = rows
        factors, self.order, reflectors, _, _ = lapack.dgeqp3(rows.T)
        rank = reflectors.size
        negligible = abs(factors.item(0)) * EPSILON * max(rows.shape)
        while rank and abs(factors.item(rank - 1, rank - 1)) <= negligible:
            rank -= 1
        self.factors, self.rank = factors, rank
        self.basis = factors[:, :rank]
        if rank:
            self.basis = lapack.dorgqr(self.basis, reflectors[:rank])[0]

    def project(self, vector: Vector) -> Vector:
        return vector - self.basis.dot(vector.dot(self.basis))

    def multipliers(self, vector: Vector) -> Vector:
        rank, multipliers = self.rank, np.zeros(self.order.size)
        if rank:
            solved, _ = lapack.dtrtrs(self.factors[:rank, :rank], vector.dot(self.basis))
            multipliers.put(self.order[:rank] - _ONE, -solved)
        return multipliers

    def step(self, residual: Vector, shift: float = 0.0) -> Vector:
        rank = self.rank
        if not rank:
            return np.zeros(self.rows.shape[1])
        if not shift and rank == residual.size:
            pivoted = residual.take(self.order - _ONE)
            solved, _ = lapack.dtrtrs(self.factors[:rank], pivoted, 0, 1)  # upper, transposed
            return self.basis.dot(-solved)
        reduced = self.rows.dot(self.basis)  # J in the basis of its row space: full column rank
        if shift:
            gram = reduced.T.dot(reduced)
            gram.ravel()[:: rank + 1] += shift
            _, solved, failed = lapack.dposv(gram, residual.dot(reduced))
            if not failed:
                return self.basis.dot(-solved)
        return self.basis.dot(-lapack.dgels(reduced, residual)[1][:rank])


class NormalEquations:
    """The same operations through ``J Jᵀ``, for a sparse or a very wide J."""

    def __init__(self, rows: Matrix, memory: dict[str, Any]) -> None:
        self.rows, self.memory = rows, memory
        self.gram = Gram(rows, None, 0.0, memory)

    def project(self, vector: Vector) -> Vector:
        return vector + self.multipliers(vector) @ self.rows

    def multipliers(self, vector: Vector) -> Vector:
        return -self.gram.solve(self.rows @ vector)

    def step(self, residual: Vector, shift: float = 0.0) -> Vector:
        gram = Gram(self.rows, None, shift, self.memory) if shift else self.gram
        step = -gram.solve(residual) @ self.rows
        if shift or norm(residual + self.rows @ step) <= CONSISTENT * norm(residual):
            return step
        from scipy.sparse.linalg import lsqr  # inconsistent rows, which Gram's scaling reweighs

        return lsqr(
            self.rows,
            -residual,
            atol=LSQR_TOLERANCE,
            btol=LSQR_TOLERANCE,
            iter_lim=LSQR_ITERATIONS,
            x0=step,
        )[0]
