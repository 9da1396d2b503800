"""Turn the numbers that describe a problem into arrays, or say what is wrong with them."""

from typing import Any

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.errors import UsageError


def real_array(what: str, values: Any) -> Vector:
    """A copy in double precision."""
    try:
        if not np.iscomplexobj(values):
            return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise UsageError(f"{what} must be an array of real numbers ({error}).") from None
    raise UsageError(f"{what} must be real, not complex.")


def start(x0: Any) -> Vector:
    x = real_array("x0", x0)
    if x.size == 0 or x.squeeze().ndim > 1:
        raise UsageError(f"x0 must be a vector with at least one entry, not of shape {x.shape}.")
    x = x.reshape(-1)
    for index in (~np.isfinite(x)).nonzero()[0]:
        raise UsageError(f"x0[{index}] is {x[index]}. The start must be finite.")
    return x


def interval(what: str, lower: Any, upper: Any, size: int) -> tuple[Vector, Vector]:
    """Two arrays of bounds. A scalar applies to every entry, and None is no bound."""
    low = _side(f"The lower side of {what}", lower, size, -np.inf)
    high = _side(f"The upper side of {what}", upper, size, np.inf)
    for index in (~(low <= high) | (low == np.inf) | (high == -np.inf)).nonzero()[0]:
        where = f"{what}[{index}]: lower {low[index]}"
        if low[index] > high[index]:
            raise UsageError(f"{where} is above upper {high[index]}.")
        raise UsageError(
            f"{where} and upper {high[index]} admit no number. "
            "For no bound, use None, or -inf below and inf above."
        )
    return low, high


def _side(what: str, values: Any, size: int, absent: float) -> Vector:
    if values is None:
        values = absent
    elif isinstance(values, list | tuple) or getattr(values, "dtype", None) == np.dtype(object):
        values = [absent if value is None else value for value in values]
    if isinstance(values, np.ndarray) and values.strides == (0,) and values.size == size > 1:
        return np.broadcast_to(real_array(what, values[0]), size)  # it takes no memory
    side = real_array(what, values)
    if side.size == 1:
        return np.full(size, side.item())
    if side.size != size or side.squeeze().ndim > 1:
        raise UsageError(f"{what} has shape {side.shape}. Give one number or {size}.")
    return side.reshape(-1)
