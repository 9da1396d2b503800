"""95% intervals. Solves of one problem are alike, so the problem is the unit, not the solve."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from scipy.special import ndtri, stdtrit

from offo_framework.storage.sweep_folder import SKIPPED, Row


@dataclass(frozen=True)
class Interval:
    value: float
    low: float
    high: float


def attempted(rows: Iterable[Row]) -> list[Row]:
    return [row for row in rows if row["status"] != SKIPPED]


def reliability(rows: Sequence[Row], verdict: str) -> Interval:
    """The per cent of attempted solves that count, with Wilson's interval for so many problems."""
    rows = attempted(rows)
    if not rows:
        return Interval(math.nan, math.nan, math.nan)
    share = sum(bool(row[verdict]) for row in rows) / len(rows)
    spread = float(ndtri(0.975)) ** 2 / len({row["problem"] for row in rows})
    centre = (share + spread / 2) / (1 + spread)
    reach = math.sqrt(spread * share * (1 - share) + spread**2 / 4) / (1 + spread)
    return Interval(100 * share, 100 * max(centre - reach, 0.0), 100 * min(centre + reach, 1.0))


def paired_change(pairs: Sequence[tuple[Row, Row]], verdict: str) -> Interval:
    """The mean over problems of second minus first, in points, with Student's interval."""
    changes = defaultdict(list)
    for first, second in pairs:
        changes[first["problem"]].append(100 * (bool(second[verdict]) - bool(first[verdict])))
    change = mean_interval([statistics.fmean(values) for values in changes.values()])
    return Interval(change.value, max(change.low, -100.0), min(change.high, 100.0))


def mean_interval(values: Sequence[float]) -> Interval:
    """Student's."""
    mean, count = statistics.fmean(values or [math.nan]), len(values)
    if count < 2:
        return Interval(mean, math.nan, math.nan)
    reach = float(stdtrit(count - 1, 0.975)) * statistics.stdev(values) / math.sqrt(count)
    return Interval(mean, mean - reach, mean + reach)
