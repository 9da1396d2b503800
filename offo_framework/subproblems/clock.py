"""How long the back ends may take."""

import math
import time
from dataclasses import dataclass


class OutOfTime(Exception):
    """The time ran out before a subproblem was solved.

    It passes through the components, which would take a missing answer for a zero step or for
    an infeasible program.
    """


@dataclass(slots=True)
class Clock:
    """Moments are those of ``time.perf_counter``."""

    deadline: float = math.inf
    #: The seconds that back ends may still spend after the deadline. Only they use it up.
    overtime: float = 0.0

    def begin(self) -> float:
        """The moment by which a subproblem that begins now must end."""
        return max(self.deadline, time.perf_counter()) + self.overtime

    def check(self) -> None:
        """Before work that cannot be cut short."""
        if not self.overtime and time.perf_counter() >= self.deadline:
            raise OutOfTime

    def end(self, due: float) -> None:
        """Keeps the overtime that is left by a subproblem, given what ``begin`` returned."""
        if self.overtime:
            self.overtime = max(min(self.overtime, due - time.perf_counter()), 0.0)
