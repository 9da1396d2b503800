"""A study's result, which prints as a table."""

import math
from collections.abc import Sequence

from offo_framework.api import results
from offo_framework.api.study.definition import Definition
from offo_framework.engine.message import ADVICE, WHY
from offo_framework.engine.result import Result, Status
from offo_framework.problems.problem import Problem

#: A number is shown with so many digits, or else to two digits of its error.
DIGITS, SHOWN = 6, 1e-6


class StudyResult(results.Solution):
    def __repr__(self) -> str:
        errors = [math.inf] * len(self.x) if self.x_error is None else self.x_error
        lines = [("variable", "value", "± at 95%")]
        lines += [_line(k, v, e) for (k, v), e in zip(self.variables.items(), errors, strict=True)]
        lines += [("", "", ""), ("statistic", "estimate", "± at 95%")]
        lines += [_line(label, *estimate) for label, estimate in self.statistics.items()]
        first, second, third = (max(map(len, column)) for column in zip(*lines, strict=True))
        table = [f"{a:<{first}}  {b:>{second}}  {c:>{third}}".rstrip() for a, b, c in lines]
        head = f"{'Success' if self.success else 'No success'}, after {self.nfev:,} runs."
        return "\n".join([head, "", *table, "", self.message, *self.notes])


def study_result(
    definition: Definition, problem: Problem, outcome: Result, runs: int, waiting: str
) -> StudyResult:
    """``waiting`` says why the study is not finished, if it is not."""
    value = next(iter(outcome.statistics.values())).estimate * (-1 if problem.maximize else 1)
    result = StudyResult(results.final_result(outcome, problem, value, runs, outcome.notes))
    result.variables = definition.variables.named(result.x)
    words: Sequence[tuple[str, str]] = [("max_evaluations", "budget"), ("calls", "runs")]
    if waiting:
        limit, result.success = Status.ITERATION_LIMIT, False
        result.reason, result.status = Status.INTERRUPTED, results.CODES[Status.INTERRUPTED]
        words = [*words, (WHY[limit], ""), (WHY[Status.CONVERGED], ""), (ADVICE[limit], "")]
    for old, new in words:
        result.message = result.message.replace(old, new)
    result.message = " ".join([*waiting.split(), *result.message.split()])
    return result


def _line(name: str, value: float, error: float) -> tuple[str, str, str]:
    if math.isnan(value) or not error < math.inf:
        return name, "unknown" if math.isnan(value) else f"{value:.{DIGITS}g}", "unknown"
    if isinstance(value, int) or not error > abs(value) * SHOWN:
        return name, f"{value:.{DIGITS}g}", f"{error:.2g}" if isinstance(value, int) else "0"
    digits = math.floor(math.log10(abs(value) or error)) - math.floor(math.log10(error)) + 2
    return (
        name,
        f"{float(f'{value:.{max(digits, 1)}g}'):.{DIGITS + 2}g}",
        f"{float(f'{error:.2g}'):g}",
    )
