"""Large projections by Newton's method on the dual: one factorization when no bound is active."""

import math
from typing import Any

import numpy as np

from offo_framework.arrays import Vector, clip, is_dense, largest
from offo_framework.registry import register
from offo_framework.subproblems.backend import Backend, Infeasible
from offo_framework.subproblems.gram import Gram
from offo_framework.subproblems.program import Program, Solution

#: An inequality's value is a variable of this small weight, which smooths the dual's kinks.
ROW_WEIGHT = 1e-10
#: An LP is approached through projections of these weights.
LP_WEIGHTS = (1e-1, 1e-3, 1e-5, 1e-7)


@register("backend", "dual_newton")
class DualNewton(Backend):
    """Semismooth Newton on the multipliers: sparse equalities, or a few dense rows."""

    kinds = frozenset({"lp", "projection"})

    max_iterations: int = 40

    def solve(self, program: Program, memory: dict[str, Any]) -> Solution | None:
        multipliers = memory.pop("multipliers", None)
        if multipliers is None or multipliers.size != program.row_lower.size:
            multipliers = np.zeros(program.row_lower.size)
        diagonals = LP_WEIGHTS if program.hessian is None else (program.hessian,)
        for diagonal in diagonals:
            solution = self._project(program, 1.0 / diagonal, multipliers, memory)
            multipliers = solution.multipliers
        memory["multipliers"] = multipliers
        return solution

    def _project(
        self, program: Program, inverse: Any, multipliers: Vector, memory: dict[str, Any]
    ) -> Solution:
        rows = program.rows
        give = float(np.max(inverse)) / ROW_WEIGHT
        rounding = max(1e-11, 1e-14 * math.sqrt(program.cost.size) * give * ROW_WEIGHT)
        limit = self.max_iterations + (2 * multipliers.size if is_dense(rows) else 0)
        for _ in range(limit):
            free_step = -inverse * (program.cost + multipliers @ rows)
            step = clip(free_step, program.lower, program.upper)
            free_values = give * multipliers
            values = clip(free_values, program.row_lower, program.row_upper)
            residual = rows @ step - values
            if largest(residual) <= rounding * max(largest(step), 1e-1):
                break
            inactive = (values == free_values) & (program.row_lower < program.row_upper)
            gram = Gram(rows, inverse * (step == free_step), give * inactive, memory)
            direction = gram.solve(residual)
            pull = direction @ rows
            size = _line_search(
                program, free_step, inverse * pull, pull, free_values, give, direction
            )
            multipliers = multipliers + size * direction
        else:
            step = clip(
                -inverse * (program.cost + multipliers @ rows), program.lower, program.upper
            )
        return Solution(step, multipliers)


def _line_search(
    program: Program,
    free_step: Vector,
    retreat: Vector,
    pull: Vector,
    free_values: Vector,
    give: float,
    direction: Vector,
) -> float:
    """Where the dual's slope along ``direction``, which only falls, is close to zero."""

    def slope(size: float) -> float:
        step = clip(free_step - size * retreat, program.lower, program.upper)
        values = clip(free_values + size * give * direction, program.row_lower, program.row_upper)
        return float(pull @ step - direction @ values)

    first = slope(0.0)
    low, high, at_low, at_high, size = 0.0, math.inf, first, 0.0, 1.0
    for attempt in range(80):
        value = slope(size)
        if abs(value) <= 0.01 * first or first <= 0.0:
            break
        if value > 0:
            low, at_low = size, value
        else:
            high, at_high = size, value
        if high == math.inf:
            if size > 1e12:
                raise Infeasible
            size *= 10.0
        elif attempt % 2 == 0:
            size = low + (high - low) * at_low / (at_low - at_high)
        else:
            size = math.sqrt(low * high) if low else high / 100
    return size
