"""What a problem's functions return, as arrays of the right shape, or an error that names them."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from offo_framework.arrays import Matrix, Vector
from offo_framework.errors import UsageError

#: The most numbers that one call for samples may return.
CHUNK = 2_000_000
#: A sampler that returns only its batch's mean is called up to this often for one batch, since
#: the noise shows only between calls. So is any sampler for a batch beyond ``CHUNK``.
MOST_CALLS = 256

_FLOAT = np.dtype(float)


def shaped(value: Any, shape: tuple[int, ...], what: str) -> Vector:
    if type(value) is np.ndarray and value.dtype is _FLOAT:
        if value.shape == shape:
            return value.copy()
        if value.shape == (1, *shape) and shape:  # a batch of one sample
            return value[0].copy()
    if value is None:
        raise UsageError(f"The {what} returned None: is its `return` missing?")
    try:
        array = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError):
        if not sp.issparse(value):
            raise UsageError(f"The {what} returned {value!r:.60}, not real numbers.") from None
        array = value.toarray().astype(float)
    if array.shape == shape:
        return array
    if [size for size in array.shape if size != 1] != [size for size in shape if size != 1]:
        raise _wrong_shape(what, array.shape, shape)
    return array.reshape(shape)


def as_matrix(value: Any, shape: tuple[int, int], what: str, keep_dense: bool) -> Matrix:
    if isinstance(value, np.ndarray) or not sp.issparse(value):
        array = shaped(value, shape, what)
        return array if keep_dense else sp.csr_array(array)
    if keep_dense:
        return shaped(value.toarray(), shape, what)
    if value.shape not in (shape, (shape[0] * shape[1],)):
        raise _wrong_shape(what, value.shape, shape)
    matrix = sp.csr_array(value.reshape(shape), dtype=float, copy=True)
    matrix.sum_duplicates()
    return matrix


def _wrong_shape(what: str, found: tuple[int, ...], expected: tuple[int, ...]) -> UsageError:
    return UsageError(f"The {what} returned shape {found}; expected {expected or 'a scalar'}.")


def as_batch(value: Any, size: int, shape: tuple[int, ...], what: str) -> Vector:
    """``size`` draws of this shape along the first axis, or one that is their mean."""
    if not isinstance(value, np.ndarray | list | tuple):
        return shaped(value, shape, what)[None]
    is_mean = isinstance(value, np.ndarray) and value.size == math.prod(shape)
    try:
        return shaped(value, (1 if is_mean else size, *shape), what)
    except UsageError as error:
        with suppress(UsageError):
            return shaped(value, (1, *shape), what)
        raise UsageError(f"{error} It may also return their mean, of shape {shape}.") from None
