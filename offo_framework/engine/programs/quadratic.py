"""The quadratic program of the Lagrangian at a point, which SQP-like steps share."""

import math
from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import EPSILON, Vector, clip, is_dense, largest, norm, peak, scaled
from offo_framework.engine.feasibility import closing_rows, worth_of_closing
from offo_framework.engine.interfaces import State, Tangential
from offo_framework.engine.point import Point
from offo_framework.engine.programs.active_set import absorbed, expected_active, newton_step
from offo_framework.engine.trial import Direction, Move
from offo_framework.subproblems.convexify import convexify, is_positive, shifted
from offo_framework.subproblems.curvature import LowRank, Operator, as_dense, product
from offo_framework.subproblems.inertia import convex_along_equalities
from offo_framework.subproblems.krylov import solve_by_products
from offo_framework.subproblems.program import Program, Solution, lifted

# These thresholds are our own choices.

#: A predicted gain below this share of the gradient may come from the rows' rounding.
TINY_GAIN = 1e3 * EPSILON
#: A step that misses a row by less than this does so through rounding.
ROW_ROUNDING = 1e-13
#: The curvature that is added, relative to the slope over the radius and to the Hessian's diagonal.
OF_SLOPE, OF_DIAGONAL = 1e-7, 1e-12
#: That curvature has held a step back if it has cost this share of the predicted gain.
DAMPED = 0.1
#: This slope stands in for a gradient of zero.
FLAT_SLOPE = 1e-8
#: A step that reaches this share of the radius was held back by it.
AT_RADIUS = 0.99


@dataclass
class LastProgram:
    held_by_radius: bool = False
    #: Whether the regularization has held any step of a small problem back.
    ever_damped: bool = False


