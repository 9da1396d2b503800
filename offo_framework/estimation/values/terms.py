"""The terms of the regression. Each has random coefficients, and so is given by its covariance.

u is a point in a region's own coordinates, and v the same point along the variables' axes, over
the region's widths. The mean's terms are those of Taylor's formula. The others are noise.
"""

from enum import IntEnum

import numpy as np
from scipy.spatial.distance import cdist

from offo_framework.arrays import Vector
from offo_framework.estimation.values.design import Region
from offo_framework.estimation.values.samples import Samples

# These numbers are our own choices.

#: The polynomial's degree.
DEGREE = 4
#: Beyond so many radii, what the polynomial leaves out counts as noise.
NEAR = 1.4
#: Before any run, each further degree is expected to have this share of the variance, and each kind
#: of noise the second share.
DECAY, NOISE = 0.2, 0.03
#: A sample is at the middle of its seed's points within this share of the furthest one.
MIDDLE = 1e-6

POWERS = np.arange(1, DEGREE + 1)


class Term(IntEnum):
    """The place of each variance."""

    #: The polynomial's terms by degree.
    LINEAR, QUADRATIC, CUBIC, QUARTIC = range(4)
    #: Its powers of single variables, since many functions are nearly sums of those.
    SQUARES, CUBES, FOURTHS = range(4, 7)
    #: What a seed adds at all its points: a level, a slope, a curvature, and jumps on the way.
    LEVEL, SLOPE, CURVATURE, JUMPS = range(7, 11)
    #: What no two runs share: a constant variance, and one that grows from the centre.
    INDEPENDENT, GROWING = range(11, 13)
    #: What no repeat removes: roughness, and the remainder of Taylor's formula.
    NUGGET, REMAINDER = range(13, 15)


#: Masks of the mean's terms of the second, third and fourth degree.
SECOND, THIRD, FOURTH = (
    np.isin(np.arange(len(Term)), (degree, degree + DEGREE - 1)) for degree in range(1, DEGREE)
)


class Terms:
    """On a set of samples."""

    def __init__(self, region: Region, samples: Samples) -> None:
        self.region, self.u = region, region.coordinates(samples.points)
        u, v = self.u, (samples.points - region.centre) / region.widths
        #: v = axes u.
        self.axes = region.shape / region.widths[:, None]
        #: By power from the second, sample and variable.
        self.monomials = v ** POWERS[1:, None, None]
        self.distances = r = np.linalg.norm(u, axis=1)
        self.kernels = kernels = np.empty((Term.INDEPENDENT, len(u), len(u)))
        kernels[Term.LINEAR] = products = u @ u.T
        for power in range(1, DEGREE):
            np.multiply(kernels[power - 1], products, out=kernels[power])
        kernels[Term.SQUARES : Term.LEVEL] = self.monomials @ self.monomials.transpose(0, 2, 1)
        shared = samples.labels == samples.labels[:, None]
        d = u - shared @ u / shared.sum(axis=1, keepdims=True)  # from the middle of a seed's points
        lengths, products = np.linalg.norm(d, axis=1), d @ d.T
        kernels[Term.LEVEL] = shared = shared / samples.repeats * lengths.any()
        kernels[Term.SLOPE], kernels[Term.CURVATURE] = shared * products, shared * products**2
        kernels[Term.JUMPS] = shared * (lengths + lengths[:, None] - cdist(d, d)) / 2  # Brownian
        #: Which samples are no frame's centre, as far as their seeds show that.
        self.off_middle = lengths > MIDDLE * lengths.max()
        own, remainder = 1 / samples.repeats, np.maximum(r - NEAR, 0.0) ** (2 * DEGREE)
        self.diagonals = np.array([own, own * r**DEGREE, np.ones(r.size), remainder])
        #: Which terms these samples have at all.
        self.present = np.r_[kernels.any(axis=(1, 2)), self.diagonals.any(axis=1)]

    def of_mean(self, theta: Vector, u: Vector) -> tuple[Vector, float]:
        """The covariance of the mean at u with each sample, and its variance."""
        v = (self.axes @ u) ** POWERS[1:, None]
        whole, alone = theta[:DEGREE], theta[Term.SQUARES : Term.LEVEL]
        covariances = powers(self.u @ u)[:, 1:] @ whole
        covariances += alone @ np.einsum("kij,kj->ki", self.monomials, v)
        return covariances, whole @ (u @ u) ** POWERS + alone @ (v**2).sum(axis=1)


def powers(values: Vector) -> Vector:
    """By value, from the zeroth power to the polynomial's degree."""
    return np.vander(values, DEGREE + 1, increasing=True)


def prior(level: float) -> Vector:
    """The logarithms of the expected variances. ``level`` is the values' whole variance, in units
    of that among values with the same seeds."""
    noise = np.full(len(Term) - Term.LEVEL, NOISE)
    noise[0] *= level
    return np.log(np.r_[DECAY ** (POWERS - 1), DECAY ** (POWERS[1:] - 1), noise])
