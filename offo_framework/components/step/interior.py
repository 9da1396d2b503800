"""The iteration of an interior-point method: Algorithm A of Wächter and Biegler (2006)."""

from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import Vector, largest
from offo_framework.components.step import second_look
from offo_framework.engine.feasibility import is_feasible
from offo_framework.engine.interfaces import State, Step
from offo_framework.engine.interior import Iterate, Stride
from offo_framework.engine.result import Status
from offo_framework.engine.trial import Move, Trial, Verdict
from offo_framework.engine.workspace import Stop
from offo_framework.registry import register
from offo_framework.subproblems.curvature import Operator
from offo_framework.subproblems.saddle import Inaccurate, Saddle, T

#: A further correction is tried if the last left less than this share of the violation: κ_soc.
CORRECTION_RATE = 0.99
#: First multipliers that are larger than this are dropped: λ_max of section 3.6.
MOST_FIRST_MULTIPLIER = 1e3

# These thresholds are our own choices.

#: A restoration phase ends when it has brought the violation down to this share.
RESTORED = T.get("rs", 0.1)
#: The run has stalled when so many line searches have failed at feasible points, or at any.
MOST_FAILURES_IF_FEASIBLE, MOST_FAILURES = 3, 30
#: It has also stalled after so many steps in a row that were lost in rounding.
MOST_TINY = 10
#: A step is short below this share of Newton's. So many in a row count as a failure, and as many
#: more after each failure.
SHORT, LONGEST_CRAWL = T.get("sh", 0.05), T.get("lc", 6)
#: A move inside the bounds is tried at most this often.
MOST_ENTRIES = 12


@dataclass
class Setbacks:
    #: Where the run started.
    origin: Vector | None = None
    #: The violation at which the restoration phase ends, while there is one.
    restoring: float | None = None
    #: The line searches that have failed, and those of them at feasible points.
    failures: int = 0
    feasible_failures: int = 0
    #: How many steps in a row were lost in rounding, and how many were short.
    tiny_steps: int = 0
    crawl: int = 0
    #: Whether the search is to be given up.
    stuck: bool = False
    second_looks: int = 0


@dataclass
class Onward:
    """The second look at one point."""

    taken: bool = False
    trial: Trial | None = None


