"""The accumulator: one mean of all the samples so far, wherever they were drawn."""

from dataclasses import dataclass, field, replace

import numpy as np

from offo_framework.arrays import DENSE_VARIABLES, Vector
from offo_framework.estimation.gradients.draws import Draws, Layout
from offo_framework.estimation.shrinkage import SURPRISE, ratio

# These thresholds are our own choices, tried on `sampled` and on `general`.

#: The noise's rarity is its kurtosis over the first number, up to the second.
KURTOSIS, RAREST = 6.0, 24.0
#: A variance is not yet known while its own relative variance, (kurtosis − 1) / N, is above this.
UNSURE = 0.05
#: Fewer draws than this cannot tell a shift of the mean from a heavy tail.
FEWEST_TO_SURPRISE = 4
#: Correlations are shrunk by this share for each variable, over the number of samples. Among fewer
#: samples than the second number they are chance.
SHRUNK, FEWEST_CORRELATED = 0.1, 16


def _empty() -> Vector:
    return np.zeros(0)


@dataclass
class RecursiveMean:
    """Of samples at ``x``, entry by entry as in ``Layout``. Each method returns a new one.

    Samples are weighted by their number, never by their estimated variance: a batch that missed a
    rare event would count the most.
    """

    x: Vector = field(default_factory=_empty)
    #: The sampled constraints' multipliers in the gradient.
    weights: Vector = field(default_factory=_empty)
    mean: Vector = field(default_factory=_empty)
    #: The effective sample size N of each entry.
    counts: Vector = field(default_factory=_empty)
    #: One sample's variance σ², and its fourth moment.
    noise: Vector = field(default_factory=_empty)
    fourth_moment: Vector = field(default_factory=_empty)
    #: One sample's covariance, without the Jacobian.
    joint_noise: Vector = field(default_factory=_empty)

    @classmethod
    def at(cls, x: Vector, m: int = 0) -> "RecursiveMean":
        """Without a sample."""
        zeros = np.zeros(x.size + m + m * x.size)
        return cls(x, np.zeros(m), zeros, zeros, zeros, zeros, np.zeros((x.size + m,) * 2))

    @classmethod
    def of(cls, x: Vector, gradient: Vector, root: Vector, count: float) -> "RecursiveMean":
        """From the mean of so many samples, whose covariance is ``rootᵀ root``. It is worth only as
        many draws as that root has rows."""
        noise, counts = count * root.T @ root, np.full(x.size, float(len(root)))
        return cls(x, _empty(), gradient, counts, noise.diagonal(), 0 * x, noise)

    @property
    def layout(self) -> Layout:
        return Layout(self.x.size, self.weights.size)

    @property
    def is_empty(self) -> bool:
        """Whether it lacks the gradient."""
        return not self.counts[self.layout.gradient].any()

    @property
    def count(self) -> float:
        """The gradient's effective sample size, in a typical entry."""
        return self.typical(self.counts, self.layout.gradient)

    @property
    def objective_gradient(self) -> Vector:
        return self.mean[self.layout.gradient] - self.weights @ self.layout.jacobian(self.mean)

    @property
    def variance(self) -> Vector:
        """Of the mean: σ² / N."""
        return ratio(self.noise, self.counts)

    @property
    def covariance(self) -> Vector:
        """Of the mean, without the Jacobian. An entry shares all its samples with one that has
        more."""
        counts = self.counts[: len(self.joint_noise)]
        return self.joint_noise / np.maximum.outer(counts, counts)

    @property
    def cautious_covariance(self) -> Vector:
        """With each variance raised by its own relative error, √(kurtosis / N). With heavy tails,
        most of a variance is in draws that have not come yet."""
        return _weighted(self.covariance, self._caution)

    @property
    def cautious_variance(self) -> Vector:
        """Its diagonal."""
        roots = np.sqrt(self._caution)
        return self.joint_noise.diagonal() / self.counts[: roots.size] * roots * roots

    @property
    def _caution(self) -> Vector:
        return 1 + np.sqrt(ratio(self.kurtosis, self.counts))[: len(self.joint_noise)]

    @property
    def gradient_noise(self) -> Vector:
        return self.joint_noise[: self.x.size, : self.x.size]

    @property
    def gradient_covariance(self) -> Vector:
        counts = self.counts[self.layout.gradient]
        return self.gradient_noise / np.maximum.outer(counts, counts)

    @property
    def kurtosis(self) -> Vector:
        return ratio(self.fourth_moment, self.noise**2)

    @property
    def rarity(self) -> float:
        """About how many draws show as much of the noise as one normal draw would. For an event
        of chance p this is 1/(6p)."""
        layout, kurtosis = self.layout, self.kurtosis
        parts = [layout.gradient, layout.values][: 1 + bool(layout.m)]
        return min(max(*(self.typical(kurtosis, part) / KURTOSIS for part in parts), 1.0), RAREST)

    @property
    def knows_its_variance(self) -> bool:
        return bool(((self.kurtosis - 1) <= UNSURE * self.counts)[: len(self.joint_noise)].all())

    def typical(self, values: Vector, part: slice) -> float:
        """The median over the entries of a part that have noise."""
        noisy = self.noise[part] > 0
        values = np.sort(values[part][noisy] if noisy.any() else values[part])
        return float(values[values.size // 2])

    def optimism(self, step: Vector) -> float:
        """About the most that the gradient's error alone promises along a step that was fitted to
        it. One bound is loose for correlated errors, and the other for a step in few variables."""
        covariance = self.gradient_covariance
        by_entries = np.abs(step) @ np.sqrt(covariance.diagonal())
        return float(min(by_entries, np.sqrt(step.size * abs(step @ covariance @ step))))

    def damping(self, sizes: Vector) -> Vector:
        """The root of the gradient's covariance in units of these sizes, as a curvature: that of
        full-matrix AdaGrad. Its diagonal would hide where correlated errors cancel."""
        covariance = _weighted(self.gradient_covariance, sizes**2)
        own, share = np.diag(covariance.diagonal()), SHRUNK * sizes.size / self.count
        if share >= 1 or self.count < FEWEST_CORRELATED or sizes.size > DENSE_VARIABLES:
            return _weighted(np.sqrt(own), sizes**-2)
        values, vectors = np.linalg.eigh(covariance + share * (own - covariance))
        return _weighted((vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T, sizes**-2)

    def plus(self, fresh: Draws) -> "RecursiveMean":
        """With b draws from ``x``: N ← N + b, and mean ← mean + (b / N) (their mean − mean).

        An entry whose innovation is a surprise first has that excess added to its variance.
        """
        added = np.full(self.mean.size, float(fresh.count))
        added[self.layout.gradient] *= not fresh.partial
        counts = self.counts
        if fresh.count >= FEWEST_TO_SURPRISE:
            noise = np.maximum(self.noise, fresh.variance)
            excess = (fresh.mean - self.mean) ** 2 - SURPRISE * (
                ratio(noise, counts) + noise / fresh.count
            )
            counts = counts / (1 + counts * ratio(np.maximum(excess, 0.0), noise) * (added > 0))
        new = ratio(added, counts + added)
        dense, old = slice(len(self.joint_noise)), 1 - new
        spread = fresh.spread[:, dense] * np.sqrt(new[dense])
        return replace(
            self,
            mean=np.where(added, fresh.mean - old * (fresh.mean - self.mean), self.mean),
            counts=counts + added,
            noise=old * self.noise + new * fresh.variance,
            fourth_moment=old * self.fourth_moment + new * fresh.fourth_moment,
            joint_noise=_weighted(self.joint_noise, old[dense]) + spread.T @ spread,
        )

    def without_gradient(self) -> "RecursiveMean":
        return replace(self, counts=self.counts * (np.arange(self.counts.size) >= self.x.size))

    def shifted(self, change: Vector, variance: Vector, fading: Vector) -> "RecursiveMean":
        """By a ``change`` that is known to this ``variance``: 1/N ← (1/N + variance / σ²) / fading,
        where one sample's variance σ² becomes ``fading`` times as large, at most 1.

        The gradient's entries all take their median loss. So noise that a constraint absorbs goes
        on cancelling in the mean, as it does in each sample.
        """
        losses, part = ratio(variance, self.noise), self.layout.gradient
        losses[part] = self.typical(losses, part)
        return replace(
            self,
            mean=self.mean + change,
            counts=fading * self.counts / (1 + self.counts * losses),
            noise=fading * self.noise,
            fourth_moment=fading**2 * self.fourth_moment,
            joint_noise=_weighted(self.joint_noise, fading[: len(self.joint_noise)]),
        )


def _weighted(covariance: Vector, weights: Vector) -> Vector:
    roots = np.sqrt(weights)
    return covariance * roots * roots[:, None]
