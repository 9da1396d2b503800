"""The program that a regression poses: its fitted objective, within the fitted constraints, the
exact ones and a trust region. It is in the region's coordinates u, and SLSQP solves it."""

from collections.abc import Callable
from copy import copy

import numpy as np
from scipy.optimize import minimize, nnls

from offo_framework.arrays import Vector, dense, norm, row_norms
from offo_framework.engine.point import Point
from offo_framework.estimation.values.design import TO_BOUND
from offo_framework.estimation.values.regression import Regression

# These numbers are our own choices.

#: A step may go all the way to a bound that is within this share of the region's width.
NEGLIGIBLE = 0.05
#: SLSQP's tolerance, and the distance in radii within which a constraint is active.
TOLERANCE, ACTIVE = 1e-10, 1e-4

#: u -> a value and its gradient.
Cost = Callable[[Vector], tuple[float, Vector]]


class FittedProgram:
    """All the constraints on u: the problem's, the failure rate, the bounds and the trust region.
    Each is in units of its slope at the centre."""

    def __init__(
        self,
        point: Point,
        regression: Regression,
        radius: float,
        damping: float,
        slack: Vector | float = 0.0,
    ) -> None:
        """``slack`` widens the limits of the problem's constraints."""
        model, sampled = point.model, point.model.oracle.sampled
        self._point, self._regression, self._radius = point, regression, radius
        self._shape, near = regression.region.shape, NEGLIGIBLE * regression.region.widths
        self._room = [np.where(abs(side) < near, side, TO_BOUND * side) for side in point.room]
        if (whole := model.oracle.whole) is not None:  # the last whole step to a bound is allowed
            self._room = [
                np.where(whole, *pair) for pair in zip(point.room, self._room, strict=True)
            ]
        mask = np.zeros(model.m, dtype=bool) if sampled is None else sampled.mask
        self.fitted = np.r_[mask, True, np.zeros(model.n + 1, dtype=bool)]
        self._centre = np.r_[point.values[mask], regression.surfaces[-1].value]
        lower = np.r_[model.row_lower - slack, -np.inf, self._room[0], -np.inf]
        upper = np.r_[model.row_upper + slack, regression.most_failures, self._room[1], radius / 2]
        # An inequality is damped toward its nearer limit.
        low, high = lower[self.fitted], upper[self.fitted]
        sides = np.where(high - self._centre < self._centre - low, 1, -1) * (low < high)
        self._dampings = damping * sides * [norm(s.errors[1:]) for s in regression.surfaces[1:]]
        self._units, self._last = np.ones(self.fitted.size), (b"", point)
        slopes = row_norms(self._jacobian(np.zeros(model.n)))
        self._units = np.where(slopes > 0, slopes, 1.0)
        self._lower, self._upper = lower / self._units, upper / self._units

    @property
    def room(self) -> list[Vector]:
        """The bounds on the step."""
        return self._room

    def within(self, lower: Vector, upper: Vector) -> "FittedProgram":
        """With other bounds on the step."""
        other, rows = copy(self), slice(self._point.model.m + 1, -1)
        other._room, other._last = [lower, upper], (b"", self._last[1])
        other._lower, other._upper = self._lower.copy(), self._upper.copy()
        other._lower[rows], other._upper[rows] = (
            lower / self._units[rows],
            upper / self._units[rows],
        )
        return other

    def holds(self, u: Vector, kept: Vector) -> bool:
        values = self._values(u)
        return bool(
            (np.abs(values - np.clip(values, self._lower, self._upper)) <= ACTIVE)[kept].all()
        )

    def step(self, u: Vector) -> Vector:
        return np.clip(self._shape @ u, *self._room)

    def _there(self, u: Vector) -> Point:
        if self._last[0] != u.tobytes():
            self._last = u.tobytes(), self._point.moved(self.step(u)) if u.any() else self._point
        return self._last[1]

    def _values(self, u: Vector) -> Vector:
        m, fitted = self._point.model.m, self.fitted
        values = np.concatenate([np.zeros(m + 1), self._shape @ u, [u @ u / self._radius / 2]])
        if not fitted[:m].all():
            values[:m] = self._there(u).values
        values[fitted] = self._centre + self._dampings * (u @ u) / 2
        values[fitted] += [each.change(u) for each in self._regression.surfaces[1:]]
        return values / self._units

    def _jacobian(self, u: Vector) -> Vector:
        m, fitted, surfaces = self._point.model.m, self.fitted, self._regression.surfaces[1:]
        jacobian = np.vstack([np.zeros((m + 1, u.size)), self._shape, u / self._radius])
        if not fitted[:m].all():
            jacobian[:m] = dense(self._there(u).jacobian) @ self._shape
        jacobian[fitted] = np.outer(self._dampings, u) + [each.gradient(u) for each in surfaces]
        return jacobian / self._units[:, None]

    def violation(self, u: Vector) -> tuple[float, Vector]:
        """Half the fitted constraints' squared violation, and its gradient."""
        values, jacobian = self._values(u), self._jacobian(u)
        excess = (values - np.clip(values, self._lower, self._upper)) * self.fitted
        return excess @ excess / 2, excess @ jacobian

    def minimize(self, cost: Cost, start: Vector, kept: Vector) -> Vector:
        """Subject to the ``kept`` rows."""
        equal = kept & (self._lower == self._upper)
        above, below = (kept & ~equal & np.isfinite(side) for side in (self._lower, self._upper))

        def constraint(kind: str, rows: Vector, side: Vector, sign: int) -> dict[str, object]:
            return {
                "type": kind,
                "fun": lambda u: sign * (self._values(u) - side)[rows],
                "jac": lambda u: sign * self._jacobian(u)[rows],
            }

        kinds = [("eq", equal, self._lower, 1), ("ineq", above, self._lower, 1)]
        constraints = [constraint(*kind) for kind in [*kinds, ("ineq", below, self._upper, -1)]]
        u = minimize(
            cost, start, jac=True, method="SLSQP", constraints=constraints, tol=TOLERANCE
        ).x
        return u * min(self._radius / (norm(u) or 1.0), 1.0) if np.isfinite(u).all() else start

    def multipliers(self, u: Vector, gradient: Vector) -> Vector:
        """By least squares, with the signs of the active limits."""
        values, jacobian = self._values(u), self._jacobian(u)
        signs = np.r_[
            np.eye(values.size)[values > self._upper - ACTIVE],
            -np.eye(values.size)[values < self._lower + ACTIVE],
        ]
        if not (len(signs) and np.isfinite(jacobian).all()):
            return np.zeros(values.size)
        return nnls((signs @ jacobian).T, -gradient)[0] @ signs / self._units
