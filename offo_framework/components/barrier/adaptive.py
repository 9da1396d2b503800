"""The barrier's weight is chosen anew at each iterate, for as long as that makes progress."""

from dataclasses import dataclass, field

import numpy as np

from offo_framework.components.barrier.logarithmic import Errors, Inside
from offo_framework.components.barrier.monotone import Monotone
from offo_framework.engine.interfaces import State
from offo_framework.engine.newton_system import NewtonStep, NewtonSystem
from offo_framework.registry import register
from offo_framework.subproblems.saddle import T

#: An iterate's error must be below this share of one of the last so many.
PROGRESS, REMEMBERED = T.get("pg", 0.9999), 4
#: When it is not, the weight is fixed at this share of the mean product of distance and dual.
FIXED_SHARE = 0.8
#: Mehrotra's power of the share of that mean which a step without a barrier would leave.
POWER = 3


@dataclass
class Probing:
    #: The errors of the last iterates that made progress.
    errors: list[float] = field(default_factory=list)
    free: bool = True


@register("barrier", "adaptive")
class Adaptive(Monotone):
    """Mehrotra's predictor and corrector, with `monotone` as the safeguard of Nocedal, Wächter
    and Waltz (2009)."""

    def aim(self, state: State, system: NewtonSystem) -> NewtonStep:
        iterate, last = system.iterate, state.recall(Probing)
        if not iterate.sides.count or (state.noisy and not T.get("an")) or state.recall(Inside).returns >= T.get("re", 3):
            return super().aim(state, system)
        parts = system.dual_residual, iterate.residual, system.products
        error = sum(float(part.dot(part)) / max(part.size, 1) for part in parts)
        mean, errors = float(system.products.mean()), Errors(state, system)
        progress = len(last.errors) < REMEMBERED or error <= PROGRESS * max(last.errors)
        solved = last.free or errors.at(iterate.weight) <= self.accuracy * iterate.weight
        if progress and solved and iterate.weight > 2 * self.pause(state):
            step = self._probed(state, system, mean, errors)
            step.remember = Probing([*last.errors, error][-REMEMBERED:])
            return step
        weight = iterate.weight
        if last.free and not progress:
            weight = max(FIXED_SHARE * mean, self.pause(state))
        weight = self.lowered(state, weight, errors)
        step = system.step(weight, weight)
        step.remember = Probing(last.errors, free=False)
        return step

    def _probed(self, state: State, system: NewtonSystem, mean: float, errors) -> NewtonStep:
        iterate, plain = system.iterate, system.step(0.0, 0.0)
        primal, dual = system.longest(plain, 1.0)
        distances = iterate.distances + primal * plain.distances
        left = distances.dot(iterate.duals + dual * plain.duals) / iterate.sides.count
        weight = max(mean * min(max(left / mean, 0.0) ** POWER, 1.0), T.get("lo", 0.01) * mean, self.pause(state))
        weight = min(weight, 100 * self.initial)
        step = system.step(weight, weight - plain.distances * plain.duals)
        if step.gain < T.get("g", 0.1) * abs(step.curvature) or min(system.longest(step, 1.0)) < T.get("k", 1.0) * min(primal, dual, 0.5):
            return system.step(weight, weight)
        return step
