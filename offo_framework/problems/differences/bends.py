"""A wide window's ends and centre also give the curvature along its variable, for no more calls."""

import numpy as np

from offo_framework.arrays import Vector

# These thresholds are our own choices.

#: A window shows no curvature if a bound leaves one side less than this share of the other.
LOPSIDED = 0.1
#: A move of half a window fades the earlier draws by the exponential of minus this.
FADING = 3.0

#: The sums for each variable: of the zeroth, first and second powers.
SUMS = 3


def added(sums: Vector | float, travel: Vector, sides: Vector, rises: Vector) -> Vector:
    """For each variable, the number of second differences, their sum and that of their squares.

    ``travel`` leads from the last draws to these. ``sides`` are the distances to the windows' lower
    and upper ends, and ``rises`` each draw's values there, less that at the centre.
    """
    sides = np.where(sides.min(axis=0) > LOPSIDED * sides.max(axis=0), sides, np.nan)
    bends = 2 * (rises / sides).sum(axis=1) / sides.sum(axis=0)
    moved = np.nan_to_num(np.abs(travel) / sides.mean(axis=0)).max()
    fresh = [np.isfinite(bends).sum(axis=0), np.nansum(bends, axis=0), np.nansum(bends**2, axis=0)]
    return sums * np.exp(-FADING * moved**2) + np.array(fresh)


def curvatures(sums: Vector | float, n: int) -> tuple[Vector, Vector]:
    """For each variable, with its standard error. That is infinite if the draws are too few."""
    count, total, squares = np.broadcast_to(sums, (SUMS, n))
    known = (count >= 2) & np.isfinite(squares)
    count, mean = np.where(known, count, 2), np.where(known, total, 0.0) / np.maximum(count, 1)
    variance = np.maximum(squares / count - mean**2, 0.0) / (count - 1)
    return mean, np.where(known, np.sqrt(variance), np.inf)
