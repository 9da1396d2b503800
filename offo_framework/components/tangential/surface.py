"""``tangential=surface``: the least point of the fitted objective, within the fitted constraints,
the exact ones and a trust region."""

import numpy as np

from offo_framework.arrays import Vector, norm
from offo_framework.engine.interfaces import State, Tangential
from offo_framework.engine.point import Point
from offo_framework.engine.programs.fitted import ACTIVE, Cost, FittedProgram
from offo_framework.engine.programs.whole import branch_and_bound
from offo_framework.engine.promises import Promises
from offo_framework.engine.trial import Direction, Move, Trial, Verdict
from offo_framework.registry import register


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
        program, u = FittedProgram(point, regression, size, self.damping), np.zeros(point.x.size)
        rows = program
        if program.violation(u)[0] > 0:
            rows, u = _least(point, program, program.violation, u, ~program.fitted) or (program, u)
            if rows.violation(u)[0] > ACTIVE**2:
                return Move(rows.step(u), -objective.change(u), damped=norm(u) > size - ACTIVE)
        unit = norm(objective.gradient(u)) + norm(objective.hessian.ravel()) or 1.0
        weights = np.abs(state.output_weights(state.multipliers * state.model.equal))
        weight = self.damping * weights @ [norm(s.errors[1:]) for s in regression.surfaces[:-1]]

        def damped(u: Vector) -> tuple[float, Vector]:
            value = objective.change(u) + weight * (u @ u) / 2
            return value / unit, (objective.gradient(u) + weight * u) / unit

        rows, u = _least(point, program, damped, u, np.ones_like(rows.fitted)) or (rows, u)
        multipliers = unit * rows.multipliers(u, damped(u)[1])[: state.model.m]
        return Move(rows.step(u), -objective.change(u), multipliers, damped=norm(u) > size - ACTIVE)

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        yield from ()  # the step follows the constraints, and not their tangents


def _least(
    point: Point, program: FittedProgram, cost: Cost, start: Vector, kept: Vector
) -> tuple[FittedProgram, Vector] | None:
    if point.model.oracle.whole is None:
        return program, program.minimize(cost, start, kept)
    return branch_and_bound(point, program, cost, kept)
