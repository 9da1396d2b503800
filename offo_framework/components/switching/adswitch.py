from offo_framework.arrays import Vector
from offo_framework.engine.interfaces import State, Switching
from offo_framework.engine.trial import Direction
from offo_framework.registry import register


@register("switching", "adswitch")
class Adswitch(Switching):
    """ADSWITCH's (2.12): a tangential step when ‖c‖ <= β α ‖g_T‖."""

    needs = frozenset({"vector_stepsize"})
    provides = frozenset({"switch"})

    factor: float = 0.01  # β
    #: A violation up to this calls for no normal step. The paper's text has no such clause, but
    #: its tables were made with ε here.
    tolerance: float = 0.0

    def tangential_due(self, state: State, direction: Direction, size: Vector | float) -> bool:
        violation = direction.point.infeasibility
        return violation <= self.factor * direction.length(size) or violation <= self.tolerance
