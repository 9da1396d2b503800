"""Where a configuration did not run as its name suggests."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from statistics import median

from offo_framework.report.comparison import Comparison
from offo_framework.report.effects import number
from offo_framework.report.sheet import Cell, Sheet
from offo_framework.storage import table
from offo_framework.storage.sweep_folder import Row

#: Solves that agree in all these have taken the same steps.
_OUTCOME = ("problem", "seed", "iterations", "objective", "judge_stationarity", "judge_violation")


def moved_table(comparison: Comparison) -> Sheet:
    """The solves whose stopping rule returned another point than the last iterate."""
    lines: list[list[Cell]] = []
    for condition, method, rows in _configurations(comparison):
        if moved := [row for row in rows if row["moved"]]:
            figures = (_median(moved, key) for key in ("moved", "last_violation", "violation"))
            lines.append([condition, method, len(rows), len(moved), *map(number, figures)])
    medians = ("distance", "violation of the last iterate", "violation as returned")
    header = ["noise", "method", "solves", "moved", *(f"median {name}" for name in medians)]
    return Sheet("moved-points", header, lines)


def inert_table(comparison: Comparison) -> Sheet:
    lines: list[list[Cell]] = []
    for condition, method, rows in _configurations(comparison):
        found = Counter(text for row in rows for text in table.inert_in(row))
        lines += [[condition, method, len(rows), n, text] for text, n in found.most_common()]
    return Sheet("inert", ["noise", "method", "solves", "flagged", "component"], lines)


def twins(comparison: Comparison) -> Iterator[tuple[str, list[str]]]:
    """A condition, and methods that have the same outcome in every solve under it."""
    alike = defaultdict(list)
    for condition, method, rows in _configurations(comparison):
        if any(row[key] is not None for row in rows for key in _OUTCOME[3:5]):
            alike[condition, tuple(row[key] for row in rows for key in _OUTCOME)].append(method)
    return ((condition, methods) for (condition, _), methods in alike.items() if methods[1:])


def twins_table(comparison: Comparison) -> Sheet:
    lines = [[condition, first, "; ".join(rest)] for condition, (first, *rest) in twins(comparison)]
    return Sheet("identical", ["noise", "method", "has the same outcomes as"], lines)


def _configurations(comparison: Comparison) -> Iterator[tuple[str, str, list[Row]]]:
    """With the solves that returned a point."""
    for condition, methods in comparison.contestants.items():
        for method, rows in methods.items():
            yield condition, method, [row for row in rows if row["iterations"] is not None]


def _median(rows: list[Row], key: str) -> float:
    return median([row[key] for row in rows if row[key] is not None] or [math.nan])
