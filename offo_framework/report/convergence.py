"""How the errors fall with the cost: mean curves with bands over the seeds, and fitted rates."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.report import ranks
from offo_framework.report.effects import SHOWN
from offo_framework.report.intervals import Interval, mean_interval
from offo_framework.report.sheet import Cell, Figures, Sheet
from offo_framework.storage import errors
from offo_framework.storage.bundle import Bundle, work

#: The band spans these quantiles of the seeds.
BAND = (0.1, 0.9)
#: A rate needs so many iterates whose errors are above the floor.
FEWEST = 4
COSTS = {
    "gradient_samples": "gradient samples",
    "objective_evaluations": "objective values",
    "iteration": "iterations",
    "seconds": "seconds",
}


@dataclass(frozen=True)
class MeanCurve:
    """Each is log₁₀ of an error, by budget."""

    mean: Vector
    low: Vector
    high: Vector


def mean_curve(bundle: Bundle, logs: Vector, used: Vector) -> MeanCurve:
    """Of the ``used`` solves. A seed's own mean is taken about each problem's, so that a missing
    solve does not shift it."""
    problems, seeds = (
        np.unique([row[key] for row in bundle.rows], return_inverse=True)[1][used]
        for key in ("problem", "seed")
    )
    by_problem = _means(logs[used], problems)
    by_seed = _means(logs[used] - by_problem[problems], seeds)[np.unique(seeds)]
    mean = by_problem[np.unique(problems)].mean(axis=0)
    return MeanCurve(mean, *(mean + np.quantile(by_seed, BAND, axis=0)))


def _means(values: Vector, labels: Vector) -> Vector:
    sums = np.zeros((labels.max() + 1, values.shape[1]))
    np.add.at(sums, labels, values)
    return sums / np.maximum(np.bincount(labels), 1)[:, None]


def window(bundle: Bundle) -> Vector:
    """The iterates in the second half of each solve, on a logarithmic axis of its work."""
    spent = bundle.columns[work([bundle])]
    return bundle.is_iterate & (spent > 0) & (spent**2 >= spent[:, -2:-1])


def at_floor(bundle: Bundle, measure: str) -> Vector:
    return bundle.errors(measure)[:, -2] <= errors.FLOORS[measure]


def slopes(bundle: Bundle, measure: str, cost: str) -> Vector:
    """For each solve, the least-squares slope of log(error) on log(cost) in its window. One that
    ends at the floor follows no power law, and has none."""
    values, spent = bundle.errors(measure), bundle.columns[cost]
    used = window(bundle) & (values > errors.FLOORS[measure]) & (spent > 0)
    used &= ~at_floor(bundle, measure)[:, None]
    x, y = np.log(np.where(used, spent, 1.0)), np.log(np.where(used, values, 1.0))
    counts = used.sum(axis=1)
    x = used * (x - (x.sum(axis=1) / np.maximum(counts, 1))[:, None])
    squares = (x * x).sum(axis=1)
    return (x * y).sum(axis=1) / np.where((counts >= FEWEST) & (squares > 1e-9), squares, np.nan)


def rate(
    bundle: Bundle, measure: str, cost: str, used: Vector | bool = True
) -> tuple[Interval, ranks.Observations]:
    """The exponent p in error ∝ costᵖ."""
    found = zip(bundle.rows, np.where(used, slopes(bundle, measure, cost), np.nan), strict=True)
    observed = ranks.observations((row["problem"], row["seed"], slope) for row, slope in found)
    return mean_interval(observed.values.tolist()), observed


def rates_table(bundles: Mapping[str, Mapping[str, Bundle]]) -> Sheet:
    lines: list[list[Cell]] = []
    for condition, methods in bundles.items():
        cost = work(list(methods.values()))
        for method, bundle in methods.items():
            for measure in SHOWN:
                fitted, observed = rate(bundle, measure, cost)
                if observed.values.size:
                    known = not math.isnan(fitted.low)
                    span = Figures(f"{fitted.low:.2f} to {fitted.high:.2f}") if known else None
                    names = [condition, method, errors.MEASURES[measure], COSTS[cost]]
                    cells = [str(observed), Figures(f"{fitted.value:.2f}"), span]
                    lines.append([*names, *cells, int(at_floor(bundle, measure).sum())])
    header = ["noise", "method", "error", "against", "fitted to", "rate", "95% interval"]
    return Sheet("rates", [*header, "solves at the floor"], lines)
