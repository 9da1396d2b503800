"""What a noisy run must show for success."""

import math
from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import LAST_BITS, NONZERO, Vector
from offo_framework.components.stopping.own_units import OwnUnits
from offo_framework.engine.conclusion import Conclusion
from offo_framework.engine.estimates import has_diagonal_form
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.engine.result import PLANNED, Status
from offo_framework.estimation.certificate import Certificate
from offo_framework.estimation.gradients.designs import Plan
from offo_framework.estimation.local_model import LEAST_SIZE, LocalModel
from offo_framework.measures.confidence import Interval

# These thresholds are our own choices.

#: A run is settled when its gap is below this share of the decrease that it has made, and no
#: variable is uncertain by more than the second share of its size.
OF_DECREASE, OF_SIZE = 1e-3, 1e-2
#: At its end a run succeeds if its gap is at most this share of that decrease, or if it knows each
#: variable that the problem determines to this share of its size.
GOOD_ENOUGH = 0.05
#: A gap is as small as the noise allows if the estimated gradient itself promises at most this
#: share of it.
PROMISED = 0.5
#: The fewest samples that can confirm anything.
FEWEST = 32
#: No run ends early before so many samples, or this share of its budget. An event with a chance
#: of 3 in that many may well not have shown itself.
EARLIEST, EARLIEST_SHARE = 1000, 0.25
#: A forecast of the samples needed is enlarged by this factor, since it is itself uncertain.
MARGIN = 1.5
#: A sampled inequality may fall short of its margin by this many standard errors.
SHORT_OF_MARGIN = 0.3


