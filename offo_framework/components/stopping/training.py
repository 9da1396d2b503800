"""What ``success`` means after training: the loss is near the best that the run had."""

import math
from dataclasses import dataclass

import numpy as np

from offo_framework.engine import products
from offo_framework.engine.conclusion import Conclusion
from offo_framework.engine.interfaces import State
from offo_framework.engine.trial import Trial
from offo_framework.estimation.backoff import Extremes

# These thresholds are our own choices.

#: The returned loss may be above the best by this share.
NEAR = 0.1
#: The losses are averaged over so many batches, and such a mean counts with so many of its standard
#: errors added.
WINDOW, ERRORS = 50, 3.0
#: The message also names a loss at infeasible points that was so many times lower.
FAR = 2.0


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
    #: Among all the windows.
    least_of_all: float = math.inf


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
        high, counts = mean + ERRORS * error, 2 * seen.feasible >= seen.count
        least = min(seen.least, high) if counts else seen.least
        state.remember(Losses(least=least, least_of_all=min(seen.least_of_all, high)))


def holds_afresh(state: State, end: Conclusion, confidence: float) -> bool:
    """Whether the data that were held out show the sampled inequalities. The message says so."""
    oracle = state.model.oracle
    assert oracle.products is not None
    if oracle.sampled is None:
        return True
    rows, claim = np.flatnonzero(oracle.sampled.mask), f"on fresh data, at {confidence:.0%}"
    lower, upper = oracle.constraint_lower[rows], oracle.constraint_upper[rows]
    remark = f"No part of these data can be held out, so no limit is shown to hold {claim}."
    if (held := oracle.products.held_out(products.own_x(end.point))) is not None:
        needed, _ = state.recall(Extremes).backoff(
            held.values, held.errors, lower, upper, confidence
        )
        slack = np.minimum(upper - held.values, held.values - lower)
        rows = rows[(lower < upper) & ~(slack >= needed)]
        remark = f"Data that were held out show that the sampled inequalities hold {claim}."
        if rows.size:
            name = oracle.constraint_name(rows[0])
            remark = f"The data are too few to show that {name} holds {claim}."
            if any(
                point.user.holds(state.limits.feasibility) for point in (end.point, state.point)
            ):
                end.advice = "More data may show it."
    end.remark = f"{end.remark} {remark}".strip()
    return not rows.size


def judge(state: State, end: Conclusion, last_loss: float, may_succeed: bool) -> None:
    """``last_loss`` is the last iterate's, if that had to be restored, and otherwise NaN."""
    loss, seen, remarks = end.point.user.objective, state.recall(Losses), [end.remark]
    if loss > last_loss + NEAR * abs(last_loss):
        remarks.append(
            f"Meeting the constraints raised the loss from {last_loss:.3g} to {loss:.3g}."
        )
    elif loss > seen.least + NEAR * abs(seen.least):
        remarks.append(
            f"The loss is {loss:.3g}, but it was below {seen.least:.3g} earlier in the run."
        )
    else:
        if may_succeed and math.isfinite(loss) and end.point.user.holds(state.limits.feasibility):
            end.success = True
            remarks.append("Its loss is near the best of the run, but no minimum is claimed.")
        if loss > FAR * seen.least_of_all > 0:
            remarks.append(
                f"The loss is {loss:.3g}, and was below {seen.least_of_all:.3g} before the "
                "constraints held."
            )
    end.remark = " ".join(filter(None, remarks))
