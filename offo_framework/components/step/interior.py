"""The iteration of an interior-point method: Algorithm A of Wächter and Biegler (2006)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import is_dense
from offo_framework.components.step.checked import Checked
from offo_framework.components.step.first_multipliers import first_multipliers
from offo_framework.engine.estimates import has_diagonal_form
from offo_framework.engine.feasibility import is_feasible, is_locally_infeasible
from offo_framework.engine.interfaces import State
from offo_framework.engine.interior import Stride
from offo_framework.engine.result import Status
from offo_framework.engine.trial import Move, Trial, Verdict
from offo_framework.engine.workspace import Stop
from offo_framework.errors import UsageError
from offo_framework.registry import register
from offo_framework.subproblems.curvature import Curvature, Operator
from offo_framework.subproblems.router import LARGE, WIDE

#: A further correction is tried if the last left less than this share of the violation: κ_soc.
CORRECTION_RATE = 0.99
#: A restoration phase must bring the violation down to this share: κ_resto.
RESTORED = 0.9

# These thresholds are our own choices.

#: It goes on to this share while each of its steps does as much.
WELL_RESTORED = 0.1
#: It has failed if so many of its steps in a row leave more than this share.
PATIENCE, PROGRESS = 30, 0.99
#: The run has stalled when so many line searches have failed at feasible points, or at any.
MOST_FAILURES_IF_FEASIBLE, MOST_FAILURES = 3, 20
#: It has also stalled after so many steps in a row that were lost in rounding.
MOST_TINY = 10
#: A step is short if backtracking has left less than this share of it. So many in a row count as
#: a failure, and as many more after each failure. A step that a bound cuts short is no such step.
SHORT, LONGEST_CRAWL = 0.05, 6
#: A move inside the bounds is tried at most this often.
MOST_ENTRIES = 12


@dataclass
class Setbacks:
    #: Whether the line search is to be given up.
    stuck: bool = False
    #: How often that has happened, and how often at a feasible point.
    failures: int = 0
    feasible_failures: int = 0
    #: How many steps in a row were lost in rounding, and how many were short.
    tiny_steps: int = 0
    crawl: int = 0


@dataclass
class Recovery:
    """The restoration phase."""

    #: The violation at which it began; None while there is no such phase.
    first: float | None = None
    #: The violation before its last step.
    last: float = np.inf
    #: The violation when it last made progress, and its steps since.
    mark: float = np.inf
    slow_steps: int = 0


@register("step", "interior")
class Interior(Checked):
    """Search along Newton's step on a barrier problem, and restore feasibility if that fails."""

    needs = frozenset({"normal", "tested_normal", "barrier_weight", "primal_dual_step"})
    provides = frozenset({"dual_iterates", "restoration_phase", "refines_samples"})

    #: The most second-order corrections of one step: p_max.
    corrections: int = 4
    #: How often a stationary point may be left: a saddle, or one whose small variables lack digits.
    second_looks: int = 10

    def __post_init__(self) -> None:
        if min(self.corrections, self.second_looks) < 0:
            raise UsageError("step.corrections and step.second_looks must be at least 0.")

    def suits(self, state: State) -> bool:
        """A large problem, unless its subproblems are projections that need no sparse
        factorization: those with a few dense rows, and noisy ones with no rows."""
        model, jacobian = state.model, state.point.jacobian
        if model.small or (state.noisy and not model.m) or has_diagonal_form(state):
            return False
        few = is_dense(jacobian) and model.n > max(WIDE * model.m, LARGE)
        if not (few and np.count_nonzero(jacobian) > jacobian.size / 2):
            return True
        return model.oracle.has_hessian and not _is_diagonal(state.curvature(state.point))

    def propose(self, state: State) -> Trial:
        setbacks = state.recall(Setbacks)
        if self.knows_better(state):
            return self.onward(state)
        if setbacks.stuck:
            self._start_again(state, setbacks)
        if restoration := self._restoration(state):
            return restoration
        if state.method.barrier.iterate(state) is None:
            return self._inward(state)
        if not state.noisy:
            return self._judged(state, self.model_trial(state))
        state.method.sampling.before_model(state)
        return self.noisy_trial(state)

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        if trial.kind != "newton":
            return
        setbacks, stride = state.recall(Setbacks), trial.move and trial.move.stride
        if not (stride and verdict.accepted):
            setbacks.stuck = not stride or state.method.merit.gives_up(state, trial)
            return
        setbacks.tiny_steps = setbacks.tiny_steps + 1 if stride.is_tiny else 0
        # Backtracking at a feasible point still lowers the objective, and needs no new start.
        short = trial.size < SHORT and not is_feasible(state, trial.base)
        setbacks.crawl = setbacks.crawl + 1 if short and not state.noisy else 0
        crawls = setbacks.crawl >= LONGEST_CRAWL * (setbacks.failures + 1)
        setbacks.stuck = crawls or setbacks.tiny_steps > MOST_TINY

    def _start_again(self, state: State, setbacks: Setbacks) -> None:
        """With a restoration phase if the point is infeasible, and with new slacks and duals."""
        setbacks.failures += 1
        setbacks.feasible_failures += is_feasible(state, state.point) and state.rejections > 0
        hopeless = setbacks.feasible_failures > MOST_FAILURES_IF_FEASIBLE
        if hopeless or setbacks.failures > MOST_FAILURES or setbacks.tiny_steps > MOST_TINY:
            raise Stop(Status.STALLED)
        setbacks.stuck, setbacks.crawl, state.rejections = False, 0, 0
        state.remember(Recovery(state.point.infeasibility))
        state.method.barrier.leave(state)

    def _restoration(self, state: State) -> Trial | None:
        """The next step of the restoration phase, while there is one."""
        phase, point = state.recall(Recovery), state.point
        if phase.first is None:
            return None
        violation = point.infeasibility
        enough = WELL_RESTORED if violation <= RESTORED * phase.last else RESTORED
        if violation <= enough * phase.first or is_feasible(state, point):
            phase.first = None
            return None
        if violation < PROGRESS * phase.mark:
            phase.mark, phase.slow_steps = violation, 0
        phase.last, phase.slow_steps = violation, phase.slow_steps + 1
        restored = state.method.normal.step(state, point)
        if restored is point or phase.slow_steps > PATIENCE:
            blocked = is_locally_infeasible(state, point)
            raise Stop(Status.INFEASIBLE if blocked else Status.RESTORATION_FAILED)
        return Trial(restored, "restoration", point, restored).exempt()

    def _inward(self, state: State) -> Trial:
        if state.rejections >= MOST_ENTRIES:
            raise Stop(Status.STALLED, "The functions are undefined just inside the bounds.")
        point, end = state.point, state.method.barrier.enter(state)
        if not end.point.is_defined():
            return Trial(end.point, "inward", point).void()
        warm = state.multipliers.any() and not state.recall(Setbacks).failures
        multipliers = state.multipliers if warm else first_multipliers(state, end)
        move = Move(end.point.x - point.x, 0.0, multipliers, Stride(end, end))
        point.forget()
        return Trial(end.point, "inward", point, move=move).exempt()

    def model_trial(self, state: State) -> Trial:
        method, point = state.method, state.point
        direction = state.direction(point)
        size = method.stepsize.size(state, direction)
        move = method.tangential.step(state, direction, size)
        end = move.stride.end.point if move.stride else point
        return Trial(end, "newton", point, None, direction, size, move)

    def _judged(self, state: State, trial: Trial) -> Trial:
        """The trial with its verdict; or a second-order correction of it that is accepted."""
        merit, stride = state.method.merit, trial.move and trial.move.stride
        if not stride or stride.is_tiny:
            return trial.exempt() if stride else trial.void()
        trial.verdict = merit.judge(state, trial)
        worse = stride.end.violation >= stride.start.violation
        if not (trial.verdict.accepted or state.rejections) and worse:
            for other in self._corrections(state, trial):
                other.verdict = merit.judge(state, other)
                if other.verdict.accepted:
                    return other
        return trial

    def is_worth_trying(self, state: State, move: Move) -> bool:
        pooled = state.method.sampling.pooled_gradient(state) is not None
        return not (pooled and move.stride and move.stride.is_tiny)

    def completed(self, state: State, trial: Trial) -> Trial:
        """Under noise a judgement costs samples, so the corrections come before it."""
        stride = trial.move and trial.move.stride
        if not stride or stride.is_tiny:
            return self._judged(state, trial)
        # Noisy steps never get short enough to keep curved constraints by themselves.
        for other in self._corrections(state, trial) if stride.share == 1 else ():
            trial = other if other.point.infeasibility < trial.point.infeasibility else trial
        return trial if trial.point.is_defined(gradient=False) else trial.void()

    def _corrections(self, state: State, trial: Trial) -> Iterator[Trial]:
        """For as long as each lowers the violation."""
        move, direction, previous = trial.move, trial.direction, np.inf
        assert move and move.stride and direction
        for _ in range(self.corrections):
            violation = move.stride.end.violation
            done = state.noisy and is_feasible(state, move.stride.end.point)
            if done or not 0 < violation < CORRECTION_RATE * previous:
                return
            move, previous = state.method.tangential.corrected(state, direction, move), violation
            if move is None or move.stride is None:
                return
            yield Trial(move.stride.end.point, "newton", trial.base, None, direction, 1.0, move)


def _is_diagonal(curvature: Curvature) -> bool:
    """Or known by products alone, for which a diagonal stands in."""
    if isinstance(curvature, Operator) or curvature.ndim == 1:
        return True
    return (curvature != 0).sum() == np.count_nonzero(curvature.diagonal())
