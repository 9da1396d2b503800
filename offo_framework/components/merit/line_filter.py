"""The line-search filter of Wächter and Biegler (2006), whose numbers and symbols these are."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from offo_framework.arrays import EPSILON, VALUE_ROUNDING, Vector
from offo_framework.engine.interfaces import Merit, State
from offo_framework.engine.promises import Condition, Promises
from offo_framework.engine.trial import Trial, Verdict
from offo_framework.registry import register

#: The powers of the violation and of the slope in the switching condition (19): s_θ and s_φ.
VIOLATION_POWER, SLOPE_POWER = 1.1, 2.3
#: A line search ends at this share of the shortest step that could be accepted: γ_α in (23).
LEAST_SHARE = 0.05

# These thresholds are our own choices.

#: Two values at one point that differ by more than this, relatively, are noisy.
REPEATABLE = 1e-12
#: A change in the objective below this share of its size may be rounding.
BLUR = 1e4 * EPSILON
#: So may a change below this many times the measured noise of rough values.
NOISE_MARGIN = 10
#: A noisy change gets the benefit of so many standard errors.
STANDARD_ERRORS = 2
#: θ_max is multiplied by this after each failed line search, down to max(1, θ₀).
LOWERED = 0.01
#: No trial may raise the objective by more than this many times its size, as in Ipopt.
MOST_RISE = 1e5


@dataclass
class LineFront:
    """The filter, for one weight of the barrier."""

    #: max(1, θ₀), or None until the first judgement.
    unit: float | None = None
    #: What is left of θ_max after the restoration phases so far.
    headroom: float = 1.0
    weight: float = 0.0
    #: A row (θ, φ) for each pair, with φ counted from the iterate's.
    pairs: Vector = field(default_factory=lambda: np.zeros((0, 2)))


@dataclass
class FilterValues:
    trusted: bool = False


class Passage(NamedTuple):
    """What a trial does to the violation θ, and to the barrier objective φ apart from f."""

    before: float
    after: float
    barrier_change: float
    weight: float
    #: The share of the whole step that it takes, and the decrease in φ that the whole promises.
    share: float
    descent: float

    @property
    def switch(self) -> float:
        """(19): the share beyond which a step is expected to lower φ."""
        if not self.descent > 0:
            return math.inf
        return float(np.power(self.before, VIOLATION_POWER) / np.power(self.descent, SLOPE_POWER))


@register("merit", "line_filter")
class LineFilter(Merit):
    """Keep a trial that lowers the violation or the barrier objective, against the iterate and
    each pair in the filter. Without trustworthy values, changes are estimated from gradients."""

    needs = frozenset({"retry"})
    provides = frozenset({"acceptance_test"})

    violation_margin: float = 1e-5  # γ_θ
    objective_margin: float = 1e-8  # γ_φ
    armijo: float = 1e-8  # η_φ
    #: θ_min and θ_max, relative to max(1, θ₀).
    nearly_feasible: float = 1e-4
    ceiling: float = 1e4

    def __post_init__(self) -> None:
        self.require_positive("violation_margin", "objective_margin", "armijo", "ceiling")

    def start(self, state: State) -> None:
        oracle, user = state.model.oracle, state.point.user
        trusted = oracle.has_objective and not oracle.objective_takes_rng
        if trusted:
            again = oracle.objective(user.x)
            trusted = abs(again - user.objective) <= REPEATABLE * abs(again)
        state.remember(FilterValues(trusted))
        state.choices["objective"] = "used" if trusted else "not used"

    def trusts_objective(self, state: State) -> bool:
        return state.recall(FilterValues).trusted

    def judge(self, state: State, trial: Trial) -> Verdict:
        passage, front = _passage(state, trial), state.recall(LineFront)
        before, after, unit = passage.before, passage.after, front.unit or max(passage.before, 1.0)
        if not after <= max(max(self.ceiling * front.headroom, 1.0) * unit, before):
            return Verdict(False, 0.0, on_feasibility=True)
        change, doubt = self._objective_change(state, trial)
        change += passage.barrier_change
        size = abs(state.point.objective) if self.trusts_objective(state) else math.inf
        if not -math.inf < change < MOST_RISE * max(size, abs(passage.descent), 1.0):
            return Verdict(False, 0.0)
        pairs = front.pairs if front.weight == passage.weight else front.pairs[:0]
        predicted = passage.share * passage.descent
        switches = passage.share > passage.switch
        falls = switches and change - doubt <= -self.armijo * predicted  # (20)
        corner = np.array([(1 - self.violation_margin) * before, -self.objective_margin * before])
        if switches and before <= self.nearly_feasible * unit:
            accepted = falls
        else:
            accepted = (before > 0 and after <= corner[0]) or change - doubt <= corner[1]  # (18)
        accepted = accepted and not ((after >= pairs[:, 0]) & (change - doubt > pairs[:, 1])).any()
        if not accepted:
            return Verdict(False, 0.0, on_feasibility=not switches)
        if not falls and before > 0:  # (22)
            pairs = np.vstack([pairs[(pairs < corner).any(axis=1)], corner])
        ratio = (doubt - change) / predicted if falls else 1.0
        kept = LineFront(unit, front.headroom, passage.weight, pairs - [0.0, change])
        return Verdict(True, ratio, on_feasibility=not falls, remember=kept)

    def _objective_change(self, state: State, trial: Trial) -> tuple[float, float]:
        """And by how much it may be off. Where values cannot tell, the trapezoid rule does."""
        old, new = state.point, trial.point
        if self.trusts_objective(state):
            change, blur = new.objective - old.objective, BLUR * abs(old.objective)
            if accuracy := old.user.accuracy:
                blur = max(blur, NOISE_MARGIN * accuracy.noise * state.model.scale.objective)
            if not abs(change) <= blur:
                return change, 0.0
        if not new.is_defined():
            return math.nan, 0.0
        step = new.x - old.x
        doubt = VALUE_ROUNDING * float(np.abs(old.gradient).dot(np.abs(old.x)))
        if seen := trial.change:  # the same draws at both ends leave only the curvature in doubt
            doubt += math.sqrt(seen.variance_along(step[:, None]).item())
            return float(old.gradient.dot(step)) + seen.bend, doubt
        if state.noisy:
            doubt += STANDARD_ERRORS * math.hypot(old.slope_error(step), new.slope_error(step)) / 2
        return float((old.gradient + new.gradient).dot(step)) / 2, doubt

    def gives_up(self, state: State, trial: Trial) -> bool:
        """(23)."""
        passage, least = _passage(state, trial), self.violation_margin
        before, descent = passage.before, passage.descent
        if descent > 0:
            least = min(least, self.objective_margin * before / descent)
            if before <= self.nearly_feasible * (state.recall(LineFront).unit or max(before, 1.0)):
                least = min(least, passage.switch)
        return passage.share < LEAST_SHARE * least or super().gives_up(state, trial)

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        """A move that was not judged leaves the pairs with nothing to be counted from."""
        if verdict.accepted and verdict.remember is None:
            front = state.recall(LineFront)
            returned = trial.kind == "inward" and front.unit is not None
            state.remember(LineFront(front.unit, front.headroom * (LOWERED if returned else 1.0)))

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        if verdict.accepted and isinstance(front := verdict.remember, LineFront) and front.unit:
            passage = _passage(state, trial)
            most = max(max(self.ceiling, 1.0) * front.unit, passage.before)
            yield Condition("(21): θ <= θ_max", passage.after, most)


def _passage(state: State, trial: Trial) -> Passage:
    if trial.move and (stride := trial.move.stride):
        violations = stride.start.violation, stride.end.violation
        weight = stride.end.weight if stride.end.sides.count else 0.0
        return Passage(*violations, stride.barrier_change, weight, stride.share, -stride.slope)
    old, new = state.point, trial.point
    before, after = (float(np.abs(point.residual).sum()) for point in (old, new))
    return Passage(before, after, 0.0, 0.0, 1.0, -float(old.gradient.dot(new.x - old.x)))
