"""Stationarity: the most that a linear model can gain within the linearized constraints."""

from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import Matrix, Vector, left_product
from offo_framework.lazy import lazy
from offo_framework.linear_map import LinearMap
from offo_framework.subproblems.iterative import Iterative
from offo_framework.subproblems.program import Program, Solution
from offo_framework.subproblems.router import LARGE, Router


@dataclass
class Cone:
    """The steps d with ``lower <= d <= upper`` and ``row_lower <= rows d <= row_upper``.

    The box is finite, and the zero step is always inside.
    """

    rows: Matrix
    row_lower: Vector
    row_upper: Vector
    lower: Vector
    upper: Vector

    def solve(self, gradient: Vector, router: Router, purpose: str) -> tuple[float, Solution]:
        """χ = -min gᵀd, by an LP. A large one is solved less exactly, so its value is taken from
        the dual side, which never understates χ. If no back end solves it, the gradient's
        projection gives the multipliers for that."""
        limits = self.row_lower, self.row_upper, self.lower, self.upper
        if isinstance(self.rows, LinearMap):  # all its rows are equalities, and it has no bounds
            multipliers = Iterative(self.rows, 0.0).multipliers(gradient)
            step = -np.sign(gradient + multipliers @ self.rows)
            return max(self.bound(gradient, multipliers), 0.0), Solution(step, multipliers)
        solution = router.solve(Program(gradient, None, self.rows, *limits), purpose)
        if solution is None:
            projection = Program(gradient, np.ones(gradient.size), self.rows, *limits)
            solution = router.solve_or_stay(projection, f"{purpose} projection")
        elif gradient.size <= LARGE:
            return max(-float(gradient.dot(solution.step)), 0.0), solution
        return max(self.bound(gradient, solution.multipliers), 0.0), solution

    def bound(self, gradient: Vector, multipliers: Vector) -> float:
        """An upper bound on χ from any multipliers, by weak duality. It needs no LP."""
        reduced = gradient + left_product(multipliers, self.rows)
        gain = -reduced.dot(np.where(reduced > 0, self.lower, self.upper))
        if np.count_nonzero(multipliers) and self._room is not None:
            gain += multipliers.dot(np.where(multipliers > 0, self._room[1], self._room[0]))
        return float(gain)

    @lazy
    def _room(self) -> tuple[Vector, Vector] | None:
        """The rows' bounds, made finite by what the box lets them reach."""
        if self.row_upper is self.row_lower or not np.count_nonzero(
            self.row_upper - self.row_lower
        ):
            return None
        reach = abs(self.rows).dot(np.maximum(self.upper, -self.lower))
        return np.maximum(self.row_lower, -reach), np.minimum(self.row_upper, reach)
