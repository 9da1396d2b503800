"""The cost at which a solve first meets a tolerance, whatever its stopping rule makes of that."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.measures.tolerances import FEASIBILITY
from offo_framework.report import profiles
from offo_framework.report.comparison import shared_solves
from offo_framework.report.sheet import Cell, Sheet
from offo_framework.report.tables import formatted
from offo_framework.storage import errors
from offo_framework.storage.bundle import Bundle, work
from offo_framework.storage.curves import key
from offo_framework.storage.sweep_folder import Row

TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-5)
#: Each test, in words.
TESTS = {
    errors.GAP: "|f - f*| is at most τ times its value at the start, and the violation at most τ",
    errors.KKT: "the stationarity and the violation are both at most τ",
}


@dataclass(frozen=True)
class Hits:
    """Each method's costs on the solves that all have run. They are infinite for a miss."""

    tolerance: float
    #: What ``work`` counts.
    unit: str
    work: dict[str, Vector]
    seconds: dict[str, Vector]
    #: The variables of each solve, plus 1.
    sizes: Vector

    @property
    def are_any(self) -> bool:
        return any(np.isfinite(own).any() for own in self.work.values())


def meets(bundle: Bundle, test: str, tolerance: float) -> Vector:
    """By solve and iterate. The first test is Moré and Wild's, with constraints. An infeasible
    start may well have the optimal value, so its gap counts as at least max(1, |f*|)."""
    if test == errors.KKT:
        return bundle.errors(test) <= max(tolerance, errors.FLOORS[test])
    gaps, violations = bundle.errors(test), bundle.columns["judge_violation"]
    first = np.fmax(gaps[:, :1], ~(violations[:, :1] <= FEASIBILITY))
    return (gaps <= np.maximum(tolerance * first, errors.FLOORS[test])) & (violations <= tolerance)


def first_hits(
    methods: Mapping[str, Sequence[Row]],
    bundles: Mapping[str, Bundle],
    test: str,
    tolerances: Sequence[float],
) -> Iterator[Hits]:
    """A solve without a curve is a miss if it has failed, and else is left out for all methods."""
    places = {key(row): i for each in bundles.values() for i, row in enumerate(each.rows)}
    shared = shared_solves(
        {
            name: [row for row in methods[name] if key(row) in places or row["iterations"] is None]
            for name in bundles
        }
    )
    unit, solves = work(list(bundles.values())), zip(*shared.values(), strict=True)
    sizes = np.array([max(row["variables"] or 0 for row in rows) + 1 for rows in solves])
    rows = {name: [places.get(key(row), -1) for row in own] for name, own in shared.items()}
    for tolerance in tolerances:
        spent: list[dict[str, Vector]] = [{}, {}]
        for name, bundle in bundles.items():
            met = meets(bundle, test, tolerance)
            for found, cost, least in zip(
                spent, (unit, "seconds"), (1, profiles.LEAST_SECONDS), strict=True
            ):
                first = np.where(met, np.maximum(bundle.columns[cost], least), np.inf).min(axis=1)
                found[name] = np.append(first, np.inf)[rows[name]]
        yield Hits(tolerance, unit, spent[0], spent[1], sizes)


def hits_table(found: Mapping[str, Sequence[Hits]]) -> Sheet:
    lines: list[list[Cell]] = []
    for condition, every in found.items():
        for hits in (each for each in every if each.are_any):
            areas = [profiles.ratios(costs) for costs in (hits.work, hits.seconds)]
            for method, costs in hits.work.items():
                met = np.isfinite(costs)
                median = float(np.median(costs[met])) if met.any() else math.nan
                cells = [formatted(profiles.area(each[method]), ".2f") for each in areas]
                cells = [100 * float(met.mean()), formatted(median, ",.0f"), *cells]
                lines.append([condition, formatted(hits.tolerance, "g"), method, *cells])
    header = ["noise", "tolerance", "method", "met %", "median work", "area: work", "area: time"]
    return Sheet("first-hits", header, lines)
