"""ADSWITCH's, ADIC's and STRADIC's iteration: a normal step or a tangential one."""

from dataclasses import dataclass

from offo_framework.arrays import Vector
from offo_framework.engine.interfaces import State, Step
from offo_framework.engine.point import Point
from offo_framework.engine.trial import MOST_HALVINGS, Direction, Trial
from offo_framework.registry import register


@dataclass
class LastDirection:
    multipliers: Vector | None = None


@register("step", "either")
class Either(Step):
    """A tangential step when the switching rule allows it, else a normal step."""

    needs = frozenset(
        {"normal", "tangential", "stepsize", "switch", "first_order_step", "tested_normal"}
    )
    provides = frozenset({"converts_size", "retry", "optimizing_step", "tested_samples"})

    def propose(self, state: State) -> Trial:
        method, point = state.method, state.point
        if state.noisy and "sample_test" in method.sampling.provides:
            _test_samples(state)
        direction = state.direction(point)
        size = state.size(direction)
        if direction.multipliers is not None:
            state.recall(LastDirection).multipliers = direction.multipliers
        due = method.switching.tangential_due(state, direction, size)
        trial = None if due else self.normal_trial(state, direction)
        return trial or self.tangential_trial(state, direction, size)

    def normal_trial(self, state: State, direction: Direction) -> Trial | None:
        """None if the violation cannot be reduced from here, which the papers assume away."""
        point = state.point
        if (restored := state.method.normal.step(state, point)) is point:
            return None
        if restored.is_defined():
            return Trial(restored, "normal", point, restored, direction).exempt()
        return Trial(
            defined(point, restored.x - point.x), "normal", point, None, direction
        ).exempt()

    def tangential_trial(self, state: State, direction: Direction, size: Vector | float) -> Trial:
        point, move = state.point, state.method.tangential.step(state, direction, size)
        return Trial(defined(point, move.step), "tangential", point, None, direction, size, move)

    def multipliers(self, state: State) -> Vector:
        multipliers = state.direction(state.point).multipliers
        if multipliers is None:
            return state.point.rowspace.multipliers(state.point.gradient)
        return multipliers

    def known_multipliers(self, state: State) -> Vector:
        point = state.point
        if state.known_direction(point):
            return self.multipliers(state)
        if not (state.model.has_bounds or state.model.has_inequalities):
            return point.rowspace.multipliers(point.gradient)
        last = state.recall(LastDirection).multipliers
        return state.multipliers if last is None else last


def _test_samples(state: State) -> None:
    """For as long as a tangential step is due, and the ``sampling`` component adds to its batch."""
    method, point = state.method, state.point
    while True:
        size = state.size(direction := state.direction(point))
        if not method.switching.tangential_due(state, direction, size):
            return
        if not method.sampling.refine(state, point, method.tangential.step(state, direction, size)):
            return


def defined(point: Point, step: Vector) -> Point:
    """``point + step``, with the step halved until the functions are finite there."""
    for _ in range(MOST_HALVINGS):
        trial = point.moved(step)
        if trial.is_defined():
            return trial
        step = step / 2
    return point
