"""Which of a function's random numbers may come from quasi-random points.

A function that makes one draw a call gets one point, which is uniform, so it is unbiased whatever
it does. A batch is unbiased if its mean is a sum with one term for each row of the points.
"""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.problems.calls import seeds
from offo_framework.problems.quantiles import QUANTILES
from offo_framework.problems.quasi import BATCH, Axes, Points, Quasi
from offo_framework.remote import Seed

# These thresholds are our own choices.

#: A draw's numbers beyond so many stay pseudo-random.
WIDTH = 256
#: The shapes of two batches of these sizes are compared.
SMALLER, LARGER = 2, 3
#: The test for a sum takes four batches. It is made up to so often, for this share of the budget,
#: and at least once if that takes no more than the second share.
MOST_ROUNDS, SHARE, MOST_SHARE = 8, 0.005, 0.05
ROUND = 4 * LARGER
#: Sums agree to this share of each entry, and of the second share of the largest entry. Single
#: precision can keep that.
SAME, OF_LARGEST = 1e-5, 1e-2

#: ``(seed, size)`` -> the means of all that one batch returns.
Batch = Callable[[Seed, int], Vector]


class _Record(Seed):
    """Notes what its generators are asked for."""

    shapes: dict[tuple[int, ...], None]
    #: The most numbers that one pass has drawn, and whether draws were made one by one.
    numbers: int = 0
    singly = False

    def __new__(cls, seed: int) -> Self:
        made = super().__new__(cls, seed)
        made.shapes = {}
        return made

    def generator(self, size: int, first: int) -> Quasi:
        recorder = _Recorder(np.random.PCG64(int(self)))
        recorder.record, recorder.width = self, np.iinfo(int).max
        return recorder


class _Recorder(Quasi):
    record: _Record

    def dealt(self, plain: list[int]) -> list[int]:
        self.record.singly = True
        return plain

    def served(self, own: Any, quantile: Callable[..., Any], parameters: dict[str, Any]) -> Any:
        if quantile is QUANTILES["integers"] and quantile(0.5, **parameters) is None:  # seeds
            return own
        self.used += np.size(own)
        self.record.shapes[np.shape(own)] = None
        self.record.numbers = max(self.record.numbers, self.used)
        return own


def diagnose(batch: Batch, rng: np.random.Generator, budget: float) -> tuple[int, Axes]:
    """How many coordinates a point needs, which is 0 if it would not be used, and where they go."""
    (first, second), axes = map(_Record, seeds(rng, 2)), Axes([], [])
    batch(first, SMALLER)
    if first.shapes and MOST_SHARE * budget >= LARGER + ROUND:
        batch(second, LARGER)
        axes = _compared(first, second)
    width = WIDTH if first.singly else min(second.numbers // LARGER, WIDTH) * bool(axes.batched)
    rounds = range(int(np.clip(SHARE * budget / ROUND, 1, MOST_ROUNDS)))
    if axes.batched and not all(_is_sum(batch, rng, width, axes) for _ in rounds):
        return WIDTH * first.singly, Axes([], [])
    return width, axes


def _compared(first: _Record, second: _Record) -> Axes:
    def changed(shape: tuple[int, ...], axis: int, length: int) -> tuple[int, ...]:
        return (*shape[:axis], length, *shape[axis + 1 :])

    batched = [
        list(changed(shape, axis, BATCH))
        for shape in first.shapes
        for axis, length in enumerate(shape)
        if length == SMALLER and changed(shape, axis, LARGER) in second.shapes
    ]
    return Axes(batched, [list(shape) for shape in first.shapes if shape in second.shapes])


def _is_sum(batch: Batch, rng: np.random.Generator, width: int, axes: Axes) -> bool:
    """Then two batches that trade a row keep the sum of their means. That fails if a reshape, a
    baseline or a rejection lets one row's numbers reach another's result."""
    seed, row = seeds(rng, 1)[0], rng.integers(LARGER)
    points = rng.random((2, LARGER, width))
    traded = points.copy()
    traded[:, row] = points[::-1, row]
    means = np.array([batch(Points(seed, each, axes), LARGER) for each in (*points, *traded)])
    sizes, excess = np.abs(means).max(axis=0), means[:2].sum(axis=0) - means[2:].sum(axis=0)
    return not (np.abs(excess) > SAME * (sizes + OF_LARGEST * np.fmax.reduce(sizes))).any()
