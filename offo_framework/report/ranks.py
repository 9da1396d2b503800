"""Wilcoxon's signed-rank test, the estimate and the interval that go with it, and Holm's rule."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import median

import numpy as np
from scipy.special import ndtri

from offo_framework.arrays import Vector

#: From so many problems on, each is one observation. With fewer, no test could ever reject.
MANY_PROBLEMS = 20
#: The test's own distribution is used up to so many observations, and the normal one beyond.
MOST_EXACT = 50
#: More observations than these are thinned to as many quantiles, before all pairs are averaged.
MOST_PAIRED = 1000


@dataclass(frozen=True)
class Observations:
    values: Vector
    #: What each stands for: ``problem`` or ``solve``.
    unit: str

    def __str__(self) -> str:
        return f"{self.values.size:,} {self.unit}{'s' * (self.values.size != 1)}"


@dataclass(frozen=True)
class Shift:
    """Hodges and Lehmann's estimate, its 95% interval if there is one, and the test's p."""

    value: float
    low: float
    high: float
    p: float


def observations(figures: Iterable[tuple[str, int, float]]) -> Observations:
    """From figures by problem and seed. Those of one solve are not independent, and nor are seeds
    that make no difference, so each of those gives only its median."""
    by_solve = defaultdict(list)
    for problem, seed, value in figures:
        if not math.isnan(value):
            by_solve[problem, seed].append(value)
    by_problem = defaultdict(list)
    for (problem, _), values in by_solve.items():
        by_problem[problem].append(median(values))
    kept = [own if len(set(own)) > 1 else own[:1] for own in by_problem.values()]
    if len(kept) >= MANY_PROBLEMS or all(len(own) == 1 for own in kept):
        return Observations(np.array([median(own) for own in kept]), "problem")
    return Observations(np.concatenate(kept), "solve")


def shift(differences: Vector) -> Shift:
    from scipy.stats import wilcoxon

    n, nonzero = differences.size, differences[differences != 0]
    method = "exact" if nonzero.size <= MOST_EXACT else "approx"
    p = float(wilcoxon(nonzero, method=method).pvalue) if nonzero.size else 1.0
    if n > MOST_PAIRED:
        differences = np.quantile(differences, (np.arange(MOST_PAIRED) + 0.5) / MOST_PAIRED)
    first, second = np.triu_indices(differences.size)
    means = np.sort(differences[first] + differences[second]) / 2
    pairs, deviation = n * (n + 1) / 2, math.sqrt(n * (n + 1) * (2 * n + 1) / 24)
    outside = math.floor(pairs / 2 - float(ndtri(0.975)) * deviation + 0.5)
    place = math.ceil(outside * means.size / pairs)
    low, high = (means[place - 1], means[-place]) if outside > 0 else (math.nan, math.nan)
    return Shift(float(np.median(means)), low, high, p)


def holm(p: Sequence[float], family: int) -> Vector:
    """The corrected values, for these tests among so many."""
    order, corrected = np.argsort(p), np.ones(len(p))
    scaled = np.array(p, dtype=float)[order] * (family - np.arange(len(p)))
    corrected[order] = np.minimum(np.maximum.accumulate(scaled), 1.0)
    return corrected
