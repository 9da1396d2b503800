"""Whether a problem's samples are like those of a model that is fitted to data."""

import numpy as np

from offo_framework.arrays import Vector, clip, norm
from offo_framework.measures.evaluation import Evaluation

# These thresholds are our own choices.

#: The error of one sample must be above this share of the gradient, as so many draws show it.
VERY_NOISY, DRAWS = 0.6, 6
#: The curvature along those draws' gradient must be so many times that in a random direction.
UNEVEN = 10.0
#: It is measured over this share of the variables' length.
REACH = 1e-3


def looks_like_training(start: Evaluation) -> bool:
    """Mostly noise, and each sample bends in only a few directions. Where the curvature is even,
    a few steps on large batches do better than many on small ones."""
    oracle, x = start.oracle, start.x
    rows, _ = oracle.draws(x, DRAWS, seed=0)
    mean, variance = rows.mean(axis=0), float(rows.var(axis=0, ddof=1).sum())
    if not variance > VERY_NOISY**2 * (norm(mean) ** 2 - variance / len(rows)):
        return False
    if not (oracle.takes_rng and mean.any()):  # then no draw can be repeated
        return bool(variance)

    def curvature(direction: Vector) -> float:
        length = REACH * max(norm(x), 1.0) / norm(direction)
        there = clip(x + length * direction, oracle.lower, oracle.upper)
        step, change = there - x, oracle.draws(there, DRAWS, seed=0)[0].mean(axis=0) - mean
        return abs(float(change @ step)) / (float(step @ step) or 1.0)

    other = np.random.default_rng(0).spawn(1)[0]  # no draw of the problem's repeats its numbers
    return curvature(-mean) > UNEVEN * curvature(other.normal(size=x.size))
