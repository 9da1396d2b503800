"""``stopping=default``: success is a claim that the point is solved, in the user's terms."""

import math
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from offo_framework.arrays import Vector, is_finite, largest, peak, row_norms
from offo_framework.engine.evaluation import Evaluation, relative
from offo_framework.engine.restoration.newton import is_feasible, restore
from offo_framework.engine.result import Status
from offo_framework.engine.state import Limits, State
from offo_framework.engine.stopping import noisy
from offo_framework.engine.stopping.diagnosis import PERIOD, diagnose, is_locally_infeasible
from offo_framework.engine.stopping.rule import Conclusion, Stopping, is_within
from offo_framework.problems.oracle import BudgetSpent
from offo_framework.registry import register
from offo_framework.subproblems.router import LARGE

if TYPE_CHECKING:
    from offo_framework.engine.method import Method

FEASIBILITY, MAX_GRADIENTS = 1e-7, 20_000


@register("stopping", "default")
class Default(Stopping):
    """Stop when the point is solved; under noise, confirm that on fresh samples."""

    def defaults(self, method: "Method", noisy: bool) -> Limits:
        return Limits(1e-2 if noisy else 1e-6, FEASIBILITY, math.inf, MAX_GRADIENTS, math.inf)

    def start(self, state: State) -> None:
        state.memory["gradient floor"] = _gradient_floor(state)
        state.memory["first size"] = largest(state.point.x)
        super().start(state)

    def set_budget(self, state: State) -> None:
        kept_back = noisy.reserve(state) if state.noisy else 0
        state.model.oracle.budget = state.limits.max_gradients - kept_back
        state.choices["gradient"] = "noisy" if state.noisy else "exact"

    def check(self, state: State) -> Status | None:
        point = state.point
        if not state.noisy and _is_solved(state) and not self._turns_out_noisy(state):
            return Status.CONVERGED
        if state.noisy and noisy.is_confirmed(state):
            return Status.CONVERGED
        if status := self.limit_reached(state):
            return status
        if peak(point.x) > 1e14 and largest(point.x) > 1e10 * state.memory["first size"]:
            near = point.infeasibility <= 1e-9 * largest(point.x)
            return Status.UNBOUNDED if near else Status.STALLED
        suspicious = state.rejections == 3 or state.iteration == PERIOD
        if suspicious and not state.noisy and not state.memory.get("asked again"):
            state.memory["asked again"] = True
            self._turns_out_noisy(state)
        if state.iteration % PERIOD:
            return None
        return Status.CONVERGED if _is_solved_once_restored(state) else diagnose(state)

    def conclude(self, state: State, status: Status) -> Conclusion:
        if status is Status.STALLED and is_locally_infeasible(state, state.point):
            status = Status.INFEASIBLE
        if state.noisy:
            return noisy.conclude(state, status)
        point, limits = state.point, state.limits
        multipliers = state.model.user_multipliers(state.method.step.known_multipliers(state))
        end = Conclusion(point, status, status is Status.CONVERGED, multipliers)
        with suppress(BudgetSpent):
            gradient = point.user.gradient
            end.stationarity = point.user.stationarity_bound(multipliers)
            unproven = end.stationarity > limits.optimality or _are_huge(point.user, multipliers)
            if unproven and is_finite(gradient):
                end.stationarity, end.multipliers = point.user.stationarity(state.router)
            solved = (
                point.user.violation <= limits.feasibility and end.stationarity <= limits.optimality
            )
            if solved and not end.success and status is not Status.UNBOUNDED:
                end.success = _own_measure(state, end.multipliers) <= math.sqrt(limits.optimality)
                if not end.success:
                    end.remark = "The gradient was this small from the start: rescale the problem."
                elif status is not Status.INTERRUPTED:
                    end.status = Status.CONVERGED
        return end

    def _turns_out_noisy(self, state: State) -> bool:
        """Two samples at the start may agree by chance, as two mini-batches can."""
        if state.model.oracle.remaining < 1 or not state.point.user.reveals_noise():
            return False
        state.limits = self.limits(state.method, noisy=True)
        Stopping.start(self, state)
        return True


def _is_solved(state: State) -> bool:
    user, tolerance = state.point.user, state.limits.optimality
    if not user.violation <= state.limits.feasibility:
        return False
    multipliers = state.model.user_multipliers(state.method.step.multipliers(state))

    def exact() -> float:
        nonlocal multipliers
        measure, multipliers = user.stationarity(state.router)
        return measure

    bound = user.stationarity_bound(multipliers)
    if not is_within(state, bound, tolerance, exact):
        return False
    if bound <= tolerance and _are_huge(user, multipliers) and exact() > tolerance:
        return False
    return _own_measure(state, multipliers) <= 10 * tolerance


def _is_solved_once_restored(state: State) -> bool:
    """A method that accepts every step may close the last gap to feasibility very slowly."""
    point, limits = state.point, state.limits
    if state.noisy or "acceptance_test" in state.method.merit.provides:
        return False
    if is_feasible(state, point) or largest(point.residual) > 1e-3:
        return False
    multipliers = state.model.user_multipliers(state.method.step.multipliers(state))
    if point.user.stationarity_bound(multipliers) > limits.optimality:
        return False
    state.point = restore(state, point)
    if not (state.point.is_defined() and _is_solved(state)):
        state.point = point
    return state.point is not point


def _are_huge(user: Evaluation, multipliers: Vector) -> bool:
    """Huge multipliers lean on constraints that are independent only just, if at all. Their
    bound then proves nothing in floating point, and the LP must decide. A large LP offers no more
    than such a bound itself."""
    if user.x.size > LARGE:
        return False
    return relative(np.abs(multipliers).dot(row_norms(user.jacobian)), user.gradient) > 1e3


def _own_measure(state: State, multipliers: Vector) -> float:
    """The distance from a solution in the problem's own units. The plain measures pass any point
    of a problem whose functions are tiny or whose variables are huge; this one does not."""
    user, scale = state.point.user, state.model.scale
    units = np.maximum(scale.variables, np.abs(user.x))
    gain = user.cone_within(units).bound(user.gradient, multipliers)
    stationarity = relative(gain, user.gradient * units, state.memory["own floor"])
    violation = largest(user.violations * scale.constraints)
    return max(stationarity, violation if violation > 100 * state.limits.feasibility else 0.0)


def _gradient_floor(state: State) -> float:
    """The size of a typical gradient, if that is below the measure's floor of 1.

    A small gradient at the start may mean a tiny objective, or a good start. One more
    evaluation, a little way off, tells which.
    """
    user, oracle, units = state.point.user, state.model.oracle, state.model.scale.variables
    sizes = np.abs(user.gradient)
    if min(sizes.sum(), sizes.dot(units)) < 0.1 and oracle.remaining >= 10:
        with suppress(ArithmeticError):
            other = user.nearby(0.5 * np.maximum(np.abs(user.x), units)).gradient
            sizes = np.fmax(sizes, np.abs(other))
    state.memory["own floor"] = min(float(sizes.dot(units)), 1.0) or 1.0
    return min(float(sizes.sum()), 1.0) or 1.0
