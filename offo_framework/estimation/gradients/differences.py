"""The Hessian's entries by finite differences of samples, and how noisy each is.

On common random numbers two gradients differ by little more than the Hessian says, however noisy
each is. Independent draws serve too, with larger errors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from offo_framework.arrays import NONZERO, Vector
from offo_framework.estimation.gradients.draws import Draws
from offo_framework.estimation.gradients.probes import Site
from offo_framework.estimation.shrinkage import ratio

#: A draw has met a kink if its difference is this many times the median draw's. In least squares,
#: which is smooth but as uneven as any, such draws make up about 3% of the sum.
JUMP = 20.0
#: Two unrelated draws differ by twice the noise's variance. No entry counts with ten times that.
MOST_SHARE = 20.0
#: The variance of an entry that could not be measured. Its square is still finite.
UNMEASURED = 1e150
#: The passes of Ruiz's equilibration, each of which halves the error's logarithm.
PASSES = 4

#: ``(step, count)`` -> how so many draws change over that step. None if the gradient fails there.
Differences = Callable[[Vector, int], Draws | None]


class Measurement(NamedTuple):
    """``basisᵀ H basis``, and each entry's variance."""

    basis: Vector
    matrix: Vector
    variance: Vector
    #: As in ``NoiseModel``.
    kinks: float


def measure(site: Site, differences: Differences, count: int, common: bool) -> Measurement:
    """With ``count`` draws for each of a direction's two probes."""
    basis = site.directions()
    matrix, variance = np.zeros((2, *basis.shape))
    reached, jumps = np.zeros(len(basis)), []
    for index, direction in enumerate(basis.T):
        found = [(t, differences(t * direction, count)) for t in site.multiples(direction)]
        if usable := [(t, draws) for t, draws in found if draws is not None]:
            rows = np.vstack([draws.rows / t for t, draws in usable])
            slopes = Draws(rows @ basis, usable[0][1].size)
            matrix[:, index], variance[:, index] = slopes.mean, slopes.variance / slopes.count
            reached[index] = abs(usable[0][0])
            if (sizes := np.sort(np.abs(slopes.rows[:, index]))).any():
                jumps.append(sizes[sizes > JUMP * sizes[(sizes.size - 1) // 2]].sum() / sizes.sum())
    kinks = float(np.mean(jumps)) if jumps and common else 1.0
    # An entry whose few draws met no kink must not seem exact.
    variance = np.maximum(variance, kinks * _pooled_variance(site, basis, reached, variance, count))
    variance = np.clip(np.where(reached, variance, np.inf), NONZERO, UNMEASURED)

    # Each entry off the diagonal was measured twice.
    weight = variance.T / (variance + variance.T)
    variance = (1 + np.eye(len(basis))) * _plus_transpose(weight**2 * variance)
    return Measurement(basis, _plus_transpose(weight * matrix), variance, kinks)


def natural_sizes(matrix: Vector) -> Vector:
    """About the least sizes with ``matrix[i, j]² <= sizes[i] sizes[j]``: for a positive matrix, its
    diagonal. By Ruiz's equilibration."""
    entries = np.maximum(np.abs(matrix), np.abs(matrix.T))
    sizes = entries.max(axis=1)
    for _ in range(PASSES):
        roots = np.sqrt(sizes + (sizes == 0))
        sizes = sizes * (entries / roots / roots[:, None]).max(axis=1)
    return sizes


def _pooled_variance(
    site: Site, basis: Vector, reached: Vector, variance: Vector, count: int
) -> Vector:
    """If some draws jump by as much as the noise: as many as did over all the probes, on the
    diagonal and off it; and at least as many as the curvature known so far implies."""
    deviations = site.deviations(basis)
    if_all = np.outer(deviations**2, ratio(np.sign(reached), reached**2)) / (2 * count)
    shares, pooled = np.minimum(ratio(variance, if_all), MOST_SHARE), np.zeros_like(variance)
    diagonal = np.eye(len(basis), dtype=bool)
    for part in (diagonal & (if_all > 0), ~diagonal & (if_all > 0)):
        pooled[part] = if_all[part] * shares[part].sum() / max(np.count_nonzero(part), 1)
    implied = np.minimum(ratio(site.curvatures(basis) * reached, deviations), 1.0)
    return np.maximum(pooled, if_all * implied * diagonal)


def _plus_transpose(matrix: Vector) -> Vector:
    return matrix + matrix.T
