"""One run of a method on a problem: its set-up, its history and its result."""

import math
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from offo_framework.arrays import Vector, clip
from offo_framework.engine import products, snapshot
from offo_framework.engine.conclusion import Conclusion
from offo_framework.engine.interfaces import Method, State
from offo_framework.engine.loop import iterate
from offo_framework.engine.message import describe, notes
from offo_framework.engine.point import Point
from offo_framework.engine.result import Progress, Result, Status
from offo_framework.engine.start import first_evaluation
from offo_framework.engine.trial import Trial, Verdict
from offo_framework.engine.workspace import Limits, Stop
from offo_framework.errors import UsageError
from offo_framework.problems.calls import BudgetSpent, Calls
from offo_framework.problems.model import Model
from offo_framework.problems.oracle import Oracle
from offo_framework.problems.problem import Problem
from offo_framework.subproblems.clock import OutOfTime
from offo_framework.subproblems.router import Router

#: Called after each iteration. A true return value stops the run.
Observer = Callable[["Run"], Any]

#: The history keeps every early iteration, and later ones this factor apart.
THINNING = 1.05
#: A bound gets a multiplier in the result if the point is relatively this near to it. Our choice.
NEAR_BOUND = 1e-3
#: This share of a simulation's calls, and at most so many, estimate its value at the answer.
REPORT_SHARE, MOST_FOR_REPORT = 0.01, 100
#: So many calls for each variable always pay for the start of a run.
FEWEST_CALLS = 12


class Run:
    """Making one evaluates the problem at its start. ``multipliers`` is a warm start, in the
    user's terms; ``resume`` is a checkpoint's snapshot; ``calls`` says who makes the calls."""

    def __init__(
        self,
        method: Method,
        problem: Problem,
        seed: int | None = 0,
        multipliers: Vector | None = None,
        resume: snapshot.Snapshot | None = None,
        calls: Calls | None = None,
    ) -> None:
        self.history: list[dict[str, float]] = []
        self._last: tuple[str, bool] = ("start", True)
        oracle = Oracle(problem, np.random.default_rng(seed), calls)
        most = method.stopping.limits(method, noisy=False).max_evaluations
        oracle.calls.limit = most - (report_calls(most) if problem.sample_objective else 1)
        router = Router(method.options["backend"], method.backend)
        with np.errstate(all="ignore"):
            if resume is None:
                started = time.perf_counter()
                try:
                    self.state = _begin(method, oracle, router, problem.x0, multipliers)
                except BudgetSpent:
                    raise UsageError(
                        f"max_evaluations={most:g} does not pay for the first gradients of "
                        f"{problem.n} variables. Allow at least {FEWEST_CALLS * (problem.n + 1)}."
                    ) from None
                self.state.started = started
                self.history.append(self._row())
            else:
                self.state, self.history = snapshot.restore(resume, method, oracle, router)
        self._next_row = self.history[-1]["iteration"] * THINNING

    @property
    def iteration(self) -> int:
        return self.state.iteration

    @property
    def limits(self) -> Limits:
        return self.state.limits

    def solve(self, observers: Iterable[Observer] = ()) -> Result:
        state, observers = self.state, tuple(observers)

        def notify(trial: Trial, verdict: Verdict) -> bool:
            self._last = trial.kind, verdict.accepted
            if state.iteration >= self._next_row:
                self.history.append(self._row())
                self._next_row = state.iteration * THINNING
            return bool(observers) and any([observer(self) for observer in observers])  # noqa: C419

        reason = ""
        with np.errstate(all="ignore"):  # NaN at a trial point is an answer, not an accident
            state.limit_subproblems()
            try:
                status = iterate(state, notify)
            except OutOfTime:
                status = Status.TIME_LIMIT
            except BudgetSpent:
                status = Status.GRADIENT_LIMIT
            except Stop as stop:
                status, reason = stop.status, stop.reason
            state.limit_subproblems(closing=True)
            try:
                return self._result(state.method.stopping.conclude(state, status), reason)
            except BudgetSpent:
                return self.abort(Status.GRADIENT_LIMIT)
            except OutOfTime:  # the point stays unmeasured, so nothing is claimed of it
                return self.abort(Status.TIME_LIMIT if status is Status.CONVERGED else status)

    def abort(self, status: Status = Status.ERROR) -> Result:
        """The last iterate, after an exception. Calls none of the problem's functions."""
        return self._result(Conclusion(self.state.point, status, False, self._multipliers()), "")

    def progress(self) -> Progress:
        user = self.state.point.user
        gradient = user.known_gradient
        return Progress(
            x=user.x.copy(),
            multipliers=self._multipliers(),
            gradient=None if gradient is None else gradient.copy(),
            kind=self._last[0],
            accepted=self._last[1],
            row=self._row(),
        )

    def snapshot(self) -> snapshot.Snapshot:
        return snapshot.take(self.state, self.history)

    def _multipliers(self) -> Vector:
        state = self.state
        return state.model.user_multipliers(state.method.step.known_multipliers(state))

    def _row(self) -> dict[str, float]:
        state, user = self.state, self.state.point.user
        objective, stationarity = user.known_objective, math.nan
        if user.known_gradient is not None:
            stationarity = user.stationarity_bound(self._multipliers())
        row = {
            "iteration": state.iteration,
            "gradient_samples": state.model.oracle.samples,
            "seconds": state.seconds,
            "violation": user.violation,
            "stationarity": stationarity,
            "objective": math.nan if objective is None else objective,
        }
        for columns in state.method.columns:
            row |= columns(state)
        return row

    def _result(self, end: Conclusion, reason: str) -> Result:
        state, oracle, user = self.state, self.state.model.oracle, end.point.user
        if end.status is Status.GRADIENT_LIMIT and oracle.lacks_calls:
            end.status = Status.EVALUATION_LIMIT
        gradient, objective = user.known_gradient, user.known_objective
        last = self._row() | {"violation": user.violation, "stationarity": end.stationarity}
        last["objective"] = math.nan if objective is None else objective
        rows = [row for row in self.history if row["iteration"] < state.iteration] + [last]
        bound_multipliers = np.zeros(oracle.n)
        if gradient is not None:
            pull = -gradient - end.multipliers @ user.jacobian
            gap = np.where(pull > 0, oracle.upper - user.x, user.x - oracle.lower)
            near = gap <= NEAR_BOUND * np.maximum(np.abs(user.x), 1.0)
            bound_multipliers = np.where(near, pull, 0.0)
        quality = end.quality(state.limits)
        return Result(
            x=user.x.astype(float),
            success=end.success,
            status=end.status,
            quality=quality,
            message=describe(state, end, quality, reason),
            multipliers=end.multipliers,
            bound_multipliers=bound_multipliers,
            gradient=gradient,
            objective=objective,
            violation=user.violation,
            violation_error=max(user.violation_error, end.scatter),
            stationarity=end.stationarity,
            stationarity_error=end.error,
            feasibility_tolerance=state.limits.feasibility,
            optimality_tolerance=end.optimality(state.limits),
            noisy=oracle.noisy,
            noise_level=end.noise_level,
            samples_needed=end.samples_needed,
            gap=end.gap,
            x_error=end.x_error,
            iterations=state.iteration,
            **oracle.work(),
            solve_seconds=state.seconds,
            subproblems=state.router.summary(),
            choices=dict(state.choices),
            notes=notes(state, end),
            history={key: [row.get(key, math.nan) for row in rows] for key in last},
        )


