from offo_framework.arrays import Vector
from offo_framework.engine.constraint_curvature import constraint_curvature
from offo_framework.engine.interfaces import Hessian, State
from offo_framework.engine.point import Point
from offo_framework.registry import register


@register("hessian", "fitted")
class Fitted(Hessian):
    """The regression's curvature, and the exact constraints' from their Jacobian."""

    needs = frozenset({"regression"})
    provides = frozenset({"curvature"})

    def at(self, state: State, point: Point) -> Vector:
        regression = state.method.sampling.regression(state, point)
        assert regression is not None
        fitted = regression.hessian(state.output_weights(state.multipliers))
        return fitted + constraint_curvature(point, state.multipliers)
