"""``stepsize=distance``: Adam's metric, with rates that come from the distance to a solution.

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

from offo_framework.arrays import Vector, norm
from offo_framework.engine import products
from offo_framework.engine.batches import Drawn
from offo_framework.engine.interfaces import State, Stepsize
from offo_framework.engine.pace import boldness, share_left
from offo_framework.engine.trial import Direction, Trial, Verdict
from offo_framework.errors import UsageError
from offo_framework.registry import register

# These thresholds are our own choices.

#: The first D is this share of the variables' typical size, or the second number if they are zero.
FIRST, FIRST_AT_ZERO = 1e-3, 1e-6
#: No block's D counts for less than this share of the typical variable's.
LEAST_SHARE = 0.5
#: While constraints are active, no D grows beyond this share of the variables' size. A larger
#: rate softens their penalties, and the drift away from them would count as yet more distance.
MOST_SHARE = 0.25
#: A rate never fades below this share.
LEAST_FADE = 1e-3
#: No entry of the metric is below this share of the typical one.
FLOOR = 1e-5
#: A block's D is estimated from about so many of its variables, evenly spaced.
WATCHED = 4096


@dataclass
class Travel:
    #: For each block: D, the bound's numerator, and the number of variables.
    distances: Vector
    progress: Vector
    lengths: Vector
    #: The watched variables, and how many of them each block has.
    watched: Vector
    counts: Vector
    #: Their values at the first step, and the sum in the bound's denominator.
    origin: Vector | None = None
    pull: Vector | float = 0.0
    #: The weighted sum of the directions' squares, and of their weights.
    squares: Vector | float = 0.0
    weight: float = 0.0
    #: The largest root mean square that each block's variables have had; 1 from a start at zero.
    sizes: Vector | float = 0.0


@dataclass
class NextSquares:
    """``Travel.squares`` with one point's direction included."""

    squares: Vector | None = None


@register("stepsize", "distance")
class Distance(Stepsize):
    """Componentwise, as in Adam, with rates that are learnt and that fade with the budget."""

    provides = frozenset({"vector_stepsize"})

    #: Multiplies the learnt rates.
    factor: float = 1.0
    #: The metric keeps this share of its weight at each step. Adam's β₂ (Kingma and Ba, 2015).
    keep: float = 0.99
    #: Whether the rates fall to zero as the budget is spent.
    fade: bool = True

    def __post_init__(self) -> None:
        self.require_positive("factor")
        if not 0 <= self.keep < 1:
            raise UsageError(f"'keep' must be at least 0 and below 1, not {self.keep}.")

    def start(self, state: State) -> None:
        x, blocks = state.point.x, products.blocks(state.model)
        first = FIRST * norm(x) / math.sqrt(x.size) or FIRST_AT_ZERO
        lengths = np.array([block.stop - block.start for block in blocks])
        # An odd stride does not keep to a few columns of a layer whose width is a power of two.
        parts = [np.arange(b.start, b.stop, (b.stop - b.start) // WATCHED | 1) for b in blocks]
        counts, zeros = np.array([part.size for part in parts]), np.zeros(len(blocks))
        travel = Travel(zeros + first, zeros, lengths, np.concatenate(parts), counts)
        travel.sizes = float(not x.any())
        state.remember(travel)

    def size(self, state: State, direction: Direction | None) -> Vector:
        assert direction is not None
        travel = state.recall(Travel)
        size = np.sqrt(self._squares(state, direction))
        size += FLOOR * (float(size.sum()) / size.size or 1.0)
        rates = self._rates(state) * math.sqrt(self.keep * travel.weight + 1)
        for block, rate in zip(products.blocks(state.model), rates.tolist(), strict=True):
            np.divide(rate, size[block], out=size[block])
        return size

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        if trial.move is None or trial.direction is None:
            return
        travel, direction = state.recall(Travel), trial.direction
        travel.squares = self._squares(state, direction)
        travel.weight = self.keep * travel.weight + 1
        x, vector = direction.point.x[travel.watched], direction.vector[travel.watched]
        if (reaction := direction.point.derived.recall(Drawn).reaction) is not None:
            vector += reaction[travel.watched]
        if travel.origin is None:
            travel.origin = x
        starts, keep = np.cumsum(travel.counts) - travel.counts, math.sqrt(self.keep)
        weights = travel.distances * self._rates(state)
        gained = np.add.reduceat(vector * (x - travel.origin), starts)
        travel.progress = keep * travel.progress + weights * gained
        travel.pull *= keep
        travel.pull += np.repeat(weights, travel.counts) * vector
        totals = np.add.reduceat(np.abs(travel.pull), starts)
        bounds = travel.progress / np.where(totals > 0, totals, np.inf)
        sizes = np.sqrt(np.add.reduceat(x * x, starts) / travel.counts)
        travel.sizes = np.maximum(travel.sizes, np.maximum(sizes, norm(x) / math.sqrt(x.size)))
        if state.multipliers.any():
            bounds = np.minimum(bounds, MOST_SHARE * travel.sizes)
        travel.distances = np.fmax(travel.distances, bounds)

    def columns(self, state: State) -> dict[str, float]:
        return {"rate": _typical(self._rates(state), state.recall(Travel).lengths)}

    def _rates(self, state: State) -> Vector:
        travel = state.recall(Travel)
        fade = max(share_left(state), LEAST_FADE) if self.fade else 1.0
        least = LEAST_SHARE * _typical(travel.distances, travel.lengths)
        return (self.factor * boldness(state) * fade) * np.maximum(travel.distances, least)

    def _squares(self, state: State, direction: Direction) -> Vector:
        known = direction.point.derived.recall(NextSquares)
        if known.squares is None:
            known.squares = np.square(direction.vector)
            known.squares += self.keep * state.recall(Travel).squares
        return known.squares


def _typical(values: Vector, lengths: Vector) -> float:
    """The geometric mean over the variables."""
    return math.exp(lengths.dot(np.log(values)) / lengths.sum())
