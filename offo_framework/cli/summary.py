"""A run's closing words: what was found, and how far to trust it."""

import math
import textwrap

from offo_framework.arrays import Vector, largest
from offo_framework.engine.result import Result
from offo_framework.problems.problem import Problem
from offo_framework.storage import record
from offo_framework.storage.judgement import Judgement

_SHOWN, _WIDTH = 6, 100


def summarize(title: str, problem: Problem, result: Result, verdict: Judgement | None) -> str:
    value = record.objective(problem, result, verdict)
    facts = {
        "x": _entries(result.x, ".7g"),
        "x error": "" if result.x_error is None else _entries(result.x_error, ".2g"),
        "objective": "" if value is None else f"{value:.8g}" + " (maximized)" * problem.maximize,
        "gap": _gap(result.gap),
        "violation": f"{result.violation:.2g} ± {result.violation_error:.2g}"
        if result.violation_error > 0
        else "",
        "iterate": _last_iterate(result),
        "work": (
            f"{result.iterations:,} iterations, {result.gradient_samples:,} gradient samples, "
            f"{result.objective_evaluations:,} objective values, {result.solve_seconds:.3g} s"
        ),
        "chose": "; ".join(f"{topic}: {choice}" for topic, choice in result.choices.items()),
        "judge": _verdict(result, verdict) if verdict else "",
        "true gap": _true_gap(verdict) if verdict else "",
    }
    lines = [f"{title}: {'success' if result.success else 'no success'} ({result.status})"]
    lines += textwrap.wrap(result.message, _WIDTH)
    stated = [("statistic", f"{k}: {v:.6g} ± {e:.2g}") for k, (v, e) in result.statistics.items()]
    for name, text in [*facts.items(), *stated, *(("note", note) for note in result.notes)]:
        parts = textwrap.wrap(text, _WIDTH - len(fact("", "")), break_on_hyphens=False)
        lines += [fact("" if index else name, part) for index, part in enumerate(parts)]
    return "\n".join(lines)


def fact(name: str, text: str) -> str:
    return f"  {name:<10} {text}"


def _entries(values: Vector, pattern: str) -> str:
    more = f" and {values.size - _SHOWN:,} more" if values.size > _SHOWN else ""
    return ", ".join(format(value, pattern) for value in values[:_SHOWN]) + more


def _last_iterate(result: Result) -> str:
    if result.last_iterate is None:
        return ""
    distance, violation = largest(result.x - result.last_iterate), result.last_violation
    known = violation is not None and not math.isnan(violation)
    return (
        f"x is not the method's last iterate, which is {distance:.2g} away"
        + (f" and has the violation {violation:.2g}" if known else "")
        + ". stopping=fixed returns the last iterate."
    )


def _gap(gap: float | None) -> str:
    if gap is None:
        return ""
    return f"at most {gap:.2g}, with 95% confidence" if math.isfinite(gap) else "no bound"


def _true_gap(verdict: Judgement) -> str:
    if verdict.false_success is None:  # the stricter judge was not asked
        return ""
    if verdict.true_gap is None:
        return "unknown"
    parts = [f"{verdict.true_gap:.2g}", "accurate" if verdict.accurate else "not accurate"]
    if verdict.limit_multiple is not None:
        parts.append(f"{verdict.limit_multiple:,.1f} times the limit of this budget")
    if verdict.gap_covered is False:
        parts.append("above the reported gap")
    return "; ".join(parts) + ". The success is false." * verdict.false_success


def _verdict(result: Result, verdict: Judgement) -> str:
    if math.isnan(verdict.violation):
        return "no true constraints to check the point with"
    if verdict.solved is None or math.isnan(verdict.stationarity):
        return f"violation {verdict.violation:.2g}; no true gradient to check stationarity with"
    text = (
        f"{'solved' if verdict.solved else 'not solved'}: violation {verdict.violation:.2g}, "
        f"stationarity {verdict.stationarity:.2g} with the true gradient"
    )
    disputed = result.success and not verdict.solved and verdict.false_success is not False
    return text + (". This misses the benchmark's tolerances, despite the success." * disputed)
