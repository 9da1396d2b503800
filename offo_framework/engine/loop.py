"""The engine: Birgin et al.'s model algorithm (their Algorithm 2.1), the only outer loop."""

from collections.abc import Callable

from offo_framework.engine import rescue, routes
from offo_framework.engine.audit import audit
from offo_framework.engine.conclusion import Ending
from offo_framework.engine.interfaces import State
from offo_framework.engine.restart import Restart, restart
from offo_framework.engine.result import Status
from offo_framework.engine.trial import Trial, Verdict
from offo_framework.engine.workspace import Stop
from offo_framework.subproblems.clock import OutOfTime

Notify = Callable[[Trial, Verdict], bool]


def iterate(state: State, notify: Notify) -> Status:
    """Runs the loop with the method or its route, and with the other if the first one fails."""
    routes.choose(state)
    rescue.prepare(state)
    while True:
        try:
            status = _loop(state, notify)
        except Stop as stop:
            state.point = stop.point or state.point
            if not _changes_method(state, stop.status):
                raise
        except Restart as request:
            restart(state, request)
        except OutOfTime:
            if not _changes_method(state, Status.TIME_LIMIT):
                raise
        else:
            if not _changes_method(state, status):
                return status


def _changes_method(state: State, status: Status) -> bool:
    return rescue.switch(state, status) or routes.fall_back(state, status)


def _loop(state: State, notify: Notify) -> Status:
    """Get a next point by any means, provided that the merit admits it."""
    while True:
        routes.divert(state)
        method = state.method
        step, merit = method.step, method.merit
        if (status := method.stopping.check(state) or rescue.check(state)) is not None:
            state.point = state.records.pop(Ending, Ending()).point or state.point
            return status
        trial = step.propose(state)
        verdict = trial.verdict or merit.judge(state, trial)
        if verdict.accepted and not trial.point.is_defined(trial.kind != "restoration"):
            verdict = Verdict(False, 0.0, verdict.on_feasibility)
        if method.audit:
            audit(state, trial, verdict)
        step.advance(state, trial, verdict)
        if notify(trial, verdict):
            return Status.INTERRUPTED
