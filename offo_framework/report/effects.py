"""What each swept key does to the errors, and how the methods rank. All tests form one family."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.report import ranks
from offo_framework.report.comparison import Comparison, shared_solves
from offo_framework.report.intervals import attempted
from offo_framework.report.sheet import Cell, Figures, Sheet
from offo_framework.storage import errors
from offo_framework.storage.errors import MEASURES, error
from offo_framework.storage.sweep_folder import Row

#: The measures that each key's effect is given in.
SHOWN = (errors.GAP, "stationarity", "violation")
#: The chance that a report shows any difference where there is none.
LEVEL = 0.05


@dataclass
class Ratio:
    """Of the second solves' errors to the first's."""

    measure: str
    observed: ranks.Observations
    logs: ranks.Shift
    #: Corrected for all the report's comparisons.
    p: float = 1.0

    @property
    def is_significant(self) -> bool:
        return self.p <= LEVEL

    def cells(self) -> list[Cell]:
        low, high = (number(10**end) for end in (self.logs.low, self.logs.high))
        interval = Figures(f"{low} to {high}") if low else None
        return [number(10**self.logs.value), interval, Figures(f"{self.p:.2g}")]


@dataclass(frozen=True)
class Effect:
    condition: str
    key: str
    before: str
    after: str
    ratio: Ratio


@dataclass(frozen=True)
class Place:
    method: str
    mean_rank: float
    #: By measure.
    medians: dict[str, float]
    #: To the first method's errors; None for that one.
    ratio: Ratio | None


class Analysis:
    def __init__(self, comparison: Comparison) -> None:
        #: The measure that ranks the methods.
        self.measure = errors.leading(comparison.table.rows)
        self.effects = list(_effects(comparison))
        #: By condition, best first.
        self.rankings = {
            condition: places
            for condition, methods in comparison.contestants.items()
            if (places := _ranking(methods, self.measure))
        }
        ratios = [effect.ratio for effect in self.effects]
        ratios += [p.ratio for places in self.rankings.values() for p in places if p.ratio]
        # The data choose which method is first, so every pair counts as compared.
        pairs = sum(math.comb(len(places), 2) for places in self.rankings.values())
        self.family = len(self.effects) + pairs
        corrected = ranks.holm([ratio.logs.p for ratio in ratios], self.family)
        for ratio, p in zip(ratios, corrected, strict=True):
            ratio.p = float(p)

    def effects_table(self) -> Sheet:
        lines = [
            [
                *(e.condition, e.key, e.before, e.after, MEASURES[e.ratio.measure]),
                *(str(e.ratio.observed), *e.ratio.cells()),
            ]
            for e in self.effects
        ]
        header = ["noise", "key", "from", "to", "error", "paired", "ratio", "95% interval", "p"]
        return Sheet("error-effects", header, lines)

    def ranking_table(self) -> Sheet:
        lines = [
            [
                *(condition, rank, place.method, Figures(f"{place.mean_rank:.2f}")),
                *(number(place.medians[measure]) for measure in SHOWN),
                *(place.ratio.cells() if place.ratio else [None] * 3),
            ]
            for condition, places in self.rankings.items()
            for rank, place in enumerate(places, 1)
        ]
        header = ["noise", "place", "method", "mean rank"]
        header += [f"median {MEASURES[measure]}" for measure in SHOWN]
        return Sheet("ranking", [*header, "ratio to the first", "95% interval", "p"], lines)


def number(value: float) -> Cell:
    if math.isnan(value):
        return None
    return Figures(f"{float(f'{value:.3g}'):,g}" if 1e-2 <= value < 1e5 else f"{value:.1e}")


def ratio(pairs: Sequence[tuple[Row, Row]], measure: str) -> Ratio | None:
    """None if no solve has the measure, or none is above its floor."""
    both = np.array([[error(row, measure) for row in pair] for pair in pairs]).reshape(-1, 2)
    known = {
        a["problem"] for (a, _), own in zip(pairs, both, strict=True) if own.min() < errors.WORST
    }
    logs = np.log10(both[:, 1]) - np.log10(both[:, 0])
    figures = ((a["problem"], a["seed"], log) for (a, _), log in zip(pairs, logs, strict=True))
    observed = ranks.observations(figure for figure in figures if figure[0] in known)
    if not (observed.values.size and (both > errors.FLOORS[measure]).any()):
        return None
    return Ratio(measure, observed, ranks.shift(observed.values))


def _effects(comparison: Comparison) -> Iterator[Effect]:
    for condition, methods in comparison.contestants.items():
        rows = attempted(row for own in methods.values() for row in own)
        for key in comparison.method_keys:
            for before, after, pairs in comparison.differing_in(key, rows):
                for found in filter(None, (ratio(pairs, measure) for measure in SHOWN)):
                    yield Effect(condition, key, before, after, found)


def _ranking(methods: dict[str, list[Row]], measure: str) -> list[Place]:
    """By Friedman's mean ranks, on the solves that all have attempted."""
    from scipy.stats import rankdata

    shared = shared_solves({name: attempted(rows) for name, rows in methods.items()})
    values = np.array([_errors(rows, measure) for rows in shared.values()])
    known = ~np.isnan(values).any(axis=0)
    if len(shared) < 2 or not (values[:, known] < errors.WORST).any():
        return []
    means = dict(zip(shared, rankdata(values[:, known], axis=0).mean(axis=1), strict=True))
    order = sorted(shared, key=means.__getitem__)
    places = []
    for name in order:
        pairs = list(zip(shared[order[0]], shared[name], strict=True))
        medians = {each: _median(_errors(shared[name], each)) for each in SHOWN}
        against = None if name == order[0] else ratio(pairs, measure)
        places.append(Place(name, float(means[name]), medians, against))
    return places


def _errors(rows: Sequence[Row], measure: str) -> Vector:
    return np.array([error(row, measure) for row in rows])


def _median(values: Vector) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if (known < errors.WORST).any() else math.nan
