"""``stopping=default``: success is a claim that the point is solved, or under noise nearly so."""

import math
from dataclasses import dataclass, replace

from offo_framework.arrays import largest, peak
from offo_framework.components.stopping import (
    confirmation,
    exact,
    gap,
    noisy,
    own_test,
    random_constraints,
)
from offo_framework.components.stopping.diagnosis import PERIOD, diagnose
from offo_framework.components.stopping.goal import Goal
from offo_framework.components.stopping.own_units import own_units
from offo_framework.engine.conclusion import Conclusion
from offo_framework.engine.feasibility import is_locally_infeasible
from offo_framework.engine.interfaces import Method, State, Stopping
from offo_framework.engine.result import HURRIED, Status
from offo_framework.engine.routes import Origin
from offo_framework.engine.workspace import Limits
from offo_framework.errors import UsageError
from offo_framework.estimation.gradients.designs import Plan
from offo_framework.estimation.gradients.recursive import RecursiveMean
from offo_framework.estimation.gradients.source import NoiseModel
from offo_framework.measures.tolerances import NOISY_OPTIMALITY
from offo_framework.registry import register

# These thresholds are our own choices.

#: The default tolerances, which are ten times tighter than the judge's without noise.
OPTIMALITY, FEASIBILITY = 1e-6, 1e-7
#: The default budget of gradient samples.
MAX_GRADIENTS = 20_000
#: Iterates have run away beyond this size, if it is also so many times their first size.
HUGE, GROWN = 1e14, 1e10
#: They are then as feasible as rounding allows within this share of their size.
NEARLY_FEASIBLE = 1e-9
#: After so many rejections in a row, a gradient that seemed exact is tested for noise again.
SUSPICIOUS = 3


@dataclass
class Watch:
    #: The largest variable at the start.
    first_size: float
    #: Whether a slow run has had its gradient tested for noise once more.
    asked_again: bool = False
    #: The same for its constraints.
    asked_constraints: bool = False


@register("stopping", "default")
class Default(Stopping):
    """Stop when the point is solved; under noise, when the samples show that, and how well."""

    provides = frozenset({"sampled_constraints"})

    #: Under noise, stop once f is shown to be within this of its minimum.
    gap: float | None = None
    #: Back off from sampled inequalities until they all truly hold with this probability.
    confidence: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.gap is not None and not self.gap >= 0:
            raise UsageError(f"stopping.gap must be at least 0, not {self.gap:g}.")
        if self.confidence is not None and not 0.5 <= self.confidence < 1:
            raise UsageError(
                f"stopping.confidence must be at least 0.5 and below 1, not {self.confidence:g}. "
                "For 95%, use 0.95."
            )

    def gap_so_far(self, state: State) -> float:
        return noisy.gap_so_far(state, self._goal(state))

    def wanted_confidence(self) -> float | None:
        return self.confidence

    def defaults(self, method: Method, noisy: bool) -> Limits:
        return Limits(
            NOISY_OPTIMALITY if noisy else OPTIMALITY,
            FEASIBILITY,
            math.inf,
            max(MAX_GRADIENTS, self.max_evaluations or 0),
            math.inf,
        )

    def limits(self, method: Method, noisy: bool) -> Limits:
        limits = super().limits(method, noisy)
        least = 0.0 if noisy else exact.ROUNDING
        return limits if limits.optimality >= least else replace(limits, optimality=least)

    def start(self, state: State) -> None:
        state.remember(own_units(state))
        own_test.start(state)
        state.remember(Watch(largest(state.point.x)))
        start = state.point.user
        state.remember(confirmation.Candidates(origin=start.x, first_gradient=start.gradient))
        super().start(state)

    def set_budget(self, state: State) -> None:
        confirms = state.noisy and not noisy.has_estimator(state)
        oracle = state.model.oracle
        oracle.allow(state.limits.max_gradients)
        kept_back = confirmation.reserve(state) if confirms else 0
        if state.noisy and "own_covariance" in state.method.sampling.provides:
            spent = min(oracle.total, confirmation.LARGEST_BUDGET)
            kept_back = min(gap.most_for_measuring(state, spent), spent // 2)
        if oracle.sampled is not None:  # one draw has shown how many constraints there are
            kept_back += 1
        oracle.allow(state.limits.max_gradients, kept_back)
        exact = oracle.exact_gradient or not state.noisy
        state.choices["gradient"] = "exact" if exact else "noisy"

    def check(self, state: State) -> Status | None:
        point = state.point
        self._watch_constraints(state)
        may_widen = self.optimality is None
        status = None if state.noisy else exact.verdict(state, may_widen)
        if status and not self._turns_out_noisy(state):
            return status
        if state.noisy and self._is_confirmed(state):
            return Status.CONVERGED
        if status := self.limit_reached(state):
            return status
        if peak(point.x) > HUGE and _has_run_away(state):
            near = point.infeasibility <= NEARLY_FEASIBLE * largest(point.x)
            return Status.UNBOUNDED if near else Status.STALLED
        suspicious = state.rejections == SUSPICIOUS or state.iteration == PERIOD
        if suspicious and not state.noisy and not state.recall(Watch).asked_again:
            state.recall(Watch).asked_again = True
            self._turns_out_noisy(state)
        if state.iteration % PERIOD:
            return None
        if not state.noisy and exact.is_solved_once_restored(state, may_widen):
            return Status.CONVERGED
        return diagnose(state)

    def conclude(self, state: State, status: Status) -> Conclusion:
        end = self._conclude(state, status)
        hurried = status in HURRIED and not end.success
        return end if hurried else random_constraints.allow_for_unnoticed(state, end)

    def _conclude(self, state: State, status: Status) -> Conclusion:
        if status is Status.STALLED and is_locally_infeasible(state, state.point):
            status = Status.INFEASIBLE
        if not state.noisy:
            return exact.conclude(state, status, self.optimality is None)
        oracle, mean = state.model.oracle, state.method.sampling.pooled_gradient(state)
        unstarted = mean is not None and mean.is_empty and not (oracle.sampled or oracle.stencils)
        if "own_covariance" in state.method.sampling.provides:
            oracle.budget = state.limits.max_gradients
        rule = noisy if noisy.has_estimator(state) and not unstarted else confirmation
        return rule.conclude(state, self._goal(state), status)

    def _goal(self, state: State) -> Goal:
        return Goal(state, self.gap, self.optimality is not None)

    def _is_confirmed(self, state: State) -> bool:
        rule = noisy if noisy.has_estimator(state) else confirmation
        return rule.is_confirmed(state, self._goal(state))

    def _watch_constraints(self, state: State) -> None:
        """Noise may vanish at the start, as a mini-batch's does at zero."""
        watch = state.recall(Watch)
        suspicious = state.rejections == SUSPICIOUS and not watch.asked_constraints
        if state.iteration > 1 and not suspicious:
            return
        watch.asked_constraints |= suspicious
        if random_constraints.come_to_light(state, suspicious or state.noisy):
            state.remember(RecursiveMean())
            state.remember(NoiseModel())
            state.remember(Plan())
            self.turn_noisy(state)

    def _turns_out_noisy(self, state: State) -> bool:
        """Two samples at the start may agree by chance, as two mini-batches can."""
        if state.model.oracle.remaining < 1 or not state.point.user.reveals_noise():
            return False
        self.turn_noisy(state)
        return True


def _has_run_away(state: State) -> bool:
    """Units that were measured in the run may be far smaller than the way that is left."""
    grown = largest(state.point.x) > GROWN * state.recall(Watch).first_size
    return grown and (not state.recall(Origin).restarts or largest(state.point.user.x) > HUGE)
