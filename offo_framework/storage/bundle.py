"""The curves of many solves as matrices, with a row for each solve."""

import math
from collections.abc import Sequence

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.storage import errors
from offo_framework.storage.curves import MEASURED, Curves, key
from offo_framework.storage.sweep_folder import Row

#: The costs at which curves are compared, in each decade.
PER_DECADE = 10


class Bundle:
    """A short curve repeats its last iterate. The last column is the returned point."""

    def __init__(self, rows: Sequence[Row], curves: Curves) -> None:
        #: Those solves that have a curve.
        self.rows = [row for row in rows if key(row) in curves]
        own = [curves[key(row)] for row in self.rows]
        lengths = np.array([len(curve["iteration"]) for curve in own], dtype=int)
        steps = np.arange(lengths.max(initial=2))
        places = np.minimum(steps, lengths[:, None] - 2)
        places[:, -1] = lengths - 1
        places += (np.cumsum(lengths) - lengths)[:, None]
        self.columns = {
            name: np.concatenate([np.zeros(0), *(curve[name] for curve in own)])[places]
            for name in MEASURED
        }
        #: Which entries are iterates, and no repeats.
        self.is_iterate = steps < lengths[:, None] - 1
        self.units = np.array([errors.gap_unit(row) for row in self.rows])[:, None]

    def errors(self, measure: str) -> Vector:
        """On the footing of ``errors.error``."""
        columns = self.columns
        if measure == errors.GAP:
            values = np.abs(columns[measure]) / self.units
        elif measure == errors.KKT:
            values = np.maximum(columns["judge_stationarity"], columns["judge_violation"])
        else:
            values = columns[f"judge_{measure}"]
        return values.clip(errors.FLOORS[measure], errors.WORST)

    def logs_at(self, measure: str, cost: str, budgets: Vector) -> Vector:
        """By solve and budget: log₁₀ of the error at the last iterate that cost no more."""
        spent, logs = self.columns[cost][:, :-1], np.log10(self.errors(measure))
        places = np.array([(spent <= budget).sum(axis=1) for budget in budgets]).T
        return np.take_along_axis(logs, np.maximum(places - 1, 0), axis=1)


def budgets(bundles: Sequence[Bundle], cost: str) -> Vector:
    """Geometrically spaced, from about the first iterates' cost to the last."""
    spent = [each.columns[cost] for each in bundles]
    firsts = np.concatenate([np.where(s > 0, s, np.inf).min(axis=1) for s in spent])
    if not (firsts := firsts[np.isfinite(firsts)]).size:
        return np.zeros(0)
    least, most = float(np.median(firsts)), max(each.max(initial=0.0) for each in spent)
    powers = np.arange(math.floor(PER_DECADE * math.log10(least)), PER_DECADE * math.log10(most))
    spaced = np.append(10 ** (powers / PER_DECADE), most)
    return spaced if cost == "seconds" else np.unique(spaced.round())


def work(bundles: Sequence[Bundle]) -> str:
    """The cost that all these methods have: a peer for simulators takes no gradient sample."""
    sampled = all(each.columns["gradient_samples"].any() for each in bundles if each.rows)
    return "gradient_samples" if sampled else "objective_evaluations"
