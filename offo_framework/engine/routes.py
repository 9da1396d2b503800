"""A method may have *routes*: other methods that run in its place where they are faster.

If a route fails, the method itself takes over. Both run in the one loop, on the same oracle,
and share its counts, limits and checkpoints.
"""

from dataclasses import dataclass, replace

from offo_framework.arrays import Vector
from offo_framework.engine.interfaces import Method, State
from offo_framework.engine.point import Point
from offo_framework.engine.records import Records
from offo_framework.engine.result import Status
from offo_framework.engine.start import exact_start
from offo_framework.errors import UsageError
from offo_framework.measures.evaluation import Evaluation
from offo_framework.problems.model import Model, Scale
from offo_framework.problems.oracle import Oracle

#: The endings that another method may turn into a solution.
FAILURES = (Status.STALLED, Status.INFEASIBLE, Status.RESTORATION_FAILED)


@dataclass
class Route:
    #: Whether a route is running. None until the first iteration decides.
    taken: bool | None = None
    #: The start, in the user's terms. None if the route does not fall back.
    x: Vector | None = None
    multipliers: Vector | None = None
    #: Which route it is. None stands for the last.
    name: str | None = None


@dataclass
class Origin:
    """This record outlasts a change of method."""

    #: Where the run started, if the stopping rule measures its progress from there.
    point: Point | None = None
    #: The least size that each variable was taken to have there.
    units: Vector | None = None
    #: Whether it had multipliers there.
    warm: bool = False
    restarts: int = 0


def regression_for(method: Method, oracle: Oracle) -> Method | None:
    """The route that fits the objective's values, if the method's differences do not suffice."""
    if method.simulated is None or not oracle.has_objective or method.differences.suffice(oracle):
        return None
    return method.simulated()


def divert(state: State) -> None:
    """Before each iteration, since noise and jumps may come to light at any time."""
    if (route := regression_for(state.method, state.model.oracle)) is not None:
        multipliers = state.model.user_multipliers(state.multipliers)
        start = exact_start(state.model.oracle, state.point.user.x)
        state.limits = route.stopping.limits(route, noisy=True)
        hand_over(state, route, start, multipliers)
        take(state)


def take(state: State) -> None:
    """Records that the regression's route is running. It does not fall back."""
    state.remember(Route(True, name=state.method.name))
    state.choices["route"] = state.method.name


def resume(state: State) -> None:
    """As the checkpoint has it."""
    method, record = state.method, state.recall(Route)
    if record.taken:
        routes = (*method.routes, method.simulated and record.x is None and method.simulated())
        named = [route for route in routes if route and record.name in (None, route.name)]
        if not named:
            raise UsageError(
                f"The checkpoint was written on the route {record.name}, which this run does not "
                "have. Resume with the same settings."
            )
        state.method = named[-1]


def choose(state: State) -> None:
    """Before the first iteration."""
    method, record = state.method, state.recall(Route)
    if method.stands_in:
        state.choices["route"] = method.name
    if record.taken is None and not state.iteration:
        route = next((each for each in method.routes if each.step.suits(state)), None)
        if route is not None:
            start, multipliers = state.point.user, state.model.user_multipliers(state.multipliers)
            hand_over(state, route, start, multipliers)
            state.remember(Route(True, start.x, multipliers, route.name))
            state.choices["route"] = route.name


def fall_back(state: State, status: Status) -> bool:
    """Whether the run goes on: from where the route ended if that is feasible, else afresh."""
    method, record, user = state.method.origin, state.recall(Route), state.point.user
    if method is None or record.x is None or status not in FAILURES:
        return False
    assert record.multipliers is not None
    name, multipliers = state.method.name, record.multipliers
    if not (user.violation <= state.limits.feasibility and state.point.is_defined()):
        user = Evaluation(user.oracle, record.x)
    hand_over(state, method, user, multipliers)
    state.remember(Route(False))
    state.choices["route"] = f"{name}, given up at iteration {state.iteration} ({status})"
    return True


def hand_over(
    state: State, method: Method, start: Evaluation, multipliers: Vector, scale: Scale | None = None
) -> None:
    """The method begins as it would by itself, unless it is given a ``scale``."""
    scale = scale or method.scaling.choose(start, method.stopping.unaided)
    model, origin = Model(start.oracle, scale, method.slack_form), state.recall(Origin)
    state.point.forget()
    state.router.scratch("sides").clear()  # a barrier keeps the model's bounds there
    state.point = _point(model, start)
    state.method, state.model, state.multipliers = method, model, model.multipliers(multipliers)
    state.records, state.rejections = Records(), 0
    state.remember(replace(origin, point=origin.point and _point(model, origin.point.user)))
    state.choices.pop("scaling", None)
    if description := scale.describe():
        state.choices["scaling"] = description
    state.start_components()


def _point(model: Model, user: Evaluation) -> Point:
    point = Point(model, model.from_user(user.x, user.constraints), {})
    point.user = user
    return point
