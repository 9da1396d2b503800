"""Dense Jacobians and gradients: by parabolas where the values allow, else by fitted quartics."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from offo_framework.arrays import NONZERO, Matrix, Vector, clip, largest, sizes_of
from offo_framework.errors import UsageError
from offo_framework.lazy import lazy
from offo_framework.problems.calls import Calls, current
from offo_framework.problems.differences import roughness
from offo_framework.problems.differences.approximation import (
    LONGEST_REACH,
    STEP,
    Accuracy,
    Approximation,
    Moved,
    offsets,
    slope,
)
from offo_framework.problems.differences.fitted import FIFTH_ROOT, Fit, search
from offo_framework.problems.domain import QUADRATIC, Domain
from offo_framework.remote import Draw

# These thresholds are our own choices.

#: A variable below this size may be in small units, so shorter steps are tried as well.
SMALL = 1e-2
#: Each of those is this much shorter than the last, and there are at most so many.
SHRINK, MOST_SHRINKS = 30.0, 5
#: Noise beyond this share of the function's size is worth telling the user of.
ROUGH = 1e-10
#: The shrinking ends when two slopes agree to this share.
AGREEMENT = 1e-8
#: A fit's first reach is this multiple of the fifth root of the relative noise.
FIRST_REACH = 3
#: The mean of a random function's samples is tested for a misfit once there are this many.
LEAST_SAMPLES = 8
#: A parabola needs this many distinct points.
PARABOLA_POINTS = 3


class Column(NamedTuple):
    slope: Vector
    #: The size of the second difference.
    bend: Vector
    step: float


@dataclass
class Fits:
    """A rough function at one point. A random one is sampled there many times."""

    x: Vector
    #: Each row's noise, for each variable that can move.
    noise: dict[int, Vector]
    columns: dict[int, Fit]
    random: bool
    #: Each row's size: its value or its change over a variable's size, up to 1.
    scale: Vector
    #: A random function's first value at x, and the later ones' count and squared differences.
    first: Vector
    repeats: int = 0
    squares: Vector | float = 0.0


class Differences(Approximation):
    """The Jacobian of a function, as a callable. A fixed variable gets a zero column.

    Unless ``relative_step`` fixes the steps, they are chosen anew at each point.
    """

    def __init__(
        self,
        function: Callable[[Vector], Any],
        lower: Vector,
        upper: Vector,
        relative_step: Any = None,
        domain: Domain | None = None,
    ) -> None:
        super().__init__(function, lower, upper, domain)
        self._relative_step = relative_step
        self._fits: Fits | None = None
        #: How much a random function's values varied where they were last repeated.
        self._spread: Vector | float = 0.0

    def __call__(self, x: Vector) -> Matrix:
        x = clip(np.asarray(x, dtype=float), self.lower, self.upper)
        centre = self.value(x)
        if self._fits and self._fits.random and np.array_equal(x, self._fits.x):
            return self._again(self._fits, centre)
        self._fits, sizes = None, sizes_of(x)
        steps = sizes * (STEP if self._relative_step is None else self._relative_step)
        columns = [self.column(x, centre, index, step) for index, step in enumerate(steps)]
        jacobian = np.array([column.slope for column in columns]).T
        if self._relative_step is None and np.isfinite(jacobian).all():
            self._fits = self._fitted(x, centre, jacobian, columns)
            for index, fit in self._fits.columns.items() if self._fits else ():
                jacobian[:, index] = np.where(np.isfinite(fit.slope), fit.slope, jacobian[:, index])
        return jacobian

    def _fitted(
        self, x: Vector, centre: Vector, jacobian: Vector, columns: list[Column]
    ) -> Fits | None:
        """None if the parabolas' slopes can stand."""
        sizes, steps = sizes_of(x), np.array([column.step for column in columns])
        bends, movable = np.array([column.bend for column in columns]).T, self.lower < self.upper
        level = (jacobian == 0) & (bends == 0) & movable
        # Rounding may hide a whole row, or one variable from all the rows.
        rows, variables = level.all(1, where=movable), level.all(0)
        suspects = movable if rows.any() else variables
        stairs = np.zeros(centre.size, dtype=bool)
        if suspects.any():
            stairs = roughness.is_staircase(self, x, centre, sizes * suspects)
            stairs &= level.all(1, where=suspects)
        if not roughness.is_confirmed(self, x, centre, jacobian, steps, bends.sum(1)):
            groups = [movable & ~variables, variables & stairs.any()]
        elif stairs.any():
            groups = [suspects]
        else:
            return None
        scale = np.minimum(np.abs(centre) + np.abs(jacobian) @ sizes + bends.sum(1) / STEP, 1.0)
        fits = Fits(x, {}, {}, not np.array_equal(self.value(x), centre), scale, centre)
        for group in filter(np.any, groups):
            noise = roughness.noise(self, x, centre, sizes * group, stairs)
            noise = np.fmax(noise, fits.random * self._spread / 2)
            share = np.max(noise / np.maximum(scale, noise + NONZERO))
            reach = min(FIRST_REACH * max(share, self.precision) ** FIFTH_ROOT, LONGEST_REACH)
            for index in np.flatnonzero(group).tolist():
                fits.noise[index] = noise
                fits.columns[index] = search(self, x, centre, index, reach * sizes[index], noise)
        return fits if fits.columns else None

    def _again(self, fits: Fits, centre: Vector) -> Matrix:
        """One more sample. As they add up they may show a misfit, and the reach is then halved."""
        jacobian = np.zeros((centre.size, fits.x.size))
        fits.repeats, fits.squares = fits.repeats + 1, fits.squares + (centre - fits.first) ** 2
        # A few values along a line may put the noise far too low.
        seen = self._spread = np.sqrt(fits.squares / fits.repeats / 2)
        for index, fit in fits.columns.items():
            if fit.count >= LEAST_SAMPLES and fit.excess(2 * np.fmax(fits.noise[index], seen)) > 1:
                fits.columns[index] = Fit.at(self, fits.x, centre, index, abs(fit.reach) / 2)
                jacobian[:, index] = fits.columns[index].slope
            else:
                jacobian[:, index] = fit.again(self, fits.x, centre, index)
        return jacobian

    def column(self, x: Vector, centre: Vector, index: int, step: float) -> Column:
        """One column. For a small variable the step shrinks while that improves agreement."""
        best = current = self.quotient(x, centre, index, step)
        if abs(x[index]) >= SMALL or self._relative_step is not None:
            return best
        least_gap = np.inf
        for _ in range(MOST_SHRINKS):
            step /= SHRINK
            finer = self.quotient(x, centre, index, step)
            if not np.isfinite(current.slope).all():
                best = current = finer
                continue
            gap = largest(finer.slope - current.slope)
            if not gap < least_gap:
                break
            best, least_gap, current = current, gap, finer
            if gap <= AGREEMENT * largest(best.slope) + self.precision * largest(centre) / step:
                break
        return best

    def quotient(self, x: Vector, centre: Vector, index: int, step: float) -> Column:
        here, lower, upper = x.item(index), self.lower.item(index), self.upper.item(index)
        # Many domains end at zero, so stay on its side where the bounds leave room.
        if 0 < here <= step <= (upper - here) / 2:
            lower = here
        elif 0 < -here <= step <= (here - lower) / 2:
            upper = here
        # Beside any other edge, one side may be all that is finite.
        for low, high in ((lower, upper), (here, upper), (lower, here)):
            inside = low <= here - step and here + step <= high
            moves = (step, -step) if inside else offsets(here, step, low, high)
            first, second = (min(max(here + move, low), high) for move in moves)
            if len({here, first, second}) < PARABOLA_POINTS:
                if (low, high) == (lower, upper):
                    return Column(np.zeros(centre.size), np.zeros(centre.size), 0.0)
                continue
            near, far = (self.moved(x, index, place) - centre for place in (first, second))
            if np.isfinite(near + far).all():
                first, second = first - here, second - here
                bend = np.abs(near - far * (first / second))
                return Column(slope(first, near, second, far), bend, abs(first))
        return Column(np.full(centre.size, np.nan), np.zeros(centre.size), step)


