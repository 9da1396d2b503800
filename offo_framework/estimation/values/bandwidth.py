"""The size and the shape of the next batch's region."""

import numpy as np

from offo_framework.arrays import NONZERO, Vector
from offo_framework.estimation.values.regression import Regression
from offo_framework.estimation.values.terms import Term

# These numbers are our own choices, tried on the tuning problems of `costly` and `sampled`.

#: The factors on the radius among which a batch chooses.
FACTORS = np.geomspace(0.5, 1.5, 12)
#: A squared bias counts so many times, since the fit also keeps earlier and wider batches.
BIAS = 4.0
#: A wider region is chosen if its error is larger by only this share, or by the second share of a
#: slope that still has to be descended.
SLACK, OF_SLOPE = 0.05, 0.15
#: A batch stretches no axis by more than this.
STRETCH = 1.5


def radius_factor(regression: Regression, weights: Vector, runs: float, slope: float) -> float:
    """The plug-in rule. With the radius times r, the weighted gradient from so many runs has about
    the mean squared error n (independent / r² + jumps / r + slopes + growing r²) / runs + bias r⁴
    along each axis. An output that shows no slope at all needs the widest region."""
    used = [(w, each) for w, each in zip(weights, regression.surfaces, strict=True) if w]
    if any(each.is_flat for _, each in used if each is not regression.surfaces[-1]):
        return float(FACTORS[-1])
    variances = np.sum([w**2 * each.variances * each.terms.present for w, each in used], axis=0)
    n, r = regression.region.centre.size, FACTORS
    noise = variances[Term.INDEPENDENT] / r**2 + variances[Term.JUMPS] / r + variances[Term.SLOPE]
    noise += (variances[Term.GROWING] + variances[Term.CURVATURE]) * r**2
    error = n * noise / runs + BIAS * regression.bias(weights) * (r**2) ** 2
    allowed = (1 + SLACK) * error.min() + (OF_SLOPE * slope) ** 2 / n
    return float(r[error <= allowed].max(initial=r[0]))


def reshaped(regression: Regression, weights: Vector, hessian: Vector) -> Vector:
    """The region's shape, moved halfway toward |hessian|^(-1/2) at the same volume. Each curvature
    is raised by its standard error and by the slope, so that none counts as zero."""
    shape = regression.region.shape
    curvatures, axes = np.linalg.eigh(shape.T @ hessian @ shape)
    errors = [regression.curvature_error(weights, shape @ axis) for axis in axes.T]
    slopes = np.abs(weights @ regression.gradients @ shape @ axes)
    logs = -np.log(np.sqrt(np.abs(curvatures) + errors + slopes + NONZERO)) / 2
    return shape @ axes * np.clip(np.exp(logs - logs.mean()), 1 / STRETCH, STRETCH)
