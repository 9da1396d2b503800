"""Finite differences that never leave the bounds, with steps that suit the function's noise."""

from offo_framework.problems.differences.approximation import (
    MOST_ENTRIES,
    OUT_OF_DOMAIN,
    Accuracy,
    Approximation,
    check_size,
)
from offo_framework.problems.differences.dense import DifferenceGradient, Differences
from offo_framework.problems.differences.sampled import (
    PartlyGiven,
    SampledDifferences,
    SampledJacobian,
)
from offo_framework.problems.differences.sparse import SparseDifferences

__all__ = [
    "MOST_ENTRIES",
    "OUT_OF_DOMAIN",
    "Accuracy",
    "Approximation",
    "DifferenceGradient",
    "Differences",
    "PartlyGiven",
    "SampledDifferences",
    "SampledJacobian",
    "SparseDifferences",
    "check_size",
]
