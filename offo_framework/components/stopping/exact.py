"""Stopping with a gradient that repeats: exact, or as good as the functions' precision allows."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from offo_framework.arrays import Vector, is_finite, largest, row_norms
from offo_framework.components.stopping import own_test
from offo_framework.components.stopping.own_units import OwnUnits
from offo_framework.components.stopping.screen import is_within
from offo_framework.engine.conclusion import Conclusion, Ending
from offo_framework.engine.feasibility import is_feasible
from offo_framework.engine.interfaces import State
from offo_framework.engine.result import Status
from offo_framework.measures.evaluation import Evaluation, relative
from offo_framework.measures.kinks import stationarity_across
from offo_framework.measures.tolerances import NOISY_OPTIMALITY
from offo_framework.problems.calls import BudgetSpent
from offo_framework.problems.differences import OUT_OF_DOMAIN
from offo_framework.restoration.newton import restore
from offo_framework.subproblems.router import LARGE

# These thresholds are our own choices.

#: A smaller tolerance on stationarity is raised to this. Below it the last bits would decide.
ROUNDING = 1e-13
#: A point is restored, to see if it is then solved, only up to this residual.
RESTORABLE = 1e-3
#: Multipliers are huge if their pulls add up to this many times the gradient.
HUGE_PULL = 1e3
#: From this iteration on, a primal-dual run without exact Hessians is worth a large LP.
LONG_RUN = 60


def verdict(state: State, may_widen: bool) -> Status | None:
    """Converged; or stalled, if the differences' error hides whatever slope is left."""
    user = state.point.user
    if not user.violation <= state.limits.feasibility:
        return None
    multipliers = state.model.user_multipliers(state.method.step.multipliers(state))

    def exact() -> float:
        nonlocal multipliers
        if _are_huge(user, multipliers):  # the LP's answer then depends on where it starts
            state.router.memories.pop(("highs", "stationarity"), None)
        measure, multipliers = user.stationarity(state.router)
        return measure

    bound = user.stationarity_bound(multipliers)
    doubt, tolerance = _doubt(state, may_widen)
    hopeless = 2 * doubt > tolerance and user.accuracy is not None and user.accuracy.is_rough
    target = doubt / 2 if hopeless else tolerance - doubt
    spared = bound > target and _spares_the_lp(state) and not _may_lag(state)
    if spared or not is_within(state, bound, target, exact):
        return None
    if bound <= target and _are_huge(user, multipliers) and exact() > target:
        return None
    if not own_test.is_met(state, multipliers):
        return None
    return Status.STALLED if hopeless else Status.CONVERGED


def is_solved_once_restored(state: State, may_widen: bool) -> bool:
    """A method that accepts every step may close the last gap to feasibility very slowly."""
    point, limits = state.point, state.limits
    if "acceptance_test" in state.method.merit.provides:
        return False
    if is_feasible(state, point) or largest(point.residual) > RESTORABLE:
        return False
    multipliers = state.model.user_multipliers(state.method.step.multipliers(state))
    if point.user.stationarity_bound(multipliers) > limits.optimality:
        return False
    there = replace(state, point=restore(state, point))
    if not (there.point.is_defined() and verdict(there, may_widen) is Status.CONVERGED):
        return False
    state.remember(Ending(there.point))
    return True


def conclude(state: State, status: Status, may_widen: bool) -> Conclusion:
    """Measures the last iterate, which may be solved whatever ended the run."""
    user, limits = state.point.user, state.limits
    multipliers = state.model.user_multipliers(state.method.step.known_multipliers(state))
    end = Conclusion(state.point, status, status is Status.CONVERGED, multipliers)
    with suppress(BudgetSpent):
        end.stationarity = user.stationarity_bound(multipliers)
        end.error, tolerance = _doubt(state, may_widen)
        end.widened = tolerance if tolerance > limits.optimality else None
        unproven = end.stationarity + end.error > tolerance or _are_huge(user, multipliers)
        hurried = status in (Status.TIME_LIMIT, Status.INTERRUPTED) and _spares_the_lp(state)
        if unproven and is_finite(user.gradient) and not (hurried and end.stationarity > tolerance):
            end.stationarity, end.multipliers = user.stationarity(state.router)
        if end.success or status is Status.UNBOUNDED or not user.violation <= limits.feasibility:
            return end
        stalled = status is Status.STALLED
        if not end.stationarity + end.error <= tolerance:
            _measure_across_jumps(state, end)
        elif may_widen and (remark := own_test.objection(state, end.multipliers, stalled)):
            end.remark, end.advice = remark, own_test.ADVICE
        elif state.method.step.knows_better(state):
            end.remark = "A better point lies nearby all the same."
        else:
            end.success = True
        if end.success and status is not Status.INTERRUPTED:
            end.status = Status.CONVERGED
    return end


def _measure_across_jumps(state: State, end: Conclusion) -> None:
    """A run that ends by itself, short of the plain measure, may have ended at a kink."""
    if end.status is not Status.STALLED or not is_finite(end.point.user.gradient):
        return
    tolerance = state.limits.optimality * state.recall(OwnUnits).gradient_floor
    with suppress(*OUT_OF_DOMAIN):
        if found := stationarity_across(
            end.point.user, state.router, state.recall(OwnUnits).variables(state), tolerance
        ):
            end.stationarity, end.multipliers = found
            end.error, end.widened, end.success, end.across_jumps = 0.0, None, True, True


def _doubt(state: State, may_widen: bool) -> tuple[float, float]:
    """What the error of differences may add to the stationarity, and the tolerance in force."""
    user, tolerance = state.point.user, state.limits.optimality
    if user.accuracy is None:
        return 0.0, tolerance
    doubt = relative(float(user.accuracy.doubt.sum()), user.gradient)
    if may_widen and user.accuracy.is_rough:
        # For rough values the default tolerance widens, but not beyond that for noisy gradients.
        tolerance = min(max(tolerance, 2 * doubt), NOISY_OPTIMALITY)
    return doubt, tolerance


def _are_huge(user: Evaluation, multipliers: Vector) -> bool:
    """Huge multipliers lean on constraints that are independent only just, if at all. Their
    bound then proves nothing in floating point, and the LP must decide. A large LP offers no more
    than such a bound itself."""
    if user.x.size > LARGE:
        return False
    return relative(np.abs(multipliers).dot(row_norms(user.jacobian)), user.gradient) > HUGE_PULL


def _spares_the_lp(state: State) -> bool:
    """A primal-dual method's own multipliers are as good as a large LP's, which would take as
    long as its whole run."""
    return "dual_iterates" in state.method.step.provides and not state.model.small


def _may_lag(state: State) -> bool:
    """Without exact Hessians those multipliers may stay far behind the point."""
    return state.iteration >= LONG_RUN and not state.method.hessian.is_exact(state)
