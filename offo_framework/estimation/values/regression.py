"""A local regression for each output of a simulator, on the same runs."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from offo_framework.arrays import Vector
from offo_framework.estimation.certificate import root_of
from offo_framework.estimation.local_model import LEAST_SIZE, Curvature, LocalModel
from offo_framework.estimation.values.design import Region
from offo_framework.estimation.values.samples import Samples
from offo_framework.estimation.values.surface import Surface
from offo_framework.estimation.values.terms import Terms
from offo_framework.lazy import lazy

#: The failure rate may rise by this share of the way from its usual value to 1. That value is the
#: mean rate if most points have had a failure, and else zero. Our choice.
MORE_FAILURES = 0.35
#: The posterior's covariance counts so many times, since its variances are themselves estimates,
#: and the squared bias the second number of times. Our choices.
CAUTION, BIAS = 1.5, 6.0


class Regression:
    """The local model at a region's centre. Its surfaces are the objective's, the sampled
    constraints', and last the failure rate's."""

    def __init__(
        self,
        region: Region,
        samples: Samples,
        logs: Vector | None = None,
        refit: bool = True,
        level_variances: Vector | None = None,
    ) -> None:
        """``logs`` are an earlier regression's. Each output needs a value. ``level_variances`` are
        those of errors that all of an output's samples share."""
        self.region, self.surfaces = region, list[Surface]()
        terms: dict[bytes, Terms] = {}
        for output, y in enumerate(samples.values.T):
            sound = ~np.isnan(y)
            if (key := sound.tobytes()) not in terms:
                terms[key] = Terms(region, samples[sound])
            start = None if logs is None else logs[output]
            self.surfaces.append(Surface(terms[key], y[sound], samples.labels[sound], start, refit))
        for surface, variance in zip(
            self.surfaces, [] if level_variances is None else level_variances, strict=False
        ):
            surface.level_variance = float(variance)
        #: The limit on the failure rate, which makes the edge of a failing region a constraint.
        rate = float(np.median(samples.values[:, -1]) > 0) * float(samples.values[:, -1].mean())
        self.most_failures = rate + MORE_FAILURES * (1 - rate)

    @property
    def logs(self) -> Vector:
        return np.array([surface.logs for surface in self.surfaces])

    @property
    def values(self) -> Vector:
        return np.array([surface.value for surface in self.surfaces])

    @property
    def gradients(self) -> Vector:
        """By output and variable."""
        centre = 0 * self.region.centre
        return np.array([each.gradient(centre) for each in self.surfaces]) @ self.region.inverse

    def hessian(self, weights: Sequence[float] | Vector) -> Vector:
        """Of the outputs' weighted sum. Weights that are left out are zero."""
        terms = (w * each.hessian for w, each in zip(weights, self.surfaces, strict=False))
        return self.region.inverse.T @ sum(terms) @ self.region.inverse

    def covariance(self, output: int) -> Vector:
        """Of an output's value, and then of its gradient."""
        change = np.eye(self.region.centre.size + 1)
        change[1:, 1:] = self.region.inverse
        return change.T @ self.surfaces[output].covariance @ change

    def bias(self, weights: Vector) -> float:
        """``Surface.bias`` of the outputs' weighted sum."""
        return sum(w**2 * each.bias for w, each in zip(weights, self.surfaces, strict=False) if w)

    def changes(self, x: Vector) -> Vector:
        """Each output's rise from the centre to x, and then the standard errors of those."""
        u = self.region.coordinates(x)
        return np.array([(each.change(u), each.change_error(u)) for each in self.surfaces]).T

    @lazy
    def errors(self) -> Vector:
        """By output: the standard error of the value, and then those of the gradient."""
        variances = [self.covariance(output).diagonal() for output in range(len(self.surfaces))]
        return np.sqrt(np.maximum(variances, 0.0))

    def curvature_error(self, weights: Vector, step: Vector) -> float:
        """The standard error of stepᵀ hessian(weights) step."""
        u, pairs = self.region.inverse @ step, zip(weights, self.surfaces, strict=False)
        return float(np.linalg.norm([w * each.curvature_error(u) for w, each in pairs if w]))

    def local_model(self, weights: Vector, runs: int, decrease: float) -> LocalModel:
        """For the objective's and the sampled constraints' weights in the Lagrangian."""
        parts = CAUTION * np.array([self.covariance(output) for output in range(weights.size)])
        inverse, objective = self.region.inverse, self.surfaces[0]
        covariance = np.tensordot(weights**2, parts, 1)[1:, 1:]
        covariance += BIAS * self.bias(weights) * inverse.T @ inverse
        error = partial(self.curvature_error, 2 * weights)  # its prior has shrunk it too
        return LocalModel(
            gradient=self.gradients[0],
            root=root_of(block_diag(covariance, np.diag(parts[1:, 0, 0]))),
            curvature=Curvature(self.hessian(weights), error),
            samples=runs,
            decrease=decrease,
            unmodelled=np.inf if objective.is_flat else 2 * objective.roughness,
            least_sizes=np.minimum(self.region.widths, LEAST_SIZE),
        )
