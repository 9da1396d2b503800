"""The Hessian of many variables: a diagonal plus a low rank, from probes that move all at once.

A probe with random signs v gives v ⊙ Hv, whose mean is the diagonal (Bekas, Kokiopoulou and Saad,
2007). What is left of the probes gives the low rank, and then says how well the two fit.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from offo_framework.arrays import NONZERO, Vector, sizes_of
from offo_framework.estimation.gradients.designs import FEWEST_POINTS
from offo_framework.estimation.gradients.differences import JUMP
from offo_framework.estimation.gradients.hessian import (
    CONTRADICTED,
    LEAST_STALE,
    LONGEST,
    MOST_STALE,
    REACH,
    SMOOTH_SHARE,
    HessianEstimate,
)
from offo_framework.estimation.gradients.probes import SHORTEST
from offo_framework.estimation.gradients.recursive import RecursiveMean
from offo_framework.estimation.gradients.source import Source
from offo_framework.estimation.gradients.transport import Change
from offo_framework.estimation.shrinkage import SURPRISE, ratio, shrinkage
from offo_framework.problems.differences import OUT_OF_DOMAIN
from offo_framework.subproblems.curvature import LowRank

# These thresholds are our own choices.

#: The fewest probes. The rank is at most their number over the second, and at most the third.
FEWEST, PER_RANK, MOST_RANK = 24, 4, 8
#: The diagonal and the low rank are fitted in turn so often.
PASSES = 3
#: The model fits if what it leaves out has at most this share of the diagonal's squares. A chain
#: of springs has 0.5, and its soft modes would be missed.
MISFIT = 0.15
#: A variable counts as having this share of the usual noise, since its own may not have shown yet.
QUIET = 0.3
#: One step changes a curvature by about this factor at most.
MOST_CHANGE = 8.0


@dataclass
class DiagonalEstimate(HessianEstimate):
    """``matrix``, ``variance`` and ``spread`` are diagonals."""

    #: Rows W, so that the Hessian is the diagonal plus WᵀW.
    factor: Vector | None = None
    #: Bounds on that share, at the last measurement.
    misfit: float = math.inf
    least_misfit: float = math.inf

    @property
    def fits(self) -> bool:
        return self.misfit <= MISFIT

    @property
    def may_fit(self) -> bool:
        return self.least_misfit <= MISFIT

    def fewest_probes(self, n: int) -> int:
        return 2 * FEWEST

    def operator(self, n: int) -> LowRank:
        if self.matrix is None or self.factor is None:
            return LowRank.of(np.zeros(n), np.zeros((0, n)))
        return LowRank.of(self.matrix, self.factor)

    def error(self, x: Vector, step: Vector) -> float:
        assert self.variance is not None
        stale = np.clip(self.distance(x), LEAST_STALE, MOST_STALE) ** 2 + self.misfit
        return math.sqrt(
            self.variance @ (step**2) ** 2 + stale * (step @ (self.operator(x.size) @ step)) ** 2
        )

    def measure(self, source: Source, mean: RecursiveMean, probes: float) -> None:
        """At ``mean.x``, for about twice ``probes`` samples."""
        x, spent, deviations = mean.x, source.oracle.samples, np.sqrt(mean.noise)
        earlier = np.zeros(x.size) if self.matrix is None else self.matrix
        share = max(source.noise.kinks, SMOOTH_SHARE)
        longest, reach = share * LONGEST * sizes_of(x), share * REACH / mean.rarity**0.5
        lengths = np.where(earlier != 0, ratio(reach * deviations, np.abs(earlier)), longest)
        ends = x + np.clip(lengths, SHORTEST * longest, longest) / 2 * [[-1], [1]]
        ends = np.clip(ends, source.model.lower, source.model.upper)
        # Quasi-random draws would not show their own scatter.
        count = int(np.clip(probes // FEWEST, 2, FEWEST_POINTS - 1))
        steps, rows = _probed(source, ends, int(probes // count), count)
        if len(steps) < FEWEST / 2:
            return
        fits = (_fitted(steps, rows, deviations, passes) for passes in (0, PASSES))
        best = min(fits, key=lambda fit: fit.misfit)
        diagonal, variance, self.factor, self.misfit, self.least_misfit = best
        sizes = np.abs(rows * steps[0]).reshape(-1, x.size)
        jumps = sizes[sizes > JUMP * np.median(sizes, axis=0)].sum()
        kinks = source.noise.kinks = float(jumps / sizes.sum()) if sizes.any() else 1.0
        # An entry whose draws met no kink must not seem exact.
        one = ratio(deviations, ends[1] - ends[0]) ** 2 * (ends[1] > ends[0])
        variance = np.maximum(variance, kinks * one * ratio(variance, one)[one > 0].sum() / x.size)
        if self.variance is not None:
            stale = (np.clip(self.distance(x), LEAST_STALE, MOST_STALE) * earlier) ** 2
            gain = shrinkage(
                (diagonal - earlier) ** 2, variance, self.variance + stale, CONTRADICTED
            )
            diagonal, variance = earlier + gain * (diagonal - earlier), gain * variance
        self.matrix, self.variance, self.spread = diagonal, variance, np.sqrt(variance)
        self.x, self.samples = x, spent

    def learn(self, change: Change) -> None:
        """The secant equation, entry by entry, where a step's draws contradict the diagonal by
        more than the other entries' moves could explain."""
        if self.matrix is None or self.factor is None:
            return
        step, sizes = change.there.x - change.here.x, np.abs(self.matrix)
        shared = self.factor @ step @ self.factor
        excess = change.differences.mean - self.matrix * step - shared
        others = (
            min(self.misfit, 1.0) * sizes * np.mean(sizes * step**2) + (MOST_STALE * shared) ** 2
        )
        gain = shrinkage(excess**2, change.variance + others, 0.0, CONTRADICTED)
        news = gain * excess * ratio(np.ones(step.size), step**2) * step
        self.matrix = self.matrix + np.clip(
            news, (1 / MOST_CHANGE - 1) * sizes, MOST_CHANGE * sizes
        )


