"""Inexact restoration's restoration phase: Algorithm 4.1."""

import numpy as np

from offo_framework.arrays import Vector, largest, left_product, norm
from offo_framework.engine.feasibility import ROUNDING_MARGIN
from offo_framework.engine.interfaces import Normal, State
from offo_framework.engine.point import Point
from offo_framework.engine.promises import Condition, Promises
from offo_framework.engine.result import Status
from offo_framework.engine.trial import Trial, Verdict
from offo_framework.engine.workspace import Stop
from offo_framework.registry import register
from offo_framework.restoration.marquardt import damped_step
from offo_framework.restoration.newton import linearization
from offo_framework.restoration.user import from_user_phase
from offo_framework.subproblems.bounded_cg import within_box
from offo_framework.subproblems.curvature import Operator

# These thresholds are our own choices, except where a line names a source.

#: The largest regularization: σ_max in section 5 of Birgin et al.
MOST_WEIGHT = 1e16
#: A gain below this share of ‖h‖², or a step below this share of the variables, is rounding.
LEAST_GAIN, LEAST_MOVE = 1e-12, 1e-16
#: A linear row counts as satisfied within this, plus its rounding.
SATISFIED = 1e-9
#: A violation below this share of the tolerance on feasibility needs no restoring.
NEGLIGIBLE = 1e-7


@register("normal", "regularized")
class Regularized(Normal):
    """Regularized Gauss-Newton steps in the polytope, until the violation has fallen by r.

    The polytope Ω holds the bounds and the linear constraints. The user's own restoration
    phase, if there is one, gives the first point z⁰.
    """

    needs = frozenset({"slack_form"})
    provides = frozenset({"tested_normal"})

    reduction: float = 0.3  # r
    stationary: float = 1e-12  # r_feas
    decrease: float = 1e-8  # α_R
    first_weight: float = 1e-8  # σ_{ℓ0}
    least_weight: float = 1e-2  # σ_min
    growth: float = 10.0  # τ
    #: The most steps of one phase. The paper has no such limit.
    max_iterations: int = 1000
    #: Whether Ω holds the linear constraints. In the paper's experiments it holds bounds alone.
    keep_linear: bool = True
    #: κ_R. With it, (32) is solved by CG only as far as (33) and (34) ask, if Ω is a box.
    accuracy: float | None = None

    def first_point(self, state: State) -> Point:
        """The start's projection on Ω."""
        point, linear = state.point, self._kept(state)
        if not point.residual[linear].any():
            return point
        program = linearization(point, 1.0, point.room)
        program.rows = program.rows[linear]
        program.row_lower = program.row_upper = program.row_lower[linear]
        solution = state.router.solve(program, "polytope", feasible=False)
        if solution is not None and (projected := point.moved(solution.step)).is_defined():
            return projected
        return point

    def step(self, state: State, point: Point) -> Point:
        if self._is_negligible(state, point):
            return point
        target, flat = self.reduction * point.infeasibility, self.stationary * point.infeasibility
        restored = from_user_phase(state, point)
        for _ in range(self.max_iterations):
            if restored.infeasibility <= target or self._is_negligible(state, restored):
                return restored
            state.check_time()
            sloped = restored.projected_measure > flat
            better = self._regularized_step(state, restored) if sloped else None
            if better is None:
                break
            restored = better
        if restored.user.violation <= state.limits.feasibility:
            return restored
        raise Stop(Status.RESTORATION_FAILED, point=restored if restored.is_defined() else None)

    def _regularized_step(self, state: State, point: Point) -> Point | None:
        """Steps 4 to 6: (32) with B = JᵀJ, until (35) holds."""
        weight = self.first_weight
        while weight <= MOST_WEIGHT:
            step = self._solve(state, point, weight)
            if step is not None:
                trial = point.moved(step)
                gain = (point.infeasibility**2 - trial.infeasibility**2) / 2
                if gain > self.decrease * step.dot(step) and trial.is_defined(gradient=False):
                    return trial if gain > LEAST_GAIN * point.infeasibility**2 else None
                if largest(step) <= LEAST_MOVE * largest(point.x):
                    break
            weight = max(self.least_weight, self.growth * weight)
        return None

    def _solve(self, state: State, point: Point, weight: float) -> Vector | None:
        linear = self._kept(state)
        if self.accuracy is not None and not linear.any():
            rows = point.jacobian
            hessian = Operator(lambda v: left_product(rows @ v, rows) + weight * v, 1.0)
            step = within_box(point.infeasibility_gradient, hessian, point.room, self.accuracy)
            if step is not None:
                state.router.counts["qp", "inexact"] += 1
                return step
        if not (state.model.has_bounds or linear.any()):
            return point.rowspace.step(point.residual, weight)
        # A linear row is held only once it is satisfied: Ω may be empty.
        satisfied = np.abs(point.residual) <= SATISFIED + ROUNDING_MARGIN * point.rounding
        held = linear & satisfied
        step = damped_step(state, point, weight, point.room, ~held)
        if step is None and held.any():
            return damped_step(state, point, weight, point.room)
        return step

    def _kept(self, state: State) -> Vector:
        return state.model.oracle.linear & self.keep_linear

    def _is_negligible(self, state: State, point: Point) -> bool:
        negligible = max(norm(point.rounding), NEGLIGIBLE * state.limits.feasibility)
        return point.infeasibility <= negligible

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        yield from super().promises(state, trial, verdict)
        restored = trial.restored
        if restored is not None and restored.user.violation > state.limits.feasibility:
            target = self.reduction * state.point.infeasibility
            yield Condition("(25)", restored.infeasibility, target, norm(restored.rounding))
