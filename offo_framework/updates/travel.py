"""Adam's metric, with rates that come from the distance to a solution.

If f is convex, ``gᵀ(x - x*) >= 0`` at each iterate. Summing with any weights w gives

    ‖x₀ - x*‖∞  >=  Σ w gᵀ(x₀ - x) / ‖Σ w g‖₁,

and D is the largest such bound so far. That is D-Adaptation (Defazio and Mishchenko, 2023), with
the weights of Prodigy (Mishchenko and Defazio, 2024). Each block of variables has a D of its own.
For a budget of T steps the rate starts in proportion to D / √T and falls linearly to zero, which
is optimal for the last iterate (Defazio, Cutkosky, Mehta and Mishchenko, 2023).
"""

import math
from dataclasses import dataclass

import numpy as np

from offo_framework.tensors import Array, beside, namespace

# These thresholds are our own choices, except where a line names a source.

#: The metric keeps this share of its weight at each step. Adam's β₂ (Kingma and Ba, 2015).
KEEP = 0.99
#: The first D is this share of the variables' typical size, or the second number if they are zero.
FIRST, FIRST_AT_ZERO = 1e-3, 1e-4
#: No block's D counts for less than this share of the typical variable's.
LEAST_SHARE = 0.5
#: While constraints are active, no D grows beyond this share of the variables' size. A larger
#: rate softens their penalties, and the drift away from them would count as yet more distance.
MOST_SHARE = 0.25
#: A rate never fades below this share.
LEAST_FADE = 1e-3
#: No entry of the metric is below this share of the typical one.
FLOOR = 1e-5
#: A block's D is estimated from at most so many of its variables.
WATCHED = 2048


@dataclass
class Travel:
    #: For each block: D, the bound's numerator, and the number of variables.
    distances: Array
    progress: Array
    lengths: Array
    #: A row for each block, of the places of its watched variables. A short block repeats them.
    watched: Array
    #: Their values at the first step, and the sum in the bound's denominator.
    origin: Array | None = None
    pull: Array | float = 0.0
    #: The weighted sum of the directions' squares, and of their weights.
    squares: Array | float = 0.0
    weight: float = 0.0
    #: The largest root mean square that each block's variables have had; 1 from a start at zero.
    sizes: Array | float = 0.0

    @classmethod
    def beginning(cls, x: Array, blocks: list[slice]) -> "Travel":
        xp, rng = namespace(x), np.random.default_rng(0)
        lengths = np.array([block.stop - block.start for block in blocks])
        width = min(lengths.max(), WATCHED)
        watched = [
            block.start + np.resize(np.sort(rng.choice(size, min(size, width), False)), width)
            for block, size in zip(blocks, lengths, strict=True)
        ]
        zeros, typical = beside(x, 0.0 * lengths), xp.sqrt(x.dot(x) / len(x))
        first = xp.where(typical > 0, FIRST * typical, FIRST_AT_ZERO)
        travel = cls(zeros + first, zeros, beside(x, 1.0 * lengths), beside(x, np.array(watched)))
        travel.sizes = zeros + (typical == 0)
        return travel

    def typical(self, values: Array) -> Array:
        """Of a number for each block, the geometric mean over the variables."""
        xp = namespace(values)
        return xp.exp(self.lengths.dot(xp.log(values)) / self.lengths.sum())

    def rates(self, factor: Array | float, share_left: float) -> Array:
        """For each block."""
        least = LEAST_SHARE * self.typical(self.distances)
        distances = namespace(least).maximum(self.distances, least)
        return (factor * max(share_left, LEAST_FADE)) * distances

    def next_squares(self, direction: Array, keep: float = KEEP) -> Array:
        squares = direction * direction
        squares += keep * self.squares
        return squares

    def add(
        self,
        x: Array,
        direction: Array,
        squares: Array,
        rates: Array,
        constrained: Array | bool,
        keep: float = KEEP,
    ) -> None:
        """Learns from a step. ``x`` and ``direction`` are the watched entries at its start."""
        xp, root = namespace(x), math.sqrt(keep)
        self.squares, self.weight = squares, keep * self.weight + 1
        self.origin = x if self.origin is None else self.origin
        direction = (self.distances * rates)[:, None] * direction
        self.progress = root * self.progress + (direction * (x - self.origin)).sum(1)
        self.pull = root * self.pull + direction
        bounds = self.progress / (abs(self.pull).sum(1) + xp.finfo(x.dtype).tiny)
        means = (x * x).mean(1)
        overall = means.dot(self.lengths) / self.lengths.sum()
        self.sizes = xp.maximum(self.sizes, xp.sqrt(xp.maximum(means, overall)))
        bounds = xp.minimum(bounds, MOST_SHARE * self.sizes / constrained)
        self.distances = xp.fmax(self.distances, bounds)


def stepsizes(squares: Array, weight: float, rates: Array, blocks: list[slice]) -> Array:
    """Each variable's rate over the root mean square of its directions."""
    xp = namespace(squares)
    size = xp.sqrt(squares)
    mean = size.mean()
    size += FLOOR * (mean + (mean == 0))
    for block, rate in zip(blocks, math.sqrt(weight) * rates, strict=True):
        part = size[block]
        xp.divide(rate, part, out=part)
    return size
