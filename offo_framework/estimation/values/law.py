"""An output as y = m(x) + s(x) ε, and what the pooled ε say of each statistic.

A statistic's *pseudo-value* in one run is its plug-in estimate plus that run's influence on it. Its
mean is the one-step estimator, which the errors of m and s reach only to second order.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from offo_framework.arrays import NONZERO, Vector
from offo_framework.lazy import lazy

# These numbers are our own choices, tried on the tuning problems of `studies`.

#: A quantile's slope is taken between the tail's share over the first number, and the second number
#: of times that share, up to the third.
OUTWARD, INWARD, INMOST = 2.0, 4.0, 0.75
#: Beyond the last so many seeds, the tail is continued as an exponential one.
LAST_SEEDS = 4.0
#: A quantile's kernel is so many deviations wide, over the fifth root of the seeds in one
#: deviation there. It reaches at least the second number of seeds.
WIDTH, FEWEST_SEEDS = 2.5, 20
FIFTH, THIRD = 1 / 5, 1 / 3
#: A distribution function is smoothed on so many quantiles.
KNOTS = 2000


class Linearized(NamedTuple):
    """By point and repeat."""

    value: Vector
    influence: Vector | float = 0.0
    #: Stands for the part of the influence that only the pooled runs estimate. It is left out of
    #: the pseudo-values, whose slope it would drown, and its variance is added to their level's.
    remainder: Vector | float = 0.0

    def scaled(self, factor: Vector | float, shift: Vector | float = 0.0) -> "Linearized":
        return Linearized(factor * self.value + shift, *(factor * part for part in self[1:]))


class Law:
    """``y`` is by point and repeat, with NaN where there is no run. ``pooled`` marks the points
    whose ε count, which stand for so many ``seeds``. ``central`` marks those about the iterate."""

    def __init__(
        self,
        y: Vector,
        location: Vector,
        scale: Vector,
        pooled: Vector,
        central: Vector,
        seeds: int,
    ) -> None:
        self.y, self._pooled, self._central, self._seeds = y, pooled, central, max(seeds, 2)
        self._location, self._scale = location[:, None], scale[:, None]

    @lazy
    def _residuals(self) -> Vector:
        return (self.y - self._location) / self._scale

    @lazy
    def _pool(self) -> Vector:
        pool = self._residuals[self._pooled]
        return np.sort(pool[~np.isnan(pool)])

    def negated(self) -> "Law":
        location, scale = -self._location[:, 0], self._scale[:, 0]
        return Law(-self.y, location, scale, self._pooled, self._central, self._seeds)

    def mean(self) -> Linearized:
        return Linearized(self._location, self.y - self._location)

    def std(self) -> Linearized:
        deviation, centred = self._pool.std(), self._residuals - self._pool.mean()
        influence = (centred**2 - deviation**2) / (2 * deviation + NONZERO)
        return Linearized(deviation + 0 * self._scale, influence).scaled(self._scale)

    def quantile(self, level: float) -> Linearized:
        if level < 0.5:
            return self.negated().quantile(1 - level).scaled(-1.0)
        place = self._tail(1 - level)[0]
        standard = Linearized(place + 0 * self._scale, *self._shift(place, 1 - level))
        return standard.scaled(self._scale, self._location)

    def upper_mean(self, level: float) -> Linearized:
        """Rockafellar and Uryasev's mean, at its best threshold."""
        place = np.quantile(self._pool, level)
        excess, mean = np.maximum(self._residuals - place, 0.0), self._pool - place
        mean = np.maximum(mean, 0.0).mean()
        standard = Linearized(mean + 0 * self._scale, excess - mean).scaled(1 / (1 - level), place)
        return standard.scaled(self._scale, self._location)

    def exceeds(self, threshold: float) -> Linearized:
        """The probability."""
        places = (threshold - self._location) / self._scale
        width = (self._pool.std() + NONZERO) * self._seeds**-THIRD
        knots = np.quantile(self._pool, (np.arange(KNOTS) + 0.5) / KNOTS)
        distances = (
            (self._pool if self._pool.size < KNOTS**2 / len(places) else knots) - places
        ) / width
        chances = ndtr(distances).mean(axis=1, keepdims=True)
        tail = float(np.clip(chances[self._central].mean(), 1 / self._seeds, 1 - 1 / self._seeds))
        sign, law = (1.0, self) if tail <= 0.5 else (-1.0, self.negated())
        place, slope = law._tail(rare := min(tail, 1 - tail))
        densities = sign * np.minimum(chances, 1 - chances) / slope
        return Linearized(chances, *(densities * part for part in law._shift(place, rare)))

    def _tail(self, share: float) -> tuple[float, float]:
        """The ε that this share exceeds, and its slope by the share's negative logarithm."""
        seen = min(max(share, LAST_SEEDS / self._seeds), 0.5)
        shares = np.array([seen, seen / OUTWARD, min(seen * INWARD, INMOST)])
        place, outer, inner = np.quantile(self._pool, 1 - shares, method="median_unbiased")
        slope = (outer - inner) / math.log(shares[2] / shares[1]) + NONZERO
        return place + slope * math.log(seen / share), slope

    def _shift(self, place: float, share: float) -> tuple[Vector, Vector]:
        """A run's influence on the quantile at this place, and its remainder. Its derivative is the
        weight of a local linear regression there, so that the quantile's gradient is that of the
        runs which end near it (Hong, 2009), and is right for any location and scale."""
        pool, slope = self._pool, self._tail(share)[1]
        deviation = pool.std() + NONZERO
        width = WIDTH * deviation * (self._seeds * deviation * share / slope) ** -FIFTH
        nearest = np.quantile(np.abs(pool - place), min(FEWEST_SEEDS / self._seeds, 1.0))
        width = max(width, nearest, deviation / self._seeds)

        def integral(values: Vector, level: float, tilt: float) -> Vector:
            z = (values - place) / width
            return width * (level * ndtr(z) - tilt * _density(z))

        z = (pool - place) / width
        first, second, third = (np.mean(_density(z) * z**power) for power in range(2 + 1))
        weights = np.linalg.lstsq([[first, second], [second, third]], [1.0, 0.0])[0]
        usual = integral(pool, *weights)
        influence = integral(self._residuals, *weights) - usual.mean()
        whole = (1 - share) / share * slope**2  # the unsmoothed influence's variance
        return influence, influence * math.sqrt(max(whole / (usual.var() + NONZERO) - 1, 0.0))


def _density(z: Vector) -> Vector:
    return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
