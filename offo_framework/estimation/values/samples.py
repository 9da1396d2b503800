"""The runs of a simulator, as the rows of a regression."""

from dataclasses import dataclass, field

import numpy as np

from offo_framework.arrays import Vector


def _empty() -> Vector:
    return np.zeros(0)


@dataclass
class Samples:
    """A row is the mean of some runs at one point. Rows with one label had the same seeds."""

    points: Vector = field(default_factory=_empty)
    labels: Vector = field(default_factory=_empty)
    repeats: Vector = field(default_factory=_empty)
    #: A column for each output, which is NaN where all the runs failed. The last column is the
    #: share of the runs that failed.
    values: Vector = field(default_factory=_empty)

    @classmethod
    def of(cls, points: Vector, labels: Vector, runs: Vector) -> "Samples":
        """From ``runs`` by point, repeat and output. A failed run's seed would leave its effect in
        the other points' means alone, so Yates's estimate of a missing plot takes its place."""
        failed, means = np.asarray(np.isnan(runs).any(axis=2)), _mean(runs, 1)
        for label in np.unique(labels[failed.any(axis=1)]):
            block = runs[labels == label]
            effects = _mean(block - means[labels == label, None], 0)
            means[labels == label] = _mean(block - effects, 1)
        repeats = np.full(len(points), float(runs.shape[1]))
        return cls(points, labels, repeats, np.column_stack([means, failed.mean(axis=1)]))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Vector | slice) -> "Samples":
        return Samples(*(column[rows] for column in vars(self).values()))

    def __add__(self, later: "Samples") -> "Samples":
        if not len(self):
            return later
        pairs = zip(vars(self).values(), vars(later).values(), strict=True)
        return Samples(*map(np.concatenate, pairs))


def _mean(values: Vector, axis: int) -> Vector:
    """Of those that are not NaN, and NaN if there are none."""
    count = (~np.isnan(values)).sum(axis)
    return np.nansum(values, axis) / np.where(count, count, np.nan)
