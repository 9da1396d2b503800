"""``tangential=momentum``: a running mean of the Lagrangian's gradients, which needs no matrix."""

import math

import numpy as np

from offo_framework.arrays import Vector, clip
from offo_framework.engine import products, promises
from offo_framework.engine.batches import Batches, Drawn, next_key
from offo_framework.engine.interfaces import State, Tangential
from offo_framework.engine.point import Point
from offo_framework.engine.promises import Promises
from offo_framework.engine.trial import Direction, Move, Trial, Verdict
from offo_framework.errors import UsageError
from offo_framework.problems.differences.sampled import SEEDS
from offo_framework.registry import register
from offo_framework.tensors import adopt, length
from offo_framework.updates.velocity import KEEP, Velocity


@register("tangential", "momentum")
class Momentum(Tangential):
    """Along a running mean of the Lagrangian's gradients. The multipliers keep it tangent."""

    needs = frozenset({"vector_stepsize", "product_step"})
    provides = frozenset({"lagrangian_direction", "sampled_constraints", "tensors"})
    _reads_multipliers = True

    #: The mean keeps this share of its weight at each step. Adam's β₁ (Kingma and Ba, 2015).
    keep: float = KEEP

    def __post_init__(self) -> None:
        if not 0 <= self.keep < 1:
            raise UsageError(f"'keep' must be at least 0 and below 1, not {self.keep}.")

    def start(self, state: State) -> None:
        state.remember(Batches(int(state.rng.integers(SEEDS))))

    def query(self, state: State, point: Point) -> Direction:
        key = point.derived.recall(Drawn).key = next_key(state)
        drawn = products.sample(point, state.multipliers, key)
        vector = drawn.gradient
        vector *= -1
        return Direction(point, vector, length(vector), state.multipliers, drawn)

    def step(self, state: State, direction: Direction, size: Vector | float) -> Move:
        """The mean takes in the direction here, since a second copy of it would be costly."""
        velocity, point = state.recall(Velocity), direction.point
        adopt(velocity, direction.vector)
        step = velocity.step(direction.vector, size, self.keep)
        if state.model.has_bounds:
            free, step = step, clip(step, *point.room)
            point.derived.recall(Drawn).reaction = np.nan_to_num((step - free) / size)
        return Move(step, math.nan, direction.multipliers)

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        if trial.move is not None:
            yield from promises.within_bounds("ADIC (7)", trial.base, trial.move.step)
