"""Inexact restoration's iteration: Algorithm 4.3. Each pass of Algorithm 4.2 is one trial."""

from dataclasses import dataclass

from offo_framework.engine.interfaces import State, Step
from offo_framework.engine.point import Point
from offo_framework.engine.trial import MOST_HALVINGS, Trial
from offo_framework.registry import register


@dataclass
class Restored:
    """It serves again after a rejection."""

    point: Point


@register("step", "restoration")
class Restoration(Step):
    """A restoration phase, then a tangential step from the restored point."""

    needs = frozenset({"normal", "tangential", "stepsize", "tested_normal"})
    provides = frozenset({"optimizing_step", "converts_size", "retry"})

    def propose(self, state: State) -> Trial:
        method = state.method
        if not state.rejections:
            state.remember(Restored(self._restored(state)))
        restored = state.recall(Restored).point
        direction = state.direction(restored)
        size = state.size(direction)
        move = method.tangential.step(state, direction, size)
        return Trial(restored.moved(move.step), "both", restored, restored, direction, size, move)

    def _restored(self, state: State) -> Point:
        """The restored point, drawn back toward the iterate if the gradient is undefined there."""
        point = state.point
        restored = state.method.normal.step(state, point)
        for _ in range(MOST_HALVINGS):
            if restored.is_defined():
                return restored
            restored = point.moved((restored.x - point.x) / 2)
        return point