def _probed(source: Source, ends: Vector, probes: int, count: int) -> tuple[Vector, Vector]:
    """Steps between opposite corners of a box, and for each the changes in so many draws."""
    steps, rows = [], []
    for _ in range(probes):
        signs, seed = source.oracle.rng.random(ends.shape[1]) < 0.5, source.seed()
        start, end = np.where(signs, ends, ends[::-1])
        try:
            here, there = (source.draw(x, count, np.zeros(0), seed) for x in (start, end))
        except OUT_OF_DOMAIN:  # a probe keeps the bounds, but may leave the constraints
            continue
        if len(here.rows) == len(there.rows) == count and (seen := there - here).finite.all():
            steps.append(end - start)
            rows.append(seen.rows)
    return np.array(steps), np.array(rows)


class _Fit(NamedTuple):
    diagonal: Vector
    variance: Vector
    factor: Vector
    misfit: float
    least_misfit: float


def _fitted(steps: Vector, rows: Vector, deviations: Vector, passes: int) -> _Fit:
    """With no ``passes`` it is a diagonal alone."""
    (probes, count, n), lengths = rows.shape, np.abs(steps[0])
    changes, within = rows.mean(axis=1), rows.var(axis=1, ddof=1) / count
    # In these units each variable's curvature is about 1, or less if the noise hides it.
    deviations = np.maximum(
        deviations, ratio(QUIET * np.median(deviations * lengths), lengths) * (lengths > 0)
    )
    sizes = np.sqrt((changes**2).mean(axis=0) + (REACH * SMOOTH_SHARE * deviations) ** 2)
    units = np.sqrt(ratio(lengths, sizes) * (sizes > 0))
    moves, changes, within = (
        steps * ratio(np.sign(units), units),
        changes * units,
        within * units**2,
    )
    squares, factor = (moves**2).sum(axis=0), np.zeros((0, n))
    for turn in range(passes + 1):
        rest = changes - moves @ factor.T @ factor
        diagonal = (moves * rest).sum(axis=0) / (squares + NONZERO)
        if turn < passes:
            factor = _low_rank(moves, changes - diagonal * moves)
    residuals = (rest - diagonal * moves) ** 2 * probes / (probes - 1)
    variance, weights = (
        residuals.mean(axis=0) / (squares + NONZERO),
        ratio(np.sign(squares), squares),
    )
    # An analysis of variance: between the probes, less what the draws within each explain.
    unexplained = probes * (residuals - within) @ weights
    mean, reach = unexplained.mean(), 2 * unexplained.std() / math.sqrt(probes)
    signal = diagonal @ diagonal - variance.sum()
    most, least = ratio(
        np.maximum([max(mean, 0.0) + reach, mean - reach], 0.0), np.array(signal)
    ).tolist()
    back = ratio(np.sign(units), units)
    return _Fit(diagonal * back**2, variance * (back**2) ** 2, factor * back, most, least)


def _low_rank(moves: Vector, changes: Vector) -> Vector:
    """Along the changes' leading singular vectors, where the moves surely explain them."""
    rank = min(len(moves) // PER_RANK, MOST_RANK)
    directions = np.linalg.eigh(changes @ changes.T)[1][:, -rank:].T @ changes
    directions /= np.linalg.norm(directions, axis=1, keepdims=True) + NONZERO
    along, seen = moves @ directions.T, changes @ directions.T
    core = np.linalg.lstsq(along, seen)[0]
    values, vectors = np.linalg.eigh(core + core.T)
    along, seen = along @ vectors, seen @ vectors
    misses = ((seen - along * values / 2) ** 2).mean(axis=0)
    sure = (values > 0) & (((along * values / 2) ** 2).sum(axis=0) > SURPRISE * misses)
    return np.sqrt(values[sure, None] / 2) * (vectors.T @ directions)[sure]
