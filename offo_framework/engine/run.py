"""One run of a method on a problem: its set-up, its history and its result."""

import math
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from offo_framework.arrays import Vector, clip, sizes_of
from offo_framework.engine import best, inertness, products, rescue, routes, snapshot, statistics
from offo_framework.engine.conclusion import Conclusion
from offo_framework.engine.interfaces import Method, State
from offo_framework.engine.loop import iterate
from offo_framework.engine.message import ADVICE, WHY, describe, notes
from offo_framework.engine.point import Point
from offo_framework.engine.result import Progress, Quality, Result, Status
from offo_framework.engine.start import exact_start, first_evaluation
from offo_framework.engine.trial import Trial, Verdict
from offo_framework.engine.workspace import Limits, Stop
from offo_framework.errors import UsageError
from offo_framework.lazy import lazy
from offo_framework.measures.evaluation import Evaluation
from offo_framework.problems.calls import BudgetSpent, Calls
from offo_framework.problems.incumbent import Incumbent
from offo_framework.problems.model import Model, Scale
from offo_framework.problems.oracle import Oracle
from offo_framework.problems.problem import Problem
from offo_framework.remote import TimeIsUp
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
#: The samples that close a run at its time limit are to take this share of the time that is left.
FINAL_PACE = 0.5


class Keeper:
    """An observer that saves the run, and so must hear of its start and of an early end."""

    def __call__(self, run: "Run") -> Any:
        raise NotImplementedError

    def begin(self, run: "Run") -> None:
        raise NotImplementedError

    def secure(self) -> None:
        """The run may be in the middle of an iteration, so its state is of no use now."""
        raise NotImplementedError


