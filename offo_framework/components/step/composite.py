"""The trust funnel's iteration: Steps 1 to 3 of its Algorithm 2.1, and section 3.4's correction."""

import math

import numpy as np

from offo_framework.arrays import LAST_BITS, Vector, norm
from offo_framework.engine import sizes
from offo_framework.engine.interfaces import Component, State, Step
from offo_framework.engine.point import Point
from offo_framework.engine.promises import Condition, Promises
from offo_framework.engine.result import Status
from offo_framework.engine.trial import Direction, Move, Trial, Verdict
from offo_framework.engine.workspace import Stop
from offo_framework.registry import register
from offo_framework.subproblems.curvature import product
from offo_framework.subproblems.iterative import Iterative
from offo_framework.subproblems.krylov import ball

# These thresholds are our own choices.

#: A normal step may exceed its radius by this share, through rounding, before it is cut back.
RADIUS_ROUNDING = 1e-9
#: (2.25) and (2.26) allow for this relative rounding in the product J s.
PRODUCT_ROUNDING = 1e-11
#: A tangential step that breaks them is halved at most this often, and then dropped.
MOST_SHORTENINGS = 50


@register("step", "composite")
class Composite(Step):
    """A normal and a tangential step within trust radii, with a second-order correction."""

    needs = frozenset({"normal", "tangential", "stepsize", "radius", "equalities_only"})
    provides = frozenset(
        {"composite_step", "optimizing_step", "converts_size", "operator_jacobian"}
    )

    normal_share: float = 0.9  # κ_B, (2.13)
    long_tangent: float = 2.0  # κ_cS, (2.30)
    useful_share: float = 0.1  # κ_δ = 1 - 1/κ̄_δ, (2.23) and (2.31)
    funnel_length: float = 1e2  # κ_Δ, (2.24)
    funnel_share: float = 0.9  # κ_tt, (2.25)
    given_back: float = 0.1  # κ_tg, (2.26)
    correction: bool = True

    def propose(self, state: State) -> Trial:
        method, point = state.method, state.point
        if (
            not norm(point.infeasibility_gradient)
            and point.user.violation > state.limits.feasibility
        ):
            raise Stop(Status.INFEASIBLE)
        restored = self._normal(state)
        normal, radius = restored.x - point.x, method.stepsize.size(state, None)
        trial = Trial(restored, "normal", point, None if restored is point else restored)
        if norm(normal) <= self.normal_share * radius:  # (2.13)
            self._add_tangential(state, trial, normal, radius)
        if trial.point is point:
            trial.kind = "multiplier"
            trial.exempt()
        elif trial.move is not None and self.correction:
            return self._corrected(state, trial, radius)
        return trial

    def _normal(self, state: State) -> Point:
        method, point = state.method, state.point
        if not point.infeasibility or not method.switching.normal_due(state):
            return point
        restored = method.normal.step(state, point)
        excess = norm(restored.x - point.x) / method.stepsize.normal_radius(state)
        if excess <= 1 + RADIUS_ROUNDING:
            return restored
        return point.moved((restored.x - point.x) / excess)

    def _add_tangential(self, state: State, trial: Trial, normal: Vector, radius: float) -> None:
        method, point = state.method, state.point
        curved = product(state.curvature(point), normal)
        trial.normal_decrease = -float(normal.dot(point.gradient + 0.5 * curved))
        trial.direction = direction = method.tangential.query(
            state, _linearized(state, trial.point, curved)
        )
        room = math.sqrt(radius**2 - normal.dot(normal))
        trial.size = _as_needed(room, direction, method.tangential)
        size = _as_needed(room, direction, method.switching)
        if not method.switching.tangential_due(state, direction, size):
            return
        move = self._kept_within(state, trial, method.tangential.step(state, direction, trial.size))
        rounding = PRODUCT_ROUNDING * norm(point.gradient) * norm(move.step)
        if isinstance(point.rowspace, Iterative) and (move.predicted or 0.0) < -rounding:
            return  # a rough projection has misled it, and they get finer as ‖c‖ falls
        useful = self._is_useful(trial, move)
        if move.predicted and (useful or norm(move.step) <= self.long_tangent * norm(normal)):
            trial.point, trial.kind, trial.move = point.moved(normal + move.step), "both", move

    def _kept_within(self, state: State, trial: Trial, move: Move) -> Move:
        """Shortens a tangential step until (2.11) holds, and (2.23)-(2.25) or (2.26)."""
        point, step = state.point, move.step
        if not step.any():
            return Move(step, 0.0)
        normal = trial.point.x - point.x
        assert trial.direction is not None
        slope = float(trial.direction.point.gradient.dot(step))
        curvature = float(step.dot(product(state.curvature(point), step)))
        size = min(1.0, ball(state.method.stepsize.size(state, None), normal)(0 * step, step))
        is_linear = move.predicted is None
        if is_linear and curvature > 0:  # such a step ends at the Cauchy point
            size = min(size, max(-slope / curvature, 0.0))
        for _ in range(MOST_SHORTENINGS):
            move = Move(size * step, -size * (slope + 0.5 * size * curvature), move.multipliers)
            if self._linear_feasibility(state, trial, normal, move).holds:
                if is_linear and size < 1:  # the stepsize that it has in effect
                    trial.size = min(size * trial.size, norm(move.step) / trial.direction.measure)
                return move
            size /= 2
        return Move(0 * step, 0.0)

    def _is_useful(self, trial: Trial, move: Move) -> bool:
        """(2.31), which is (2.23)."""
        return (1 - self.useful_share) * (move.predicted or 0.0) >= -(trial.normal_decrease or 0.0)

    def _linear_feasibility(
        self, state: State, trial: Trial, normal: Vector, move: Move
    ) -> Condition:
        point, step = state.point, normal + move.step
        after = norm(point.residual + point.jacobian @ step)
        terms = norm(abs(point.jacobian) @ np.abs(step))
        rounding = norm(point.rounding) + PRODUCT_ROUNDING * terms
        width = state.method.merit.funnel(state)
        if width and self._is_useful(trial, move) and norm(step) <= self.funnel_length * width**0.5:
            return Condition("(2.25)", after, math.sqrt(2 * self.funnel_share * width), rounding)
        reached = norm(point.residual + point.jacobian @ normal)
        limit = self.given_back * point.infeasibility**2 + (1 - self.given_back) * reached**2
        return Condition("(2.26)", after, math.sqrt(limit), rounding)

    def _corrected(self, state: State, trial: Trial, radius: float) -> Trial:
        """The second-order correction (3.124)-(3.126), against the Maratos effect."""
        point, merit = state.point, state.method.merit
        trial.verdict = merit.judge(state, trial)
        assert trial.move is not None
        if (
            state.method.stepsize.is_very_successful(trial.verdict)
            or not self._is_useful(trial, trial.move)
            or not math.isfinite(trial.point.infeasibility)
        ):
            return trial
        step = trial.point.x - point.x
        correction = point.rowspace.step(
            trial.point.residual - point.residual - point.jacobian @ step
        )
        if not 0 < norm(correction) <= norm(step):
            return trial
        step = (step + correction) * min(1.0, radius / norm(step + correction))  # (3.124)
        plain, trial.point = trial.point, point.moved(step)
        verdict = merit.judge(state, trial)
        if (
            verdict.accepted
            and not verdict.on_feasibility
            and not (trial.verdict.accepted and trial.verdict.ratio >= verdict.ratio)
        ):
            trial.verdict = verdict
        else:
            trial.point = plain
        return trial

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        if trial.move is not None:
            point = state.point
            radius = state.method.stepsize.size(state, None)
            yield Condition(
                "(2.11)", norm(trial.point.x - point.x), radius, LAST_BITS * norm(point.x)
            )
            normal = (trial.restored or point).x - point.x
            yield self._linear_feasibility(state, trial, normal, trial.move)


def _as_needed(radius: float, direction: Direction, by: Component) -> float:
    kinds = sizes.conversion({sizes.RADIUS}, by.needs)
    return radius if kinds is None else sizes.converted(radius, direction.measure, kinds)


def _linearized(state: State, restored: Point, curved: Vector) -> Point:
    """The model's view of x + n: the same Jacobian and Hessian, and the gradient (2.7)."""
    point = state.point
    if restored is point:
        return point
    view = point.moved(restored.x - point.x)
    view.jacobian, view.rowspace = point.jacobian, point.rowspace
    view.gradient, view.values = point.gradient + curved, 0 * point.values
    state.lend_curvature(point, view)
    return view
