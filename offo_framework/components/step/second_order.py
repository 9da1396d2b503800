"""The second-order check, which may show that a stationary point is no solution yet.

It may be a maximum or a saddle. Or its small variables may still lack their leading digits, since
the tolerance on stationarity is absolute. Both show in the Hessian along the face: the directions
that keep the binding constraints as they are.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from scipy.linalg import lapack

from offo_framework.arrays import (
    NONZERO,
    Matrix,
    Vector,
    dense,
    is_dense,
    is_finite,
    norm,
    peak,
    row_norms,
    scaled,
)
from offo_framework.engine.feasibility import Held, is_feasible
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.engine.start import inside
from offo_framework.engine.trial import Move, Trial
from offo_framework.problems.calls import BudgetSpent
from offo_framework.problems.differences import OUT_OF_DOMAIN
from offo_framework.subproblems.kkt import solve_kkt
from offo_framework.subproblems.rowspace import RowSpace, factorize

# These thresholds are our own choices.

#: A constraint binds if its pull is this many times the tolerance on stationarity.
BINDING = 10.0
#: The most products with the Hessian, each of which may cost a gradient.
MOST_PRODUCTS = 20
#: The relative length of a difference of gradients: exact ones, and noisy or rough ones.
DIFFERENCE, ROUGH_DIFFERENCE = 1e-4, 0.1
#: Curvature below this, in the model's units, is as good as none.
FLAT = 1e-3
#: The relative lengths at which a way down is tried. Only negative curvature gets the shorter.
PROBES = (0.1, 0.01, 0.001)
#: A variable below this size, in the user's units, is wanted to 100 tolerances of its own value.
SMALL, DIGITS = 1e-2, 100.0
#: It is taken for zero if Newton's step leaves this share of itself, or of the variable's unit.
OF_STEP, OF_UNIT = 1e-3, 1e-12
#: A variable that is this near to its start, relatively, has not moved.
UNMOVED = 1e-6
#: The check works to the tolerance on stationarity, but to none finer than this.
FINEST = 1e-8

#: The binding rows, at unit length, are dependent where a singular value is below this.
DEPENDENT = 1e-10
#: A vector gives a new direction if this share of it is left beside the earlier ones.
NEW_SHARE = 1e-6
#: A generic vector's entries have this mean size, and vary by this much at this frequency.
GENERIC_SIZE, GENERIC_SWING, GENERIC_FREQUENCY = 0.85, 0.15, 3

#: A fall is clearly steeper than the one here if it is this many times as steep, beyond doubt.
STEEPER = 1.2
#: The doubt is this share of the tolerance, which counts up to this size.
DOUBT_SHARE, MOST_DOUBTED = 0.1, 1e-6
#: Noise adds this many standard errors to it.
STANDARD_ERRORS = 3
#: The gain predicted for a way down is its last slope over this: half of a parabola's gain.
SLOPE_PER_GAIN = 4


def better_trial(state: State, multipliers: Vector, origin: Vector | None) -> Trial | None:
    """An accepted trial that leaves the stationary iterate, if the curvature offers one.

    Under noise, and on a large problem, a check is dear: it is made only near the ``origin``.
    """
    point = state.point
    travel = np.abs(point.x - (np.inf if origin is None else origin)) / point.sizes
    pooled = state.method.sampling.pooled_gradient(state) is not None
    if ((state.noisy and not pooled) or not state.model.small) and travel.max() > PROBES[0]:
        return None
    with suppress(BudgetSpent, *OUT_OF_DOMAIN):
        return next(filter(None, Face(state, multipliers).trials(travel < UNMOVED)), None)
    return None


class Face:
    """All directions here are relative to ``point.sizes``."""

    def __init__(self, state: State, multipliers: Vector) -> None:
        self.state, self.multipliers, point = state, multipliers, state.point
        self.reduced = point.lagrangian_gradient(multipliers) * point.sizes
        self.tolerance = max(state.limits.optimality, FINEST) * max(peak(point.gradient), 1.0)
        threshold = BINDING * self.tolerance
        if state.method.sampling.pooled_gradient(state) is not None:
            threshold = min(threshold, STANDARD_ERRORS * peak(point.gradient_error))
        lower, upper = point.room
        room = np.where(self.reduced > 0, -lower, upper) / point.sizes
        self.free = ((np.abs(self.reduced) <= threshold) | (room > PROBES[1])) & (lower < upper)
        self.binding = state.model.equal
        if state.model.has_inequalities:
            pulls = np.abs(multipliers) * row_norms(point.jacobian)
            self.binding = self.binding | (pulls > threshold)

    def trials(self, unmoved: Vector) -> Iterator[Trial | None]:
        """Directions without curvature are tried only if a variable is still where it started."""
        state, point = self.state, self.state.point
        small = self.free[: state.model.n] & (np.abs(point.user.x) < SMALL)
        hessian, untried = None, np.count_nonzero(unmoved & self.free)
        if state.method.hessian.is_exact(state) and not state.model.slacks:
            hessian = state.model.hessian(point.user.x, self.multipliers)
            if not is_finite(hessian):
                return
            if not untried and (step := self._minimizer(hessian)) is not None:
                if np.count_nonzero(small):
                    yield self._newton(step / point.sizes, small)
                return
            hessian = scaled(hessian, point.sizes, point.sizes)
        elif state.model.small and state.method.hessian.uncertainty(state) is not None:
            hessian = scaled(state.curvature(point), point.sizes, point.sizes)
        if hessian is not None and state.model.small:
            basis = self._whole_basis()
            images = basis @ dense(hessian)
        else:
            basis, images = self._krylov(self._differences() if hessian is None else hessian.dot)
        if not (basis.size and is_finite(images)):
            return
        matrix = basis @ images.T
        values, vectors = lapack.dsyevd(matrix + matrix.T)[:2]
        values, vectors = values / 2, vectors.T @ basis
        flat = values <= FLAT
        if values[0] < -self.tolerance:
            for length in PROBES:
                yield from (self._way_down(sign * vectors[0], length) for sign in (1, -1))
        if untried and flat.any():
            lower, upper = point.box(PROBES[0] * point.sizes)
            inward = np.where(upper >= -lower, 1.0, -1.0) * _generic(point.x.size, 0) ** 2
            direction = (vectors[flat] @ inward) @ vectors[flat]
            yield from (self._way_down(sign * direction, PROBES[0]) for sign in (1, -1))
        if values[0] > 0 and small.any() and not state.noisy:
            yield self._newton(-((vectors @ self.reduced) / values) @ vectors, small)

    def _minimizer(self, hessian: Matrix) -> Vector | None:
        """Newton's step by one factorization, if the curvature along the face is positive."""
        point, free = self.state.point, self.free
        if not (is_dense(hessian) and is_dense(point.jacobian)):
            return None
        step, rows = np.zeros(free.size), point.jacobian.compress(self.binding, 0).compress(free, 1)
        if len(rows) >= rows.shape[1]:  # a vertex
            return step
        hessian, cost = hessian.compress(free, 0).compress(free, 1), self.reduced / point.sizes
        if (found := solve_kkt(hessian, cost[free], rows, np.zeros(len(rows)))) is None:
            return None
        step[free] = found[0]
        return step

    def _space(self, point: Point) -> RowSpace:
        rows = scaled(point.jacobian, self.binding, self.free * self.state.point.sizes)
        return factorize(rows, self.state.router.scratch("face"))

    def _whole_basis(self) -> Vector:
        point = self.state.point
        rows = (dense(point.jacobian)[self.binding] * point.sizes)[:, self.free]
        along = np.eye(rows.shape[1])
        if rows.size:
            _, sizes, along, _ = lapack.dgesdd(rows / (row_norms(rows)[:, None] + NONZERO))
            along = along[np.count_nonzero(sizes > DEPENDENT) :]
        basis = np.zeros((len(along), point.x.size))
        basis[:, self.free] = along
        return basis

    def _krylov(self, times: Callable[[Vector], Vector]) -> tuple[Vector, Vector]:
        """Orthonormal directions along the face, and their products with the Hessian."""
        point, space = self.state.point, self._space(self.state.point)
        basis, images = np.zeros((0, point.x.size)), np.zeros((0, point.x.size))
        for count in range(MOST_PRODUCTS):
            for vector in (*images[-1:], _generic(point.x.size, count)):
                length = norm(vector)
                for _ in range(2):
                    vector = space.project(vector * self.free) * self.free
                    vector = vector - (basis @ vector) @ basis
                if norm(vector) > NEW_SHARE * length:
                    break
            else:
                break  # the face has no further direction
            basis = np.vstack([basis, vector / norm(vector)])
            images = np.vstack([images, times(basis[-1])])
        return basis, images

    def _differences(self) -> Callable[[Vector], Vector]:
        """Products from gradients, about a point just far enough inside the bounds."""
        state, point, model = self.state, self.state.point, self.state.model
        accuracy = point.user.accuracy
        rough = state.noisy or (accuracy is not None and accuracy.is_rough)
        length = ROUGH_DIFFERENCE if rough else DIFFERENCE
        x = np.where(self.free, inside(point.x, model.lower, model.upper, length), point.x)
        base = point if np.array_equal(x, point.x) else point.at(x)

        def times(vector: Vector) -> Vector:
            there = base.moved(length * vector * point.sizes).lagrangian_gradient(self.multipliers)
            return (there - base.lagrangian_gradient(self.multipliers)) * point.sizes / length

        return times

    def _way_down(self, direction: Vector, length: float) -> Trial | None:
        """Along the direction the objective must fall ever more steeply."""
        if not direction.any():
            return None
        step = direction * (length / peak(direction)) * self.state.point.sizes
        far = self._restored(step)
        if far is None or not (fall := self._fall(far)):
            return None
        half = self._restored(step / 2)
        if half is None or not self._fall(half):
            return None
        return self._judged(far, fall / SLOPE_PER_GAIN)

    def _fall(self, other: Point) -> float:
        """How steeply the objective falls at the other point, along the face and away from here.
        Zero unless that is clearly steeper than here."""
        point = self.state.point
        step = other.x - point.x
        along = self._space(other).project(other.gradient * point.sizes * self.free)
        fall, here = -along.dot(step / point.sizes), abs(self.reduced.dot(step / point.sizes))
        doubt = DOUBT_SHARE * min(self.tolerance, MOST_DOUBTED) * peak(step / point.sizes)
        if self.state.noisy:
            doubt += STANDARD_ERRORS * other.slope_error(step)
        elif accuracy := other.user.accuracy:
            doubt += np.abs(self.state.model.gradient(accuracy.doubt)).dot(np.abs(step))
        return float(fall) if fall > STEEPER * here + doubt else 0.0

    def _newton(self, direction: Vector, small: Vector) -> Trial | None:
        """Newton's step, if it would change the leading digits of a small variable."""
        state, point, n = self.state, self.state.point, self.state.model.n
        step = direction * point.sizes
        change, landing = np.abs(step[:n]), np.abs((point.x + step)[:n])
        wanting = change > DIGITS * max(state.limits.optimality, FINEST) * landing
        wanting &= small & (landing > np.maximum(OF_STEP * change, OF_UNIT))
        predicted = -float(self.reduced.dot(direction)) / 2
        if accuracy := point.user.accuracy:
            predicted -= np.abs(state.model.gradient(accuracy.doubt)).dot(np.abs(step))
        if not (wanting.any() and predicted > 0 and peak(direction) < PROBES[1]):
            return None
        other = self._restored(step)
        return None if other is None else self._judged(other, predicted)

    def _restored(self, step: Vector) -> Point | None:
        state, model = self.state, self.state.model
        side = np.where(self.multipliers > 0, model.row_upper, model.row_lower)
        holds = self.binding & np.isfinite(side)
        lower, upper = (np.where(holds, side, own) for own in (model.row_lower, model.row_upper))
        other = state.method.normal.restore(
            state, state.point.moved(step), Held(lower, upper, self.free)
        )
        return other if is_feasible(state, other) and other.is_defined() else None

    def _judged(self, other: Point, predicted: float) -> Trial | None:
        state, point = self.state, self.state.point
        move = Move(other.x - point.x, predicted, self.multipliers)
        trial = Trial(other, "tangential", point, move=move)
        trial.verdict = state.method.merit.judge(state, trial)
        return trial if trial.verdict.accepted else None


def _generic(size: int, count: int) -> Vector:
    """A fixed vector on no line of symmetry, whose entries are not small."""
    angles = (1.0 + np.arange(size)) ** 2 * (1.0 + count)
    sizes = GENERIC_SIZE + GENERIC_SWING * np.cos(GENERIC_FREQUENCY * angles)
    return np.sign(np.sin(angles)) * sizes
