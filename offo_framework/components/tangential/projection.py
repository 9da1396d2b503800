from offo_framework.engine.interfaces import State, Tangential
from offo_framework.engine.point import Point
from offo_framework.engine.programs.projection import projected_gradient
from offo_framework.engine.trial import Direction, Move
from offo_framework.registry import register


@register("tangential", "projection")
class Projection(Tangential):
    """ADIC-PR (25)-(26): along the gradient projected on the tangent plane and the bounds."""

    needs = frozenset({"scalar_stepsize", "slack_form"})
    provides = frozenset({"first_order_step"})

    def query(self, state: State, point: Point) -> Direction:
        return projected_gradient(state, point)

    def step(self, state: State, direction: Direction, size: float) -> Move:
        return Move(min(size, 1.0) * direction.vector, None, direction.multipliers)
