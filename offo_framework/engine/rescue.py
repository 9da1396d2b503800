"""A second try at a small problem: where a method gets stuck, another runs from the start.

Its answer is kept if it is a solution, and no worse than the point at which the method stuck.
Otherwise the method goes on from that point.
"""

import math
from dataclasses import dataclass, replace

from offo_framework.arrays import Vector
from offo_framework.engine.interfaces import State
from offo_framework.engine.result import Status
from offo_framework.engine.routes import hand_over
from offo_framework.measures.evaluation import Evaluation
from offo_framework.measures.tolerances import ACCURACY, EXACT_OPTIMALITY, FEASIBILITY

# These thresholds are our own choices.

#: A method is also stuck once no back end has solved so many of its quadratic programs.
FAILED_PROGRAMS = 5
#: The second try gets so many iterations, and is made only with twice as many gradients left.
MOST_ITERATIONS = 600


@dataclass
class Rescue:
    #: The start, in the user's terms.
    start: Vector | None = None
    #: The iteration at which the second try began, and whether it is still running.
    began: int | None = None
    running: bool = False
    #: Where the method stuck, and the objective that an answer must not exceed.
    x: Vector | None = None
    multipliers: Vector | None = None
    ceiling: float = math.inf


def prepare(state: State) -> None:
    """Before the first iteration; or on resuming, as the checkpoint has it."""
    if state.method.rescue is None:
        return
    record = state.recall(Rescue)
    if record.start is None:
        record.start = state.point.user.x
    if record.running:
        state.method = state.method.rescue() or state.method


def check(state: State) -> Status | None:
    """Stalled, if whichever method is running should give way to the other."""
    method = state.method
    if method.origin is not None:
        record = state.recall(Rescue)
        stuck = record.running and state.iteration >= (record.began or 0) + MOST_ITERATIONS
    else:
        stuck = method.rescue is not None and _programs_fail(state) and _is_possible(state)
    return Status.STALLED if stuck else None


def switch(state: State, status: Status) -> bool:
    """Whether the run goes on, with the other method."""
    if state.recall(Rescue).running:
        return _end(state, status)
    if status is not Status.STALLED or not _is_possible(state):
        return False
    if not _programs_fail(state):
        end = state.method.stopping.conclude(state, status)
        near = end.stationarity <= EXACT_OPTIMALITY and end.point.user.violation <= FEASIBILITY
        if end.success or near:
            return False
    _begin(state)
    return True


def _programs_fail(state: State) -> bool:
    return state.router.counts.get(("qp", "failed"), 0) >= FAILED_PROGRAMS


def _is_possible(state: State) -> bool:
    """Once, and only with exact Hessians: with less, the functions are the usual cause."""
    method, oracle = state.method, state.model.oracle
    if method.rescue is None or state.recall(Rescue).began is not None or state.noisy:
        return False
    exact = method.hessian.is_exact(state) and not (oracle.value_noise or method.stopping.unaided)
    return exact and oracle.remaining >= 2 * MOST_ITERATIONS and method.rescue() is not None


def _begin(state: State) -> None:
    user, start = state.point.user, state.recall(Rescue).start
    other = state.method.rescue and state.method.rescue()
    assert other is not None and start is not None
    multipliers = state.model.user_multipliers(state.multipliers)
    record = Rescue(start, state.iteration, True, user.x, multipliers)
    if user.oracle.has_objective and user.violation <= state.limits.feasibility:
        record.ceiling = user.objective + ACCURACY * max(abs(user.objective), 1.0)
    hand_over(state, other, Evaluation(user.oracle, start), 0 * multipliers)
    state.remember(record)
    state.choices["route"] = f"{other.name}, from iteration {state.iteration}"


def _end(state: State, status: Status) -> bool:
    record, user, other = state.recall(Rescue), state.point.user, state.method
    if status is Status.INTERRUPTED:
        return False
    worse = record.ceiling < math.inf and user.objective > record.ceiling
    if status is Status.CONVERGED and not worse:
        # A run that goes on toward a tighter tolerance, and fails, comes back here.
        record.x, record.multipliers = user.x, state.model.user_multipliers(state.multipliers)
        return False
    assert other.origin is not None and record.x is not None and record.multipliers is not None
    hand_over(state, other.origin, Evaluation(user.oracle, record.x), record.multipliers)
    state.remember(replace(record, running=False))
    state.choices["route"] += f" to {state.iteration}, in vain"
    return True
