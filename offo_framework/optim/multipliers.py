"""The constraints' side of ``Constrained``: what a step has seen of them, and their multipliers."""

from dataclasses import dataclass
from typing import Any

import torch

from offo_framework.estimation.running import RunningRows
from offo_framework.updates.controller import Gains, Loop, Readings

# These thresholds are our own choices.

#: A row counts as exact while fewer than this share of its values are turning points. Independent
#: noise gives 2/3, and steps with momentum about 1/5 (the test of Bienaymé, 1874).
SMOOTH = 0.4
#: The count begins with so many turning points, so that a row is sampled until it has shown more.
PRIOR = 4.0
#: An exact row's values agree to this share between the batches of a step.
SAME = 1e-4


@dataclass
class Course:
    #: Each row's value at the last step, its change to there, and its turning points so far.
    latest: Any
    change: Any
    turning: Any
    #: The stepsizes' level at the last step, and the length of a step's gradient over that of the
    #: Lagrangian's.
    level: Any
    scale: Any


class Multipliers:
    """Nobody says which constraints are sampled, so their values must show it. An exact row is
    answered at once, and a sampled one a step later, when its noise is independent of the batch."""

    def __init__(self, lower: Any, upper: Any) -> None:
        zeros, more = torch.zeros_like(lower), lower.new_zeros(len(lower) + 1)
        self.lower, self.upper, one = lower, upper, lower.new_ones(())
        self.loop, self.rows = (
            Loop(zeros, more, more),
            RunningRows(zeros, zeros, zeros, zeros, zeros),
        )
        self.course = Course(zeros, zeros, zeros + PRIOR, one, one)
        #: The values on this step's batches, the multipliers for them, and λ after the step.
        self.seen: list[Any] = []
        self.current = self._following = zeros

    @property
    def exact(self) -> Any:
        return self.course.turning < SMOOTH * (self.loop.steps + PRIOR)

    def see(self, values: Any, steps: int, share_left: float) -> None:
        """The first batch of a step settles its multipliers."""
        if not self.seen:
            exact, course = self.exact, self.course
            shown = torch.where(exact, values, course.latest) if self.loop.steps else values
            rows = Readings(
                self.lower, self.upper, exact, shown, self.rows.mean, self.rows.variance
            )
            self.current, self._following = self.loop.forces(
                rows, course.level * course.scale, steps, share_left, Gains()
            )
        self.seen.append(values)

    def advance(self, level: Any, ratio: Any) -> None:
        course, values = self.course, self.seen[0]
        agree: Any = True
        if len(self.seen) > 1:
            stacked = torch.stack(self.seen)
            values, agree = stacked.nanmean(0), stacked.isclose(values, SAME, 0).all(0)
        change = values - course.latest
        course.turning = course.turning + ~((change * course.change > 0) & agree)
        course.latest, course.change, course.level = values, change, level
        if ratio is not None:
            course.scale = torch.where((ratio > 0) & ratio.isfinite(), ratio, course.scale)
        self.rows.add(values)
        self.loop.integral, self.seen = self._following, []
        self.loop.steps += 1
