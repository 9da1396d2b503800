"""Curvature under noise."""

from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import NONZERO, Vector, norm
from offo_framework.components.hessian.lbfgs import Lbfgs
from offo_framework.components.hessian.secant import LEAST_LENGTH
from offo_framework.engine.constraint_curvature import constraint_curvature
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.engine.trial import LEAST_STEP, Trial, Verdict
from offo_framework.estimation.shrinkage import shrinkage
from offo_framework.registry import register
from offo_framework.subproblems.curvature import Curvature, product

# These thresholds are our own choices.

#: A trial that fares worse than this, over its prediction, went too far to learn from.
WORST_RATIO = -10.0
#: A change to an entry off the diagonal weighs at least this share of one on it.
OFF_DIAGONAL = 0.01
#: The secant equation's diagonal is enlarged by this share, so that it can always be solved.
REGULARIZATION = 1e-8


@dataclass
class ObjectiveCurvature:
    #: None until the first step.
    matrix: Vector | None = None


@register("hessian", "noise_aware")
class NoiseAware(Lbfgs):
    """The constraints' curvature from their exact Jacobians, and the objective's from secants
    whose residuals are shrunk by their noise. A large problem gets L-BFGS on such secants."""

    #: A residual counts in full beyond about this many variances.
    threshold: float = 5.0

    def at(self, state: State, point: Point) -> Curvature:
        if not state.model.small:
            return super().at(state, point)
        learnt = state.recall(ObjectiveCurvature).matrix
        return (0.0 if learnt is None else learnt) + constraint_curvature(point, state.multipliers)

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        old, new, n = trial.base, trial.point, state.model.n
        if trial.move is None or not new.has_gradient or not new.is_defined():
            return
        step = (new.x - old.x)[:n]
        if not norm(step) > LEAST_STEP * norm(old.x) + LEAST_LENGTH or verdict.ratio < WORST_RATIO:
            return
        variance = (old.gradient_error**2 + new.gradient_error**2)[:n]
        if state.model.small:  # a rejected trial has a secant too
            learnt = state.recall(ObjectiveCurvature)
            matrix = np.zeros((n, n)) if learnt.matrix is None else learnt.matrix
            residual = (new.gradient - old.gradient)[:n] - matrix @ step
            residual = self._shrunk(residual, variance, matrix**2 @ step**2)
            learnt.matrix = least_change(matrix, step, residual)
            old.forget()
        elif verdict.accepted:
            multipliers = trial.multipliers(state)
            change = new.lagrangian_gradient(multipliers) - old.lagrangian_gradient(multipliers)
            curved = product(super().at(state, old), step)
            residual = change[:n] - curved
            # No single component stands out of the noise, but along the step they add up.
            along = self._shrunk(step.dot(residual), variance.dot(step**2), step.dot(curved) ** 2)
            residual = self._shrunk(residual, variance, 0.0)
            residual += (along - step.dot(residual)) / step.dot(step) * step
            self.learn(state, step, curved + residual)

    def _shrunk(self, residual: Vector, variance: Vector, expected: Vector | float) -> Vector:
        """The residual's share that is signal. The model is trusted to half of the change that
        it expects, whose square is given, unless the residual is far beyond the noise."""
        return residual * shrinkage(residual**2, variance, 0.5**2 * expected, self.threshold)


def least_change(matrix: Vector, step: Vector, residual: Vector) -> Vector:
    """The symmetric change that meets the secant equation and is least in a weighted norm.

    Entries that are already large, and the diagonal, move most. So a separable objective is
    learnt in a step or two, and a sparse one in a few.
    """
    if not residual.any():
        return matrix
    size = np.abs(matrix.diagonal()) + np.abs(matrix @ step + residual) / norm(step)
    weights = matrix**2 + OFF_DIAGONAL * np.outer(size, size) + np.diag(size**2)
    system = weights * np.outer(step, step)
    np.fill_diagonal(system, (1 + REGULARIZATION) * (weights @ step**2) + NONZERO)
    half = weights * np.outer(np.linalg.solve(system, residual), step)
    updated = matrix + half + half.T - np.diag(half.diagonal())
    return updated if np.isfinite(updated).all() else matrix
