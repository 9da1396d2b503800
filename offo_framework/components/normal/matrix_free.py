"""``normal=matrix_free``: back to the exact constraints, by products with the Jacobian alone."""

import numpy as np

from offo_framework.arrays import Vector, norm
from offo_framework.engine import products
from offo_framework.engine.feasibility import RESTORED_SHARE, Held
from offo_framework.engine.interfaces import Normal, State
from offo_framework.engine.point import Point
from offo_framework.engine.promises import Condition, Promises
from offo_framework.engine.trial import Trial, Verdict
from offo_framework.registry import register
from offo_framework.tensors import noise

# These thresholds are our own choices.

#: The rows' norms are estimated from so many random directions.
PROBES = 8
#: A line search cuts its step by this factor, at most so often.
CUT, MOST_CUTS = 0.25, 12
#: A restoration takes at most so many steps, while each leaves less than this share.
MOST_STEPS, RATE = 20, 0.9


@register("normal", "matrix_free")
class MatrixFree(Normal):
    """Nonlinear conjugate gradients on the exact constraints' violation. It forms no Jacobian."""

    provides = frozenset({"many_variables", "tensors"})

    #: The most conjugate gradient iterations in one step.
    iterations: int = 50

    def __post_init__(self) -> None:
        self.require_positive("iterations")

    def step(self, state: State, point: Point) -> Point:
        if _is_restored(state, point):
            return point
        weights, current = _weights(point), point
        direction, last = 0 * point.x, None
        for _ in range(self.iterations):
            slope = _slope(current, weights)
            if last is not None:  # Polak and Ribière's rule
                direction *= max(float(slope.dot(slope - last)) / float(last.dot(last)), 0.0)
            direction -= slope
            if not slope.dot(direction) < 0:
                direction = -slope
            closer = _search(current, direction, float(slope.dot(direction)), weights)
            if closer is None and last is None:
                break
            if closer is None:
                direction, last = 0 * point.x, None
            else:
                current, last = closer, slope
            if _is_restored(state, current):
                break
        return current if _violation(current) < _violation(point) else point

    def restore(self, state: State, point: Point, held: Held | None = None) -> Point:
        for _ in range(MOST_STEPS):
            previous, point = point, self.step(state, point)
            if not _violation(point) < RATE * _violation(previous):
                break
        return point

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        if trial.restored is not None:
            before, after = _violation(state.point), _violation(trial.restored)
            yield Condition("the violation does not grow", after, before)


def _residual(point: Point) -> Vector:
    return np.where(products.exact_rows(point.model), point.residual, 0.0)


def _violation(point: Point, weights: Vector | float = 1.0) -> float:
    return norm(np.sqrt(weights) * _residual(point))


def _is_restored(state: State, point: Point) -> bool:
    allowed = RESTORED_SHARE * state.limits.feasibility * point.model.scale.constraints
    return bool((np.abs(_residual(point)) <= allowed).all())


def _weights(point: Point) -> Vector:
    """They give every row of the Jacobian about the norm 1."""
    rng = np.random.default_rng(0)
    squares = sum(products.along(point, noise(point.x, rng)) ** 2 for _ in range(PROBES))
    return 1 / np.where(squares > 0, squares / PROBES, 1.0)


def _slope(point: Point, weights: Vector) -> Vector:
    """The gradient of half the weighted violation's square, without what the bounds block."""
    slope, model = products.pull(point, weights * _residual(point)), point.model
    if model.has_bounds:
        slope[np.where(slope > 0, point.x <= model.lower, point.x >= model.upper)] = 0.0
    return slope


def _search(point: Point, direction: Vector, slope: float, weights: Vector) -> Point | None:
    """Polyak's length, or less if the residuals' secant says so. Never more: an inequality would
    not show that a step has gone too far."""
    residual, before = _residual(point), _violation(point, weights)
    if not slope < 0:
        return None
    length = -(before**2) / slope
    for _ in range(MOST_CUTS):
        far = products.visit(point, point.x + length * direction)
        change = np.where(residual != 0, far.values - point.values, _residual(far))
        gain, bend = -float(weights @ (residual * change)), float(weights @ change**2)
        if 0 < gain < bend:
            near = products.visit(point, point.x + (gain / bend * length) * direction)
            if _violation(near, weights) < before:
                return near
        if _violation(far, weights) < before:
            return far
        length *= CUT
    return None
