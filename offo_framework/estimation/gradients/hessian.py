"""The owner of the Hessian: finite differences now and then, and a secant update between them."""

import math
from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import Vector, peak, sizes_of
from offo_framework.estimation.gradients.differences import measure, natural_sizes
from offo_framework.estimation.gradients.draws import Draws
from offo_framework.estimation.gradients.empirical_bayes import posterior
from offo_framework.estimation.gradients.probes import Site
from offo_framework.estimation.gradients.recursive import RecursiveMean
from offo_framework.estimation.gradients.schedule import FEWEST_PROBES
from offo_framework.estimation.gradients.source import Source
from offo_framework.estimation.gradients.transport import Change
from offo_framework.estimation.shrinkage import ratio, shrinkage
from offo_framework.problems.differences import OUT_OF_DOMAIN
from offo_framework.subproblems.curvature import Curvature

# These thresholds are our own choices, tried on `sampled` and on `general`.

#: A probe changes the gradient by this share of one sample's noise. A kink that each draw has in
#: a place of its own then falls within the probe for about as large a share of the draws.
REACH = 0.3
#: No probe moves a variable by more than this share of its size.
LONGEST = 0.25
#: Where no draw has shown a kink, probes are this share as long, and so truer to the point.
SMOOTH_SHARE = 0.2
#: The Hessian errs by as much as x has moved since it was measured, relatively, within this range.
LEAST_STALE, MOST_STALE = 0.1, 0.5
#: The curvature along a step is corrected beyond this many variances: two standard errors.
CONTRADICTED = 4.0


@dataclass
class HessianEstimate:
    """Of the objective and the sampled constraints, weighted as in the gradient's samples."""

    #: None while nothing is known.
    matrix: Vector | None = None
    #: Where it was last measured, and the samples spent before that.
    x: Vector | None = None
    samples: int = 0
    #: The inverse of that measurement's basis, and the variance of the entries in that basis.
    inverse: Vector | None = None
    variance: Vector | None = None
    #: A positive matrix that changes a vector about as much as the Hessian's error does.
    spread: Vector | None = None

    @property
    def fits(self) -> bool:
        """Whether its form can hold the Hessian."""
        return True

    def fewest_probes(self, n: int) -> int:
        return FEWEST_PROBES * n

    def operator(self, n: int) -> Curvature:
        return np.zeros((n, n)) if self.matrix is None else self.matrix

    def distance(self, x: Vector) -> float:
        """Relative, from where it was measured."""
        return math.inf if self.x is None else peak((x - self.x) / sizes_of(x))

    def error(self, x: Vector, step: Vector) -> float:
        """The standard error of ``stepᵀ H step`` at x."""
        assert self.inverse is not None and self.variance is not None and self.matrix is not None
        squares = (self.inverse @ step) ** 2
        twice = 2 * squares @ self.variance @ squares - squares**2 @ self.variance.diagonal()
        stale = np.clip(self.distance(x), LEAST_STALE, MOST_STALE) * (step @ self.matrix @ step)
        return math.hypot(math.sqrt(abs(twice)), stale)

    def measure(self, source: Source, mean: RecursiveMean, probes: float) -> Draws | None:
        """At ``mean.x``, for about twice ``probes`` samples. Half are at x, and are returned."""
        x, model, spent, drawn = mean.x, source.model, source.oracle.samples, list[Draws]()
        lower, upper = model.lower[: x.size], model.upper[: x.size]

        def differences(step: Vector, count: int) -> Draws | None:
            seed = source.seed()
            drawn.append(source.draw(x, count, mean.weights, seed))
            try:
                there = source.draw(np.clip(x + step, lower, upper), count, mean.weights, seed)
            except OUT_OF_DOMAIN:  # a probe keeps the bounds, but may leave the constraints
                return None
            if not (seen := there - drawn[-1]).finite.all():
                return None
            # Rounding would pass for a smooth function without curvature, where no draw met a kink.
            rows = seen.rows[:, mean.layout.gradient]
            return Draws(rows * (np.abs(rows) > source.rounding(mean.weights)), seen.size)

        source.diagnose(x)
        common, share = bool(source.noise.common), max(source.noise.kinks, SMOOTH_SHARE)
        # Independent draws must differ by a whole sample's noise to show anything.
        reach = share * REACH / mean.rarity**0.5 if common else 1.0
        earlier = self.operator(x.size)
        site = Site(x - lower, upper - x, share * LONGEST * sizes_of(x), reach, earlier, mean)
        found = measure(site, differences, int(probes / x.size / 2), common)
        matrix, variance = posterior(found, earlier, mean)
        if np.isfinite(matrix).all():
            self.matrix, self.x, self.samples, self.variance = matrix, x, spent, variance
            self.inverse, source.noise.kinks = np.linalg.inv(found.basis), found.kinks
            sizes = natural_sizes(np.abs(found.basis.T @ matrix @ found.basis) + np.sqrt(variance))
            errors = np.sqrt(sizes * (ratio(variance, sizes) * (sizes > 0)).sum(axis=1))
            self.spread = self.inverse.T * errors @ self.inverse
        return Draws(np.vstack([each.rows for each in drawn]), drawn[0].size) if drawn else None

    def learn(self, change: Change) -> None:
        """A rank-one secant update, where a step's draws contradict the curvature along it. It
        keeps a positive matrix positive. Between two exact gradients it is BFGS."""
        step, seen = change.there.x - change.here.x, change.differences.mean
        matrix = self.operator(step.size)
        image, variance = matrix @ step, change.variance_along(step[:, None])
        measured, said = seen @ step, image @ step
        gain = shrinkage((measured - said) ** 2, variance, 0.0, CONTRADICTED).item()
        if change.there.is_exact and said > 0 and measured > 0:
            matrix = matrix + np.outer(seen, seen / measured) - np.outer(image, image / said)
        elif gain > 0 and said >= 0 and measured > 0:
            vector = seen / measured if measured > said else image / said
            matrix = matrix + gain * (measured - said) * np.outer(vector, vector)
        if np.isfinite(matrix).all():
            self.matrix = matrix
