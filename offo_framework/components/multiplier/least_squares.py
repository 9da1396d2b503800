from offo_framework.arrays import Vector
from offo_framework.engine.interfaces import Multiplier, State
from offo_framework.engine.programs.projection import least_squares
from offo_framework.engine.trial import Trial
from offo_framework.registry import register


@register("multiplier", "least_squares")
class LeastSquares(Multiplier):
    """Minimize ‖g + Jᵀλ‖ at the new point, with the active bounds taking their share."""

    provides = frozenset({"multipliers"})

    def start(self, state: State) -> None:
        if not state.multipliers.any():
            state.multipliers = least_squares(state, state.point)

    def estimate(self, state: State, trial: Trial) -> Vector:
        if trial.kind == "restoration" or not trial.point.is_defined():
            return state.multipliers
        return least_squares(state, trial.point)
