"""``stopping=paper``: each method's published rule, tolerances and limits."""

import math
from collections.abc import Callable
from contextlib import suppress

from offo_framework.arrays import clip, norm
from offo_framework.components.stopping.screen import is_within
from offo_framework.engine.conclusion import Conclusion
from offo_framework.engine.interfaces import Method, State, Stopping
from offo_framework.engine.result import Status
from offo_framework.engine.workspace import Limits
from offo_framework.errors import unknown
from offo_framework.problems.calls import BudgetSpent
from offo_framework.registry import register


def adswitch(state: State) -> Status | None:
    """(4.1) and (4.2). Rule (4.3) needs the optimal value, so it is left to experiments."""
    point, limits = state.point, state.limits
    if point.infeasibility > limits.feasibility:
        stationary = norm(point.infeasibility_gradient) <= limits.feasibility
        return Status.INFEASIBLE if stationary and not _moves_on(state) else None
    return Status.CONVERGED if state.direction(point).measure <= limits.optimality else None


def _moves_on(state: State) -> bool:
    """Whether a tangential step is due. The paper's tables apply (4.2) only if none is."""
    method = state.method
    if "switch" not in method.switching.provides:
        return False
    direction = state.direction(state.point)
    return method.switching.tangential_due(state, direction, state.size(direction))


def adic(state: State) -> Status | None:
    """Section 4: χ_T and χ_N are both small."""
    point, limits = state.point, state.limits
    if point.linear_measure > limits.feasibility:
        return None
    cone = point.cone()
    bound = cone.bound(point.gradient, state.method.step.multipliers(state))
    exact = lambda: cone.solve(point.gradient, state.router, "stopping")[0]  # noqa: E731
    return Status.CONVERGED if is_within(state, bound, limits.optimality, exact) else None


def inexact_restoration(state: State) -> Status | None:
    """(73) and (74)."""
    point, limits, model = state.point, state.limits, state.model
    if point.infeasibility > limits.feasibility:
        return None
    multipliers = state.method.step.multipliers(state)
    measure = norm(clip(-point.lagrangian_gradient(multipliers), *point.room))
    if model.has_inequalities:  # what their slacks would add
        measure = math.hypot(measure, norm(clip(multipliers, *point.tangent_rows)))
    return Status.CONVERGED if measure <= limits.optimality else None


INF = math.inf
#: Each rule's test, its limits with exact gradients, and its limits under noise.
RULES: dict[str, tuple[Callable[[State], Status | None], Limits, Limits]] = {
    "adswitch": (adswitch, Limits(1e-6, 1e-6, 1e5, INF, INF), Limits(1e-3, 1e-3, 1e5, INF, INF)),
    "adic": (adic, Limits(1e-4, 1e-5, 5e4, INF, 3600), Limits(1e-3, 1e-3, 5e4, INF, 3600)),
    "ir": (inexact_restoration, *[Limits(1e-8, 1e-8, INF, INF, 600)] * 2),  # type: ignore[dict-item]
}


@register("stopping", "paper")
class Paper(Stopping):
    """The method's published rule, tolerances and limits. Returns the last iterate."""

    published = True

    def defaults(self, method: Method, noisy: bool) -> Limits:
        if method.paper_rule not in RULES:
            raise unknown("solver.paper_rule", method.paper_rule, RULES)
        _, exact_limits, noisy_limits = RULES[method.paper_rule]
        return noisy_limits if noisy else exact_limits

    def check(self, state: State) -> Status | None:
        return RULES[state.method.paper_rule][0](state) or self.limit_reached(state)

    def conclude(self, state: State, status: Status) -> Conclusion:
        point, rule = state.point, state.method.paper_rule
        fired = status is Status.CONVERGED or (status is Status.INFEASIBLE and rule == "adswitch")
        end = Conclusion(point, status, fired, state.model.user_multipliers(state.multipliers))
        with suppress(BudgetSpent):
            end.stationarity, end.multipliers = point.user.stationarity(state.router)
        if state.noisy:
            end.error = end.noise_level = math.nan
        if fired:
            end.remark = "Success here means only that the paper's rule fired" + (
                ", which one lucky sample can do." if state.noisy else "."
            )
        return end
