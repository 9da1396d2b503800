"""Where a simulator is run, and how often."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.lazy import lazy

# These numbers are our own choices, tried on the tuning problems of `costly` and `sampled`.

#: A budget goes to about so many batches.
BATCHES = 18
#: A batch has at least this share of the budget, as long as that is at most so many runs.
LEAST_SHARE, AMPLE = 0.015, 200
#: After a step that stands clear of the noise, a batch has this share of its usual size.
WHEN_CLEAR = 0.25
#: A batch has at most max(POINTS, 2n + 1) points. Further runs repeat them on other seeds.
POINTS = 36
#: A pair's distance from the centre is uniform between these, in radii.
SCATTER = (0.4, 1.3)
#: A run or a step goes at most this share of the way to a bound, where many functions have a pole.
TO_BOUND = 0.75


@dataclass(frozen=True, eq=False)
class Region:
    """The ellipsoid x = centre + shape u, with |u| <= 1."""

    centre: Vector
    shape: Vector

    @lazy
    def inverse(self) -> Vector:
        return np.linalg.inv(self.shape / self.widths[:, None]) / self.widths

    @lazy
    def widths(self) -> Vector:
        """How far it reaches along each variable."""
        return np.linalg.norm(self.shape, axis=1)

    def coordinates(self, points: Vector) -> Vector:
        return (points - self.centre) @ self.inverse.T


class Design(NamedTuple):
    """A batch. Its first point is the centre."""

    u: Vector
    #: Points with one label get the same seeds, so many of them.
    labels: Vector
    repeats: int


def batch_size(n: int, spent: float, left: float, clear: bool) -> int:
    """max(least, share · spent), with share = log(budget / least) / BATCHES up to 1/2. The least is
    a frame, unless the budget is very small. The last batch takes what a next one could not use."""
    budget = spent + left
    least = min(2 * n + 1, max(budget / math.sqrt(BATCHES), 2))
    least = max(least, min(LEAST_SHARE * budget, AMPLE))
    size = max(least, spent * min(math.log(budget / least) / BATCHES, 0.5) * WHEN_CLEAR**clear)
    return int(left if left < size + size / 2 else size)


def frames(n: int, runs: int, rng: np.random.Generator, by_pairs: bool) -> Design:
    """At most so many runs. A frame is the centre, and an opposite pair along each axis of a random
    rotation. It shares its seeds, or else each of its pairs does."""
    size, most = 2 * n + 1, max(POINTS, 2 * n + 1)
    count = runs // math.ceil(runs / most)
    if runs >= size:  # whole frames
        count = max(count // size, 1) * size
    number = math.ceil(count / size)
    axes = np.linalg.qr(rng.standard_normal((number, n, n)))[0]
    axes *= rng.uniform(*SCATTER, (number, n, 1))
    pairs = np.stack([axes, -axes], axis=2).reshape(number, 2 * n, n)
    u = np.concatenate([np.zeros((number, 1, n)), pairs], axis=1).reshape(-1, n)[:count]
    frame, place = np.divmod(np.arange(count), size)
    return Design(u, frame * (n + 1) + (place + 1) // 2 if by_pairs else frame, runs // count)
