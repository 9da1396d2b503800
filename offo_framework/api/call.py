"""One call of ``minimize``, ``solve`` or ``scipy_method``, from its arguments to its result."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from offo_framework import registry
from offo_framework.api import results
from offo_framework.api.callback import Callback
from offo_framework.api.dialects import dialect_of
from offo_framework.api.dispatch import Dispatch, dispatching
from offo_framework.api.fields import Fields, default_groups
from offo_framework.api.options import Options
from offo_framework.api.progress import DELAY, Progress
from offo_framework.api.refinement import refine
from offo_framework.api.scipy_form import ScipyForm
from offo_framework.api.translation import translate
from offo_framework.arrays import Vector
from offo_framework.assembly import assemble, compose
from offo_framework.engine.result import Result, Status
from offo_framework.engine.run import Observer, Run
from offo_framework.engine.start import warm_start
from offo_framework.engine.workspace import Stop
from offo_framework.errors import UsageError
from offo_framework.problems.calls import Calls
from offo_framework.problems.derivative_check import check_derivatives
from offo_framework.problems.problem import Problem
from offo_framework.storage.checkpoint import Saving, resumed

#: Our reasons for a failure, as the endings that a ``Dialect`` has numbers for.
_ENDINGS = {
    Status.ITERATION_LIMIT: "iterations",
    Status.GRADIENT_LIMIT: "evaluations",
    Status.EVALUATION_LIMIT: "evaluations",
    Status.TIME_LIMIT: "evaluations",
    Status.INFEASIBLE: "infeasible",
    Status.RESTORATION_FAILED: "infeasible",
    Status.INTERRUPTED: "callback",
}


class Call:
    """Making one checks the arguments. ``form`` is None if the caller gave a ``Problem``."""

    def __init__(
        self,
        form: ScipyForm | None,
        method: str | os.PathLike[str] | None,
        tol: float | None,
        callback: Callable[..., Any] | None,
        options: Mapping[str, Any] | None,
        overrides: Iterable[str],
    ) -> None:
        named = dialect_of(method)
        if named and tol is not None and isinstance(options, Mapping | None):
            options, tol = {"tol": tol, **(options or {})}, None
        self._options, self._wishes = translate(options, named)
        if form is None and not (self._options.scenarios is self._options.weights is None):
            raise UsageError("Only minimize takes the options scenarios and weights.")
        self._config = _config(None if named else method, overrides, tol, self._options)
        self.notes = list(form.notes) if form else []
        if named:
            preset = self._config["solver"]["name"]
            self.notes.append(f"{named.name} is a method of SciPy's: {preset} ran in its place.")
        self.notes += self._wishes.notes
        self._form, self._dialect = form, named if form else None
        self._groups = named.fields if named else ()
        if form and method is None:
            self._groups = default_groups(form)
        self._callback = None if callback is None else Callback(callback, self._dialect)
        self._out_of_evaluations = False
        #: The calls of ``fun`` made only to fill a callback's state, which ``nfev`` leaves out.
        self._for_callback = 0
        #: The run once there is one, and its outcome once it has ended.
        self._run: Run | None = None
        self._outcome: Result | None = None
        self._fields: Fields | None = None

    def solve(self, problem: Problem) -> OptimizeResult:
        """An exception that ends the run carries the result so far."""
        try:
            return self._dispatch(problem)
        except BaseException as error:
            if self._run is not None:
                # It may have left the state half changed, and nothing may take its place.
                results.attach(error, results.only_point(self._run.state.point.user.x))
                with suppress(Exception):
                    results.attach(error, self._so_far(self._run, problem, error))
            elif isinstance(error, KeyboardInterrupt):
                results.attach(error, results.only_point(problem.x0))
            raise

    def _so_far(self, run: Run, problem: Problem, error: BaseException) -> OptimizeResult:
        status = Status.INTERRUPTED if isinstance(error, KeyboardInterrupt) else Status.ERROR
        last = run.abort(status)
        outcome = self._outcome or last
        value, said = results.known_value(outcome, problem, run)
        return self._result(outcome, problem, value, run, [*self.notes, *outcome.notes, *said])

    def _dispatch(self, problem: Problem) -> OptimizeResult:
        options = self._options
        if options.workers is None and not (options.disp or options.checkpoint or options.resume):
            return self._solve(problem, Dispatch(Calls()))
        progress = Progress(DELAY) if options.disp else None
        with dispatching(options.workers, options.checkpoint, options.resume, progress) as dispatch:
            result = self._solve(problem, dispatch)
        if options.disp:
            print(results.summary(result))
        return result

    def _solve(self, problem: Problem, dispatch: Dispatch) -> OptimizeResult:
        problem, run = self._begin(problem, dispatch.calls)
        form, wishes = self._form, self._wishes
        self._fields = fields = Fields(self._groups, form, run, wishes.pairs) if form else None
        iterates = [run.state.point.user.x.copy()] if wishes.iterates else None
        observers = self._observers(problem, fields, iterates, dispatch)
        # The tiny steps of refinement would only add rounding errors to hess_inv.
        remembering = [fields.remember] if fields and fields.needs_steps else []
        self._outcome = outcome = run.solve([*remembering, *observers])
        outcome, remarks = refine(run, outcome, wishes, self._config["stopping"], observers)
        self._outcome = outcome

        value, said = results.final_value(outcome, problem, run)
        notes = [*self.notes, *remarks, *outcome.notes, *said, *dispatch.notes()]
        result = self._result(outcome, problem, value, run, notes)
        if iterates is not None:
            moved = not np.array_equal(iterates[-1], result.x)
            result.allvecs = [*iterates, result.x.copy()] if moved else iterates
        return result

    def _result(
        self, outcome: Result, problem: Problem, value: float | None, run: Run, notes: list[str]
    ) -> OptimizeResult:
        result = results.final_result(outcome, problem, value, self._evaluations(run), notes)
        if problem.domain is not None:  # that is where the functions were called
            result.x = problem.domain.nearest(result.x)
        if self._form:
            result.constraint_multipliers = self._form.constraints.split(result.multipliers)
        if self._fields:
            result.update(self._fields.of_result(result))
        if self._dialect:
            result.conventions = self._dialect.name
            result.status = self._dialect.status(self._ending(outcome))
        return result

    def _begin(self, problem: Problem, calls: Calls) -> tuple[Problem, Run]:
        options, config, multipliers = self._options, self._config, None
        if options.warm_start is not None:
            x0, multipliers = warm_start(_in_our_terms(options.warm_start), problem, "warm_start")
            problem = replace(problem, x0=x0)
        if options.restoration is not None:
            problem = replace(problem, restoration=options.restoration)
        if options.preconditioner is not None:
            problem = replace(problem, preconditioner=options.preconditioner)
        if options.check_derivatives:
            if not (report := check_derivatives(problem)):
                raise UsageError(str(report))
            self.notes += str(report).splitlines()
        problem = registry.build("noise", config["noise"])(problem)
        method = assemble(config, problem)
        snapshot = resumed(options.resume, options.checkpoint)
        self._run = Run(
            method, problem, config["seed"], multipliers, snapshot, calls, deferred=True
        )
        self._run.begin()
        return problem, self._run

    def _observers(
        self,
        problem: Problem,
        fields: Fields | None,
        iterates: list[Vector] | None,
        dispatch: Dispatch,
    ) -> list[Observer]:
        options, callback = self._options, self._callback

        def report(run: Run) -> bool:
            state = results.intermediate_result(run.progress(), problem.maximize)
            assert callback is not None
            if callback.takes_state:
                state.nfev = self._evaluations(run)
                if self._dialect and fields:
                    fields.complete(state)
                    self._for_callback += self._evaluations(run) - state.nfev
            return callback.stops(state)

        observer: Observer | None = report if callback else None
        if options.checkpoint is not None:
            interval = options.checkpoint_interval
            observer = Saving(options.checkpoint, interval, observer, dispatch.journal)
        observers: list[Observer] = [each for each in (observer, dispatch.progress) if each]
        if iterates is not None:
            observers.append(lambda run: iterates.append(run.state.point.user.x.copy()))
        if self._wishes.evaluations < np.inf:
            observers.append(self._limit_evaluations)
        return observers

    def _limit_evaluations(self, run: Run) -> None:
        if (count := self._evaluations(run)) >= self._wishes.evaluations:
            self._out_of_evaluations = True
            raise Stop(
                Status.INTERRUPTED,
                f"fun has been called {count:,} times: raise maxfev or maxfun to go further.",
            )

    def _evaluations(self, run: Run) -> int:
        return run.state.model.oracle.calls.made - self._for_callback

    def _ending(self, outcome: Result) -> str:
        if outcome.success:
            return "success"
        return "evaluations" if self._out_of_evaluations else _ENDINGS.get(outcome.status, "other")


def _in_our_terms(earlier: Any) -> Any:
    """Under the name SLSQP, only ``constraint_multipliers`` has our sign and order."""
    if isinstance(earlier, Mapping) and earlier.get("conventions") == "SLSQP":
        parts = earlier.get("constraint_multipliers")
        return {"x": earlier.get("x"), "multipliers": np.concatenate(parts) if parts else None}
    return earlier


def _config(
    preset: object, overrides: Iterable[str], tol: float | None, options: Options
) -> dict[str, Any]:
    """The options win over the overrides, and both over ``tol``."""
    noise, others = {"option": "none"}, []
    for override in overrides.split() if isinstance(overrides, str) else overrides or ():
        if not isinstance(override, str) or isinstance(overrides, Mapping):
            raise UsageError("overrides must be a list of strings, like ['tangential=lp'].")
        if match := re.fullmatch(r"noise(?:\.(\w+))?=(.*)", override):
            noise[match[1] or "option"] = match[2]
        else:
            others.append(override)
    config = compose(str(preset or "auto"), others)
    config["noise"] = noise
    config["stopping"] |= options.stopping
    if config["stopping"].get("optimality") is None:
        config["stopping"]["optimality"] = tol
    if options.seed is not None:
        config["seed"] = int(options.seed)
    return config
