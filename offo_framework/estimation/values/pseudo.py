"""From a simulator's runs to samples whose means are its statistics: the delta method, run by run.

docs/study-method.md has the equations.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np

from offo_framework.arrays import LAST_BITS, NONZERO, Vector
from offo_framework.estimation.values.design import Region
from offo_framework.estimation.values.law import Law, Linearized
from offo_framework.estimation.values.regression import Regression
from offo_framework.estimation.values.samples import Samples
from offo_framework.estimation.values.terms import NEAR
from offo_framework.problems.outputs import Outputs
from offo_framework.problems.statistics import (
    CVaR,
    Known,
    Margin,
    Mean,
    OfOutput,
    Probability,
    Quantile,
    Statistic,
    Std,
)

# These numbers are our own choices.

#: The shape of an output's distribution comes from this share of the kept runs, the latest.
POOLED = 0.9
#: An output's fitted scale is at least this share of the usual one.
LEAST_SCALE = 0.25
#: An output of whole numbers is discrete if it takes at most so many values.
FEW_VALUES = 30

#: The partial derivatives of each function.
_SLOPES: dict[np.ufunc, Callable[..., tuple]] = {
    np.add: lambda a, b: (1.0, 1.0),
    np.subtract: lambda a, b: (1.0, -1.0),
    np.multiply: lambda a, b: (b, a),
    np.divide: lambda a, b: (1 / b, -a / b**2),
    np.power: lambda a, b: (b * a ** (b - 1), a**b * np.log(np.where(a > 0, a, 1.0))),
    np.negative: lambda a: (-1.0,),
    np.log: lambda a: (1 / a,),
    np.exp: lambda a: (np.exp(a),),
    np.sqrt: lambda a: (0.5 / np.sqrt(a),),
}


def _empty() -> Vector:
    return np.zeros(0)


@dataclass
class KeptRuns:
    """Each has a row for each point, as ``Samples`` has."""

    points: Vector = field(default_factory=_empty)
    labels: Vector = field(default_factory=_empty)
    repeats: Vector = field(default_factory=_empty)
    #: By point, repeat and output. NaN stands for a run that failed, or lies beyond ``repeats``.
    values: Vector = field(default_factory=_empty)
    #: Each output's m and s, from the last fit that was near the point. NaN before the first.
    locations: Vector = field(default_factory=_empty)
    scales: Vector = field(default_factory=_empty)

    @classmethod
    def of(cls, points: Vector, labels: Vector, runs: Vector) -> "KeptRuns":
        unknown = np.full((len(points), runs.shape[2]), np.nan)
        runs = np.where(np.isnan(runs).any(axis=2, keepdims=True), np.nan, runs)
        return cls(points, labels, np.full(len(points), runs.shape[1]), runs, unknown, unknown)

    def __getitem__(self, rows: Vector | slice) -> "KeptRuns":
        return KeptRuns(*(getattr(self, each.name)[rows] for each in fields(self)))

    def __add__(self, later: "KeptRuns") -> "KeptRuns":
        if not self.labels.size:
            return later
        most = int(max(self.repeats.max(), later.repeats.max()))
        parts = [vars(replace(each, values=_padded(each.values, most))) for each in (self, later)]
        return KeptRuns(*(np.concatenate([part[key] for part in parts]) for key in parts[0]))

    def samples(self, values: Vector) -> Samples:
        """Of any values by point, repeat and column, in the order of the points."""
        groups = [np.flatnonzero(self.repeats == count) for count in np.unique(self.repeats)]
        parts = (
            Samples.of(self.points[own], self.labels[own], values[own, : self.repeats[own[0]]])
            for own in groups
        )
        return sum(parts, Samples())[np.argsort(np.concatenate(groups))]


def with_laws(runs: KeptRuns, region: Region, outputs: Outputs) -> KeptRuns:
    """With m and s fitted anew at the points near the region, and at those that have none yet. The
    points of one seed keep to one fit, so that its noise still cancels between them."""
    statistics = [*outputs.solved, *outputs.reported.values()]
    leaves = [leaf for each in statistics if not each.is_linear for leaf in each.leaves()]
    far = np.linalg.norm(region.coordinates(runs.points), axis=1) > NEAR
    fresh = np.isnan(runs.locations[:, 0])
    renewed = np.flatnonzero(fresh | ~np.isin(runs.labels, runs.labels[far]))
    locations, scales = np.nan_to_num(runs.locations), np.nan_to_num(runs.scales, nan=1.0)
    if columns := _columns(outputs, leaves):
        locations[renewed[:, None], columns] = _fit(
            runs, runs.values[..., columns], region, renewed
        )
    if columns := _columns(outputs, (leaf for leaf in leaves if not isinstance(leaf, Mean))):
        residuals = np.abs(runs.values - locations[:, None])[..., columns]
        fitted = _fit(runs, residuals, region, renewed)
        least = LEAST_SCALE * np.median(np.abs(fitted), axis=0)
        least += LAST_BITS * np.abs(locations[:, columns]).max(axis=0) + NONZERO**0.5
        scales[renewed[:, None], columns] = np.maximum(fitted, least)
    return replace(runs, locations=locations, scales=scales)


def pseudo_samples(
    runs: KeptRuns, region: Region, outputs: Outputs, statistics: Sequence[Statistic], units: Vector
) -> tuple[Samples, Vector]:
    """A column for each statistic; and the variance that each one's level has beyond the samples'
    own. ``units`` turn the points into the user's. Where one is undefined, the run has failed."""
    sound = ~np.isnan(runs.values[..., 0])
    counts = sound.sum(axis=1)
    pooled = np.cumsum(counts) > (1 - POOLED) * counts.sum()
    pooled = np.isin(runs.labels, runs.labels[pooled])
    distances = np.where(counts, np.linalg.norm(region.coordinates(runs.points), axis=1), np.inf)
    central = distances <= max(NEAR, distances.min())
    seeds = int(np.count_nonzero(_by_seed(runs.labels[pooled], sound[pooled])))
    columns = zip(np.moveaxis(runs.values, 2, 0), runs.locations.T, runs.scales.T, strict=True)
    laws = [Law(*column, pooled, central, seeds) for column in columns]
    found = _evaluated(outputs, statistics, runs.points * units, laws)
    values = np.stack([each.value + each.influence + 0 * runs.values[..., 0] for each in found], 2)
    rests = (np.nan_to_num(each.remainder * sound)[pooled] for each in found)
    variances = [(_by_seed(runs.labels[pooled], rest) ** 2).sum() for rest in rests]
    samples = runs.samples(np.where(np.isfinite(values), values, np.nan))
    return samples, np.array(variances) / counts[pooled].sum() ** 2


