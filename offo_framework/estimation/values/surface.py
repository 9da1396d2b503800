"""The posterior of one output's mean, near the centre of a region."""

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.estimation.values.reml import Components
from offo_framework.estimation.values.terms import (
    DEGREE,
    FOURTH,
    NEAR,
    POWERS,
    SECOND,
    THIRD,
    Term,
    Terms,
    powers,
    prior,
)
from offo_framework.lazy import lazy

# These numbers are our own choices.

#: A distant value that is so many deviations from the near ones is as uncertain as it is far.
WILD = 1e3
#: The log Bayes factor from which the terms beyond the quadratic ones count as evident.
EVIDENT = 0.7
#: What no repeat removes is told from noise if its variance is so many times as large.
ROUGH = 100.0


class Surface:
    """In the region's coordinates u, and the output's own units."""

    #: Of an error that all the values share.
    level_variance = 0.0

    def __init__(
        self, terms: Terms, y: Vector, labels: Vector, logs: Vector | None, refit: bool
    ) -> None:
        """``logs`` are the logarithms of the variances, or where their estimation starts."""
        self.terms, near = terms, terms.distances <= max(NEAR, np.sort(terms.distances)[:2].max())
        self._middle = float(np.median(y[near]))
        y = y - self._middle
        nearby = _within(y[near], labels[near])
        anywhere, around = nearby or _within(y, labels), y[near & terms.off_middle]
        #: Whether the values near the centre show no slope at all: they are equal on each seed, or
        #: lie on one plateau around it.
        self.is_flat = not nearby or (around.size > 2 and not np.ptp(around))
        #: How much they vary on one seed, or else all the values do. Zero if those are all equal.
        self.spread = anywhere or float(np.abs(y).mean())
        y = y / (self.spread or 1.0)
        level = max(float(y[near].var()), 1.0)
        wild = np.minimum(y**2 / level / WILD**2, WILD) ** 2 * y**2 * ~near
        start = logs if anywhere and logs is not None else prior(level)
        self._model = Components(terms.kernels, terms.diagonals, wild, y, start)
        if anywhere and refit:
            self._model = self._model.fitted(prior(level))
        #: By ``Term``.
        self.logs, self.variances = self._model.logs, self._model.theta * self.spread**2
        theta, weights = self._model.theta, self._model.weights * self.spread
        #: The coefficients of (u_i·u)^k by sample and power, and of v^k by power and variable.
        self._whole = np.outer(weights, theta[:DEGREE])
        self._alone = theta[Term.SQUARES : Term.LEVEL, None] * (weights @ terms.monomials)
        #: A slope that is added to the fitted one, and whether their sum is exact.
        self._tilt, self._knows_gradient = np.zeros(terms.u.shape[1]), False
        #: At the centre.
        self.value = self._middle + self.spread * self._model.level

    def know_gradient(self, gradient: Vector) -> None:
        """Makes the gradient at the centre this exact one: a first-order correction."""
        self._tilt += gradient - self.gradient(0 * gradient)
        self._knows_gradient = True

    def change(self, u: Vector) -> float:
        """From the centre to u."""
        change = (self._whole * powers(self.terms.u @ u)[:, 1:]).sum() + self._tilt @ u
        return float(change + (self._alone * (self.terms.axes @ u) ** POWERS[1:, None]).sum())

    def gradient(self, u: Vector) -> Vector:
        points, axes = self.terms.u, self.terms.axes
        slope = (self._whole * powers(points @ u)[:, :-1]) @ POWERS @ points + self._tilt
        return slope + POWERS[1:] @ (self._alone * (axes @ u) ** POWERS[:-1, None]) @ axes

    @lazy
    def hessian(self) -> Vector:
        """At the centre."""
        u, axes = self.terms.u, self.terms.axes
        return 2 * ((u.T * self._whole[:, 1]) @ u + (axes.T * self._alone[0]) @ axes)

    @lazy
    def covariance(self) -> Vector:
        """Of the value at the centre, and then of the gradient there."""
        model = self._model
        slope = 0.0 if self._knows_gradient else model.theta[Term.LINEAR]
        white = model.whitening @ self.terms.u * slope
        through_level = np.r_[1.0, -model.ones @ white]
        matrix = np.outer(through_level, through_level) / model.precision
        matrix[1:, 1:] += slope * np.eye(self._tilt.size) - white.T @ white
        matrix *= self.spread**2
        matrix[0, 0] += self.level_variance
        return matrix

    @property
    def errors(self) -> Vector:
        """The roots of that covariance's diagonal."""
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0.0))

    def change_error(self, u: Vector, terms: Vector | bool = True) -> float:
        """The standard error of ``change``, or of its part that these terms make."""
        model = self._model
        covariances, variance = self.terms.of_mean(model.theta * terms, u)
        white = model.whitening @ covariances
        variance += (model.ones @ white) ** 2 / model.precision - white @ white
        return self.spread * float(np.sqrt(max(variance, 0.0)))

    def curvature_error(self, u: Vector) -> float:
        """The standard error of uᵀ hessian u."""
        return 2 * self.change_error(u, SECOND)

    @lazy
    def bias(self) -> float:
        """The mean square of the slope along an axis that higher terms feign on the unit sphere.
        Those are the cubic ones as far as the runs leave them open, and the quartic ones for all
        that the polynomial lacks. It is zero unless the runs are evidence of any."""
        model, n = self._model, self._tilt.size
        if self.is_flat or model.without(THIRD | FOURTH).misfit - model.misfit < EVIDENT:
            return 0.0
        left = sum(self.change_error(axis, THIRD) ** 2 for axis in np.eye(n))
        left /= sum(self.terms.of_mean(self.variances * THIRD, axis)[1] for axis in np.eye(n))
        share = (DEGREE - 1) / (n + 2)  # of a cubic's variance, that along the linear terms
        return float((left * self.variances[THIRD] + self.variances[FOURTH]) @ [share, share**2])

    @property
    def roughness(self) -> float:
        """How far the mean itself strays from the surface, as a staircase does. Repeats must have
        shown that this is no noise."""
        nugget, noise = self.variances[[Term.NUGGET, Term.INDEPENDENT]]
        return float(np.sqrt(nugget)) if nugget > ROUGH * noise else 0.0


def _within(y: Vector, labels: Vector) -> float:
    """About the standard deviation of values on one seed, or of all if no two share a seed."""
    first, group = np.unique(labels, return_index=True, return_inverse=True)[1:]
    differences = y - (y[0] if first.size == y.size else y[first][group])
    return float(np.sqrt(differences @ differences / max(y.size - first.size, y.size / 2) / 2))
