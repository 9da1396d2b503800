"""Newton's equations for a barrier problem: (13) of Wächter and Biegler (2006).

With Σ = z / distances, the duals and the slacks are eliminated, which leaves a KKT system in the
variables and the constraints' multipliers.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.engine.interior import Iterate
from offo_framework.lazy import lazy

#: This curvature holds a fixed variable in place, and its inverse frees a row that has no bounds.
RIGID = 1e20


@dataclass
class NewtonStep:
    #: The barrier's weight, and the products of distances and duals that the step aims at.
    weight: float
    targets: Vector | float
    unknowns: Vector
    multipliers: Vector
    #: The changes in the distances from the sides, and in their duals.
    distances: Vector
    duals: Vector
    #: The decrease in the barrier problem's Lagrangian by its slope, and the step's curvature.
    #: They are equal if every target is the weight.
    gain: float
    curvature: float
    #: What the ``barrier`` component remembers if a trial along this step is kept.
    remember: object = None


class NewtonSystem:
    """At one iterate. ``solve`` is set once the matrix has been factorized."""

    solve: Callable[[Vector], Vector]

    def __init__(self, iterate: Iterate, multipliers: Vector) -> None:
        self.iterate, self.multipliers, sides = iterate, multipliers, iterate.sides
        self._ratios = iterate.duals / iterate.distances
        self._sigma = sides.summed(self._ratios)
        self._sigma[sides.fixed] = RIGID
        self._give = np.zeros(0)
        #: What has been added to the Hessian.
        self.shift = 0.0

    @lazy
    def gradient(self) -> Vector:
        """The Lagrangian's in the unknowns, without the sides' terms."""
        iterate = self.iterate
        gradient = iterate.point.lagrangian_gradient(self.multipliers)
        if iterate.slacks.size:
            gradient = np.concatenate((gradient, -self.multipliers[iterate.sides.ranged]))
        return gradient

    @lazy
    def dual_residual(self) -> Vector:
        sides = self.iterate.sides
        residual = self.gradient - sides.summed(sides.sign * self.iterate.duals)
        residual[sides.fixed] = 0.0
        return residual

    @lazy
    def products(self) -> Vector:
        return self.iterate.distances * self.iterate.duals

    def diagonals(self, shift: float, softness: float) -> tuple[Vector, Vector]:
        """The KKT matrix's, with δ_w added to the Hessian and δ_c to the constraints' block."""
        n, rows = self.iterate.point.x.size, np.full(self.multipliers.size, softness)
        self.shift = shift
        self._give = 1 / np.maximum(self._sigma[n:] + shift, 1 / RIGID)
        rows[self.iterate.sides.ranged] += self._give
        return self._sigma[:n] + shift, rows

    def step(
        self, weight: float, targets: Vector | float, residual: Vector | None = None
    ) -> NewtonStep:
        """``residual`` stands in for the constraints' own, in a second-order correction."""
        iterate, sides, n = self.iterate, self.iterate.sides, self.iterate.point.x.size
        residual = iterate.residual if residual is None else residual
        pushes = targets / iterate.distances
        descent = sides.summed(sides.sign * (pushes - weight * sides.damping)) - self.gradient
        descent[sides.fixed] = 0.0
        right = np.concatenate((descent[:n], -residual))
        if iterate.slacks.size:
            right[n + sides.ranged] += self._give * descent[n:]
        solution = self.solve(right)
        unknowns, multipliers = solution[:n], solution[n:]
        if iterate.slacks.size:
            # Two equations give a slack's step. Each is taken where it loses fewer digits.
            by_dual = self._give * (multipliers[sides.ranged] + descent[n:])
            by_primal = (iterate.point.jacobian @ unknowns + residual)[sides.ranged]
            unknowns = np.concatenate((unknowns, np.where(self._give < 1, by_dual, by_primal)))
        unknowns[sides.fixed] = 0.0
        distances = sides.sign * unknowns[sides.unknown]
        duals = pushes - iterate.duals - self._ratios * distances
        gain = curvature = float(descent.dot(unknowns) + multipliers.dot(residual))
        if targets is not weight:
            gain += float((weight / iterate.distances - pushes).dot(distances))
        return NewtonStep(weight, targets, unknowns, multipliers, distances, duals, gain, curvature)

    def longest(self, step: NewtonStep, fraction: float) -> tuple[float, float]:
        """(15): the shares of the step, for the unknowns and for the duals, that use up at most
        this fraction of the way to each side."""
        iterate = self.iterate
        pairs = (step.distances, iterate.distances), (step.duals, iterate.duals)
        primal, dual = (float((change / size).min(initial=-fraction)) for change, size in pairs)
        return -fraction / primal, -fraction / dual
