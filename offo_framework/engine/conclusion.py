"""What a stopping rule makes of a run that has ended."""

import math
from dataclasses import dataclass

from offo_framework.arrays import Vector
from offo_framework.engine.point import Point
from offo_framework.engine.result import Quality, Status
from offo_framework.engine.workspace import Limits


@dataclass
class Ending:
    """A stopping rule remembers one to have the run end at another point than the iterate."""

    point: Point | None = None


@dataclass
class Conclusion:
    point: Point
    status: Status
    success: bool
    #: In the user's terms.
    multipliers: Vector
    stationarity: float = math.nan
    #: The half-width of the 95% interval; NaN if it is unknown.
    error: float = 0.0
    noise_level: float = 0.0
    samples_needed: int | None = None
    remark: str = ""
    #: The tolerance on stationarity, if the functions' precision has forced a wider one.
    widened: float | None = None
    #: Whether stationarity was measured with the derivatives on all sides of a jump.
    across_jumps: bool = False
    #: As in ``Result``, in the user's terms.
    gap: float | None = None
    x_error: Vector | None = None

    #: Whether the samples are spent, and the gap is as small as their noise allows.
    at_limit: bool = False
    #: The bound on the gap that the user has asked for.
    wanted_gap: float | None = None
    #: How much constraints that the method took for exact have turned out to vary.
    scatter: float = 0.0
    #: In place of the message's usual words on why the run ended, and on what to try.
    why: str = ""
    advice: str = ""

    def optimality(self, limits: Limits) -> float:
        return limits.optimality if self.widened is None else self.widened

    def quality(self, limits: Limits) -> Quality:
        if math.isnan(self.point.user.violation):
            return Quality.UNKNOWN
        if not self.point.user.holds(limits.feasibility):
            return Quality.INFEASIBLE
        if self.stationarity + self.error <= self.optimality(limits):
            return Quality.STATIONARY
        return Quality.FEASIBLE
