"""The engine's results as SciPy's ``OptimizeResult``, with the objective in the user's sign."""

import math
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from offo_framework.arrays import Vector
from offo_framework.engine.result import Progress, Result, Status
from offo_framework.problems.problem import Problem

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

#: The fields that keep their name.
_SHARED = (
    *("success", "quality", "message", "multipliers", "bound_multipliers", "violation"),
    *("stationarity", "stationarity_error", "feasibility_tolerance", "optimality_tolerance"),
    *("noisy", "noise_level", "samples_needed", "gap", "x_error", "constraint_evaluations"),
    *("jacobian_evaluations", "violation_error", "solve_seconds", "subproblems", "choices"),
)


class Solution(OptimizeResult):
    """An ``OptimizeResult`` that prints without its tables, such as the history."""

    def __repr__(self) -> str:
        return repr(OptimizeResult({k: v for k, v in self.items() if not isinstance(v, dict)}))


def final_result(
    result: Result, problem: Problem, evaluations: int, notes: list[str]
) -> OptimizeResult:
    sign = -1.0 if problem.maximize else 1.0
    objective, remarks = _objective(result, problem)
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
        notes=[*notes, *result.notes, *remarks],
    )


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


def _objective(result: Result, problem: Problem) -> tuple[float | None, list[str]]:
    """The solver's value, or else one evaluation for the report, whose failure spoils nothing."""
    exact, sample = problem.objective, problem.sample_objective
    notes = ["fun is one sample of a noisy objective."] if sample and not exact else []
    if result.objective is not None and not (exact and sample):
        return result.objective, notes
    x: Vector = result.x.copy()
    try:
        if exact is not None:
            return float(np.asarray(exact(x)).item()), notes
        if sample is not None:
            return float(np.asarray(sample(x, np.random.default_rng(0))).item()), notes
    except Exception as error:
        return math.nan, [f"fun is NaN: evaluating it for this report raised {error!r}."]
    return None, []


def _signed(sign: float, value: Any) -> Any:
    return None if value is None else sign * value
