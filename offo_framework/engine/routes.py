"""A method may have a *route*: another method that runs in its place where that one is faster.

If the route fails, the method itself takes over. Both run in the one loop, on the same oracle,
and share its counts, limits and checkpoints.
"""

from dataclasses import dataclass

from offo_framework.arrays import Vector
from offo_framework.engine.interfaces import Method, State
from offo_framework.engine.point import Point
from offo_framework.engine.records import Records
from offo_framework.engine.result import Status
from offo_framework.measures.evaluation import Evaluation
from offo_framework.problems.model import Model

#: The endings that another method may turn into a solution.
FAILURES = (Status.STALLED, Status.INFEASIBLE, Status.RESTORATION_FAILED)


@dataclass
class Route:
    #: Whether the route is running. None until the first iteration decides.
    taken: bool | None = None
    #: The start, in the user's terms.
    x: Vector | None = None
    multipliers: Vector | None = None


def choose(state: State) -> None:
    """Before the first iteration; or on resuming, as the checkpoint has it."""
    route, record = state.method.route, state.recall(Route)
    if route is None:
        return
    if record.taken:
        state.method = route
    elif record.taken is None and not state.iteration and route.step.suits(state):
        start, multipliers = state.point.user, state.model.user_multipliers(state.multipliers)
        hand_over(state, route, start, multipliers)
        state.remember(Route(True, start.x, multipliers))
        state.choices["route"] = route.name


def fall_back(state: State, status: Status) -> bool:
    """Whether the run goes on: from where the route ended if that is feasible, else afresh."""
    method, record, user = state.method.origin, state.recall(Route), state.point.user
    if method is None or status not in FAILURES:
        return False
    assert record.x is not None and record.multipliers is not None
    name, multipliers = state.method.name, record.multipliers
    if not (user.violation <= state.limits.feasibility and state.point.is_defined()):
        user = Evaluation(user.oracle, record.x)
    hand_over(state, method, user, multipliers)
    state.remember(Route(False))
    state.choices["route"] = f"{name}, given up at iteration {state.iteration} ({status})"
    return True


def hand_over(state: State, method: Method, start: Evaluation, multipliers: Vector) -> None:
    """The method begins as it would by itself."""
    scale = method.scaling.choose(start, method.stopping.published)
    model = Model(start.oracle, scale, method.slack_form)
    state.point.forget()
    state.point = Point(model, model.from_user(start.x, start.constraints), {})
    state.point.user = start
    state.method, state.model, state.multipliers = method, model, model.multipliers(multipliers)
    state.records, state.rejections = Records(), 0
    state.choices.pop("scaling", None)
    if description := scale.describe():
        state.choices["scaling"] = description
    for component in method.components.values():
        component.start(state)
