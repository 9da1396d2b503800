"""How far inside its limit a sampled constraint must be, to hold on fresh data.

A rate's variance falls with the rate, so few events would seem to prove much. As in Wilson's score
interval (1927), the error is therefore taken at the limit and not at the estimate:

    error² = standard error² · (limit - floor) / (mean - floor),

where the floor is the least value of any batch. Far from a floor, that changes nothing.
"""

from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.measures.coverage import deviations


@dataclass
class Extremes:
    """Of each row's values on the batches so far."""

    least: Vector | float = np.inf
    most: Vector | float = -np.inf

    def add(self, values: Vector) -> None:
        self.least, self.most = np.fmin(self.least, values), np.fmax(self.most, values)

    def backoff(
        self, means: Vector, errors: Vector, lower: Vector, upper: Vector, confidence: float
    ) -> tuple[Vector, Vector]:
        """For each row's nearer limit: the margin that shows it, and the room there is for one.
        The margin is infinite while every batch has been at the floor, and zero for an equality."""
        high = upper - means < means - lower
        room = np.maximum(np.where(high, upper - self.least, self.most - lower), 0.0)
        used = np.where(high, means - self.least, self.most - means)
        errors = np.where((used > 0) & (errors > 0), errors * np.sqrt(room / used), np.inf)
        errors = np.where((lower < upper) & np.isfinite(room), errors, 0.0)
        excess = np.maximum(means - upper, lower - means)
        return deviations(excess, errors, 1 - confidence) * errors, np.minimum(room, upper - lower)
