"""Gradient samples at one point, in the order drawn, with their mean and covariance."""

import math

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.lazy import lazy
from offo_framework.problems.model import Model
from offo_framework.problems.sampled_rows import OVERFLOWING, RowDraws

#: Neighbouring draws count as correlated beyond this many standard errors, which chance reaches
#: once in thousands of tries.
CORRELATED = 3.5
#: A block of draws spans this many correlation times, so that its neighbours are all but
#: independent of it, and there are at least so many blocks.
BLOCK_TIMES, FEWEST_BLOCKS = 3.0, 8
#: A sample's autocorrelation r is too small by (1 + this × r) over its length (Kendall, 1954).
KENDALL = 3


class Draws:
    """In the model's units, without slacks. Each row is the mean of ``size`` samples.

    With sampled constraints a sample is that of the objective's gradient plus their weighted
    Jacobian, which is all that a solution's error depends on, and their own draws come along.
    """

    def __init__(self, rows: Vector, size: int = 1, constraints: RowDraws | None = None) -> None:
        self.rows, self.size, self.constraints = rows, size, constraints
        self.count = len(rows) * size
        # Taken about the first row, so that equal draws have exactly their own mean.
        self.mean = rows[0] + (rows - rows[0]).sum(axis=0) / len(rows)

    @classmethod
    def at(cls, model: Model, x: Vector, count: float, seed: int | None = None) -> "Draws":
        """At the user's x. The same ``seed`` and ``count`` replay the same draws elsewhere."""
        if (sampled := model.oracle.sampled) is None:
            rows, size = model.oracle.draws(x, int(count), seed)
            return cls(rows * model.gradient_scale, size)
        rows, found = model.oracle.joint_draws(x, int(count), seed)
        rows = rows + sampled.weights @ found.jacobians
        rows[~found.finite] = np.nan
        return cls(rows * model.gradient_scale, found.size, found)

    @classmethod
    def joined(cls, parts: list["Draws"]) -> "Draws":
        """Of draws at one point, whose rows are of one size."""
        rows, size = np.vstack([part.rows for part in parts]), parts[0].size
        if not (found := [part.constraints for part in parts if part.constraints]):
            return cls(rows, size)
        values, jacobians = (np.concatenate([each[field] for each in found]) for field in (0, 1))
        return cls(rows, size, RowDraws(values, jacobians, size))

    def __sub__(self, other: "Draws") -> "Draws":
        return Draws(self.rows - other.rows, self.size)

    def beyond(self, least: Vector) -> "Draws":
        """With zeros for the entries that are no larger than this."""
        return Draws(np.where(np.abs(self.rows) > least, self.rows, 0.0), self.size)

    @property
    def is_finite(self) -> bool:
        return bool(np.abs(self.rows).max() < OVERFLOWING)

    def finite_part(self) -> "Draws | None":
        if not (kept := np.abs(self.rows).max(axis=1) < OVERFLOWING).any():
            return None
        return Draws(self.rows[kept], self.size, self.constraints and self.constraints.only(kept))

    @lazy
    def spread(self) -> Vector:
        """Rows S such that SᵀS is one sample's covariance. Where draws are correlated in time, it
        is that of independent samples whose mean would be as uncertain."""
        centred = self.rows - self.mean
        return centred * np.sqrt(_correlation_times(centred) * self.size / max(len(centred) - 1, 1))

    @lazy
    def covariance(self) -> Vector:
        return self.spread.T @ self.spread

    @lazy
    def deviation(self) -> Vector:
        """Each entry's mean absolute deviation."""
        return np.abs(self.spread).sum(axis=0) / math.sqrt(len(self.rows))

    @lazy
    def extreme(self) -> Vector:
        """Each entry's largest squared deviation."""
        return (self.spread**2).max(axis=0) * len(self.rows)

    @lazy
    def variance(self) -> Vector:
        return np.vecdot(self.spread.T, self.spread.T)


def _correlation_times(centred: Vector) -> Vector | float:
    """For each entry, how many draws are worth one independent draw: the larger of what a
    first-order autoregression and the means of blocks say."""
    count = len(centred)
    if count <= CORRELATED**2:
        return 1.0
    squares = np.vecdot(centred.T, centred.T)
    squares[squares == 0] = 1.0
    neighbours = np.vecdot(centred[1:].T, centred[:-1].T) / squares
    correlated = neighbours > CORRELATED / math.sqrt(count)
    if not correlated.any():
        return 1.0
    neighbours = np.minimum(neighbours + (1 + KENDALL * neighbours) / count, 1 - 1 / count)
    times = np.where(correlated, (1 + neighbours) / (1 - neighbours), 1.0)
    length = max(int(BLOCK_TIMES * times.max()), math.isqrt(count))
    if (blocks := count // length) >= FEWEST_BLOCKS:
        means = centred[: blocks * length].reshape(blocks, length, -1).mean(axis=1)
        by_blocks = means.var(axis=0, ddof=1) * length * count / squares
        times = np.where(correlated, np.maximum(times, by_blocks), 1.0)
    return times