def report_calls(calls: float) -> int:
    """Those of so many calls of a simulation that are for the value in the report."""
    return int(min(max(REPORT_SHARE * calls, 1), MOST_FOR_REPORT))


def _begin(
    method: Method, oracle: Oracle, router: Router, x0: Vector, multipliers: Vector | None
) -> State:
    oracle.budget = method.stopping.limits(method, noisy=False).max_gradients
    needs_objective = any("objective" in c.needs for c in method.components.values())
    if method.by_products and oracle.products is not None:
        start = products.first_evaluation(oracle, x0)
    else:
        method.differences.prepare(
            oracle, clip(x0, oracle.lower, oracle.upper), method.stopping.published
        )
        start = first_evaluation(oracle, x0, needs_objective)
        if method.differences.reconsider(start, method.stopping.published):
            start = first_evaluation(oracle, x0, needs_objective)
    scale = method.scaling.choose(start, method.stopping.published)
    model = Model(oracle, scale, method.slack_form)
    point = Point(model, model.from_user(start.x, start.constraints), {})
    point.user = start
    if multipliers is None:
        multipliers = np.zeros(model.m)
    multipliers = model.multipliers(multipliers)
    limits = method.stopping.limits(method, oracle.noisy)
    state = State(model, router, limits, point, multipliers, method=method)
    if description := scale.describe():
        state.choices["scaling"] = description
    if model.slacks:
        state.choices["slacks"] = method.slack_reason
    for component in method.components.values():
        component.start(state)
    return state
