"""A few of a run's iterates, kept so that the objective can be drawn once the solve is over."""

import math
import time
from contextlib import suppress

import numpy as np

from offo_framework.arrays import Vector, clip
from offo_framework.engine.run import Run
from offo_framework.problems.problem import Problem

#: The most iterates that are kept, and the most numbers in all of them (32 MB).
MOST_POINTS, MOST_ENTRIES = 100, 4_000_000


class Trail:
    """An observer that keeps the iterates of evenly spaced rows of the history."""

    def __init__(self, run: Run) -> None:
        self.points: dict[int, Vector] = {}
        self._room = min(MOST_POINTS, MOST_ENTRIES // run.state.point.user.x.size)
        self._first_row, self._stride = len(run.history), 1
        self._keep(run)

    def __call__(self, run: Run) -> None:
        is_row = run.history[-1]["iteration"] == run.iteration
        if is_row and (len(run.history) - self._first_row) % self._stride == 0:
            self._keep(run)

    def objective(self, problem: Problem, deadline: float) -> dict[int, float]:
        """The true objective, as minimized, by iteration; NaN where it fails. No call starts after
        the deadline."""
        kept, values = list(self.points.items()), {}
        for index in coarse_to_fine(len(kept)):
            if problem.objective is None or time.monotonic() >= deadline:
                break
            iteration, x = kept[index]
            values[iteration] = math.nan
            with suppress(Exception, SystemExit), np.errstate(all="ignore"):
                value = problem.objective(clip(x, problem.lower, problem.upper))
                values[iteration] = float(np.asarray(value).item())
        return dict(sorted(values.items()))

    def _keep(self, run: Run) -> None:
        if self._room:
            self.points[run.iteration] = run.state.point.user.x.copy()
        if len(self.points) > self._room:
            self.points = dict(list(self.points.items())[::2])
            self._stride *= 2


def coarse_to_fine(count: int) -> list[int]:
    """An order of so many places, in which any first part spans them all."""
    return sorted(range(count), key=lambda index: -math.gcd(index, 2**count))
