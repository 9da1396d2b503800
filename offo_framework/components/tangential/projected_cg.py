"""The trust funnel's tangential step (section 2.2)."""

from offo_framework.arrays import LAST_BITS, norm
from offo_framework.engine.interfaces import State, Tangential
from offo_framework.engine.point import Point
from offo_framework.engine.promises import Condition, Promises
from offo_framework.engine.trial import Direction, Move, Trial, Verdict
from offo_framework.errors import UsageError
from offo_framework.linear_map import LinearMap
from offo_framework.registry import register
from offo_framework.subproblems.curvature import product
from offo_framework.subproblems.iterative import Iterative
from offo_framework.subproblems.krylov import ball, conjugate_gradients
from offo_framework.subproblems.rowspace import RowSpace

# These thresholds are our own choices.

#: CG's relative tolerance is the measure π, kept between these.
TIGHTEST, LOOSEST = 1e-10, 0.01
#: The audit's constant in the Cauchy condition (2.22), and the relative rounding that it allows.
CAUCHY_SHARE, CAUCHY_ROUNDING = 0.1, 1e-13


@register("tangential", "projected_cg")
class ProjectedCg(Tangential):
    """Truncated CG in the Jacobian's null space, within a trust radius."""

    needs = frozenset({"radius", "equalities_only"})
    provides = frozenset({"operator_jacobian"})

    #: The most iterations of CG for one step.
    max_iterations: int = 500

    def rowspace(self, state: State, point: Point) -> RowSpace | None:
        """A Jacobian that is only an operator gets the iterative one."""
        if not isinstance(point.jacobian, LinearMap):
            return None
        state.choices["jacobian"] = "products only, as with tangential=inexact_cg"
        return _iterative(point, InexactCg.accuracy)

    def query(self, state: State, point: Point) -> Direction:
        """r (2.17) and π (2.21), which is ‖r‖ when the projection is exact."""
        project = point.rowspace.project
        residual = project(project(point.gradient))
        if norm(residual) <= LAST_BITS * norm(point.gradient):
            residual = 0 * residual
        return Direction(point, -residual, norm(residual), extra=project)

    def step(self, state: State, direction: Direction, size: float) -> Move:
        point, measure = direction.point, direction.measure
        hessian = state.curvature(point)
        step, _ = conjugate_gradients(
            hessian,
            -direction.vector,
            direction.extra,
            ball(size),
            max(min(LOOSEST, measure), TIGHTEST),
            min(self.max_iterations, 2 * state.model.size),
        )
        curved = product(hessian, step)
        multipliers = point.rowspace.multipliers(point.gradient + curved)
        return Move(step, float(step.dot(direction.vector - curved / 2)), multipliers)

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        yield from super().promises(state, trial, verdict)
        if trial.move is None or trial.direction is None:
            return
        point, vector, measure = (
            trial.direction.point,
            trial.direction.vector,
            trial.direction.measure,
        )
        if measure and state.can_recheck(point) and not isinstance(point.rowspace, Iterative):
            bend = abs(vector.dot(product(state.curvature(point), vector))) / measure**2
            cauchy = CAUCHY_SHARE * measure * min(measure / (1 + bend), trial.size)
            rounding = CAUCHY_ROUNDING * norm(point.gradient) * norm(trial.move.step)
            yield Condition("the Cauchy condition (2.22)", cauchy, trial.predicted, rounding)


@register("tangential", "inexact_cg")
class InexactCg(ProjectedCg):
    """The same with no factorization. The projections (2.14), the multipliers, the normal step and
    the correction are all iterative, and steps leave the null space."""

    needs = ProjectedCg.needs | {"composite_step"}
    provides = ProjectedCg.provides | {"inexact_tangent"}

    #: Their tolerance is ω_y(‖c‖) = accuracy · min(1, ‖c‖).
    accuracy: float = 1e-3

    def rowspace(self, state: State, point: Point) -> RowSpace:
        return _iterative(point, self.accuracy)


def _iterative(point: Point, accuracy: float) -> Iterative:
    """The user's preconditioner follows the scaling of the rows."""
    given, factors = point.model.oracle.preconditioner, point.model.scale.constraints
    tolerance = accuracy * min(1.0, point.infeasibility)
    if given is None:
        return Iterative(point.jacobian, tolerance)
    inverse = point.model.oracle.calls.within(given, point.user.x.copy())
    if (shape := getattr(inverse, "shape", None)) != (factors.size, factors.size):
        raise UsageError(
            f"The preconditioner must return a matrix or a LinearOperator of shape "
            f"{(factors.size, factors.size)}, not {shape or type(inverse).__name__}."
        )
    return Iterative(point.jacobian, tolerance, lambda v: inverse @ (v / factors) / factors)
