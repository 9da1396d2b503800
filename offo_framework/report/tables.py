"""The report's tables."""

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import product

from offo_framework.measures.tolerances import FEASIBILITY
from offo_framework.report import profiles
from offo_framework.report.comparison import Comparison
from offo_framework.report.intervals import Interval, attempted, paired_change, reliability
from offo_framework.report.sheet import Cell, Figures, Sheet
from offo_framework.report.statistics import sample_ratio
from offo_framework.storage.sweep_folder import FAULTS, SKIPPED, Row
from offo_framework.storage.table import accuracy, is_false_success, tally

MEASURES = {
    "iterations": "iterations",
    "gradient_samples": "gradient samples",
    "solve_seconds": "time",
}
_EXAMPLES = 4
_ACCURACY = (
    *("accurate %", "false success %", "gap finite %", "gap covers %", "x_error covers %"),
    *("median multiple of the limit", "true gap unknown"),
)


def reliability_table(comparison: Comparison) -> Sheet:
    lines = []
    for condition, methods in comparison.groups.items():
        for method, rows in methods.items():
            counts, share = tally(rows), reliability(rows, comparison.verdict)
            total = counts["attempted"] or math.nan
            other = "successes" if comparison.verdict == "solved" else "solved"
            shares = [100 * counts[other] / total, 100 * counts["false_successes"] / total]
            sizes = [counts["attempted"], len(rows) - counts["attempted"]]
            lines.append([condition, method, *sizes, share.value, span(share), *shares])
    first, second = ("solved %", "claimed %")[:: 1 if comparison.verdict == "solved" else -1]
    header = ["solves", "skipped", first, "95% interval", second, "false success %"]
    return Sheet("reliability", ["noise", "method", *header], lines)


def accuracy_table(comparison: Comparison) -> Sheet:
    """A line for each method and condition that the stricter judge has seen."""
    lines: list[list[Cell]] = [
        [condition, method, *cells]
        for condition, methods in comparison.groups.items()
        for method, rows in methods.items()
        if (cells := _accuracy_cells(rows))
    ]
    return Sheet("accuracy", ["noise", "method", *_ACCURACY], lines)


def limits_by_problem_table(comparison: Comparison) -> Sheet:
    """The same for each problem that has a limit, with its methods together."""
    lines: list[list[Cell]] = []
    for condition, methods in comparison.groups.items():
        limited = {row["problem"] for rows in methods.values() for row in rows if row["limit"]}
        solves = defaultdict(list)
        for method, rows in methods.items():
            for row in rows:
                solves[row["problem"], method].append(row)
        for problem, method in product(sorted(limited), methods):
            if cells := _accuracy_cells(solves[problem, method]):
                lines.append([condition, problem, method, *cells])
    return Sheet("accuracy-by-problem", ["noise", "problem", "method", *_ACCURACY], lines)


def _accuracy_cells(rows: Sequence[Row]) -> list[Cell]:
    if not (figures := accuracy(rows)):
        return []
    counts = tally(rows)
    return [
        100 * figures["accurate_rate"],
        100 * counts["false_successes"] / counts["attempted"],
        *(
            100 * figures.get(key, math.nan)
            for key in ("finite_gap_rate", "gap_coverage", "x_coverage")
        ),
        formatted(figures.get("median_limit_multiple", math.nan), ",.1f"),
        int(figures["unknown_gaps"]),
    ]


def efficiency_table(comparison: Comparison) -> Sheet:
    lines: list[list[Cell]] = []
    for condition, methods in comparison.contestants.items():
        ratios = [profiles.ratios(profiles.costs(methods, m, comparison.verdict)) for m in MEASURES]
        for method, rows in methods.items():
            areas = [formatted(profiles.area(ratio[method]), ".2f") for ratio in ratios]
            good = [row for row in rows if row[comparison.verdict]]
            samples = _median([row["gradient_samples"] for row in good])
            seconds = _median([row["solve_seconds"] for row in good])
            medians = [formatted(samples, ".0f"), formatted(seconds, ".3g")]
            lines.append([condition, method, *areas, *medians])
    header = [*(f"area: {name}" for name in MEASURES.values()), "median samples", "median seconds"]
    return Sheet("efficiency", ["noise", "method", *header], lines)


def effects_table(comparison: Comparison) -> Sheet:
    """Each value of each swept key against its first, on solves that differ in nothing else."""
    lines: list[list[Cell]] = []
    rows, verdict = attempted(comparison.table.rows), comparison.verdict
    for key in comparison.table.keys:
        for before, after, pairs in comparison.differing_in(key, rows):
            change = paired_change(pairs, verdict)
            cells = [len(pairs), formatted(change.value, "+.1f"), span(change)]
            lines.append(
                [key, before, after, *cells, formatted(sample_ratio(pairs, verdict), ".2f")]
            )
    header = ["pairs", "change, points", "95% interval", "samples, ratio"]
    return Sheet("effects", ["key", "from", "to", *header], lines)


def failures_table(comparison: Comparison) -> Sheet:
    lines: list[list[Cell]] = []
    for condition, methods in comparison.groups.items():
        for method, rows in methods.items():
            failed = [row for row in rows if not row[comparison.verdict] or _understated(row)]
            for name, count in Counter(map(cause, failed)).most_common():
                alike = [row for row in failed if cause(row) == name]
                problems = list(dict.fromkeys(row["problem"] for row in alike))
                examples = ", ".join(problems[:_EXAMPLES])
                if len(problems) > _EXAMPLES:
                    examples += f" and {len(problems) - _EXAMPLES} more"
                if name in (SKIPPED, *FAULTS):
                    examples += f". First: {alike[0]['message'][:300]}"
                lines.append([condition, method, name, count, examples])
    return Sheet("failures", ["noise", "method", "cause", "solves", "problems"], lines)


def cause(row: Row) -> str:
    """Why the solve stopped, and what the judge found."""
    if row["status"] in (SKIPPED, *FAULTS):
        return row["status"]
    if row["solved"] is None:
        return "not judged: no true gradient"
    if _understated(row):
        return f"false success, gap {'understated' if row['noisy'] else 'left'}"
    stop = "false success" if is_false_success(row) else row["status"].replace("_", " ")
    if row["solved"]:
        return f"{stop}, though solved"
    feasible = row["judge_violation"] is not None and row["judge_violation"] <= FEASIBILITY
    return f"{stop}, {'not stationary' if feasible else 'not feasible'}"


def _understated(row: Row) -> bool:
    measured = row["solved"] or (row["noisy"] and row["true_gap"] is not None and row["gap"])
    return bool(measured) and is_false_success(row)


def _median(values: Sequence[float]) -> float:
    return statistics.median(values) if values else math.nan


def formatted(value: float, pattern: str) -> Cell:
    return None if math.isnan(value) else Figures(format(value, pattern))


def span(interval: Interval) -> Cell:
    known = not math.isnan(interval.low)
    return Figures(f"{interval.low:.1f} to {interval.high:.1f}") if known else None
