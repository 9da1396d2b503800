"""One estimate of the gradient from all the samples so far, wherever they were drawn."""

from dataclasses import dataclass, field

import numpy as np

from offo_framework.arrays import NONZERO, Vector
from offo_framework.measures.draws import Draws

# These thresholds are our own choices, tried on `sampled_tuning` and on `general`.

#: Samples contradict a forecast in an entry beyond this many variances: four standard errors.
SURPRISE = 16.0
#: Fewer draws than this cannot tell a shift of the mean from a heavy tail.
FEWEST_TO_SURPRISE = 4
#: An entry is discounted on its own if its doubt is this many times the typical entry's, and so
#: many times the pool's own variance more.
OUTLYING, OUTWEIGHING = 20.0, 4.0
#: Two entries' noises are strongly correlated beyond this coefficient.
LINKED = 0.5
#: After any number of draws, three more of a kind are still plausible at 95%: the rule of three.
UNSEEN = 3.0
#: No noise counts as rarer, since each step would then cost more than it can give.
RAREST = 24.0
#: Correlations are shrunk by this share for each variable, over the number of samples.
UNSURE = 0.1
#: Among fewer samples they are chance, and among more variables too slow to decompose.
FEWEST_CORRELATED, MOST_CORRELATED = 16, 300
#: No ratio is larger, so that products of two stay finite.
LARGEST = 1e100


def empty() -> Vector:
    return np.zeros(0)


@dataclass
class Pool:
    """The gradient at the iterate, in the model's units and without slacks.

    Samples are weighted by their number, never by their estimated variance: a batch that missed a
    rare event would count the most. The entries share one weight as far as they can, so that
    noise which a constraint absorbs cancels in the pool as it does in each sample.
    """

    mean: Vector = field(default_factory=empty)
    #: For each entry, how many samples drawn here the pool is worth.
    counts: Vector = field(default_factory=empty)
    #: The covariance of one sample.
    noise: Vector = field(default_factory=empty)
    #: Each entry's mean absolute deviation in one sample.
    deviation: Vector = field(default_factory=empty)
    #: The largest share of each entry's variance that one draw has made up, times the count.
    extreme: Vector = field(default_factory=empty)

    @property
    def is_empty(self) -> bool:
        return not self.mean.size

    @property
    def count(self) -> float:
        """What the pool is worth in a typical entry."""
        return _typical(self.counts, self.noise.diagonal() > 0)

    @property
    def rarity(self) -> float:
        """About how many draws show as much of the noise as one normal draw would. For an event
        of chance p this is 1/(2πp)."""
        variance = self.noise.diagonal()
        rarity = 2 / np.pi * _typical(ratio(variance, self.deviation**2), variance > 0)
        return min(max(rarity, 1.0), RAREST)

    @property
    def variance(self) -> Vector:
        return self.noise.diagonal() / self.counts

    @property
    def covariance(self) -> Vector:
        """Of the mean. An entry with fewer samples than another shares them all with it."""
        return self.noise / np.maximum.outer(self.counts, self.counts)

    @property
    def cautious_variance(self) -> Vector:
        return self.variance * (1 + UNSEEN * self.extreme / self.counts)

    @property
    def cautious_covariance(self) -> Vector:
        """As if the most extreme draw had come a few times more. With heavy tails, most of the
        variance is in draws that have not come yet."""
        return _weighted(self.covariance, 1 + UNSEEN * self.extreme / self.counts)

    def lean(self, step: Vector) -> float:
        """About the most that the pool's error alone promises along a step that leans against it.
        One bound is loose for correlated errors, and the other for a step in few variables."""
        by_entries = np.abs(step) @ np.sqrt(self.variance)
        return float(min(by_entries, np.sqrt(step.size * abs(step @ self.covariance @ step))))

    def spread(self, sizes: Vector) -> Vector:
        """The covariance's root in units of these sizes, as a curvature. Its diagonal alone would
        hide the directions in which correlated errors cancel."""
        covariance = _weighted(self.covariance, sizes**2)
        own, doubt = np.diag(covariance.diagonal()), UNSURE * sizes.size / self.count
        if doubt >= 1 or self.count < FEWEST_CORRELATED or sizes.size > MOST_CORRELATED:
            return _weighted(np.sqrt(own), sizes**-2)
        values, vectors = np.linalg.eigh(covariance + doubt * (own - covariance))
        return _weighted((vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T, sizes**-2)

    def add(self, fresh: Draws) -> None:
        """Pools samples from the point where the pool now stands."""
        if self.is_empty:
            self.mean, self.noise, self.deviation = fresh.mean, fresh.covariance, fresh.deviation
            self.extreme = ratio(fresh.extreme, fresh.variance)
            self.counts = np.full(fresh.mean.size, float(fresh.count))
            return
        surprise = fresh.mean - self.mean
        noise = np.maximum(self.noise.diagonal(), fresh.variance)
        excess = surprise**2 - SURPRISE * noise * (1 / self.counts + 1 / fresh.count)
        excess = np.maximum(excess, 0.0) * (fresh.count >= FEWEST_TO_SURPRISE)
        counts = 1 / self._shared(1 / self.counts + ratio(excess, noise))
        before, self.counts = self.counts, counts + fresh.count
        old, new = counts / self.counts, fresh.count / self.counts
        self.mean = fresh.mean - old * surprise
        self.deviation = old * self.deviation + new * fresh.deviation
        extreme = np.maximum(self.extreme * self.noise.diagonal() * counts / before, fresh.extreme)
        self.noise = _weighted(self.noise, old) + _weighted(fresh.covariance, new)
        self.extreme = np.minimum(ratio(extreme, self.noise.diagonal()), self.counts)

    def carry(self, change: Vector, doubt: Vector, calmer: Vector) -> None:
        """Moves the pool to where the gradient differs by ``change``, known to the variance
        ``doubt``, and where one sample's variance is ``calmer`` times as large, at most 1."""
        noise = self.noise.diagonal()
        losses = ratio(doubt, noise)
        typical = _typical(losses, noise > 0)
        losses = np.where(losses > OUTLYING * typical + OUTWEIGHING / self.counts, losses, typical)
        self.mean = self.mean + change
        counts = 1 / self._shared(ratio(1 / self.counts + losses, calmer))
        self.counts, self.extreme = counts, self.extreme * counts / self.counts
        self.noise, self.deviation = _weighted(self.noise, calmer), self.deviation * np.sqrt(calmer)

    def _shared(self, values: Vector) -> Vector:
        """With one value for all the entries whose noise is strongly correlated with another's."""
        variance = self.noise.diagonal()
        least = max(LINKED**2, SURPRISE / self.counts.max()) * np.outer(variance, variance)
        linked = np.count_nonzero(self.noise**2 > least, axis=1) > 1
        return np.where(linked, values[linked].mean(), values) if linked.any() else values


def ratio(part: Vector, whole: Vector) -> Vector:
    """For entries that are not negative, with 0/0 = 0."""
    return np.minimum(part / np.maximum(whole, NONZERO), LARGEST)


def _typical(values: Vector, noisy: Vector) -> float:
    values = np.sort(values[noisy] if noisy.any() else values)
    return float(values[values.size // 2])


def _weighted(covariance: Vector, weights: Vector) -> Vector:
    roots = np.sqrt(weights)
    return covariance * roots * roots[:, None]
