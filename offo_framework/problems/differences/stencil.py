"""Samples of a simulation's derivatives, by differences whose steps belong to one run."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, compress

import numpy as np

from offo_framework.arrays import EPSILON, NONZERO, Vector
from offo_framework.problems.calls import Calls, Local, Meter, seeds
from offo_framework.problems.differences.approximation import Moved
from offo_framework.problems.differences.sampled import SampledDifferences, SampledJacobian
from offo_framework.problems.generators import Bookmark
from offo_framework.problems.sampled_rows import OVERFLOWING
from offo_framework.remote import Draw, Job

# These thresholds are our own choices.

#: The step along a continuous draw, relative to the variable's size. Rounding spoils a shorter one.
SHORT = 2.0**-24
#: A value may be off by this share of its terms.
ROUNDING = 4 * EPSILON
#: A start below the first size means a small unit, unless it is below the second: users also
#: start at 1e-8 only to avoid zero.
SMALL, AS_ZERO = 1e-2, 1e-7
#: A window's half is at most this share of the room between the bounds.
OF_BOUNDS = 0.2
#: If every draw has failed for some variable, up to so many more are tried.
RETRIES = 8
#: A failed call is repeated up to so often, while one in so many repeats succeeds.
REPEATS, PATIENCE = 2, 4
#: The mean value is kept for so many points.
KEPT_LEVELS = 8
#: The degree of extrapolation beyond the domain. A higher one would amplify the noise.
LINEAR = 1


@dataclass
class Steps:
    """All that a checkpoint keeps of a stencil."""

    #: Each variable's least size.
    floors: Vector
    #: Each window's half, over its variable's size. Zero takes a short step forward.
    shares: Vector
    #: For each row and variable, a short secant that the next are taken to equal, to rounding.
    usual: Vector
    #: The calls made at the last search for jumps or bias, and how many calls have failed.
    reviewed: int = 0
    failed: int = 0
    #: How many failed calls were made again, and how many of those then succeeded.
    repeated: int = 0
    recovered: int = 0
    #: Whether the values of one sample share their random numbers.
    common: bool = True
    #: Whether the last batch's samples were all the same.
    idle: bool = False
    #: For each row and variable, a bound on the windows' bias. Infinite until that is measured.
    truncation: Vector | float = np.inf


class Stencil:
    """A sample is a secant for each variable, all on one draw.

    Where each draw is continuous in x, short steps forward give its own gradient for n + 1 calls.
    Short steps miss a jump's share of the mean's slope, and drown in noise that common random
    numbers do not cancel. Then each variable gets a wide window about x, for 2n + 1 calls.
    """

    def __init__(
        self,
        source: SampledDifferences | SampledJacobian,
        draw: Draw,
        calls: Calls,
        meter: Meter,
        x: Vector,
    ) -> None:
        self.source, self._draw, self._calls, self.meter = source, draw, calls, meter
        self.lower, self.upper = source.lower, source.upper
        floors = np.where((abs(x) < SMALL) & (abs(x) > AS_ZERO), abs(x), 1.0)
        shape = (source.rows, x.size)
        self.steps = Steps(floors, np.zeros(x.size), np.zeros(shape))
        self.takes_rng = not isinstance(draw, Local)
        #: The calls that the last sample took.
        self.cost = x.size + 1
        #: A rough mean of the first row at each of the last few points.
        self._levels: dict[bytes, float] = {}
        #: For each row and variable, how far rounding may have moved the last short secants.
        self.rounding = np.zeros(shape)

    @property
    def is_wide(self) -> bool:
        return bool(self.steps.shares.any())

    def widen(self, share: float, x: Vector) -> None:
        self.steps.shares = np.full(x.size, share)
        self.price(x)

    def level(self, x: Vector) -> float:
        """For a display. NaN if none has been noted at x."""
        return self._levels.get(x.tobytes(), np.nan)

    def note_level(self, x: Vector, level: float) -> None:
        self._levels = dict([*self._levels.items(), (x.tobytes(), level)][-KEPT_LEVELS:])

    def sizes(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(np.abs(x), self.steps.floors), self.upper - self.lower)

    def window(self, x: Vector, halves: Vector) -> tuple[Vector, Vector]:
        """About so far each way. Many functions are steep at a bound, so it keeps half the room."""
        below, above = (x - self.lower) / 2, (self.upper - x) / 2
        halves = np.minimum(halves, OF_BOUNDS * (self.upper - self.lower))
        halves = np.clip(np.minimum(below, above), halves / 2, halves)
        return x - np.minimum(halves, below), x + np.minimum(halves, above)

    def ends(self, x: Vector) -> tuple[Vector, Vector]:
        """Of each variable's secant. A short step goes away from zero, where many domains end."""
        sizes = self.sizes(x)
        if self.is_wide:
            return self.window(x, self.steps.shares * sizes)
        step = np.where(x < 0, -SHORT, SHORT) * np.maximum(sizes, np.abs(x))
        step = np.where((self.lower <= x + step) & (x + step <= self.upper), step, -step)
        if (domain := self.source.domain) is not None:  # extrapolation would take another call
            ahead, behind = (
                np.array([domain.contains(point) for point in Moved(x, np.arange(x.size), places)])
                for places in (x + step, x - step)
            )
            step = np.where(behind & ~ahead, -step, step)
        return x, np.clip(x + step, self.lower, self.upper)

    def price(self, x: Vector) -> None:
        """Sets ``cost`` for a sample at x. A sampled constraint's own values take one more call."""
        moved = int(np.count_nonzero(np.array(self.ends(x)) != x))
        if (domain := self.source.domain) is not None:
            points = _Points([x], self._moved(x))
            moved = sum(len(domain.substitutes(point, LINEAR).points) for point in points) - 1
        self.cost = int(moved + 1 + isinstance(self.source, SampledJacobian))

    def values(self, points: Iterable[Vector], count: int, draws: list[int]) -> Vector:
        """At ``count`` points: by draw, point and row. A call that fails is made again, as long as
        that tends to help. Where it does not, the values are NaN."""
        if (domain := self.source.domain) is None or not count:
            return self._called(points, count, draws)
        found = [domain.substitutes(point, LINEAR) for point in points]
        inside = [point for each in found for point in each.points]
        values = iter(self._called(inside, len(inside), draws).swapaxes(0, 1))
        return np.stack([each.combined([next(values) for _ in each.points]) for each in found], 1)

    def run(self, jobs: list[Job]) -> Vector:
        """By job and row."""
        self.meter.charge(len(jobs))
        return self._calls.run(self._draw, jobs, (self.source.rows,))

    def _called(self, points: Iterable[Vector], count: int, draws: list[int]) -> Vector:
        steps, shape = self.steps, (self.source.rows,)

        def jobs() -> Iterator[Job]:
            for seed in draws:
                yield from ((x, seed if steps.common else seed + k) for k, x in enumerate(points))

        self.meter.charge(count * len(draws))
        found = self._calls.run(self._draw, jobs(), shape)
        for _ in range(REPEATS):
            failed = np.asarray(~_is_sound(found).all(axis=1))
            helps = steps.repeated <= PATIENCE * (1 + steps.recovered)
            if not (helps and 0 < (number := int(failed.sum())) <= self.meter.left / 2):
                break
            self.meter.charge(number)
            found[failed] = self._calls.run(self._draw, compress(jobs(), failed), shape)
            steps.repeated += number
            steps.recovered += int(_is_sound(found[failed]).all(axis=1).sum())
        return sound(found).reshape(len(draws), count, *shape)

    def __call__(self, x: Vector, rng: np.random.Generator, size: int) -> Vector:
        """As a problem's ``sample_gradient`` or ``sample_jacobian``."""
        self.price(x)
        if isinstance(self.source, SampledDifferences):
            points = _Points([x], moved := self._moved(x))
            values = self.values(points, 1 + len(moved), seeds(rng, size))
            return self._samples(x, values, rng)[:, 0]
        start = Bookmark(rng)
        self.meter.charge(self.cost * size)
        values = self.source.batches(_Points([x], self._moved(x)), rng, size, LINEAR).swapaxes(0, 1)
        slopes = self._samples(x, sound(values), rng)
        return self.source.completed(slopes, x, start.rewound(), size)

    def _moved(self, x: Vector) -> Moved:
        ends = np.array(self.ends(x))
        return Moved(x, np.nonzero(ends != x)[1], ends[ends != x])

    def _samples(self, x: Vector, values: Vector, rng: np.random.Generator) -> Vector:
        slopes, moved = self._secants(x, values), self._moved(x)
        for _ in range(RETRIES):
            if not np.isnan(slopes).all(axis=0).any() or self.meter.left < self.cost:
                break
            more = self.values(_Points([x], moved), 1 + len(moved), seeds(rng, 1))
            slopes = np.concatenate([slopes, self._secants(x, more)])
        return _without_gaps(slopes, len(values))

    def _secants(self, x: Vector, values: Vector) -> Vector:
        """By draw, row and variable, from the values at x and at the ends that differ from it."""
        ends = np.array(self.ends(x))
        moved, free = ends != x, ends[0] != ends[1]
        self.steps.failed += int(np.isnan(values).any(axis=2).sum())
        if (seen := values[~np.isnan(values[:, 0, 0]), 0, 0]).size:
            self.note_level(x, float(seen.mean()))
        where = np.where(moved, np.cumsum(moved).reshape(moved.shape), 0)
        changes = values[:, where[1]] - values[:, where[0]]
        slopes = changes / np.where(free, ends[1] - ends[0], 1.0)[:, None]
        slopes = np.where(free[:, None], slopes, 0.0).transpose(0, 2, 1)
        return slopes if self.is_wide else self._evened(slopes, values[:, 0], x)

    def _evened(self, slopes: Vector, values: Vector, x: Vector) -> Vector:
        """Without their rounding, which would pass for noise where most draws have one slope."""
        lengths, steps = SHORT * np.maximum(self.sizes(x), np.abs(x)) + NONZERO, self.steps
        sizes = np.fmax(np.abs(values), (np.abs(slopes) @ np.abs(x)))[..., None]
        rounding = ROUNDING * sizes / lengths
        self.rounding = np.fmax.reduce(rounding, axis=0, initial=0.0)
        kept = (np.abs(slopes - steps.usual) <= rounding).any(axis=0)
        steps.usual = np.where(kept, steps.usual, np.sort(slopes, axis=0)[len(slopes) // 2])
        alike = np.abs(slopes - steps.usual) <= rounding
        steps.idle = len(slopes) > 1 and bool(alike.all())
        return np.where(alike, steps.usual, slopes)


@dataclass(frozen=True)
class _Points:
    """Can be gone through again for each draw."""

    first: list[Vector]
    others: Moved

    def __iter__(self) -> Iterator[Vector]:
        return chain(self.first, self.others)


def sound(values: Vector) -> Vector:
    """With NaN for each value of a failed run."""
    return np.where(_is_sound(values), values, np.nan)


def _is_sound(values: Vector) -> Vector:
    """Simulators also report a failed run by a huge number."""
    return np.abs(values) < OVERFLOWING


def _without_gaps(slopes: Vector, count: int) -> Vector:
    """The first ``count`` draws, in which each entry has the mean of all its sound secants, and
    varies as much more as those are fewer. It stays NaN if none is sound."""
    if (sound := ~np.isnan(slopes)).all():
        return slopes
    mean = np.where(sound, slopes, 0.0).sum(axis=0) / np.where(sound.any(0), sound.sum(0), np.nan)
    deviations = np.where(sound, slopes - mean, 0.0)[:count]
    deviations /= np.maximum(sound[:count].mean(axis=0), 1 / count)
    return mean + deviations - deviations.mean(axis=0)