class Run:
    """Making one evaluates the problem at its start, unless that is ``deferred`` to ``begin``.
    ``multipliers`` is a warm start, in the user's terms; ``resume`` is a checkpoint's snapshot;
    ``calls`` says who makes the calls."""

    def __init__(
        self,
        method: Method,
        problem: Problem,
        seed: int | None = 0,
        multipliers: Vector | None = None,
        resume: snapshot.Snapshot | None = None,
        calls: Calls | None = None,
        deferred: bool = False,
    ) -> None:
        self.history: list[dict[str, float]] = []
        self._last: tuple[str, bool] = ("start", True)
        #: Where the last iteration ended. The stopping rule may return another point.
        self._iterate: Point | None = None
        self._keepers: list[Keeper] = []
        self._method, self._warm_start, self._resume = method, multipliers, resume
        self._oracle = Oracle(problem, np.random.default_rng(seed), calls)
        self._router = Router(method.options["backend"], method.backend)
        self._x, self._iteration, seconds = problem.x0, 0, 0.0
        if resume is not None:
            self._x, self._iteration, seconds = snapshot.outline(resume, method, self._oracle)
        self._started = time.perf_counter() - seconds
        limits, calls = method.stopping.limits(method, noisy=False), self._oracle.calls
        most, calls.keeps_operators = limits.max_evaluations, method.takes_operators
        calls.limit = most - (report_calls(most) if problem.sample_objective else 1)
        calls.deadline = self._started + limits.time_limit
        if limits.time_limit < math.inf and not method.stopping.unaided:
            calls.incumbent = Incumbent()
        if not deferred:
            self.begin()

    def begin(self) -> None:
        """If the time runs out first, the history stays empty."""
        method, oracle, router = self._method, self._oracle, self._router
        resume, self._resume = self._resume, None
        try:
            with np.errstate(all="ignore"), suppress(TimeIsUp):
                if resume is None:
                    self.state = _begin(method, oracle, router, self._x, self._warm_start)
                    self.state.started = self._started
                    self.history.append(self.row())
                else:
                    self.state, self.history = snapshot.restore(resume, method, oracle, router)
                    self.state.started = self._started
                self._next_row = self.history[-1]["iteration"] * THINNING
        except BudgetSpent:
            most = method.stopping.limits(method, noisy=False).max_evaluations
            raise UsageError(
                f"max_evaluations={most:g} does not pay for the first gradients of "
                f"{oracle.n} variables. Allow at least {FEWEST_CALLS * (oracle.n + 1)}."
            ) from None

    @lazy
    def state(self) -> State:
        """Until ``begin`` puts the true one here, this one only has the start."""
        method, oracle = self._method, self._oracle
        model = Model(oracle, Scale.unit(oracle.n, oracle.m), slack_form=False)
        point = Point(model, clip(self._x, oracle.lower, oracle.upper), {})
        limits = method.stopping.limits(method, oracle.noisy)
        state = State(model, self._router, limits, point, np.zeros(oracle.m), method=method)
        state.iteration, state.started = self._iteration, self._started
        return state

    @property
    def iteration(self) -> int:
        return self.state.iteration

    @property
    def limits(self) -> Limits:
        return self.state.limits

    def solve(self, observers: Iterable[Observer] = ()) -> Result:
        state, observers = self.state, tuple(observers)
        if not self.history:
            return self._unmeasured(Status.TIME_LIMIT)
        for keeper in observers:
            if isinstance(keeper, Keeper) and keeper not in self._keepers:
                self._keepers.append(keeper)
                keeper.begin(self)
        timed = state.limits.time_limit < math.inf

        def notify(trial: Trial, verdict: Verdict) -> bool:
            self._last, self._iterate = (trial.kind, verdict.accepted), state.point
            if state.iteration >= self._next_row:
                self.history.append(self.row())
                self._next_row = state.iteration * THINNING
            stop = bool(observers) and any([observer(self) for observer in observers])  # noqa: C419
            if timed and not stop and state.seconds >= state.working_seconds:
                raise Stop(Status.TIME_LIMIT)
            return stop

        reason, cut_short, self._iterate = "", False, state.point
        with np.errstate(all="ignore"):  # NaN at a trial point is an answer, not an accident
            state.set_deadline()
            try:
                status = iterate(state, notify)
            except (OutOfTime, TimeIsUp):
                status, cut_short = Status.TIME_LIMIT, True
            except BudgetSpent:
                status = Status.GRADIENT_LIMIT
            except Stop as stop:
                status, reason = stop.status, stop.reason
            state.set_deadline(final=True)
            try:
                result = self._result(self._conclusion(status, cut_short), reason)
            except BudgetSpent:
                result = self._unmeasured(Status.GRADIENT_LIMIT)
            except (OutOfTime, TimeIsUp):
                late = Status.TIME_LIMIT if status is Status.CONVERGED else status
                result = self._unmeasured(late)
        if result.status is Status.TIME_LIMIT:
            self._secure()
        return result

    def abort(self, status: Status = Status.ERROR) -> Result:
        """The last iterate, after an exception. Saves the checkpoint, and ends all calls."""
        self._oracle.calls.deadline = -math.inf
        self._secure()
        return self._unmeasured(status)

    def _secure(self) -> None:
        for keeper in self._keepers:
            keeper.secure()

    def _conclusion(self, status: Status, cut_short: bool) -> Conclusion:
        state, oracle = self.state, self._oracle
        if status is Status.TIME_LIMIT:
            rescue.switch(state, status)  # an unfinished second try gives way to the first
            if state.noisy:  # a network's final pass over its data needs all that is left
                left = 0.0 if oracle.products else max(state.limits.time_limit - state.seconds, 0.0)
                oracle.affordable = int(oracle.samples * (1 + FINAL_PACE * left / state.seconds))
        end = state.method.stopping.conclude(state, status)
        if cut_short and state.noisy:  # the estimates may be halfway to another point
            end.success, end.status = False, status
        if end.status is Status.TIME_LIMIT and not end.success:
            return self._at_better_point(end) or end
        return end

    def _at_better_point(self, end: Conclusion) -> Conclusion | None:
        user = best.better_than(end.point.user, self.state.limits.feasibility)
        return None if user is None else self._claiming_nothing(user, end.status, end.multipliers)

    def _claiming_nothing(self, user: Evaluation, status: Status, weights: Vector) -> Conclusion:
        point = self.state.point.at(self.state.point.x)  # a result reads only its ``user``
        point.user = user
        end = Conclusion(point, status, False, weights)
        if self.state.noisy:
            end.gap, end.x_error = math.inf, np.broadcast_to(math.inf, user.x.size)
        return end

    def _unmeasured(self, status: Status) -> Result:
        """The result from what is known. It calls none of the problem's functions."""
        state, calls = self.state, self._oracle.calls
        deadline, calls.deadline = calls.deadline, -math.inf
        multipliers = state.model.user_multipliers(state.multipliers)
        with np.errstate(all="ignore"):
            with suppress(TimeIsUp, BudgetSpent):
                multipliers = self._multipliers() if self.history else multipliers
            end = self._claiming_nothing(best.as_known(state.point.user), status, multipliers)
            if status is Status.TIME_LIMIT:
                end = self._at_better_point(end) or end
            result = self._result(end, "")
        calls.deadline = deadline
        return result

    def progress(self) -> Progress:
        user = self.state.point.user
        gradient = user.known_gradient
        return Progress(
            x=user.x.copy(),
            multipliers=self._multipliers(),
            gradient=None if gradient is None else gradient.copy(),
            kind=self._last[0],
            accepted=self._last[1],
            row=self.row(),
        )

    def position(self) -> tuple[tuple[int, int, int, float], Vector]:
        """The iterations, samples, calls of the objective and seconds so far; and the iterate."""
        state, oracle = self.state, self._oracle
        cost = state.iteration, oracle.samples, oracle.calls.made, state.seconds
        return cost, state.point.user.x

    def snapshot(self) -> snapshot.Snapshot:
        return snapshot.take(self.state, self.history)

    def _multipliers(self) -> Vector:
        state = self.state
        return state.model.user_multipliers(state.method.step.known_multipliers(state))

    def row(self) -> dict[str, float]:
        """Of the history, at the iterate."""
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

    def _last_row(self) -> dict[str, float]:
        """The components' columns are NaN if they would take a call that is not allowed."""
        state, row = self.state, dict.fromkeys(self.history[-1] if self.history else (), math.nan)
        with suppress(TimeIsUp, BudgetSpent):
            row = self.row() if self.history else row
        spent = {"gradient_samples": self._oracle.samples, "seconds": state.seconds}
        return row | {"iteration": state.iteration} | spent

    def _result(self, end: Conclusion, reason: str) -> Result:
        state, oracle, user = self.state, self.state.model.oracle, end.point.user
        if end.status is Status.GRADIENT_LIMIT and oracle.lacks_calls:
            end.status = Status.EVALUATION_LIMIT
        gradient, objective = user.known_gradient, user.known_objective
        last = self._last_row() | {"violation": user.violation, "stationarity": end.stationarity}
        last["objective"] = math.nan if objective is None else objective
        rows = [row for row in self.history if row["iteration"] < state.iteration] + [last]
        bound_multipliers = np.zeros(oracle.n)
        if gradient is not None:
            with suppress(TimeIsUp):
                pull = -gradient - end.multipliers @ user.jacobian
                gap = np.where(pull > 0, oracle.upper - user.x, user.x - oracle.lower)
                near = gap <= NEAR_BOUND * sizes_of(user.x)
                bound_multipliers = np.where(near, pull, 0.0)
        quality, violation_error = Quality.UNKNOWN, 0.0
        if math.isnan(user.violation):
            why, advice = end.why or WHY[end.status], end.advice or ADVICE[end.status]
            unknown = "Whether the point is feasible is not known."
            message = " ".join(filter(None, [why, reason, unknown, end.remark, advice]))
        else:
            quality, violation_error = end.quality(state.limits), user.violation_error
            message = describe(state, end, quality, reason)
        iterate = (self._iterate or end.point).user
        moved = not np.array_equal(iterate.x, user.x)
        inert = list(inertness.findings(state)) if state.iteration and state.all_noted else []
        return Result(
            x=user.x.astype(float),
            success=end.success,
            status=end.status,
            quality=quality,
            message=message,
            multipliers=end.multipliers,
            bound_multipliers=bound_multipliers,
            gradient=gradient,
            objective=objective,
            violation=user.violation,
            violation_error=max(violation_error, end.scatter),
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
            notes=notes(state, end) + inert,
            inert=inert,
            statistics=statistics.estimates(state, end.point),
            last_iterate=iterate.x.astype(float) if moved else None,
            last_violation=best.as_known(iterate).violation if moved else None,
            history={key: [row.get(key, math.nan) for row in rows] for key in last},
        )


