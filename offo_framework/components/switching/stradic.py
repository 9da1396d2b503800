from offo_framework.arrays import Vector, largest
from offo_framework.engine.interfaces import State, Switching
from offo_framework.engine.programs.projection import box_step
from offo_framework.engine.trial import Direction
from offo_framework.registry import register


@register("switching", "stradic")
class Stradic(Switching):
    """STRADIC's (2.8): a tangential step when ω_N <= β ‖s^L‖∞."""

    needs = frozenset({"vector_stepsize"})
    provides = frozenset({"switch"})

    factor: float = 1.0  # β

    def tangential_due(self, state: State, direction: Direction, size: Vector | float) -> bool:
        measure = direction.point.projected_measure
        if measure > self.factor * largest(size * direction.vector):  # s^L lies in that box
            return False
        return measure <= self.factor * largest(box_step(state, direction, size).step)
