"""A Gaussian process for one output of a simulator whose runs may share their seeds."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from offo_framework.arrays import Vector

#: The prior on each length scale is lognormal, with this median and a unit variance of its log.
LENGTH = 0.4
#: The logs of the variances of the signal, the shared noise and the own noise: first, and limits.
FIRST_VARIANCES, VARIANCE_LIMITS = (0, -2, -2), ((-5, 9), (-12, 7), (-11, 7))
#: The limits of a length scale's log.
LENGTH_LIMITS = (-4, 2)
#: The prior variance of the constant, and what keeps the covariance positive definite.
CONSTANT, JITTER = 10.0, 1e-7
#: A fit starts from the last one, and may evaluate the likelihood so often.
EVALUATIONS = 15


class Design(NamedTuple):
    """Points as rows. Those with equal labels share their seeds, of which each has ``draws``."""

    points: Vector
    labels: Vector
    draws: Vector

    def joined(self, other: "Design") -> "Design":
        return Design(*map(np.concatenate, zip(self, other, strict=True)))

    def only(self, kept: Vector | slice) -> "Design":
        return Design(*(each[kept] for each in self))


class GaussianProcess:
    """The covariance is k (signal + [same seeds] shared / draws) + [same run] own / draws + const.

    k is the squared exponential. The parameters maximize their posterior, for standardized values.
    """

    def __init__(self, design: Design, values: Vector, earlier: "GaussianProcess | None") -> None:
        self.design, self.scale, n = design, values.std() or 1.0, design.points.shape[1]
        self._centre, self._values = values.mean(), (values - values.mean()) / self.scale
        self._squares = (design.points[:, None] - design.points) ** 2
        first = earlier.logs if earlier else np.r_[np.full(n, np.log(LENGTH)), FIRST_VARIANCES]
        limits, options = [*[LENGTH_LIMITS] * n, *VARIANCE_LIMITS], {"maxfun": EVALUATIONS}
        self._fit(minimize(self._fit, first, jac=True, bounds=limits, options=options).x)

    def mean(self, z: Vector) -> float:
        covariances = self._covariances(z, self.design.points)[0] + CONSTANT
        return self._centre + self.scale * covariances @ self._weights

    def gradient(self, z: Vector) -> Vector:
        return self.scale * self._weights @ self._covariances(z, self.design.points)[1]

    def information(self, z: Vector, more: Design) -> float:
        """The prior less the posterior variance of the gradient at z, were these runs made too."""
        design = self.design.joined(more)
        slopes = self._covariances(z, design.points)[1]
        factor = cho_factor(sum(self._terms(design)) + CONSTANT + JITTER * np.eye(len(slopes)))
        return self.scale**2 * float((slopes * cho_solve(factor, slopes)).sum())

    def _covariances(self, z: Vector, points: Vector) -> tuple[Vector, Vector]:
        """Of the runs at these points with the signal at z, and with its gradient."""
        offsets = (points - z) / self.lengths
        values = self._variances[0] * np.exp(-(offsets**2).sum(axis=1) / 2)
        return values, values[:, None] * offsets / self.lengths

    def _terms(self, design: Design) -> list[Vector]:
        scaled, (signal, shared, own) = design.points / self.lengths, self._variances
        kernel = np.exp(-cdist(scaled, scaled, "sqeuclidean") / 2)
        common = np.equal.outer(design.labels, design.labels) / design.draws
        return [signal * kernel, shared * kernel * common, np.diag(own / design.draws)]

    def _fit(self, logs: Vector) -> tuple[float, Vector]:
        """Takes these parameters. Returns minus their log posterior, and its gradient."""
        n, identity = self._squares.shape[2], np.eye(len(self._values))
        self.logs, self.lengths, self._variances = logs.copy(), np.exp(logs[:n]), np.exp(logs[n:])
        terms = self._terms(self.design)
        factor = cho_factor(sum(terms) + CONSTANT + JITTER * identity)
        inverse = cho_solve(factor, identity)
        self._weights = inverse @ self._values
        sensitivity = (inverse - np.outer(self._weights, self._weights)) / 2
        prior = logs[:n] - np.log(LENGTH)
        by_length = np.tensordot(sensitivity * (terms[0] + terms[1]), self._squares)
        by_variance = [(sensitivity * term).sum() for term in terms]
        misfit = self._values @ self._weights + prior @ prior
        cost = misfit / 2 + np.log(factor[0].diagonal()).sum()
        return cost, np.r_[by_length / self.lengths**2 + prior, by_variance]
