"""What the judge has found, as results and sweeps store it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Judgement:
    violation: float
    #: With the true gradient; NaN if the problem has none to offer.
    stationarity: float
    #: With the user's sign; None if the problem has no exact objective, or it fails here.
    objective: float | None
    #: None if there is no true gradient to judge by.
    solved: bool | None
    #: The rest is the stricter judge's. It is None where it is unknown.
    #: f(x) - f(x*) as minimized, for the local solution x* that an exact solver reaches from x.
    true_gap: float | None = None
    accurate: bool | None = None
    false_success: bool | None = None
    #: The median true gap of the exact minimizer of the budget's draws, and ``true_gap`` over it.
    limit: float | None = None
    limit_multiple: float | None = None
    #: Whether the result's ``gap`` held, and the share of its ``x_error`` intervals that did.
    #: Only finite ones count.
    gap_covered: bool | None = None
    x_covered: float | None = None
    #: Whether the constraints hold: a sampled one within the standard deviation of one draw.
    feasible: bool | None = None
    #: Whether the true violation is within the result's ``violation_error`` of its ``violation``.
    violation_covered: bool | None = None
    #: f(x*), with the user's sign. A sweep also has it for an infeasible point.
    optimum: float | None = None