def at_each_point(outputs: Outputs, points: Vector, runs: Vector) -> Vector:
    """The solved statistics from each point's own runs alone. NaN where most of those failed."""
    found, one = np.full((len(points), len(outputs.solved)), np.nan), np.ones(1, dtype=bool)
    for row, x, own in zip(found, points, runs, strict=True):
        sound = own[~np.isnan(own).any(axis=1)]
        if 2 * len(sound) > len(own):
            laws = [Law(y[None], y.mean()[None], 1.0 * one, one, one, y.size) for y in sound.T]
            each = _evaluated(outputs, outputs.solved, x[None], laws)
            row[:] = [np.mean(value + influence) for value, influence, _ in each]
    return found


def _evaluated(
    outputs: Outputs, statistics: Sequence[Statistic], points: Vector, laws: Sequence[Law]
) -> list[Linearized]:
    def leaf(each: Known | OfOutput) -> Linearized:
        if isinstance(each, Known):
            return Linearized(outputs.known(each, points)[:, None])
        return _linearized(each, laws[outputs.names.index(each.output)])

    with np.errstate(all="ignore"):
        return [statistic.evaluated(leaf, _chained) for statistic in statistics]


def _linearized(statistic: OfOutput, law: Law) -> Linearized:
    if isinstance(statistic, Mean | Std):
        return law.mean() if isinstance(statistic, Mean) else law.std()
    if isinstance(statistic, CVaR):
        sign, law = (-1.0, law.negated()) if statistic.lowest else (1.0, law)
        return law.upper_mean(statistic.level).scaled(sign)
    if isinstance(statistic, Quantile):
        return law.quantile(statistic.level)
    event = statistic.event if isinstance(statistic, Margin) else statistic
    assert isinstance(event, Probability)
    law, threshold = law if event.sign > 0 else law.negated(), event.sign * event.threshold
    chance = statistic.chance if isinstance(statistic, Margin) else None
    if is_discrete(law.y, threshold):
        happened = law.y > threshold
        share = happened.sum(axis=1, keepdims=True) / (~np.isnan(law.y)).sum(axis=1, keepdims=True)
        mean = np.full_like(share, np.nanmean(share))
        return Linearized(mean - (chance or 0.0), happened - mean)
    if chance is None:
        return law.exceeds(threshold)
    return law.quantile(1 - chance).scaled(1.0, -threshold)


def is_discrete(y: Vector, threshold: float) -> bool:
    """Then nothing shows how near a run came, and only the event itself counts."""
    seen = np.unique(y[~np.isnan(y)])
    return threshold in seen or (seen.size <= FEW_VALUES and not (seen % 1).any())


def _chained(function: np.ufunc, *operands: Linearized) -> Linearized:
    values = [operand.value for operand in operands]
    slopes = _SLOPES[function](*values)
    parts = [each.scaled(s) for each, s in zip(operands, slopes, strict=True) if np.ndim(each[1])]
    return Linearized(function(*values), *(sum(part[k] for part in parts) for k in (1, 2)))


def _columns(outputs: Outputs, leaves: Iterable[Statistic]) -> list[int]:
    return sorted({outputs.names.index(e.output) for e in leaves if isinstance(e, OfOutput)})


def _fit(runs: KeptRuns, values: Vector, region: Region, rows: Vector) -> Vector:
    """The means of these values at the points of some rows."""
    surfaces = Regression(region, runs.samples(values)).surfaces[:-1]
    places = region.coordinates(runs.points[rows])
    return np.array([[each.value + each.change(u) for each in surfaces] for u in places])


def _by_seed(labels: Vector, values: Vector) -> Vector:
    """The sums over the points that share a seed."""
    names, places = np.unique(labels, return_inverse=True)
    sums = np.zeros((names.size, values.shape[1]))
    np.add.at(sums, places, values)
    return sums


def _padded(values: Vector, repeats: int) -> Vector:
    more = max(repeats - values.shape[1], 0)
    return np.pad(values[:, :repeats], ((0, 0), (0, more), (0, 0)), constant_values=np.nan)
