from offo_framework.engine.absent import Absent
from offo_framework.engine.feasibility import Held
from offo_framework.engine.interfaces import Normal, State
from offo_framework.engine.point import Point
from offo_framework.registry import register


@register("normal", "none")
class NoNormal(Absent, Normal):
    """For a step that never asks for a normal move."""

    group = "normal"

    def step(self, state: State, point: Point) -> Point:
        raise self.refusal(state, "normal.step()")

    def restore(self, state: State, point: Point, held: Held | None = None) -> Point:
        raise self.refusal(state, "normal.restore()")