@dataclass(frozen=True)
class Goal:
    """A tolerance that the user has set is the test. By default a run ends early at a point that is
    stationary and settled, and succeeds at its end if the certificate is good enough."""

    state: State
    #: The user's bound on the gap, in the objective's units.
    gap: float | None
    #: Whether the user has set the tolerance on stationarity.
    own_optimality: bool

    @property
    def asks_stationarity(self) -> bool:
        return self.own_optimality or self.gap is None

    @property
    def _has_gap(self) -> bool:
        return self.state.model.small or has_diagonal_form(self.state)

    @property
    def asks_to_settle(self) -> bool:
        return self.gap is None and not self.own_optimality and self._has_gap

    @property
    def asks_gap(self) -> bool:
        return self.gap is not None or self.asks_to_settle

    @property
    def can_be_met(self) -> bool:
        return bool(self.state.limits.optimality) and self.gap != 0

    @property
    def may_end_now(self) -> bool:
        least = min(EARLIEST, EARLIEST_SHARE * self.state.model.oracle.total)
        return self.can_be_met and self.state.model.oracle.samples >= least

    def distrusts(self, noise: Vector, gradient: Vector) -> bool:
        """Draws that are all equal say nothing of what a rare one may bring, so a slope that
        only the constraints hold is believed only once the budget is spent."""
        return bool(gradient.any() and not noise.any()) and self.state.model.oracle.total < math.inf

    def can_bound(self, point: Point, status: Status) -> bool:
        feasible = point.user.holds(self.state.limits.feasibility)
        return feasible and self._has_gap and status is not Status.UNBOUNDED

    def enough(self, decrease: float) -> float:
        """The largest gap that ends a run early, in the model's units."""
        if self.gap is not None:
            return self.gap * self.state.model.scale.objective
        return OF_DECREASE * max(decrease, 0.0) if self.asks_to_settle else math.inf

    def is_stationary(self, bounds: Interval) -> bool:
        return not self.asks_stationarity or self._measure(bounds) <= self.state.limits.optimality

    def is_settled(self, point: Point, found: Certificate, local: LocalModel) -> bool:
        """Enough to end before the budget does. While that pays for a pass over a whole table, no
        more than rounding is."""
        if not found.gap <= max(self.enough(local.decrease), found.rounding):
            return False
        unfinished = found.unfinished
        if self.state.model.oracle.exact_gradient:  # then nothing but noise is to be left
            rounding = max(found.rounding, LAST_BITS * local.decrease)
            unfinished = found.promised > max(PROMISED * found.gap, rounding)
        if 0 < self.state.recall(Plan).rows <= self.state.model.oracle.remaining:
            unfinished = found.gap > max(found.rounding, LAST_BITS * local.decrease)
        known = _uncertainty(point, found, LEAST_SIZE) <= OF_SIZE
        return not self.asks_to_settle or (known and not unfinished)

    def conclusion(
        self, point: Point, status: Status, local: LocalModel, found: Certificate, bounds: Interval
    ) -> Conclusion:
        state, feasible = self.state, self.is_feasible(point)
        spent = status is Status.GRADIENT_LIMIT
        at_limit = spent and found.promised <= PROMISED * found.gap < math.inf
        settled = self.is_settled(point, found, local) or (self.asks_to_settle and at_limit)
        met = settled and self.is_stationary(bounds)
        if self.asks_to_settle and status in PLANNED and found.gap < math.inf:
            known = _uncertainty(point, found, local.least_sizes) <= GOOD_ENOUGH
            met |= found.gap <= GOOD_ENOUGH * local.decrease
            met |= known and bool(np.isfinite(found.x_error).any())
        success = feasible and met and self.can_be_met and local.samples >= FEWEST
        success = bool(success and status is not Status.UNBOUNDED)
        low, high = bounds.relative()
        end = Conclusion(
            point, status, success, bounds.multipliers, (low + high) / 2, (high - low) / 2
        )
        end.gap = found.gap / state.model.scale.objective
        end.x_error = found.x_error * state.model.scale.variables
        end.at_limit, end.wanted_gap, end.noise_level = at_limit, self.gap, local.noise_level
        if success and status is not Status.INTERRUPTED:
            end.status = Status.CONVERGED
        elif feasible and spent and self.can_be_met:
            end.samples_needed = self._samples_needed(point, local, found, bounds)
        return end

    def is_feasible(self, point: Point) -> bool:
        """With a wanted confidence, the margins that it asks for must be kept too."""
        tolerance = self.state.limits.feasibility
        if point.model.oracle.sampled and self.state.method.stopping.wanted_confidence():
            allowed = (
                tolerance * point.model.scale.constraints + SHORT_OF_MARGIN * point.value_errors
            )
            if ((np.abs(point.residual) > allowed) & ~point.model.equal).any():
                return False
        return point.user.holds(tolerance)

    def _measure(self, bounds: Interval) -> float:
        return bounds.relative(self.state.recall(OwnUnits).gradient_floor)[1]

    def _samples_needed(
        self, point: Point, local: LocalModel, found: Certificate, bounds: Interval
    ) -> int | None:
        """The gap falls with their number, and stationarity and the error in x with its root."""
        factor = 0.0
        if self.asks_stationarity:
            factor = (self._measure(bounds) / self.state.limits.optimality) ** 2
        if self.gap:
            factor = max(factor, found.gap / self.enough(local.decrease))
        if self.asks_to_settle:
            by_x = (_uncertainty(point, found, local.least_sizes) / GOOD_ENOUGH) ** 2 or math.inf
            by_gap = found.gap / (GOOD_ENOUGH * max(local.decrease, 0.0) or NONZERO)
            factor = min(factor, by_x, by_gap) if found.gap < math.inf else math.inf
        if not 1 < factor < math.inf:
            return None
        return int(float(f"{MARGIN * factor * self.state.model.oracle.total:.1e}"))


def _uncertainty(point: Point, found: Certificate, least_sizes: Vector | float) -> float:
    """The largest relative error of a variable that the problem determines."""
    shares = found.x_error / np.maximum(np.abs(point.x[: found.x_error.size]), least_sizes)
    return float(shares[np.isfinite(shares)].max(initial=0.0))
