from offo_framework.arrays import largest
from offo_framework.engine.interfaces import State, Tangential
from offo_framework.engine.point import Point
from offo_framework.engine.trial import Direction, Move
from offo_framework.registry import register
from offo_framework.subproblems import faces
from offo_framework.subproblems.program import Solution


@register("tangential", "backtrack")
class Backtrack(Tangential):
    """ADIC-BK (21): a multiple of the solution of the LP (18)."""

    needs = frozenset({"scalar_stepsize", "slack_form"})
    provides = frozenset({"first_order_step"})

    def query(self, state: State, point: Point) -> Direction:
        """χ_T (17)."""
        gain, solution = steepest(state, point, 1.0, "measure")
        return Direction(point, solution.step, gain, solution.multipliers)

    def step(self, state: State, direction: Direction, size: float) -> Move:
        """The factor is capped at 1: beyond it the step could leave the bounds."""
        radius, length = size * direction.measure, largest(direction.vector)
        factor = 1.0 if radius >= length else radius / length
        return Move(factor * direction.vector, None, direction.multipliers)


def steepest(
    state: State, point: Point, radius: float, purpose: str, like: str = ""
) -> tuple[float, Solution]:
    """The gain and the solution of the LP (18) or (20): from the last basis of the purpose that it
    is ``like``, or of its own, if one still serves, and otherwise by a back end."""
    router, gradient, rows = state.router, point.gradient, point.jacobian
    face, box, solution = router.face(purpose, rows), point.box(radius), None
    if like and (other := router.face(like, rows)):
        solution = faces.vertex_as_in(gradient, rows, box, other)
    if face and not solution:
        solution = faces.vertex(gradient, rows, box, face)
    if solution:
        router.count_direct("lp")
        return max(-float(gradient.dot(solution.step)), 0.0), solution
    gain, solution = point.cone(radius).solve(gradient, router, purpose)
    if face is not None:
        faces.keep_vertex(gradient, rows, box, solution, face)
    return gain, solution
