"""Where to probe the gradient for its Hessian: a direction for each variable, and how far."""

from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.estimation.gradients.recursive import RecursiveMean
from offo_framework.estimation.shrinkage import ratio

# These thresholds are our own choices.

#: No probe is shorter than this share of the longest allowed, where rounding would decide.
SHORTEST = 1e-5
#: A variable moves alone if a bound leaves it less than this share of its probe's length, or if
#: its noise weighs less than the second share of the noisiest variable's.
TIGHT, QUIET = 0.1, 1e-3
#: Beyond this condition number of the noise's correlations, variables move along its eigenvectors,
#: since the noise of a stiff direction would hide the curvature of a soft one.
COUPLED = 10.0
#: Those eigenvectors are believed with at least so many samples for each variable.
SAMPLES_PER_VARIABLE = 8


@dataclass
class Site:
    """A point from which probes start."""

    #: The room to the bounds, and the longest move of each variable.
    below: Vector
    above: Vector
    longest: Vector
    #: The share of one sample's noise by which a probe is to change the gradient.
    reach: float
    #: What is known so far of the Hessian, and of the gradient with its noise.
    hessian: Vector
    mean: RecursiveMean

    def directions(self) -> Vector:
        """A basis as columns, each as long as its probe should be."""
        lengths = self._lengths(np.eye(len(self.hessian)))
        basis, deviations = np.diag(lengths), np.sqrt(self.mean.gradient_noise.diagonal())
        effects = lengths * deviations * (np.minimum(self.below, self.above) >= TIGHT * lengths)
        (joint,) = np.nonzero(effects > QUIET * effects.max())
        if 1 < joint.size < self.mean.count / SAMPLES_PER_VARIABLE:
            block, units = np.ix_(joint, joint), deviations[joint, None]
            values, vectors = np.linalg.eigh(self.mean.gradient_noise[block] / units / units.T)
            if values[-1] > COUPLED * values[0]:
                basis[block] = vectors / units
        return basis * self._lengths(basis)

    def multiples(self, direction: Vector) -> list[float]:
        """Two of a direction to probe: both ways, unless a bound is in the way. None if bounds
        block both."""
        moves = direction != 0
        sides = np.where(direction > 0, (self.above, self.below), (self.below, self.above))
        up, down = (sides[:, moves] / np.abs(direction[moves])).min(axis=1, initial=1.0)
        if min(up, down) >= max(up, down) / 2:
            return [min(up, down), -min(up, down)] if up else []
        return [up, up] if up > down else [-down, -down]

    def curvatures(self, basis: Vector) -> Vector:
        """The size of the expected curvature along each column."""
        return _along(self.hessian, basis)

    def deviations(self, basis: Vector) -> Vector:
        """The standard deviation of one sample's slope along each column."""
        return np.sqrt(_along(self.mean.gradient_noise, basis))

    def _lengths(self, basis: Vector) -> Vector:
        curvatures, wanted = self.curvatures(basis), self.reach * self.deviations(basis)
        longest = 1 / (np.abs(basis.T) / self.longest).max(axis=1)
        lengths = np.where(curvatures > 0, ratio(wanted, curvatures), longest)
        return np.clip(lengths, SHORTEST * longest, longest)


def _along(matrix: Vector, basis: Vector) -> Vector:
    return np.abs(np.vecdot(basis.T, basis.T @ matrix))
