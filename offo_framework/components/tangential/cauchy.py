from offo_framework.arrays import Vector, norm
from offo_framework.components.tangential.box_projection import BoxProjection
from offo_framework.engine.interfaces import State
from offo_framework.engine.programs.projection import box_step
from offo_framework.engine.promises import Condition, Promises
from offo_framework.engine.trial import Direction, Move, Trial, Verdict
from offo_framework.registry import register
from offo_framework.subproblems.curvature import product

#: The audit allows this relative rounding in the model's value. Our choice.
MODEL_ROUNDING = 1e-12


@register("tangential", "cauchy")
class Cauchy(BoxProjection):
    """STRADIC's Cauchy step (2.24): the quadratic model's minimizer along s^L."""

    def step(self, state: State, direction: Direction, size: Vector | float) -> Move:
        point, step = direction.point, box_step(state, direction, size).step
        slope = -float(point.gradient.dot(step))
        curvature = float(step.dot(product(state.curvature(point), step)))
        share = slope / curvature if curvature > slope > 0 else 1.0  # γ
        return Move(share * step, share * (slope - share * curvature / 2), direction.multipliers)

    def why_inert(self, state: State) -> str:
        flat = type(self).step is Cauchy.step and "curvature" not in state.method.hessian.provides
        return "had no curvature, and so acted as tangential=box_projection" if flat else ""

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        yield from super().promises(state, trial, verdict)
        if trial.move is None or trial.direction is None:
            return
        point, step = trial.direction.point, trial.move.step
        if not state.can_recheck(point):
            return
        cauchy = Cauchy.step(self, state, trial.direction, trial.size)
        model = step.dot(point.gradient + product(state.curvature(point), step) / 2)
        rounding = MODEL_ROUNDING * norm(point.gradient) * norm(step)
        yield Condition("(2.12): m(s) <= m(s^C)", model, -(cauchy.predicted or 0.0), rounding)
        yield Condition("(2.12): ‖s‖ >= ‖s^C‖", norm(cauchy.step), norm(step))
