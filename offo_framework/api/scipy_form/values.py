"""Check what a user's function returns, and name the function if it is wrong."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from offo_framework.arrays import Matrix, Vector
from offo_framework.errors import UsageError
from offo_framework.linear_map import LinearMap
from offo_framework.problems.calls import current
from offo_framework.problems.differences import MOST_ENTRIES

#: SciPy's names for its difference schemes. All get this package's second-order one.
SCHEMES = ("2-point", "3-point", "cs")
_FLOAT = np.dtype(float)


def derivative(what: str, given: Any) -> Any:
    """The function, or None if it is to be approximated."""
    if callable(given):
        return given
    is_scheme = isinstance(given, str) and given in SCHEMES
    if given is None or given is False or is_scheme or hasattr(given, "get_matrix"):
        return None
    raise UsageError(f"{what} must be a function, None or one of {SCHEMES}, not {given!r}.")


def array(what: str, value: Any) -> Vector:
    """A copy in double precision: the function may reuse its output."""
    if type(value) is np.ndarray and value.dtype is _FLOAT:
        return value.copy("K")
    if value is None:
        raise UsageError(f"{what} returned None. Is a return statement missing?")
    try:
        result = np.asarray(value.toarray() if sp.issparse(value) else value)
        if result.dtype.kind == "c":
            raise TypeError("they are complex")
        return result.astype(float)
    except (TypeError, ValueError) as error:
        raise UsageError(f"{what} must return real numbers in a regular array: {error}.") from None


def vector(what: str, value: Any, size: int) -> Vector:
    result = array(what, value)
    if result.shape == (size,):
        return result
    if result.size != size:
        raise UsageError(f"{what} returned shape {result.shape}, not ({size},).")
    return result.reshape(size)


def jacobian(what: str, value: Any, rows: int, columns: int) -> Matrix:
    if hasattr(value, "matvec") and current().keeps_operators:
        return LinearMap.of(value, (rows, columns), what)
    return matrix(what, value, rows, columns)


def matrix(what: str, value: Any, rows: int, columns: int) -> Matrix:
    if type(value) is np.ndarray and value.shape == (rows, columns):
        return array(what, value)
    if sp.issparse(value):
        result = sp.csr_array(
            value.reshape(1, -1) if value.ndim == 1 else value, dtype=float, copy=True
        )
    elif hasattr(value, "matvec"):
        if columns * max(rows, columns) > MOST_ENTRIES:
            raise UsageError(
                f"{what} returned a LinearOperator, which is made dense only up to "
                f"{MOST_ENTRIES:,} entries. Return a sparse matrix, or give such a Jacobian to "
                "method='funnel'."
            )
        result = array(what, [value.matvec(unit) for unit in np.eye(value.shape[1])]).T
    else:
        result = array(what, value)
        if result.size == rows * columns and 1 in (rows, columns):
            return result.reshape(rows, columns)
    if result.shape != (rows, columns):
        raise UsageError(f"{what} returned shape {result.shape}, not {(rows, columns)}.")
    return result
