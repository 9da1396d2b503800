"""A model while it is being written."""

from typing import Any

import casadi
import numpy as np

from offo_framework.lazy import lazy
from offo_framework.problems.problem import Problem
from offo_framework.sources.compiled import differentiate, linear_rows, problem_fields

Expression = Any


class Draft:
    """Blocks of variables and of constraints, and an objective to minimize."""

    def __init__(self) -> None:
        self.objective: Expression = casadi.SX(0.0)
        self._variables: list[tuple[Any, ...]] = []
        self._rows: list[tuple[Any, ...]] = []

    def variables(
        self, count: int, start: Any = 0.0, lower: Any = -np.inf, upper: Any = np.inf
    ) -> Expression:
        block = casadi.SX.sym(f"x{len(self._variables)}", count)
        self._variables.append((block, *_columns(count, start, lower, upper)))
        return block

    def require(self, values: Expression, lower: Any = 0.0, upper: Any = 0.0) -> None:
        values = casadi.vec(values)
        self._rows.append((values, *_columns(values.numel(), lower, upper)))

    def trapezoid(self, state: Expression, rate: Expression, step: Expression) -> None:
        """Requires ``state' = rate``, by the trapezoid rule."""
        self.require(state[1:] - state[:-1] - step / 2 * (rate[1:] + rate[:-1]))

    @lazy
    def functions(self) -> dict[str, casadi.Function]:
        """Compiled when first read, so the model must be complete by then."""
        x = casadi.vertcat(*(block[0] for block in self._variables))
        rows = casadi.vertcat(casadi.SX(0, 1), *(row[0] for row in self._rows))
        return differentiate(casadi.Function("model", [x], [self.objective, rows]))

    def problem(self, name: str) -> Problem:
        _, *columns = zip(*self._variables, strict=True)
        x0, lower, upper = map(np.concatenate, columns)
        fields = problem_fields(self.functions)
        if self._rows:
            _, *sides = zip(*self._rows, strict=True)
            fields["constraint_lower"], fields["constraint_upper"] = map(np.concatenate, sides)
            fields["linear"] = linear_rows(self.functions["model"])
        return Problem(name=name, x0=x0, lower=lower, upper=upper, **fields)


def ends(count: int, lower: float, upper: float, first: Any = None, last: Any = None) -> Any:
    """Bounds for a state along a mesh, which fix its first and last values where given."""
    bounds = np.tile([[lower], [upper]], count).astype(float)
    for place, value in ((0, first), (-1, last)):
        if value is not None:
            bounds[:, place] = value
    return bounds


def picked(vector: Expression, indices: Any) -> Expression:
    return vector[np.ravel(indices).tolist()]


def summed(values: Expression, owners: Any, count: int) -> Expression:
    """For each of ``count`` owners, the sum of its values."""
    entries = list(range(len(owners)))
    ones = casadi.DM.triplet(
        list(map(int, owners)), entries, [1.0] * len(owners), count, len(owners)
    )
    return casadi.mtimes(ones, values)


def lattice(side: int) -> tuple[Any, Any]:
    """The two ends of each edge of a square lattice, whose nodes are numbered by rows."""
    nodes = np.arange(side * side).reshape(side, side)
    tails = np.concatenate([nodes[:, :-1].ravel(), nodes[:-1].ravel()])
    return tails, np.concatenate([nodes[:, 1:].ravel(), nodes[1:].ravel()])


def _columns(count: int, *values: Any) -> list[Any]:
    return [np.broadcast_to(np.ravel(value).astype(float), count) for value in values]