class DifferenceGradient(Differences):
    """The gradient of an objective. If the values are random then so is the result, and the
    solver averages it like any other noisy gradient."""

    #: Values that workers have computed ahead, by their point.
    _ahead: dict[bytes, Any] | None = None

    def called(self, x: Vector) -> Vector:
        calls = current()
        if self._ahead and x.tobytes() in self._ahead:
            known = self._ahead.pop(x.tobytes())
            value = self.counted(np.nan if known is None else known)
        else:
            calls.charge()
            value = super().called(x)
        if calls.incumbent is not None and value.size == 1:
            calls.incumbent.note_objective(x, value.item(), difference=True)
        return value

    def _call_ahead(self, x: Vector, calls: Calls) -> None:
        """At x, and at the central differences that are sure to be asked for."""
        steps = STEP * sizes_of(x)
        sure = (self.lower <= x - steps) & (x + steps <= self.upper) & ((abs(x) > steps) | (x == 0))
        indices = np.repeat(np.flatnonzero(sure), 2)
        moves = np.resize([1.0, -1.0], indices.size) * steps[indices]
        points = [x, *Moved(x, indices, x[indices] + moves)]
        if self.domain is not None:
            points = [p for each in points for p in self.domain.substitutes(each, QUADRATIC).points]
            points = list({point.tobytes(): point for point in points}.values())
        if len(points) <= calls.left:
            calls.charge(len(points))
            found = calls.runner(self._ignoring_rng, [(point, 0) for point in points])
            self._ahead = dict(zip((point.tobytes() for point in points), found, strict=True))

    @lazy
    def _ignoring_rng(self) -> Draw:
        function = self.function
        return lambda x, rng: function(x)

    def __call__(self, x: Vector) -> Vector:
        if (calls := current()).parallel and calls.deterministic:
            self._call_ahead(clip(np.asarray(x, dtype=float), self.lower, self.upper), calls)
        jacobian = super().__call__(x)
        if len(jacobian) != 1:
            raise UsageError(f"The objective must return one number, not {len(jacobian)}.")
        self.accuracy = None
        if fits := self._fits:
            doubt = np.zeros(fits.x.size)
            for index, fit in fits.columns.items():
                doubt[index] = (fit.bias + fit.error(fits.noise[index]) * (not fits.random)).item()
            noise = max(noise.item() for noise in fits.noise.values())
            self.accuracy = Accuracy(noise, np.nan_to_num(doubt), noise > ROUGH * fits.scale.item())
        return jacobian[0]
