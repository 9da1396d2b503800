"""The mean of gradient samples at one point, and how far to trust it."""

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.lazy import lazy
from offo_framework.problems.calls import BudgetSpent
from offo_framework.problems.oracle import Oracle

# These limits are our own choices.

#: The groups' means hold at most this many numbers, which bounds an estimate's memory.
MOST_ENTRIES = 4_000_000
#: Whatever the number of variables, the cap on the number of groups lies between these.
LEAST_GROUPS, MOST_GROUPS = 4, 32


class Estimate:
    """Samples kept as a few group means, which show correlations and take bounded memory."""

    def __init__(self, means: Vector, sizes: Vector) -> None:
        self.means, self.sizes = means, sizes
        self.count = int(sizes.sum())
        self.mean = (sizes / self.count) @ means

    @classmethod
    def draw(cls, oracle: Oracle, x: Vector, count: float) -> "Estimate":
        """About ``count`` fresh samples, or what the budget has left."""
        count = int(min(count, oracle.remaining))
        if count < 1:
            raise BudgetSpent
        groups = min(count, _most_groups(oracle.n))
        size = count // groups
        return cls(oracle.gradient_means(x, groups, size), np.full(groups, float(size)))

    def __add__(self, other: "Estimate") -> "Estimate":
        means = np.concatenate([self.means, other.means])
        sizes = np.concatenate([self.sizes, other.sizes])
        keep = _most_groups(self.mean.size)
        if sizes.size > keep:
            shares = (np.arange(sizes.size) % keep == np.arange(keep)[:, None]) * sizes
            sizes = shares.sum(axis=1)
            means = (shares / sizes[:, None]) @ means
        return Estimate(means, sizes)

    @lazy
    def spread(self) -> Vector:
        """Rows S such that SᵀS estimates the covariance of the mean."""
        weights = np.sqrt(self.sizes / (max(self.sizes.size - 1, 1) * self.count))
        return (self.means - self.mean) * weights[:, None]

    @lazy
    def error(self) -> Vector:
        """The standard error of each component of the mean."""
        return np.sqrt(np.einsum("ij,ij->j", self.spread, self.spread))

    @property
    def noise_level(self) -> float:
        """The error of one sample, relative to the mean."""
        size = float(np.linalg.norm(self.mean))
        return float(np.linalg.norm(self.error)) * self.count**0.5 / size if size else 0.0


def _most_groups(n: int) -> int:
    return min(max(MOST_ENTRIES // n, LEAST_GROUPS), MOST_GROUPS)
