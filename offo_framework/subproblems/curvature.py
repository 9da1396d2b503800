"""Hessians in their four shapes: a diagonal, a dense or a sparse matrix, or products only."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from offo_framework.arrays import Vector, dense

#: A vector (the diagonal), a dense or sparse symmetric matrix, or an ``Operator``.
Curvature: TypeAlias = Any


@dataclass(frozen=True, slots=True)
class Operator:
    """A symmetric matrix known by its products, and the size of a typical eigenvalue."""

    product: Callable[[Vector], Vector]
    typical: float
    ndim = 2

    def dot(self, vector: Vector) -> Vector:
        return self.product(vector)

    __matmul__ = dot


@dataclass(frozen=True, slots=True)
class LowRank(Operator):
    """diag(``diagonal``) + WᵀW, where W is the ``factor``."""

    diagonal: Vector
    factor: Vector

    @classmethod
    def of(cls, diagonal: Vector, factor: Vector) -> "LowRank":
        typical = float(np.abs(diagonal).mean()) or 1.0
        return cls(lambda v: diagonal * v + factor @ v @ factor, typical, diagonal, factor)

    def __add__(self, diagonal: Vector | float) -> "LowRank":
        return LowRank.of(self.diagonal + diagonal, self.factor)


def product(curvature: Curvature, vector: Vector) -> Vector:
    return curvature * vector if curvature.ndim == 1 else curvature.dot(vector)


def as_dense(curvature: Curvature, size: int) -> Vector:
    if isinstance(curvature, Operator):
        matrix = np.array([curvature @ column for column in np.eye(size)])
        return (matrix + matrix.T) / 2
    return np.diag(curvature) if curvature.ndim == 1 else dense(curvature)
