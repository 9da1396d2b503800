"""``stopping=fixed``: the raw protocol, for comparing methods at equal cost."""

import math
from contextlib import suppress
from dataclasses import dataclass

from offo_framework.components.stopping.default import (
    FEASIBILITY,
    MAX_GRADIENTS,
    OPTIMALITY,
)
from offo_framework.engine.conclusion import Conclusion
from offo_framework.engine.interfaces import Method, State, Stopping
from offo_framework.engine.result import PLANNED, Status
from offo_framework.engine.workspace import Limits
from offo_framework.measures.tolerances import NOISY_OPTIMALITY
from offo_framework.problems.calls import BudgetSpent
from offo_framework.registry import register

#: A method that spends nothing in so many iterations in a row has stalled. Our choice.
MOST_IDLE = 1000


@dataclass
class Spending:
    #: The samples spent, and the iteration by which they were.
    samples: int = 0
    iteration: int = 0


@register("stopping", "fixed")
class Fixed(Stopping):
    """Spend the whole budget on the method's own iterations, and return its last iterate."""

    provides = frozenset({"sampled_constraints", "product_stopping"})

    @property
    def unaided(self) -> bool:
        return True

    def defaults(self, method: Method, noisy: bool) -> Limits:
        budget = max(MAX_GRADIENTS, self.max_evaluations or 0)
        optimality = NOISY_OPTIMALITY if noisy else OPTIMALITY
        return Limits(optimality, FEASIBILITY, math.inf, budget, math.inf)

    def check(self, state: State) -> Status | None:
        oracle, last = state.model.oracle, state.recall(Spending)
        if oracle.samples > last.samples:
            last.samples, last.iteration = oracle.samples, state.iteration
        if state.iteration - last.iteration >= MOST_IDLE:
            return Status.STALLED
        status = self.limit_reached(state)
        by_runs = "regression" in state.method.sampling.provides  # which need no whole sample
        return None if by_runs and status is Status.GRADIENT_LIMIT and oracle.runs_left else status

    def conclude(self, state: State, status: Status) -> Conclusion:
        point, multipliers = state.point, state.method.multiplier.settled(state)
        end = Conclusion(point, status, False, state.model.user_multipliers(multipliers))
        if point.user.known_gradient is not None and not state.method.by_products:
            with suppress(BudgetSpent):
                end.stationarity, end.multipliers = point.user.stationarity(state.router)
        if state.noisy:
            end.error = end.noise_level = math.nan
        end.remark = "It is the method's last iterate: stopping=fixed never claims success."
        if status in PLANNED or point.user.holds(state.limits.feasibility):
            end.advice = "For a tested answer, use stopping=default."
        return end
