"""A Hessian from a noisy measurement: what simpler models explain, plus what stands out.

A dense Hessian has more entries than a budget can measure one by one. But in most sampled
problems it is nearly diagonal, or shaped like the samples' covariance (as in any likelihood, by
Fisher's identity), or close to its last estimate. The measurement decides which.
"""

import numpy as np

from offo_framework.arrays import NONZERO, Vector
from offo_framework.estimation.gradients.differences import UNMEASURED, Measurement, natural_sizes
from offo_framework.estimation.gradients.recursive import RecursiveMean
from offo_framework.estimation.shrinkage import LARGEST, SURPRISE, shrinkage

# These thresholds are our own choices, tried on `sampled` and on `general`.

#: The relative errors of the prior's entries, among which the likeliest is chosen.
ERRORS = 10.0 ** np.arange(-3, 0.6, 0.25)
#: The prior's diagonal is never trusted beyond this, since it may date from another point.
LEAST_DIAGONAL_ERROR = 0.2
#: The fit of the models allows each row to miss by this share of its squared size.
MISFIT = 0.03
#: An entry's natural size is at least this share of its standard error.
LEAST_SIZE = 0.1
#: With fewer variables there are too few entries to choose a model, or its error, by.
FEWEST_VARIABLES = 4


def posterior(found: Measurement, earlier: Vector, mean: RecursiveMean) -> tuple[Vector, Vector]:
    """The Hessian, and the variance of each of its entries in the measurement's basis."""
    basis, measured, variance, _ = found
    prior = basis.T @ earlier @ basis
    if len(basis) >= FEWEST_VARIABLES:
        slope = mean.mean[mean.layout.gradient]
        models = (
            earlier,
            np.diag(abs(earlier.diagonal())),
            mean.gradient_noise,
            np.outer(slope, slope),
        )
        prior = _fitted([basis.T @ model @ basis for model in models], found)
    errors = np.sqrt(variance.diagonal() * (variance.diagonal() < UNMEASURED / 2))
    sizes = natural_sizes(np.maximum(np.abs(prior), np.abs(measured) / 2))
    sizes = np.maximum(sizes, LEAST_SIZE * errors)
    scale, residual = np.outer(sizes, sizes), measured - prior
    signal, diagonal = np.empty_like(scale), np.eye(len(basis), dtype=bool)
    for part, least in ((diagonal, LEAST_DIAGONAL_ERROR), (~diagonal, 0.0)):
        error = _likeliest_error(residual[part], variance[part], scale[part])
        signal[part] = max(error, least) ** 2 * scale[part]
    gain, inverse = shrinkage(residual**2, variance, signal), np.linalg.inv(basis)
    hessian = inverse.T @ (prior + gain * residual) @ inverse
    return (hessian + hessian.T) / 2, np.minimum(gain * variance, LARGEST)


def _fitted(models: list[Vector], found: Measurement) -> Vector:
    """The best sum of the models with no negative weight; or the first, if there is none."""
    from scipy.optimize import nnls

    sizes, upper = natural_sizes(found.matrix), np.triu_indices(len(found.matrix))
    variance = (found.variance + MISFIT / sizes.size * np.outer(sizes, sizes))[upper]
    weights = (variance > 2 * NONZERO) / np.sqrt(variance)
    columns = np.array([model[upper] * weights for model in models])
    norms = np.linalg.norm(columns, axis=1)
    usable = (norms > 0) & (norms < np.inf)
    if not usable.any():
        return models[0]
    try:
        shares = nnls((columns[usable] / norms[usable, None]).T, found.matrix[upper] * weights)[0]
    except RuntimeError:  # its limit on iterations
        return models[0]
    return np.tensordot(shares / norms[usable], np.array(models)[usable], 1)


def _likeliest_error(residual: Vector, variance: Vector, scale: Vector) -> float:
    """Of the prior, relative to the entries' natural sizes, whose squares are ``scale``."""
    telling = scale > 0
    if np.count_nonzero(telling) < FEWEST_VARIABLES:
        return 0.5
    squares, variance = residual[telling] ** 2 / scale[telling], variance[telling] / scale[telling]
    totals = ERRORS[:, None] ** 2 + variance
    deviance = np.log(totals) + np.minimum(squares / totals, 2 * SURPRISE)
    return float(ERRORS[deviance.sum(axis=1).argmin()])
