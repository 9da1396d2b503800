"""The one formula by which a noisy measurement corrects a forecast."""

import numpy as np

from offo_framework.arrays import NONZERO, Vector

#: A residual contradicts its forecast beyond this many variances: four standard errors.
SURPRISE = 16.0
#: No ratio is larger, so that products of two stay finite.
LARGEST = 1e100


def shrinkage(
    squares: Vector, variance: Vector, prior: Vector | float, surprise: float = SURPRISE
) -> Vector:
    """Wiener's gain K = τ² / (τ² + variance), with τ² = max(prior, squares − surprise · variance).

    ``squares`` are the squared residuals, and ``prior`` is the forecast's variance. The estimate
    is forecast + K residual, and its variance is K variance.
    """
    signal = np.maximum(prior, squares - surprise * variance)
    return ratio(signal, signal + variance)


def ratio(part: Vector, whole: Vector) -> Vector:
    """For entries that are not negative, with 0/0 = 0."""
    return np.minimum(part / np.maximum(whole, NONZERO), LARGEST)
