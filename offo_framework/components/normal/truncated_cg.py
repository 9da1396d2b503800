"""The trust funnel's normal step (section 2.1)."""

import numpy as np

from offo_framework.arrays import LAST_BITS, norm, row_norms
from offo_framework.engine.interfaces import Normal, State
from offo_framework.engine.point import Point
from offo_framework.engine.promises import Condition, Promises
from offo_framework.engine.trial import Trial, Verdict
from offo_framework.registry import register
from offo_framework.subproblems.curvature import Operator
from offo_framework.subproblems.krylov import ball, conjugate_gradients

#: CG's relative tolerance. Our choice.
TOLERANCE = 1e-10
#: κ_nC in the Cauchy condition (2.4). The paper allows up to ½, and we stay just below that.
CAUCHY_SHARE = 0.49


@register("normal", "truncated_cg")
class TruncatedCg(Normal):
    """Truncated CG on ½‖c + J n‖², within the radius Δ^c."""

    needs = frozenset({"composite_step", "stepsize", "equalities_only"})
    provides = frozenset({"operator_jacobian"})

    #: The most iterations of CG for one step. Our choice.
    max_iterations: int = 50

    def step(self, state: State, point: Point) -> Point:
        """CG's limit is the Gauss-Newton step. The factorization gives that at once, and also
        finishes, by a dogleg, what CG leaves of an ill-conditioned problem."""
        radius, jacobian = state.method.stepsize.normal_radius(state), point.jacobian
        newton = point.rowspace.step(point.residual)
        if norm(newton) <= radius:
            return point.moved(newton)
        step, on_boundary = conjugate_gradients(
            Operator(lambda vector: (jacobian @ vector) @ jacobian, 1.0),
            point.infeasibility_gradient,
            np.asarray,
            ball(radius),
            TOLERANCE,
            min(self.max_iterations, 2 * state.model.m),
        )
        if not on_boundary:
            step = step + ball(radius)(step, newton - step) * (newton - step)
        return point.moved(step)

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        if trial.restored is None:
            return
        point, radius = state.point, state.method.stepsize.normal_radius(state)
        step, slope = trial.restored.x - point.x, norm(point.infeasibility_gradient)
        yield Condition("(2.3)", norm(step), radius, LAST_BITS * norm(point.x))
        change = point.jacobian @ step
        decrease = -change.dot(point.residual + 0.5 * change)
        length = min(slope / (1 + norm(row_norms(point.jacobian)) ** 2), radius)
        cauchy = CAUCHY_SHARE * slope * length
        rounding = point.infeasibility * norm(point.rounding)
        yield Condition("the Cauchy condition (2.4)", cauchy, decrease, rounding)
