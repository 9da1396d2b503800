"""What a run returns. One vocabulary serves every method."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from offo_framework.arrays import Vector


class Status(StrEnum):
    """Why the run stopped."""

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration_limit"
    GRADIENT_LIMIT = "gradient_limit"
    EVALUATION_LIMIT = "evaluation_limit"
    TIME_LIMIT = "time_limit"
    INFEASIBLE = "infeasible"
    RESTORATION_FAILED = "restoration_failed"
    UNBOUNDED = "unbounded"
    STALLED = "stalled"
    INTERRUPTED = "interrupted"
    ERROR = "error"


#: The endings after which no further work is done, and those that come as the run has planned.
HURRIED = (Status.INTERRUPTED, Status.TIME_LIMIT)
PLANNED = (Status.GRADIENT_LIMIT, Status.ITERATION_LIMIT)


class Quality(StrEnum):
    """What the returned point is, whatever stopped the run."""

    STATIONARY = "stationary"
    FEASIBLE = "feasible"
    INFEASIBLE = "infeasible"
    UNKNOWN = "unknown"


class Estimate(NamedTuple):
    """A statistic's, with the half-width of its 95% interval."""

    estimate: float
    error: float


@dataclass(frozen=True, kw_only=True)
class Result:
    """The outcome of a run, in the user's variables and units.

    Multipliers satisfy ``∇f + Jᵀ multipliers + bound_multipliers ≈ 0``: positive at an upper
    bound, negative at a lower one.
    """

    x: Vector
    #: With ``stopping=default``, the claim that the point is solved at the tolerances used.
    #: With ``stopping=paper``, only that the published rule fired.
    success: bool
    status: Status
    quality: Quality
    #: What was found, how far to trust it and what to try next, in plain words.
    message: str
    multipliers: Vector
    bound_multipliers: Vector
    #: The gradient at ``x``, or the mean of its samples.
    gradient: Vector | None
    #: The objective at ``x`` (as minimized), if the solver happened to evaluate it.
    objective: float | None
    violation: float
    #: The solver's own estimate, and the half-width of its 95% interval (0 if exact).
    stationarity: float
    stationarity_error: float
    feasibility_tolerance: float
    optimality_tolerance: float
    noisy: bool
    #: The relative error of one gradient sample, as estimated.
    noise_level: float
    #: About how many samples the tolerance needs, when the budget was too small.
    samples_needed: int | None
    iterations: int
    gradient_samples: int
    objective_evaluations: int
    constraint_evaluations: int
    jacobian_evaluations: int
    hessian_evaluations: int
    solve_seconds: float
    #: A 95% upper bound on f(x) - f(x*), for the nearby local solution x*. It may be infinite.
    #: None when the gradient is exact.
    gap: float | None = None
    #: Half-widths of 95% intervals for x*, infinite along what the problem does not determine.
    x_error: Vector | None = None
    #: The half-width of a 95% interval for the true violation: 0 if the constraints are exact.
    violation_error: float = 0.0
    #: Who solved what: ``{"lp": {"highs": 12}, "projection": {"daqp": 40}}``.
    subproblems: dict[str, dict[str, int]] = field(default_factory=dict)
    #: What the components decided for themselves, by topic.
    choices: dict[str, str] = field(default_factory=dict)
    #: Remarks on the problem's functions, such as the precision that their values showed.
    notes: list[str] = field(default_factory=list)
    #: Those of the notes that say that a chosen component had no effect, or acted as another.
    inert: list[str] = field(default_factory=list)
    #: The method's last iterate and its violation, if the stopping rule has returned another point.
    last_iterate: Vector | None = None
    last_violation: float | None = None
    #: Of a study: its objective and each of its limits at ``x``, by their labels.
    statistics: dict[str, Estimate] = field(default_factory=dict)
    #: Thinned columns of equal length, NaN where unknown: the fields of ``Progress.row``.
    history: dict[str, list[float]] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Progress:
    """The state after an iteration, in the user's terms. Making it evaluates nothing new."""

    x: Vector
    multipliers: Vector
    gradient: Vector | None
    #: The kind of step just tried, and whether it was kept.
    kind: str
    accepted: bool
    #: ``iteration``, ``gradient_samples``, ``seconds``, ``violation``, ``stationarity`` (a cheap
    #: upper estimate), ``objective`` (NaN unless evaluated), then the components' own columns.
    row: dict[str, float]