class QuadraticModel:
    """Minimize ``gᵀd + ½ dᵀ(H + σI)d`` within the bounds and the linearized constraints.

    With ``close_gap`` the step is to satisfy those; without, only to make none worse. A sampled
    constraint's estimate moves with each batch, so its gap is closed if that is possible.
    """

    def __init__(self, state: State, point: Point, close_gap: bool = False) -> None:
        model = state.model
        self.point, self.close_gap = point, close_gap
        self.rows = point.tangent_rows
        #: The regularization of the last program.
        self._floor: Vector | float = 0.0
        if close_gap:
            self.rows = model.row_lower - point.values, model.row_upper - point.values
        elif (sampled := model.oracle.sampled) is not None:
            self.rows, self.close_gap = closing_rows(point, sampled.mask), True
        self.hessian = state.curvature(point)
        self.damping = state.method.sampling.damping_at(state, point) if state.noisy else None
        if isinstance(self.hessian, Operator):
            if model.small:
                self.hessian = as_dense(self.hessian, model.size)
        elif not is_dense(self.hessian):
            diagonal = self.hessian.diagonal()
            convex = is_dense(point.jacobian) or diagonal.min() >= 0
            if convex and np.count_nonzero(diagonal) == self.hessian.count_nonzero():
                self.hessian = diagonal  # a projection is cheaper than a QP

    def solve(
        self, state: State, purpose: str, weight: float = 0.0, radius: float | None = None
    ) -> Move | None:
        """With a ``radius``, the step stays in a box of that size relative to ``point.sizes``.

        None if the linearized constraints have no solution, or no back end finds it.
        """
        self._floor = 0.0
        solution = None if radius is None else self._directly(state, radius)
        last = state.recall(LastProgram)
        if solution is None and radius is not None and last.ever_damped and not state.noisy:
            solution = self._with_less_pull(state, purpose, weight, radius)
        solution = solution or self._by_back_end(
            state, purpose, weight, radius, self.point.gradient
        )
        if solution is None:
            return None
        step = solution.step
        predicted = -float(
            step.dot(self.point.gradient) + step.dot(product(self.hessian, step)) / 2
        )
        if abs(predicted) < TINY_GAIN * peak(self.point.gradient):
            predicted -= self._off_the_rows(solution)
        if self.close_gap and state.model.oracle.sampled is not None:
            predicted += solution.multipliers @ self.point.residual
            predicted += worth_of_closing(self.point, solution.multipliers)
        if not math.isfinite(predicted):
            return None
        damped = bool(step.dot(self._floor * step) > DAMPED * predicted > 0)
        last.ever_damped |= damped and state.model.small
        return Move(step, predicted, solution.multipliers, damped=damped)

    def _off_the_rows(self, solution: Solution) -> float:
        """What the step gains by missing its active rows in the last bits. That can outweigh the
        true gain of a very short step."""
        side = np.where(solution.multipliers > 0, self.rows[1], self.rows[0])
        missed = self.point.jacobian @ solution.step - side
        return float(solution.multipliers.dot(np.where(np.abs(missed) < ROW_ROUNDING, missed, 0.0)))

    def _directly(self, state: State, radius: float) -> Solution | None:
        """Worth a try unless the last step was rejected, or held back by the radius."""
        point, hessian = self.point, self.hessian
        if state.router.first or state.rejections or state.recall(LastProgram).held_by_radius:
            return None
        dense = is_dense(point.jacobian) and is_dense(hessian) and hessian.ndim == 2
        if not (state.model.small and dense):
            return None
        if self.damping is not None:
            if not is_positive(hessian + self.damping / 2):
                return None
            hessian = hessian + self.damping
        solution = newton_step(point, hessian, state.multipliers, self.rows)
        if solution is None or not largest(solution.step / point.sizes) <= radius:
            return None
        state.router.count_direct("qp")
        return solution

    def _with_less_pull(
        self, state: State, purpose: str, weight: float, radius: float
    ) -> Solution | None:
        """The regularization and a back end's tolerances are relative to the cost, of which large
        multipliers may absorb nearly all. So this solves for the change in those multipliers."""
        point, multipliers = self.point, state.multipliers
        active, _, pinned = expected_active(point, multipliers, self.rows)
        if not (shift := absorbed(point, multipliers * active, pinned)):
            return None
        cost = point.lagrangian_gradient(shift.rows) - shift.bounds
        if (solution := self._by_back_end(state, purpose, weight, radius, cost)) is None:
            return None
        slopes = cost + product(self.hessian, solution.step) + solution.multipliers @ point.jacobian
        if not shift.stays_active(solution.multipliers, slopes, state.model.equal):
            return None
        step = np.where(shift.bounds, np.where(shift.bounds > 0, *point.room), solution.step)
        return Solution(step, solution.multipliers + shift.rows)

    def _by_back_end(
        self, state: State, purpose: str, weight: float, radius: float | None, cost: Vector
    ) -> Solution | None:
        point, hessian, units = self.point, self.hessian, self.point.sizes
        box = point.room if radius is None else point.box(radius * units)
        # The least curvature that keeps the program bounded, and well posed for a back end.
        slope = peak(cost * units) or FLAT_SLOPE
        self._floor = OF_SLOPE / (radius or 1.0) * slope / units**2
        floor = weight + self._floor
        program = Program(cost, None, point.jacobian, *self.rows, *box)
        if isinstance(hessian, LowRank):
            damping = 0.0 if self.damping is None else self.damping
            program.hessian = np.abs(hessian.diagonal) + floor + damping
            program = lifted(program.in_units(units), hessian.factor * units)
            if (found := state.router.solve(program, purpose, not self.close_gap)) is None:
                return None
            step = clip(found.step[: units.size] * units, *box)
            return Solution(step, found.multipliers[: point.values.size])
        if isinstance(hessian, Operator):
            program.hessian = hessian.typical + floor
            floored = Operator(lambda vector: hessian @ vector + floor * vector, hessian.typical)
            return solve_by_products(program, floored, state.router, purpose, not self.close_gap)
        if hessian.ndim == 1:
            program.hessian = np.abs(hessian) + floor
        else:
            program.hessian = shifted(hessian, floor + OF_DIAGONAL * abs(hessian.diagonal()))
        if peak(units) > 1:
            program = program.in_units(units)
        if solution := self._convexified(state, program, purpose):
            if radius is not None:
                state.recall(LastProgram).held_by_radius = peak(solution.step) > AT_RADIUS * radius
            solution.step = clip(solution.step * units, *box)
        return solution

    def _convexified(self, state: State, program: Program, purpose: str) -> Solution | None:
        assert program.hessian is not None
        program.typical_step = 1.0
        if program.kind == "projection" or is_positive(program.hessian):
            self._damp(program)
            return state.router.solve(program, purpose, not self.close_gap)
        active, targets, pinned = expected_active(self.point, state.multipliers, self.rows)
        if not is_dense(program.hessian):
            program = convex_along_equalities(program, active, targets, pinned)
            return state.router.solve(program, purpose, not self.close_gap)
        convex = convexify(program.hessian, program.rows[active], targets[active], pinned)
        program.hessian, program.cost = convex.hessian, program.cost + convex.cost
        self._damp(program)
        solution = state.router.solve(program, purpose, not self.close_gap)
        if solution is not None and convex.correction is not None:
            found = solution.multipliers[active]
            corrected = found + convex.correction(solution.step)
            keep = state.model.equal[active] | (found * corrected > 0)
            solution.multipliers[active] = np.where(keep, corrected, found)
        return solution

    def _damp(self, program: Program) -> None:
        """Only once it is convex: damping that cancels negative curvature would lengthen a step."""
        if self.damping is not None and program.hessian is not None:
            sizes = self.point.sizes
            program.hessian = as_dense(program.hessian, sizes.size) + scaled(
                self.damping, sizes, sizes
            )


class QuadraticStep(Tangential):
    """A tangential step whose direction holds a ``QuadraticModel``."""

    _reads_multipliers = True

    def query(self, state: State, point: Point) -> Direction:
        reduced = point.lagrangian_gradient(state.multipliers)
        return Direction(point, -reduced, norm(reduced), extra=QuadraticModel(state, point))
