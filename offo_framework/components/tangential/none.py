from typing import Any

from offo_framework.engine.absent import Absent
from offo_framework.engine.interfaces import State, Tangential
from offo_framework.engine.point import Point
from offo_framework.engine.trial import Direction, Move
from offo_framework.registry import register


@register("tangential", "none")
class NoTangential(Absent, Tangential):
    """For a step that never asks for a tangential move."""

    group = "tangential"

    def query(self, state: State, point: Point) -> Direction:
        raise self.refusal(state, "state.direction() or tangential.query()")

    def step(self, state: State, direction: Direction, size: Any) -> Move:
        raise self.refusal(state, "tangential.step()")
