import numpy as np

from offo_framework.arrays import Vector
from offo_framework.components.hessian.secant import Secant, damped
from offo_framework.engine.point import Point
from offo_framework.engine.state import State
from offo_framework.registry import register
from offo_framework.subproblems.curvature import Curvature, Operator, product


@register("hessian", "lbfgs")
class Lbfgs(Secant):
    """Limited-memory BFGS with Powell's damping, in Byrd, Nocedal and Schnabel's compact form."""

    pairs: int = 8

    def __post_init__(self) -> None:
        self.require_positive("pairs")

    def at(self, state: State, point: Point) -> Curvature:
        return self._matrix(state)

    def _matrix(self, state: State) -> Curvature:
        if "steps" not in state.memory:
            return np.ones(state.model.n)
        steps, changes = state.memory["steps"], state.memory["changes"]
        scale = float(np.linalg.norm(changes[-1]))  # the steps have unit length
        products = steps @ changes.T / scale  # in units of the scale, so that pinv drops no block
        lower = np.tril(products, -1)
        middle = np.block([[steps @ steps.T, lower], [lower.T, -np.diag(np.diag(products))]])
        inverse, k = np.linalg.pinv(middle, rcond=1e-14, hermitian=True), len(steps)
        if state.model.small:
            basis = np.vstack([steps, changes / scale])
            matrix = np.eye(state.model.n) - basis.T @ inverse @ basis
            return (matrix + matrix.T) * (scale / 2)

        def times(vector: Vector) -> Vector:
            weights = inverse @ np.concatenate([scale * (steps @ vector), changes @ vector])
            return scale * vector - weights[:k] @ steps - (weights[k:] / scale) @ changes

        return Operator(times, scale)

    def learn(self, state: State, step: Vector, change: Vector) -> None:
        change = damped(step, change, product(self._matrix(state), step))
        length, size = np.linalg.norm(step), np.linalg.norm(change)
        # Along a linear function each damping divides the curvature by five, toward underflow.
        if not (step.dot(change) > 1e-10 * length * size and 1e-50 < size / length < 1e50):
            return
        for key, new in (("steps", step), ("changes", change)):
            old = state.memory.get(key, np.zeros((0, step.size)))
            state.memory[key] = np.vstack([old[max(len(old) - self.pairs + 1, 0) :], new / length])
