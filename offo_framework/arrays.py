"""Array types, and the few operations that must treat dense and sparse matrices alike."""

import math
from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg.blas import ddot, idamax

from offo_framework.linear_map import LinearMap

Vector: TypeAlias = NDArray[Any]
#: A dense two-dimensional array or a SciPy sparse array, or for the trust funnel a ``LinearMap``.
Matrix: TypeAlias = Any

EPSILON = float(np.finfo(float).eps)
#: A relative change of this size is a few units in the last place, so it may be rounding alone.
LAST_BITS = 1e-15
#: A computed function's value may be off by this share of its terms' size. Our choice.
VALUE_ROUNDING = 8 * EPSILON
#: A step shows positive curvature if its cosine with the gradient's change is above this. Ours too.
LEAST_COSINE = 1e-10
#: Stands in for zero where a number must be positive. It is near the least that a float holds.
NONZERO = 1e-300

# The limits between dense and sparse are our own choices.

#: Up to this many variables Hessians and QPs are dense, and up to this many entries Jacobians are.
DENSE_VARIABLES, DENSE_ENTRIES = 300, 250_000
#: A Hessian that slacks have enlarged stays dense up to this many entries.
DENSE_WITH_SLACKS = 4 * DENSE_ENTRIES

#: On a shorter vector SciPy's BLAS wrappers take less than half the time of NumPy's.
_SHORT = 1000

clip: Callable[[Vector, Vector | float, Vector | float], Vector]
try:  # the ufunc behind ``numpy.clip`` has a fifth of its overhead, but no public name
    clip = import_module("numpy._core.umath").clip
except (ImportError, AttributeError):
    clip = np.clip


def norm(vector: Vector) -> float:
    """The Euclidean norm, without the overhead of ``numpy.linalg.norm``."""
    return math.sqrt(ddot(vector, vector) if 0 < vector.size < _SHORT else vector.dot(vector))


def largest(vector: Vector) -> float:
    """The maximum norm: zero for an empty vector, NaN if any entry is."""
    if not vector.size:
        return 0.0
    sizes = np.abs(vector)
    return sizes.item(sizes.argmax())


def peak(vector: Vector) -> float:
    """``largest`` at a third of the cost, for a float vector that is known to hold no NaN."""
    return abs(vector.item(idamax(vector))) if vector.size else 0.0


def has_true(mask: Vector) -> bool:
    """``mask.any()`` at a tenth of its overhead."""
    return 1 in mask.tobytes()


def drawn_near(
    x: Vector, reach: Vector, lower: Vector, upper: Vector, rng: np.random.Generator
) -> Vector:
    """A uniform point within ``reach`` of x, and within the bounds."""
    return rng.uniform(np.maximum(x - reach, lower), np.minimum(x + reach, upper))


def left_product(vector: Vector, matrix: Matrix) -> Vector:
    """``vector @ matrix``; for a small dense matrix, ``dot`` takes half the time."""
    return vector.dot(matrix) if isinstance(matrix, np.ndarray) else vector @ matrix


def fits_dense(rows: int, columns: int) -> bool:
    """Whether a Jacobian or Hessian of this shape is better dense than sparse."""
    return columns <= DENSE_VARIABLES and rows * columns <= DENSE_ENTRIES


def is_dense(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray)


def dense(matrix: Matrix) -> Vector:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def is_finite(matrix: Matrix) -> bool:
    entries = matrix.ravel("K") if isinstance(matrix, np.ndarray) else matrix.data
    short = 0 < entries.size < _SHORT
    return math.isfinite(ddot(entries, entries) if short else entries.dot(entries))


def row_norms(matrix: Matrix) -> Vector:
    if isinstance(matrix, np.ndarray):
        return np.sqrt(np.vecdot(matrix, matrix))
    if isinstance(matrix, LinearMap):
        return matrix.norms(1.0)
    return np.sqrt(matrix.power(2) @ np.ones(matrix.shape[1]))


def scaled(matrix: Matrix, rows: Vector | None = None, columns: Vector | None = None) -> Matrix:
    """``diag(rows) @ matrix @ diag(columns)``. A sparse matrix keeps its pattern, zeros too."""
    if isinstance(matrix, np.ndarray):
        if rows is not None:
            matrix = matrix * rows[:, None]
            return matrix if columns is None else np.multiply(matrix, columns, out=matrix)
        return matrix if columns is None else matrix * columns
    if isinstance(matrix, LinearMap):
        return matrix.scaled(rows, columns)
    matrix = matrix.tocsr()
    data = matrix.data
    if rows is not None:
        data = data * np.repeat(rows, np.diff(matrix.indptr))
    if columns is not None:
        data = data * columns[matrix.indices]
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def sizes_of(x: Vector) -> Vector:
    """Units in which large variables move relatively, and small ones absolutely."""
    return np.maximum(np.abs(x), 1.0)
