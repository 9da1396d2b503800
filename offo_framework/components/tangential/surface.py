"""``tangential=surface``: the least point of the fitted objective, within the fitted constraints,
the exact ones and a trust region."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize, nnls

from offo_framework.arrays import Vector, dense, norm, row_norms
from offo_framework.engine.interfaces import State, Tangential
from offo_framework.engine.point import Point
from offo_framework.engine.promises import Promises
from offo_framework.engine.trial import Direction, Move, Trial, Verdict
from offo_framework.estimation.values.design import TO_BOUND
from offo_framework.estimation.values.regression import Regression
from offo_framework.registry import register

# These numbers are our own choices.

#: A step may go all the way to a bound that is within this share of the region's width.
NEGLIGIBLE = 0.05
#: SLSQP's tolerance, and the distance in radii within which a constraint is active.
TOLERANCE, ACTIVE = 1e-10, 1e-4


@register("tangential", "surface")
class OnSurface(Tangential):
    """Minimize the regression's posterior mean by SLSQP, within so many of its region's radii."""

    needs = frozenset({"regression", "design_radius"})
    provides = frozenset({"sampled_constraints"})
    _reads_multipliers = True

    #: The step is damped by this many standard errors of the gradient, for each radius.
    damping: float = 0.5

    def query(self, state: State, point: Point) -> Direction:
        reduced = point.lagrangian_gradient(state.multipliers)
        return Direction(point, -reduced, norm(reduced))

    def step(self, state: State, direction: Direction, size: float) -> Move:
        """It has no multipliers if the fitted constraints cannot be met within the radius."""
        regression = state.method.sampling.regression(state, point := direction.point)
        assert regression is not None
        objective = regression.surfaces[0]
        rows, u = _Rows(point, regression, size, self.damping), np.zeros(point.x.size)
        if rows.violation(u)[0] > 0:
            u = rows.minimize(rows.violation, u, ~rows.fitted)
            if rows.violation(u)[0] > ACTIVE**2:
                return Move(rows.step(u), -objective.change(u), damped=norm(u) > size - ACTIVE)
        unit = norm(objective.gradient(u)) + norm(objective.hessian.ravel()) or 1.0
        weights = np.abs(state.output_weights(state.multipliers * state.model.equal))
        weight = self.damping * weights @ [norm(s.errors[1:]) for s in regression.surfaces[:-1]]

        def damped(u: Vector) -> tuple[float, Vector]:
            value = objective.change(u) + weight * (u @ u) / 2
            return value / unit, (objective.gradient(u) + weight * u) / unit

        u = rows.minimize(damped, u, np.ones_like(rows.fitted))
        multipliers = unit * rows.multipliers(u, damped(u)[1])[: state.model.m]
        return Move(rows.step(u), -objective.change(u), multipliers, damped=norm(u) > size - ACTIVE)

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        yield from ()  # the step follows the constraints, and not their tangents


class _Rows:
    """All the constraints on u: the problem's, the failure rate, the bounds and the trust region.
    Each is in units of its slope at the centre."""

    def __init__(self, point: Point, regression: Regression, radius: float, damping: float) -> None:
        model, sampled = point.model, point.model.oracle.sampled
        self._point, self._regression, self._radius = point, regression, radius
        self._shape, near = regression.region.shape, NEGLIGIBLE * regression.region.widths
        self._room = [np.where(abs(side) < near, side, TO_BOUND * side) for side in point.room]
        mask = np.zeros(model.m, dtype=bool) if sampled is None else sampled.mask
        self.fitted = np.r_[mask, True, np.zeros(model.n + 1, dtype=bool)]
        self._centre = np.r_[point.values[mask], regression.surfaces[-1].value]
        lower = np.r_[model.row_lower, -np.inf, self._room[0], -np.inf]
        upper = np.r_[model.row_upper, regression.most_failures, self._room[1], radius / 2]
        # An inequality is damped toward its nearer limit.
        low, high = lower[self.fitted], upper[self.fitted]
        sides = np.where(high - self._centre < self._centre - low, 1, -1) * (low < high)
        self._dampings = damping * sides * [norm(s.errors[1:]) for s in regression.surfaces[1:]]
        self._units, self._last = np.ones(self.fitted.size), (b"", (np.zeros(0), np.zeros(0)))
        slopes = row_norms(self._at(np.zeros(model.n))[1])
        self._units, self._last = np.where(slopes > 0, slopes, 1.0), (b"", self._last[1])
        self._lower, self._upper = lower / self._units, upper / self._units

    def step(self, u: Vector) -> Vector:
        return np.clip(self._shape @ u, *self._room)

    def _at(self, u: Vector) -> tuple[Vector, Vector]:
        """The values and the Jacobian."""
        if self._last[0] != u.tobytes():
            m, fitted, surfaces = self._point.model.m, self.fitted, self._regression.surfaces[1:]
            values = np.r_[np.zeros(m + 1), self._shape @ u, u @ u / self._radius / 2]
            jacobian = np.vstack([np.zeros((m + 1, u.size)), self._shape, u / self._radius])
            if not fitted[:m].all():
                there = self._point.moved(self.step(u)) if u.any() else self._point
                values[:m], jacobian[:m] = there.values, dense(there.jacobian) @ self._shape
            values[fitted] = self._centre + self._dampings * (u @ u) / 2
            values[fitted] += [each.change(u) for each in surfaces]
            jacobian[fitted] = np.outer(self._dampings, u) + [each.gradient(u) for each in surfaces]
            self._last = u.tobytes(), (values / self._units, jacobian / self._units[:, None])
        return self._last[1]

    def violation(self, u: Vector) -> tuple[float, Vector]:
        """Half the fitted constraints' squared violation, and its gradient."""
        values, jacobian = self._at(u)
        excess = (values - np.clip(values, self._lower, self._upper)) * self.fitted
        return excess @ excess / 2, excess @ jacobian

    def minimize(self, cost: Callable[[Vector], tuple], start: Vector, kept: Vector) -> Vector:
        """Subject to the ``kept`` rows."""
        equal = kept & (self._lower == self._upper)
        above, below = (kept & ~equal & np.isfinite(side) for side in (self._lower, self._upper))

        def constraint(kind: str, rows: Vector, side: Vector, sign: int) -> dict[str, object]:
            return {
                "type": kind,
                "fun": lambda u: sign * (self._at(u)[0] - side)[rows],
                "jac": lambda u: sign * self._at(u)[1][rows],
            }

        kinds = [("eq", equal, self._lower, 1), ("ineq", above, self._lower, 1)]
        constraints = [constraint(*kind) for kind in [*kinds, ("ineq", below, self._upper, -1)]]
        u = minimize(
            cost, start, jac=True, method="SLSQP", constraints=constraints, tol=TOLERANCE
        ).x
        return u * min(self._radius / (norm(u) or 1.0), 1.0) if np.isfinite(u).all() else start

    def multipliers(self, u: Vector, gradient: Vector) -> Vector:
        """By least squares, with the signs of the active limits."""
        values, jacobian = self._at(u)
        signs = np.r_[
            np.eye(values.size)[values > self._upper - ACTIVE],
            -np.eye(values.size)[values < self._lower + ACTIVE],
        ]
        if not (len(signs) and np.isfinite(jacobian).all()):
            return np.zeros(values.size)
        return nnls((signs @ jacobian).T, -gradient)[0] @ signs / self._units
