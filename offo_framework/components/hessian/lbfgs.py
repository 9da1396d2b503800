from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import LEAST_COSINE, Vector
from offo_framework.components.hessian.secant import Secant, damped
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.registry import register
from offo_framework.subproblems.curvature import Curvature, Operator, product

# These thresholds are our own choices.

#: A kept pair's curvature lies between these, which keeps products from underflow and overflow.
LEAST_CURVATURE, MOST_CURVATURE = 1e-50, 1e50
#: In the compact form's middle matrix, an eigenvalue below this share of the largest is rounding.
LEAST_EIGENVALUE = 1e-14


@dataclass
class Pairs:
    """The last steps, of unit length, and the changes in the gradient along them, as rows."""

    steps: Vector | None = None
    changes: Vector | None = None


@register("hessian", "lbfgs")
class Lbfgs(Secant):
    """Limited-memory BFGS with Powell's damping, in Byrd, Nocedal and Schnabel's compact form."""

    #: How many of the last steps are remembered.
    pairs: int = 8

    def __post_init__(self) -> None:
        self.require_positive("pairs")

    def at(self, state: State, point: Point) -> Curvature:
        return self._matrix(state)

    def _matrix(self, state: State) -> Curvature:
        pairs = state.recall(Pairs)
        steps, changes = pairs.steps, pairs.changes
        if steps is None or changes is None:
            return np.ones(state.model.n)
        scale = float(np.linalg.norm(changes[-1]))  # the steps have unit length
        if _is_flatter(state):
            scale = float(steps[-1].dot(changes[-1]))
        products = steps @ changes.T / scale  # in units of the scale, so that pinv drops no block
        lower = np.tril(products, -1)
        middle = np.block([[steps @ steps.T, lower], [lower.T, -np.diag(np.diag(products))]])
        inverse, k = np.linalg.pinv(middle, rcond=LEAST_EIGENVALUE, hermitian=True), len(steps)
        if state.model.small:
            basis = np.vstack([steps, changes / scale])
            matrix = np.eye(state.model.n) - basis.T @ inverse @ basis
            return (matrix + matrix.T) * (scale / 2)

        def times(vector: Vector) -> Vector:
            weights = inverse @ np.concatenate([scale * (steps @ vector), changes @ vector])
            return scale * vector - weights[:k] @ steps - (weights[k:] / scale) @ changes

        return Operator(times, scale)

    def learn(self, state: State, step: Vector, change: Vector) -> None:
        if not _is_flatter(state) or step.dot(change) <= 0:
            change = damped(step, change, product(self._matrix(state), step))
        length, size = np.linalg.norm(step), np.linalg.norm(change)
        positive = step.dot(change) > LEAST_COSINE * length * size
        # Along a linear function each damping divides the curvature by five, toward underflow.
        if not (positive and LEAST_CURVATURE < size / length < MOST_CURVATURE):
            return
        pairs = state.recall(Pairs)
        pairs.steps = self._appended(pairs.steps, step / length)
        pairs.changes = self._appended(pairs.changes, change / length)

    def _appended(self, rows: Vector | None, row: Vector) -> Vector:
        return np.vstack(
            [row] if rows is None else [rows[max(len(rows) - self.pairs + 1, 0) :], row]
        )


def _is_flatter(state: State) -> bool:
    """The gradient's change across the constraints inflates the usual scale. Where a line search
    can shorten a long step, the scale is therefore the last step's own curvature, and only
    negative curvature is damped."""
    return state.model.m > 0 and "line_search" in state.method.stepsize.provides
