from offo_framework.components.tangential.backtrack import Backtrack, steepest
from offo_framework.engine.interfaces import State
from offo_framework.engine.trial import Direction, Move
from offo_framework.registry import register


@register("tangential", "lp")
class Lp(Backtrack):
    """ADIC-LP (18), (20): a second LP, in the radius α ω_T."""

    def step(self, state: State, direction: Direction, size: float) -> Move:
        point, radius = direction.point, size * direction.measure
        if not radius:
            return super().step(state, direction, size)
        # Under noise (20) is less like its predecessor than like (18), which has its gradient.
        _, solution = steepest(state, point, radius, "step", "measure" if state.noisy else "")
        return Move(solution.step, None, solution.multipliers)