@register("step", "interior")
class Interior(Step):
    """Search along Newton's step on a barrier problem, and restore feasibility if that fails."""

    needs = frozenset({"normal", "tested_normal", "barrier_weight", "primal_dual_step"})
    provides = frozenset({"dual_iterates", "restoration_phase", "refines_samples"})

    #: The most second-order corrections of a step that raised the violation: p_max.
    corrections: int = 4
    #: How often a stationary point may be left: a saddle, or one whose small variables lack digits.
    second_looks: int = 10

    def start(self, state: State) -> None:
        state.remember(Setbacks(state.point.x))

    def suits(self, state: State) -> bool:
        return not state.model.small and not state.noisy

    def goes_on(self, state: State, multipliers: Vector) -> bool:
        setbacks, look = state.recall(Setbacks), state.point.derived.recall(Onward)
        if not look.taken and setbacks.second_looks < self.second_looks:
            look.taken = True
            look.trial = second_look.better_trial(state, multipliers, setbacks.origin)
        return look.trial is not None

    def knows_better(self, state: State) -> bool:
        return state.point.derived.recall(Onward).trial is not None

    def propose(self, state: State) -> Trial:
        setbacks, point = state.recall(Setbacks), state.point
        if onward := point.derived.recall(Onward).trial:
            setbacks.second_looks += 1
            point.derived.remember(Onward())
            return onward
        if setbacks.stuck or setbacks.tiny_steps > MOST_TINY:
            self._start_again(state, setbacks)
        if setbacks.restoring is not None:
            if point.infeasibility > setbacks.restoring and not is_feasible(state, point):
                return self._restoration(state)
            setbacks.restoring, state.rejections = None, 0
        if state.method.barrier.iterate(state) is None:
            return self._inward(state)
        trial = self._newton(state)
        while state.noisy and trial.move and state.method.sampling.refine(state, point, trial.move):
            trial = self._newton(state)
        return self._judged(state, trial)

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        if trial.kind != "newton":
            return
        setbacks, stride = state.recall(Setbacks), trial.move and trial.move.stride
        if not stride:
            setbacks.stuck = True
        elif not verdict.accepted:
            setbacks.stuck = state.method.merit.gives_up(state, trial)
        else:
            setbacks.tiny_steps = setbacks.tiny_steps + 1 if stride.is_tiny else 0
            setbacks.crawl = setbacks.crawl + 1 if stride.share < SHORT else 0
            setbacks.stuck = setbacks.crawl >= LONGEST_CRAWL * (setbacks.failures + 1) and not state.noisy

    def _start_again(self, state: State, setbacks: Setbacks) -> None:
        """With a restoration phase if the point is infeasible, and with new slacks and duals."""
        setbacks.failures += 1
        setbacks.feasible_failures += is_feasible(state, state.point) and bool(state.rejections)
        hopeless = setbacks.feasible_failures > MOST_FAILURES_IF_FEASIBLE
        if hopeless or setbacks.failures > MOST_FAILURES or setbacks.tiny_steps > MOST_TINY:
            raise Stop(Status.STALLED)
        setbacks.stuck, setbacks.crawl = False, 0
        setbacks.restoring = RESTORED * state.point.infeasibility
        state.method.barrier.leave(state)

    def _restoration(self, state: State) -> Trial:
        point = state.point
        restored = state.method.normal.step(state, point)
        if restored is point:
            raise Stop(Status.STALLED)
        return Trial(restored, "restoration", point, restored, verdict=Verdict(True))

    def _inward(self, state: State) -> Trial:
        if state.rejections >= MOST_ENTRIES:
            raise Stop(Status.STALLED, "The functions are undefined just inside the bounds.")
        point, end = state.point, state.method.barrier.enter(state)
        if not end.point.is_defined():
            return Trial(end.point, "inward", point, verdict=Verdict(False, 0.0))
        warm = state.multipliers.any() and not state.recall(Setbacks).failures
        multipliers = state.multipliers if warm else _least_squares(state, end)
        move = Move(end.point.x - point.x, 0.0, multipliers, Stride(end, end))
        point.forget()
        return Trial(end.point, "inward", point, move=move, verdict=Verdict(True))

    def _newton(self, state: State) -> Trial:
        method, point = state.method, state.point
        direction = state.direction(point)
        size = method.stepsize.size(state, direction)
        move = method.tangential.step(state, direction, size)
        end = move.stride.end.point if move.stride else point
        return Trial(end, "newton", point, None, direction, size, move)

    def _judged(self, state: State, trial: Trial) -> Trial:
        """The trial with its verdict; or a second-order correction of it that is accepted."""
        method, move, direction = state.method, trial.move, trial.direction
        assert move is not None and direction is not None
        if move.stride is None or move.stride.is_tiny:
            trial.verdict = Verdict(move.stride is not None)
            return trial
        trial.verdict = method.merit.judge(state, trial)
        violation = move.stride.end.violation
        worse = 0 < violation < np.inf and violation >= move.stride.start.violation
        if trial.verdict.accepted or state.rejections or not worse:
            return trial
        for _ in range(self.corrections):
            move = method.tangential.corrected(state, direction, move)
            if move is None or move.stride is None:
                break
            other = Trial(move.stride.end.point, "newton", trial.base, None, direction, 1.0, move)
            other.verdict = method.merit.judge(state, other)
            if other.verdict.accepted:
                return other
            previous, violation = violation, move.stride.end.violation
            if not violation < CORRECTION_RATE * previous:
                break
        return trial


def _least_squares(state: State, iterate: Iterate) -> Vector:
    """(36). The Hessian lends its pattern alone, so that the analysis serves the next systems."""
    point, sides, zeros = iterate.point, iterate.sides, np.zeros(state.model.m)
    if not zeros.size or T.get("nols"):
        return zeros
    n, curvature = point.x.size, state.curvature(point)
    point.forget()
    pattern = None if isinstance(curvature, Operator) or curvature.ndim == 1 else 0 * curvature
    saddle = Saddle(state.router, "newton", pattern, point.jacobian, pivot=False)
    pulls = sides.summed(sides.sign * iterate.duals)
    stiffness, softness, right = np.ones(sides.lower.size), zeros.copy(), zeros.copy()
    stiffness[sides.fixed] = 1e20
    softness[sides.ranged], right[sides.ranged] = 1.0, pulls[n:]
    try:
        if saddle.factorize(stiffness[:n], softness) != 0:
            return zeros
        multipliers = saddle.solve(np.concatenate((pulls[:n] - point.gradient, right)))[n:]
    except Inaccurate:
        return zeros
    most = MOST_FIRST_MULTIPLIER * (max(np.abs(point.gradient).sum(), 1.0) if T.get("lm", 1) else 1)
    return multipliers if largest(multipliers) <= most else zeros
