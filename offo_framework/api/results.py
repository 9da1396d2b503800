"""The engine's results as SciPy's ``OptimizeResult``, with the objective in the user's sign."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from offo_framework.arrays import Vector
from offo_framework.engine.message import WHY
from offo_framework.engine.result import HURRIED, Progress, Quality, Result, Status
from offo_framework.engine.run import Run, report_calls
from offo_framework.problems.calls import seeds
from offo_framework.problems.problem import Problem
from offo_framework.remote import TimeIsUp

#: SciPy's ``status`` for a run that did not succeed. 99 is SciPy's own for a callback's stop.
CODES = {
    Status.ITERATION_LIMIT: 1,
    Status.GRADIENT_LIMIT: 2,
    Status.EVALUATION_LIMIT: 2,
    Status.TIME_LIMIT: 3,
    Status.INFEASIBLE: 4,
    Status.RESTORATION_FAILED: 5,
    Status.UNBOUNDED: 6,
    Status.STALLED: 7,
    Status.INTERRUPTED: 99,
}
OTHER_FAILURE = 8

_ONE_SAMPLE = "fun is one sample of a noisy objective."

#: The fields that keep their name.
_SHARED = (
    *("success", "quality", "message", "multipliers", "bound_multipliers", "violation"),
    *("stationarity", "stationarity_error", "feasibility_tolerance", "optimality_tolerance"),
    *("noisy", "noise_level", "samples_needed", "gap", "x_error", "constraint_evaluations"),
    *("jacobian_evaluations", "violation_error", "solve_seconds", "subproblems", "choices"),
    *("last_iterate", "last_violation"),
)


class Solution(OptimizeResult):
    """An ``OptimizeResult`` that prints without its tables, such as the history."""

    def __repr__(self) -> str:
        return repr(OptimizeResult({k: v for k, v in self.items() if not isinstance(v, dict)}))


def final_result(
    result: Result, problem: Problem, objective: float | None, evaluations: int, notes: list[str]
) -> OptimizeResult:
    sign = -1.0 if problem.maximize else 1.0
    history = {key: np.array(column) for key, column in result.history.items()}
    history["objective"] = sign * history["objective"]
    return Solution(
        x=result.x,
        fun=_signed(sign, objective),
        jac=_signed(sign, result.gradient),
        status=0 if result.success else CODES.get(result.status, OTHER_FAILURE),
        reason=result.status,
        nit=result.iterations,
        nfev=evaluations,
        njev=result.gradient_samples,
        nhev=result.hessian_evaluations,
        maxcv=result.violation,
        **{name: getattr(result, name) for name in _SHARED},
        history=history,
        notes=notes,
        **({"statistics": result.statistics} if result.statistics else {}),
    )


def only_point(x0: Any) -> OptimizeResult:
    """Only a point, as for Ctrl-C before there is a run."""
    reason = Status.INTERRUPTED
    counts = dict.fromkeys(("nit", "nfev", "njev", "nhev"), 0)
    facts = {"status": CODES[reason], "reason": reason, "quality": Quality.UNKNOWN, **counts}
    x = np.array(x0, dtype=float, ndmin=1)
    return Solution(x=x, fun=math.nan, success=False, message=WHY[reason], notes=[], **facts)


def attach(error: BaseException, result: OptimizeResult) -> None:
    """As ``error.result``, unless the exception has a use of its own for that name."""
    if isinstance(getattr(error, "result", result), Solution):
        vars(error)["result"] = result


@contextmanager
def starting_from(x0: Any) -> Iterator[None]:
    """Around whatever comes before a run, so that Ctrl-C carries a result there too."""
    try:
        yield
    except KeyboardInterrupt as error:
        attach(error, only_point(x0))
        raise


def intermediate_result(progress: Progress, maximize: bool) -> OptimizeResult:
    sign = -1.0 if maximize else 1.0
    row = dict(progress.row)
    state = OptimizeResult(
        x=progress.x,
        fun=sign * row.pop("objective"),
        jac=_signed(sign, progress.gradient),
        nit=row.pop("iteration"),
        njev=row.pop("gradient_samples"),
        multipliers=progress.multipliers,
        kind=progress.kind,
        accepted=progress.accepted,
    )
    return OptimizeResult(row | state)


def summary(result: OptimizeResult) -> str:
    lines = [result.message, *result.notes]
    if result.fun is not None:
        lines.append(f"    Objective: {result.fun:.10g}")
    if result.gap is not None:
        lines.append(f"    Gap to the optimum, at most: {result.gap:.2g}")
    lines.append(f"    Iterations: {result.nit}")
    lines.append(f"    Objective evaluations: {result.nfev}")
    lines.append(f"    Gradient samples: {result.njev}")
    return "\n".join(lines)


def final_value(result: Result, problem: Problem, run: Run) -> tuple[float | None, list[str]]:
    """The objective for the report, with notes. A failure to evaluate it spoils nothing."""
    if result.statistics:  # a study has estimated it, with the user's sign
        return (-1 if problem.maximize else 1) * next(iter(result.statistics.values())).estimate, []
    has_truth = problem.objective and problem.sample_objective
    try:
        if "objective" in run.state.model.oracle.stencils and not has_truth:
            return _mean_value(result, run)
        return _one_value(result, problem, run)
    except TimeIsUp:
        return known_value(result, problem, run)
    except Exception as error:
        return math.nan, [f"fun is NaN: evaluating it for this report raised {error!r}."]


def known_value(result: Result, problem: Problem, run: Run) -> tuple[float | None, list[str]]:
    """The same without a call."""
    oracle = run.state.model.oracle
    stencil = oracle.stencils.get("objective")
    if stencil is not None and not math.isnan(level := stencil.level(result.x)):
        return level, ["fun is a rough mean of the run's own calls at x."]
    if result.objective is not None:
        return result.objective, [_ONE_SAMPLE] * (
            oracle.objective_takes_rng and not oracle.products
        )
    if not oracle.has_objective:
        return None, []
    return math.nan, ["fun is NaN: the run was stopped before it had evaluated it at x."]


def _mean_value(result: Result, run: Run) -> tuple[float, list[str]]:
    """Of a simulation, from the calls that were kept for it. A run in a hurry takes one."""
    oracle = run.state.model.oracle
    calls, hurried = oracle.calls, result.status in HURRIED
    calls.limit = run.limits.max_evaluations
    wanted = 1 if hurried else report_calls(calls.made)
    draws = seeds(oracle.rng, int(min(wanted, calls.left)))
    values = oracle.stencils["objective"].values([result.x], 1, draws).ravel()
    if (values := values[~np.isnan(values)]).size < 2:
        return float(values[0]) if values.size else math.nan, [_ONE_SAMPLE]
    error = values.std(ddof=1) / math.sqrt(values.size)
    note = f"fun is the mean of {values.size} fresh calls, with a standard error of {error:.2g}."
    return float(values.mean()), [note]


def _one_value(result: Result, problem: Problem, run: Run) -> tuple[float | None, list[str]]:
    """The solver's value, or else one more evaluation."""
    exact, sample = problem.objective, problem.sample_objective
    notes = [_ONE_SAMPLE] if sample and not exact else []
    if result.objective is not None and not (exact and sample):
        return result.objective, notes
    x: Vector = result.x.copy()
    if (oracle := run.state.model.oracle).products is None:  # a network must be left ready for use
        oracle.calls.check_time()
    if exact is not None:
        return float(np.asarray(exact(x)).item()), notes
    if sample is not None:
        return float(np.asarray(sample(x, np.random.default_rng(0))).item()), notes
    return None, []


def _signed(sign: float, value: Any) -> Any:
    return None if value is None else sign * value
