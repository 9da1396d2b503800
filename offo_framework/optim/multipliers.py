"""The constraints' side of ``Constrained``: what a step has seen of them, and their multipliers."""

from dataclasses import dataclass
from typing import Any

import torch

from offo_framework.estimation.running import RunningRows
from offo_framework.updates.controller import FURTHER, Gains, Loop, Readings

#: The parameters stand still at this step, and at those that are this factor later. Our choices.
FIRST_PAUSE, PAUSE_FACTOR = 2, 4
#: No response is measured, and so no row pushes, before this step shows which of them are exact.
FIRST_PROBE = FIRST_PAUSE + 3


def pauses(step: int) -> bool:
    """Whether this step leaves the parameters as they are. Its gradient still counts."""
    while step > FIRST_PAUSE and not step % PAUSE_FACTOR:
        step //= PAUSE_FACTOR
    return step == FIRST_PAUSE


@dataclass
class Course:
    #: Each row's value at the last step, and whether it has had two values at one point.
    latest: Any
    noisy: Any
    #: How many more steps have changed it than have not. A count of events often repeats by chance.
    changes: Any
    #: The stepsizes' level at the last step, and the length of a step's gradient over that of the
    #: Lagrangian's.
    level: Any
    scale: Any


class Multipliers:
    """Nobody says which constraints are sampled, so their values must show it: an exact row has
    one value at each point. It is answered at once, and a sampled one a step later, when its noise
    is independent of the batch."""

    def __init__(self, lower: Any, upper: Any) -> None:
        zeros, more = torch.zeros_like(lower), lower.new_zeros(len(lower) + len(FURTHER))
        self.lower, self.upper, one = lower, upper, lower.new_ones(())
        self.loop, self.rows = (
            Loop(zeros, more, more),
            RunningRows(zeros, zeros, zeros, zeros, zeros),
        )
        self.course = Course(zeros, zeros > 0, zeros - FIRST_PAUSE - 1, one, one)
        #: The values on this step's batches, the multipliers for them, and λ after the step.
        self.seen: list[Any] = []
        self.current = self._following = zeros

    @property
    def exact(self) -> Any:
        return (self.course.changes > 0) > self.course.noisy

    @property
    def values(self) -> Any:
        return torch.where(self.exact, self.course.latest, self.rows.mean)

    @property
    def change(self) -> Any:
        """Of λ, in this step."""
        return self._following - self.loop.integral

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
        if len(self.seen) > 1:
            stacked = torch.stack(self.seen)
            differ = (stacked != values).any(0)
            values, course.noisy = (
                torch.where(differ, stacked.nanmean(0), values),
                course.noisy | differ,
            )
            if not self.loop.steps:
                self.loop.begin(values, self.lower, self.upper)
        changed = values != course.latest
        if pauses(self.loop.steps - 1):
            course.noisy = course.noisy | changed
        else:
            course.changes = course.changes + (2 * changed - 1)
        course.latest, course.level = values, level
        if ratio is not None:
            course.scale = torch.where((ratio > 0) & ratio.isfinite(), ratio, course.scale)
        self.rows.add(values)
        self.loop.integral, self.seen = self._following, []
        self.loop.steps += 1
