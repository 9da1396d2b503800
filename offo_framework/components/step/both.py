"""ADIC's and STRADIC's iteration with the optional normal step."""

from offo_framework.arrays import Vector
from offo_framework.components.step.either import Either, defined
from offo_framework.engine.feasibility import is_feasible
from offo_framework.engine.interfaces import State
from offo_framework.engine.trial import Direction, Trial
from offo_framework.registry import register

#: Noted for ``why_inert`` when a lag has spared a normal step.
SPARED = "spared"


@register("step", "both_if_lagging", lag=1.0)
@register("step", "both")
class Both(Either):
    """A tangential step when the rule allows it, with the optional normal step beside it."""

    needs = Either.needs - {"switch"}

    #: The optional step is taken when χ_N >= lag · ω_T: always, if this is zero.
    lag: float = 0.0

    def tangential_trial(self, state: State, direction: Direction, size: Vector | float) -> Trial:
        """Each step keeps the bounds, but their sum may not: it is projected on them. After a
        rejection they are tried apart, since a shorter tangential step cannot mend the other."""
        method, point = state.method, state.point
        if state.rejections:
            alone = None if is_feasible(state, point) else self.normal_trial(state, direction)
            return alone or super().tangential_trial(state, direction, size)
        if point.linear_measure < self.lag * direction.measure:
            if "step" in state.consulted and not is_feasible(state, point):
                state.consulted["step"].add(SPARED)
            return super().tangential_trial(state, direction, size)
        move = method.tangential.step(state, direction, size)
        restored = method.normal.step(state, point)
        trial = defined(point, restored.x - point.x + move.step)
        return Trial(trial, "both", point, restored, direction, size, move)

    def why_inert(self, state: State) -> str:
        kinds = state.consulted.get("step", set())
        if "both" not in kinds:
            return "never took the optional normal step, and so acted as step=either"
        if self.lag and SPARED not in kinds:
            return "always took the optional normal step, and so acted as step=both"
        return ""
