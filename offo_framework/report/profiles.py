"""Performance profiles (Dolan and Moré), data profiles (Moré and Wild), and ADIC's area."""

from collections.abc import Mapping, Sequence

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.report.comparison import shared_solves
from offo_framework.storage.sweep_folder import Row

#: The ratio at which the area is cut off, as in section 4 of the ADIC paper.
LARGEST_RATIO = 10.0
#: A shorter time is raised to this, so that a solve that cost nothing has a ratio.
LEAST_SECONDS = 1e-6


def costs(methods: Mapping[str, Sequence[Row]], measure: str, verdict: str) -> dict[str, Vector]:
    """Each method's cost on the problems and seeds that all have run; infinite if unsolved."""

    def cost(row: Row) -> float:
        if not row[verdict]:
            return np.inf
        if measure == "samples_per_variable":
            return max(row["gradient_samples"], 1) / (row["variables"] + 1)
        return max(row[measure], LEAST_SECONDS if measure.endswith("seconds") else 1)

    return {name: np.array(list(map(cost, rows))) for name, rows in shared_solves(methods).items()}


def ratios(spent: Mapping[str, Vector]) -> dict[str, Vector]:
    """Each cost over the least that any method spent on that problem."""
    best = np.min(list(spent.values()), axis=0)
    best = np.where(np.isfinite(best), best, 1.0)
    return {name: values / best for name, values in spent.items()}


def share_within(values: Vector, limits: Vector) -> Vector:
    """The profile's height at each limit."""
    return np.searchsorted(np.sort(values), limits, side="right") / max(values.size, 1)


def area(ratio: Vector) -> float:
    """The mean height of a performance profile between the ratios 1 and 10."""
    widths = np.maximum(LARGEST_RATIO - ratio, 0.0) / (LARGEST_RATIO - 1)
    return float(widths.mean()) if ratio.size else np.nan
