"""ADSWITCH's rule (4.3), which ends a run at a known optimal value. No solver may know that value,
so an experiment applies the rule from outside."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from offo_framework.arrays import norm
from offo_framework.engine.result import Result, Status
from offo_framework.engine.run import Run
from offo_framework.problems.problem import Problem
from offo_framework.storage.record import sign

#: How far from the optimum a value may be: relatively, or absolutely if that is smaller than this.
OPTIMAL = 1e-7


def given(figures: Mapping[str, Any]) -> list[float] | None:
    """The optimum and the violation allowed, from a line of ``experiment.by_problem``."""
    pair: list[Any] = [figures.get("optimum"), figures.get("feasibility")]
    return pair if all(isinstance(figure, int | float) for figure in pair) else None


class AtOptimum:
    """An observer that stops the run at the first iterate that meets the rule."""

    def __init__(self, problem: Problem, optimum: float, feasibility: float) -> None:
        self.objective, self.feasibility = problem.objective, feasibility
        self.optimum = sign(problem) * optimum
        self.slack = OPTIMAL * (abs(optimum) if abs(optimum) >= OPTIMAL else 1.0)
        self.reached = False

    def __call__(self, run: Run) -> bool:
        user = run.state.point.user
        if self.objective and abs(self.objective(user.x.copy()) - self.optimum) <= self.slack:
            self.reached = norm(user.violations) <= self.feasibility
        return self.reached

    def credited(self, result: Result) -> Result:
        if not self.reached:
            return result
        message = "Stopped by the experiment, at the optimal value that it gives."
        return replace(result, success=True, status=Status.INTERRUPTED, message=message)
