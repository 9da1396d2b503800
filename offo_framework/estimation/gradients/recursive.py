"""The accumulator: one mean of all the samples so far, wherever they were drawn."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from offo_framework.arrays import DENSE_VARIABLES, Matrix, Vector
from offo_framework.estimation.certificate import root_of
from offo_framework.estimation.gradients.draws import EXACT, KURTOSIS, Draws, Layout
from offo_framework.estimation.shrinkage import SURPRISE, ratio

# These thresholds are our own choices, tried on `sampled` and on `general`.

#: The noise's rarity is its kurtosis over ``KURTOSIS``, up to this.
RAREST = 24.0
#: A variance is not yet known while its own relative variance, (kurtosis − 1) / N, is above this.
UNSURE = 0.05
#: Fewer draws than this cannot tell a shift of the mean from a heavy tail.
FEWEST_TO_SURPRISE = 4
#: Correlations are shrunk by this share for each variable, over the number of samples. Among fewer
#: samples than the second number they are chance.
SHRUNK, FEWEST_CORRELATED = 0.1, 16
#: The rows of a sketch.
SKETCH = 24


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
    #: One sample's covariance, without the Jacobian. With many variables it is empty, and a few
    #: rows S keep the correlations instead: those of SᵀS.
    joint_noise: Vector = field(default_factory=_empty)
    sketch: Vector | None = None
    #: N times the mean's variance and covariance, once blocks of quasi-random draws have made
    #: them differ from one sample's. Few blocks show them, so they have a relative variance.
    block_noise: Vector | None = None
    joint_block_noise: Vector | None = None
    unsure: float = 0.0
    #: With a table of M rows: W / √M, where W is the weight of the present pass in the mean.
    taken: Vector | float = 0.0

    @classmethod
    def at(cls, x: Vector, m: int = 0, dense: bool = True) -> "RecursiveMean":
        """Without a sample."""
        zeros = np.zeros(x.size + m + m * x.size)
        joint, sketch = np.zeros((dense * (x.size + m),) * 2), np.zeros((SKETCH, x.size))
        return cls(x, np.zeros(m), zeros, zeros, zeros, zeros, joint, None if dense else sketch)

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
    def is_exact(self) -> bool:
        """Whether it is a whole table's, and has not been transported since."""
        return self.count > np.sqrt(EXACT)

    @property
    def count(self) -> float:
        """The gradient's effective sample size, in a typical entry."""
        return self.typical(self.counts, self.layout.gradient)

    @property
    def objective_gradient(self) -> Vector:
        return self.mean[self.layout.gradient] - self.weights @ self.layout.jacobian(self.mean)

    @property
    def variance(self) -> Vector:
        """Of the mean: σ² / N for independent draws."""
        return ratio(self._errors[0] * self._unseen, self.counts)

    @property
    def _unseen(self) -> Vector:
        """The finite population correction: the variance is σ² (1/N − W²/M)."""
        return np.maximum(1 - self.counts * self.taken**2, 0.0)

    @property
    def _errors(self) -> tuple[Vector, Vector]:
        if self.block_noise is None or self.joint_block_noise is None:
            return self.noise, self.joint_noise
        return self.block_noise, self.joint_block_noise

    @property
    def covariance(self) -> Vector:
        """Of the mean, without the Jacobian. An entry shares all its samples with one that has
        more."""
        counts = self.counts[: len(self.joint_noise)]
        covariance = self._errors[1] / np.maximum.outer(counts, counts)
        return _weighted(covariance, self._unseen[: counts.size])

    @property
    def cautious_root(self) -> Vector:
        """Rows R such that RᵀR is that covariance, with each variance raised by its own relative
        error, √(kurtosis / N + unsure). With heavy tails, most of a variance is in draws that have
        not come yet."""
        if self.sketch is None:
            return root_of(_weighted(self.covariance, self._caution))
        return self.sketch * np.sqrt(ratio(self.cautious_variance, (self.sketch**2).sum(axis=0)))

    @property
    def cautious_variance(self) -> Vector:
        """Its diagonal."""
        return self.variance[self._joint] * self._caution

    @property
    def _caution(self) -> Vector:
        return 1 + np.sqrt(ratio(self.kurtosis, self.counts) + self.unsure)[self._joint]

    @property
    def _joint(self) -> slice:
        return slice(self.x.size + self.weights.size)

    @property
    def gradient_noise(self) -> Matrix:
        """Beside a sketch, only its diagonal."""
        if self.sketch is not None:
            return sp.diags_array(self.noise)
        return self.joint_noise[: self.x.size, : self.x.size]

    @property
    def gradient_covariance(self) -> Matrix:
        if self.sketch is not None:
            return sp.diags_array(ratio(self.noise, self.counts))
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
        return bool(((self.kurtosis - 1) <= UNSURE * self.counts)[self._joint].all())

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
        if self.sketch is not None:
            return np.sqrt(self.gradient_covariance.diagonal()) / sizes
        covariance = _weighted(self.gradient_covariance, sizes**2)
        own, share = np.diag(covariance.diagonal()), SHRUNK * sizes.size / self.count
        if share >= 1 or self.count < FEWEST_CORRELATED or sizes.size > DENSE_VARIABLES:
            return _weighted(np.sqrt(own), sizes**-2)
        values, vectors = np.linalg.eigh(covariance + share * (own - covariance))
        return _weighted((vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T, sizes**-2)

    def plus(self, fresh: Draws) -> "RecursiveMean":
        """With draws from ``x`` that are worth b: N ← N + b, mean ← mean + (b / N) (theirs − mean).

        An entry whose innovation is a surprise first has that excess added to its variance.
        """
        added = np.full(self.mean.size, float(fresh.worth))
        added[self.layout.gradient] *= not fresh.partial
        counts, (errors, joint_errors) = self.counts, self._errors
        if fresh.count >= FEWEST_TO_SURPRISE:
            noise = np.maximum(self.noise, fresh.variance)
            if fresh.block or self.block_noise is not None:
                noise = np.max([noise, errors, fresh.worth * fresh.mean_variance], axis=0)
            excess = (fresh.mean - self.mean) ** 2 - SURPRISE * (
                ratio(noise, counts) + noise / fresh.worth
            )
            counts = counts / (1 + counts * ratio(np.maximum(excess, 0.0), noise) * (added > 0))
        new = ratio(added, counts + added)
        dense, old = slice(len(self.joint_noise)), 1 - new
        spread = fresh.spread[:, dense] * np.sqrt(new[dense])
        news = spread.T @ spread
        merged = replace(
            self,
            mean=np.where(added, fresh.mean - old * (fresh.mean - self.mean), self.mean),
            counts=counts + added,
            noise=old * self.noise + new * fresh.variance,
            fourth_moment=old * self.fourth_moment + new * fresh.fourth_moment,
            joint_noise=_weighted(self.joint_noise, old[dense]) + news,
        )
        if self.sketch is not None:  # independent rows add up to rows of the same kind
            rows = np.array([fresh.spread[k::SKETCH].sum(axis=0) for k in range(SKETCH)])
            rows = np.roll(rows, int(self.count % SKETCH), axis=0)
            merged.sketch = np.sqrt(old) * self.sketch + np.sqrt(new) * rows
        merged.taken = old * self.taken * (not fresh.begins_pass)
        merged.taken += new / np.sqrt(fresh.population or np.inf)
        if fresh.block or self.block_noise is not None:
            rows, share = fresh.scatter
            news = share * news + _weighted(rows[:, dense].T @ rows[:, dense], new[dense])
            merged.block_noise = old * errors + new * fresh.worth * fresh.mean_variance
            merged.joint_block_noise = _weighted(joint_errors, old[dense]) + fresh.worth * news
            weight, unsure = float(new.max()), 2 / (len(rows) - 1) if fresh.block else 0.0
            merged.unsure = (1 - weight) ** 2 * self.unsure + weight**2 * unsure
        return merged

    def without_gradient(self) -> "RecursiveMean":
        return replace(self, counts=self.counts * (np.arange(self.counts.size) >= self.x.size))

    def shifted(self, change: Vector, variance: Vector, fading: Vector) -> "RecursiveMean":
        """By a ``change`` that is known to this ``variance``: 1/N ← (1/N + variance / σ²) / fading,
        where one sample's variance σ² becomes ``fading`` times as large, at most 1.

        The gradient's entries all take their median loss. So noise that a constraint absorbs goes
        on cancelling in the mean, as it does in each sample. After quasi-random blocks, what an
        entry loses beyond that could dwarf its error, and is added to its variance.
        """
        losses, part = ratio(variance, self.noise), self.layout.gradient
        losses[part] = self.typical(losses, part)
        moved = replace(
            self,
            mean=self.mean + change,
            counts=fading * self.counts / (1 + self.counts * losses),
            noise=fading * self.noise,
            fourth_moment=fading**2 * self.fourth_moment,
            joint_noise=_weighted(self.joint_noise, fading[: len(self.joint_noise)]),
        )
        if self.block_noise is not None:  # what is lost has the shape of one sample's noise
            (errors, joint), dense = self._errors, slice(len(self.joint_noise))
            kept = 1 / (1 + self.counts * losses)
            moved.block_noise = fading * kept * errors + (1 - kept) * moved.noise
            moved.joint_block_noise = _weighted(joint, (fading * kept)[dense])
            moved.joint_block_noise += _weighted(moved.joint_noise, 1 - kept[dense])
            own = moved.counts * np.maximum(variance - losses * self.noise, 0.0)
            moved.block_noise += own
            moved.joint_block_noise += np.diag(own[dense])
            moved.unsure *= float(kept.max()) ** 2
        return moved


def _weighted(covariance: Vector, weights: Vector) -> Vector:
    roots = np.sqrt(weights)
    return covariance * roots * roots[:, None]
