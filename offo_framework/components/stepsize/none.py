from typing import Any

from offo_framework.engine.absent import Absent
from offo_framework.engine.interfaces import State, Stepsize
from offo_framework.engine.trial import Direction
from offo_framework.registry import register


@register("stepsize", "none")
class NoStepsize(Absent, Stepsize):
    """For a step that never asks for a size."""

    group = "stepsize"

    def size(self, state: State, direction: Direction | None) -> Any:
        raise self.refusal(state, "stepsize.size()")
