"""Sparse Jacobians, in a few values for each group of columns."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from offo_framework.arrays import Matrix, Vector, clip, sizes_of
from offo_framework.problems.differences import roughness
from offo_framework.problems.differences.approximation import (
    LONGEST_REACH,
    STEP,
    Approximation,
    offsets,
    slope,
)

#: A central difference is off by noise / h + h² / 6 at unit third derivative. That is least where
#: h³ is this multiple of the noise.
BALANCE = 3


class SparseDifferences(Approximation):
    """A Jacobian of known pattern. Columns that share no row move together (Curtis et al. 1974)."""

    def __init__(
        self,
        function: Callable[[Vector], Any],
        lower: Vector,
        upper: Vector,
        relative_step: Any,
        pattern: Matrix,
    ) -> None:
        super().__init__(function, lower, upper)
        self._relative_step = relative_step
        self._pattern = sp.csr_array(sp.csr_array(pattern) != 0)
        self._groups = _column_groups(self._pattern.tocsc())
        self._rows = np.repeat(np.arange(self._pattern.shape[0]), np.diff(self._pattern.indptr))

    def __call__(self, x: Vector) -> Matrix:
        x = clip(np.asarray(x, dtype=float), self.lower, self.upper)
        centre, sizes = self.value(x), sizes_of(x)
        if self._relative_step is not None:
            return self._with_steps(x, centre, self._relative_step * sizes)
        jacobian = self._with_steps(x, centre, STEP * sizes)
        slopes = abs(jacobian) @ sizes
        stairs = slopes == 0
        if stairs.any():
            stairs &= roughness.is_staircase(self, x, centre, sizes)
        if not stairs.any() and roughness.is_confirmed(self, x, centre, jacobian, STEP * sizes):
            return jacobian
        # The columns of a group share their values, so one step serves the roughest row.
        noise = roughness.noise(self, x, centre, sizes, stairs)
        step = np.cbrt(BALANCE * np.max(noise / np.maximum(slopes, 1.0)))
        return self._with_steps(x, centre, min(max(step, STEP), LONGEST_REACH / 2) * sizes)

    def _with_steps(self, x: Vector, centre: Vector, steps: Vector) -> Matrix:
        lower, upper, pattern = self.lower, self.upper, self._pattern
        first, second = (clip(x + move, lower, upper) for move in offsets(x, steps, lower, upper))
        movable = (first != x) & (second != first)
        data = np.zeros(pattern.nnz)
        for group in range(self._groups.max() + 1):
            moved = movable & (self._groups == group)
            changes = [self.moved(x, moved, place[moved]) - centre for place in (first, second)]
            entries = moved[pattern.indices]
            rows, columns = self._rows[entries], pattern.indices[entries]
            data[entries] = slope(
                (first - x)[columns], changes[0][rows], (second - x)[columns], changes[1][rows]
            )
        return sp.csr_array((data, pattern.indices, pattern.indptr), shape=pattern.shape)


def _column_groups(pattern: Matrix) -> Vector:
    """For each column, the first group in which none of its rows is taken."""
    taken = [0] * pattern.shape[0]  # the groups that use each row, as bits
    groups = np.empty(pattern.shape[1], dtype=int)
    for column in range(pattern.shape[1]):
        rows = pattern.indices[pattern.indptr[column] : pattern.indptr[column + 1]].tolist()
        used = 0
        for row in rows:
            used |= taken[row]
        free = ~used & (used + 1)
        groups[column] = free.bit_length() - 1
        for row in rows:
            taken[row] |= free
    return groups
