"""An iterate of a barrier method, and a move from one to the next.

Each inequality has a slack here, which the model does not know of. The *unknowns* are the model's
variables and then these slacks. A *side* is a finite bound on an unknown that is not fixed.
"""

from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import EPSILON, NONZERO, Vector, clip
from offo_framework.engine.point import Point
from offo_framework.lazy import lazy
from offo_framework.problems.model import Model

#: An unknown with one side is drawn toward it by this multiple of the barrier's weight, so that
#: the barrier cannot drive it off to infinity. It is κ_d of Wächter and Biegler (2006).
DAMPING = 1e-5
#: An unknown stays off a side by this share of the bound, lest rounding put it there. Our choice.
CLEARANCE = 2 * EPSILON


class Sides:
    """A model's sides, as arrays with an entry for each."""

    def __init__(self, model: Model) -> None:
        #: The rows that have a slack.
        self.ranged = np.flatnonzero(~model.equal)
        self.lower = lower = np.concatenate((model.lower, model.row_lower[self.ranged]))
        self.upper = upper = np.concatenate((model.upper, model.row_upper[self.ranged]))
        floor = np.where(lower > -np.inf, lower + CLEARANCE * abs(lower) + NONZERO**0.5, lower)
        ceiling = np.where(upper < np.inf, upper - CLEARANCE * abs(upper) - NONZERO**0.5, upper)
        free = floor < ceiling
        self.fixed = np.flatnonzero(~free)
        self._room = np.where(free, floor, lower), np.where(free, ceiling, upper)
        below, above = (np.flatnonzero(free & np.isfinite(bound)) for bound in (lower, upper))
        self.unknown = np.concatenate((below, above))
        #: The direction that leads away from each side.
        self.sign = np.repeat([1.0, -1.0], [below.size, above.size])
        self.bound = np.concatenate((lower[below], upper[above]))
        self.damping = DAMPING * np.isinf(upper - lower)[self.unknown]
        self.count = self.unknown.size

    def summed(self, values: Vector) -> Vector:
        """For each unknown, the sum over its sides."""
        return np.bincount(self.unknown, values, self.lower.size).astype(float, copy=False)

    def cleared(self, unknowns: Vector) -> Vector:
        return clip(unknowns, *self._room)


@dataclass
class Iterate:
    sides: Sides
    point: Point
    slacks: Vector
    #: The sides' multipliers z, which are positive.
    duals: Vector
    #: The barrier's weight μ.
    weight: float

    @lazy
    def unknowns(self) -> Vector:
        return np.concatenate((self.point.x, self.slacks)) if self.slacks.size else self.point.x

    @lazy
    def distances(self) -> Vector:
        """From each side."""
        return self.sides.sign * (self.unknowns[self.sides.unknown] - self.sides.bound)

    @lazy
    def residual(self) -> Vector:
        """The equalities' values, and the inequalities' less their slacks."""
        if not self.slacks.size:
            return self.point.values
        residual = self.point.values.copy()
        residual[self.sides.ranged] -= self.slacks
        return residual

    @lazy
    def violation(self) -> float:
        """θ, the residual's 1-norm."""
        return float(np.abs(self.residual).sum())


@dataclass
class Stride:
    """A move between two iterates of the barrier problem with the weight of its ``end``."""

    start: Iterate
    end: Iterate
    #: The share α of Newton's step that it takes.
    share: float = 1.0
    #: The barrier objective's slope along the whole of that step.
    slope: float = 0.0
    #: Whether that step is lost in the unknowns' rounding.
    is_tiny: bool = False
    #: The constraints' residual that the step was to remove.
    removed: Vector | None = None
    #: What the ``barrier`` and ``tangential`` components remember if the move is kept.
    records: tuple[object, ...] = ()

    @property
    def barrier_change(self) -> float:
        """In ``-μ Σ log(distances)`` and its damping. No digit is lost to the terms' sizes."""
        before, after = self.start.distances, self.end.distances
        damped = self.end.sides.damping.dot(after - before)
        return self.end.weight * float(damped - np.log(after / before).sum())
