"""A first batch that varies one factor at a time, and so shows which variable it moves too far."""

from statistics import median_low

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.estimation.values.design import Design

# These numbers are our own choices.

#: Each variable goes a radius up and this share of one down, so symmetry makes no ends level.
DOWN = 0.8
#: An effect is out of proportion beyond so many times the median variable's.
PROPORTION = 30.0


def star(n: int, runs: int) -> Design:
    """The centre, and then each variable's two ends, all on the same seeds."""
    u = np.r_[np.zeros((1, n)), np.kron(np.eye(n), [[1.0], [-DOWN]])]
    return Design(u, np.zeros(len(u), dtype=int), runs // len(u))


def too_far(runs: Vector) -> Vector:
    """Which variables the star moves too far, given its runs by point, seed and output: those with
    an end where all runs fail, with an effect out of proportion, or with ends that are level with
    each other and not with the centre, as around a well."""
    changes = (runs[1:] - runs[0]).reshape(-1, 2, *runs.shape[1:])
    failing = np.all(np.isnan(runs[1:]).any(axis=2), axis=1).reshape(-1, 2).any(axis=1)
    effects = np.nan_to_num(np.abs(changes)).sum(axis=(1, 2))
    usual = [median_low(each[each > 0].tolist() or [0.0]) for each in effects.T]
    level = (changes[:, 0] == changes[:, 1]).all(axis=1) & (effects > 0)
    return failing | (level | (effects > PROPORTION * np.array(usual))).any(axis=1)
