"""What ``success`` means after training: the loss is near the best that the run had."""

import math
from dataclasses import dataclass

import numpy as np

from offo_framework.engine.conclusion import Conclusion
from offo_framework.engine.interfaces import State
from offo_framework.engine.trial import Trial

# These thresholds are our own choices.

#: The returned loss may be above the best by this share.
NEAR = 0.1
#: The losses are averaged over so many batches, and such a mean counts with so many of its standard
#: errors added.
WINDOW, ERRORS = 50, 3.0


@dataclass
class Losses:
    #: Over the batches of the present window: their number, the sums of their losses and of those
    #: squared, and how many of them began at a feasible point.
    count: int = 0
    total: float = 0.0
    squares: float = 0.0
    feasible: int = 0
    #: Among the windows that were feasible for at least half of their steps.
    least: float = math.inf


def note(state: State, trial: Trial) -> None:
    if trial.direction is None:
        return
    seen = state.recall(Losses)
    loss = getattr(trial.direction.extra, "objective", math.nan)
    seen.count, seen.total, seen.squares = seen.count + 1, seen.total + loss, seen.squares + loss**2
    seen.feasible += not np.count_nonzero(trial.base.residual)
    if seen.count >= WINDOW:
        mean = seen.total / seen.count
        error = math.sqrt(max(seen.squares / seen.count - mean**2, 0.0) / seen.count)
        least = min(seen.least, mean + ERRORS * error)
        state.remember(Losses(least=least if 2 * seen.feasible >= seen.count else seen.least))


def judge(state: State, end: Conclusion, last_loss: float, may_succeed: bool) -> None:
    """``last_loss`` is the last iterate's, if that had to be restored, and otherwise NaN."""
    loss, least = end.point.user.objective, state.recall(Losses).least
    if loss > last_loss + NEAR * abs(last_loss):
        remark = f"Meeting the constraints raised the loss from {last_loss:.3g} to {loss:.3g}."
    elif loss > least + NEAR * abs(least):
        remark = f"The loss is {loss:.3g}, but it was below {least:.3g} earlier in the run."
    elif may_succeed and math.isfinite(loss) and end.point.user.holds(state.limits.feasibility):
        end.success, remark = (
            True,
            "Its loss is near the best of the run, but no minimum is claimed.",
        )
    else:
        return
    end.remark = f"{end.remark} {remark}".strip()
