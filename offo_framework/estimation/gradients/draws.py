"""Samples at one point, in the order drawn, with their moments."""

import math
from typing import NamedTuple

import numpy as np

from offo_framework.arrays import NONZERO, Vector
from offo_framework.lazy import lazy
from offo_framework.problems.sampled_rows import OVERFLOWING

#: Neighbouring draws count as correlated beyond this many standard errors, which chance reaches
#: once in thousands of tries.
CORRELATED = 3.5
#: A block of draws spans this many correlation times, so that its neighbours are all but
#: independent of it, and there are at least so many blocks.
BLOCK_TIMES, FEWEST_BLOCKS = 3.0, 8
#: A sample's autocorrelation r is too small by (1 + this × r) over its length (Kendall, 1954).
KENDALL = 3
#: An event of chance p has the kurtosis 1/p, and a block of B points counts it to a variance of
#: one over this.
KURTOSIS = 6.0
#: A whole table is worth so many draws: its mean is as good as its rounding.
EXACT = 1e28


class Layout(NamedTuple):
    """A sample is one row: the gradient of the Lagrangian's sampled terms in ``n`` variables, the
    values of ``m`` sampled constraints, and their Jacobian."""

    n: int
    m: int

    @property
    def gradient(self) -> slice:
        return slice(self.n)

    @property
    def values(self) -> slice:
        return slice(self.n, self.n + self.m)

    def jacobian(self, rows: Vector) -> Vector:
        """Those entries of each row, as a matrix."""
        return rows[..., self.n + self.m :].reshape(*rows.shape[:-1], self.m, self.n)


class Draws:
    """Each row is the mean of ``size`` samples. ``partial`` draws are of the sampled constraints
    alone, and have zeros for the gradient."""

    #: If the samples are quasi-random: how many make one independent block.
    block = 0
    #: If they are a table's rows, and none was in an earlier batch of their pass: how many rows it
    #: has, and whether they begin a pass.
    population, begins_pass = 0, False

    def __init__(self, rows: Vector, size: int = 1, partial: bool = False) -> None:
        self.rows, self.size, self.partial, self.count = rows, size, partial, len(rows) * size
        #: Their weight, as a number of independent samples.
        self.worth: float = self.count

    def __getitem__(self, entries: slice) -> "Draws":
        return Draws(self.rows[:, entries], self.size)

    def __sub__(self, other: "Draws") -> "Draws":
        return Draws(self.rows - other.rows, self.size)

    @lazy
    def finite(self) -> Vector:
        """A mask of the rows."""
        return np.abs(self.rows).max(axis=1) < OVERFLOWING

    def only(self, kept: Vector) -> "Draws":
        return Draws(self.rows[kept], self.size, self.partial)

    @lazy
    def mean(self) -> Vector:
        """Taken about the first row, so that equal draws have exactly their own mean."""
        return self.rows[0] + (self.rows - self.rows[0]).sum(axis=0) / len(self.rows)

    @lazy
    def spread(self) -> Vector:
        """Rows S such that SᵀS is one sample's covariance. Where draws are correlated in time, it
        is that of independent samples whose mean would be as uncertain."""
        centred = self.rows - self.mean
        return centred * np.sqrt(_correlation_times(centred) * self.size / max(len(centred) - 1, 1))

    @lazy
    def fourth_moment(self) -> Vector:
        return np.square(self.spread**2).sum(axis=0) * len(self.rows)

    @lazy
    def variance(self) -> Vector:
        return np.vecdot(self.spread.T, self.spread.T)

    @lazy
    def scatter(self) -> tuple[Vector, float]:
        """Rows D and a share φ, such that the mean's covariance is DᵀD + φ SᵀS.

        D is from the blocks' means. Those of a step function may all be equal, and yet be off. So
        φ adds the variance of such a mean, (kurtosis / 6) σ² / B², as one more observation.
        """
        if not self.block:
            return self.rows[:0], 1 / self.worth
        blocks = self.count // self.block
        means = self.rows.reshape(blocks, -1, self.rows.shape[1]).mean(axis=1)
        kurtosis = _typical(self.fourth_moment, self.variance**2)
        scale = 1 / (blocks * (blocks - 1))
        least = max(kurtosis / KURTOSIS, 1.0) / self.block**2
        return (means - self.mean) * math.sqrt(scale), least * scale

    @lazy
    def mean_variance(self) -> Vector:
        rows, share = self.scatter
        return np.vecdot(rows.T, rows.T) + share * self.variance

    @property
    def rate(self) -> float:
        """As in ``Plan``, from these blocks alone."""
        loss = _typical(self.mean_variance * self.count, self.variance)
        return float(np.clip(-math.log(loss, self.block), 0.0, 1.0))


def _typical(parts: Vector, wholes: Vector) -> float:
    """The median ratio among the entries that have noise."""
    noisy = wholes > NONZERO
    return float(np.median(parts[noisy] / wholes[noisy])) if noisy.any() else 1.0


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
