"""Variance components by restricted maximum likelihood.

Values are y = b + e, with an unknown constant b and Cov(e) = Σ θ_k K_k. The θ_k come from Newton's
method on log θ with the average information matrix (Gilmour, Thompson and Cullis, 1995).
"""

import numpy as np
from scipy.linalg import lapack

from offo_framework.arrays import Vector

# These numbers are our own choices.

#: Each log θ has a normal prior with this standard deviation. The first has the second. It is the
#: slope's, which must not shrink to zero near a solution, since its error would too.
PRIOR, FIRM = 3.0, 0.3
#: Newton's method takes up to so many steps, each of at most this length in any log θ. It ends once
#: a step promises less than the third number in the log likelihood.
STEPS, LONGEST, SETTLED = 6, 3.0, 0.3
#: The covariance's diagonal is raised by this share, so that rounding leaves it positive.
JITTER = 1e-11


class Components:
    """The model for one θ. ``kernels`` holds the full K_k, and ``diagonals`` the diagonal ones.
    ``known`` is a further variance of each value."""

    def __init__(
        self, kernels: Vector, diagonals: Vector, known: Vector, y: Vector, logs: Vector
    ) -> None:
        self._data, self.logs, self.theta = (kernels, diagonals, known, y), logs, np.exp(logs)
        covariance = np.tensordot(self.theta[: len(kernels)], kernels, 1)
        noise = self.theta[len(kernels) :] @ diagonals + known
        covariance.flat[:: y.size + 1] = (covariance.diagonal() + noise) * (1 + JITTER)
        root = np.linalg.cholesky(covariance)
        #: With the covariance's inverse RᵀR, this is R.
        self.whitening = lapack.dtrtri(root.T)[0].T
        self.ones, white = self.whitening.sum(axis=1), self.whitening @ y
        #: The estimate of b, and the inverse of its variance.
        self.precision = self.ones @ self.ones
        self.level = self.ones @ white / self.precision
        white = white - self.level * self.ones
        #: The covariance's inverse times y - b.
        self.weights = white @ self.whitening
        self.misfit = (white @ white + np.log(self.precision)) / 2 + np.log(root.diagonal()).sum()

    def fitted(self, prior: Vector) -> "Components":
        """With the most probable θ, for a prior that is centred on these logarithms."""

        deviations = np.r_[FIRM, np.full(prior.size - 1, PRIOR)]

        def cost(model: Components) -> float:
            return model.misfit + (((model.logs - prior) / deviations) ** 2).sum() / 2

        model, length = self, LONGEST
        slope, information = model._derivatives()
        for _ in range(STEPS):
            descent = -slope - (model.logs - prior) / deviations**2
            matrix, damping = information + np.diag(1 / deviations**2), 1 / PRIOR**2
            step = np.linalg.solve(matrix, descent)
            if descent @ step / 2 < SETTLED:
                break
            while np.abs(step).max() > length:  # Levenberg's damping
                step = np.linalg.solve(matrix + damping * np.eye(step.size), descent)
                damping *= 2
            other = Components(*self._data, model.logs + step)
            if cost(other) < cost(model):
                model, (slope, information) = other, other._derivatives()
            else:
                length = min(length, np.abs(step).max()) / 2
        return model

    def without(self, components: Vector) -> "Components":
        return Components(*self._data, np.where(components, -np.inf, self.logs))

    def _derivatives(self) -> tuple[Vector, Vector]:
        """Of the misfit by log θ: its gradient, and the average information."""
        kernels, diagonals, *_ = self._data
        mean = self.ones @ self.whitening
        projection = self.whitening.T @ self.whitening - np.outer(mean, mean / self.precision)
        images = np.r_[kernels @ self.weights, diagonals * self.weights] * self.theta[:, None]
        traces = np.r_[np.tensordot(kernels, projection), diagonals @ projection.diagonal()]
        white = images @ self.whitening.T
        white -= np.outer(white @ self.ones, self.ones / self.precision)
        return (self.theta * traces - images @ self.weights) / 2, white @ white.T / 2
