"""Momentum: a running mean of the directions."""

from dataclasses import dataclass

from offo_framework.tensors import Array

#: The mean keeps this share of its weight at each step. Adam's β₁ (Kingma and Ba, 2015).
KEEP = 0.8


@dataclass
class Velocity:
    #: The weighted sum of the directions so far, and of their weights.
    total: Array | float = 0.0
    weight: float = 0.0

    def step(self, direction: Array, size: Array | float, keep: float = KEEP) -> Array:
        """Takes in the direction, and returns the stepsizes times the mean."""
        self.total *= keep
        self.total += direction
        self.weight = keep * self.weight + 1
        step = self.total * size
        step /= self.weight
        return step