def report_calls(calls: float) -> int:
    """Those of so many calls of a simulation that are for the value in the report."""
    return int(min(max(REPORT_SHARE * calls, 1), MOST_FOR_REPORT))


def _start(method: Method, oracle: Oracle, x0: Vector) -> tuple[Method, Evaluation]:
    """The first evaluation, and the method or its route. A regression needs no first gradient."""
    decays = method.by_products and "block_rates" in method.stepsize.provides
    if oracle.products is not None and oracle.products.weight_decay and not decays:
        raise UsageError("weight_decay needs the method minibatch, with stepsize=distance.")
    if method.by_products and oracle.products is not None:
        return method, products.first_evaluation(oracle, x0)
    x, published = clip(x0, oracle.lower, oracle.upper), method.stopping.published
    if "regression" in method.sampling.provides:
        oracle.use_stencils(x)
        return method, exact_start(oracle, x)
    needs_objective = any("objective" in c.needs for c in method.components.values())
    method.differences.prepare(oracle, x, published)
    if (route := routes.regression_for(method, oracle)) is None:
        start = first_evaluation(oracle, x0, needs_objective)
        changed = method.differences.reconsider(start, published)
        if (route := routes.regression_for(method, oracle)) is None:
            return method, first_evaluation(oracle, x0, needs_objective) if changed else start
    return route, exact_start(oracle, x)


def _begin(
    method: Method, oracle: Oracle, router: Router, x0: Vector, multipliers: Vector | None
) -> State:
    oracle.budget = method.stopping.limits(method, noisy=False).max_gradients
    first, (method, start) = method, _start(method, oracle, x0)
    if start.known_gradient is None and oracle.runs_left <= oracle.n and oracle.products is None:
        raise BudgetSpent
    scale = method.scaling.choose(start, method.stopping.unaided)
    model = Model(oracle, scale, method.slack_form)
    point = Point(model, model.from_user(start.x, start.constraints), {})
    point.user = start
    if multipliers is None:
        multipliers = np.zeros(model.m)
    multipliers = model.multipliers(multipliers)
    limits = method.stopping.limits(method, oracle.noisy)
    state = State(model, router, limits, point, multipliers, method=method)
    if method is not first:
        routes.take(state)
    if description := scale.describe():
        state.choices["scaling"] = description
    if model.slacks:
        state.choices["slacks"] = method.slack_reason
    state.start_components()
    return state
