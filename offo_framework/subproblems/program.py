"""A subproblem as data, and its answer."""

import math
import time
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from offo_framework.arrays import (
    Matrix,
    Vector,
    clip,
    is_dense,
    largest,
    left_product,
    peak,
    row_norms,
    scaled,
)
from offo_framework.lazy import lazy
from offo_framework.subproblems.clock import OutOfTime

#: An answer's error is relative to its step and gradient, which count as at least this large in a
#: normalized program. Our choice.
LEAST_SIZE = 1e-3


@dataclass(slots=True)
class Solution:
    """A step ``d``, with row multipliers that are positive at an upper bound."""

    step: Vector
    multipliers: Vector
    #: An LP's basic variables, if a simplex method solved it. Row i is written as ``-1 - i``.
    basis: Vector | None = None


@dataclass
class Program:
    """Minimize ``costᵀd + ½ dᵀ hessian d`` with ``row_lower <= rows d <= row_upper`` and
    ``lower <= d <= upper``.

    ``hessian`` is None for an LP, a positive vector (the diagonal) for a projection, and
    otherwise a positive definite matrix.
    """

    cost: Vector
    hessian: Matrix | None
    rows: Matrix
    row_lower: Vector
    row_upper: Vector
    lower: Vector
    upper: Vector
    #: The answer's accuracy is relative to at most this length, however flat the objective is.
    typical_step: float = math.inf
    #: False if the Hessian is positive only along the equalities. Only PIQP is given those.
    definite: bool = True
    #: When a back end must give up, by ``time.perf_counter``. The router sets it.
    deadline: float = math.inf

    def seconds_left(self) -> float:
        """A back end's time limit: positive, and infinite if the run has none. If the time is
        up, this raises an exception that ends the run."""
        left = self.deadline - time.perf_counter()
        if left <= 0:
            raise OutOfTime
        return left

    @property
    def kind(self) -> str:
        if self.hessian is None:
            return "lp"
        return "projection" if self.hessian.ndim == 1 else "qp"

    @lazy
    def limits(self) -> tuple[Vector, Vector]:
        """The variables' bounds followed by the rows'. Read it once the program is complete."""
        lower = np.concatenate((self.lower, self.row_lower))
        return lower, np.concatenate((self.upper, self.row_upper))

    def gradient(self, step: Vector) -> Vector:
        if self.hessian is None:
            return self.cost
        return self.cost + (
            self.hessian * step if self.hessian.ndim == 1 else self.hessian.dot(step)
        )

    def upper_triangle(self) -> Matrix:
        """The Hessian as the sparse solvers want it."""
        size = self.cost.size
        if self.hessian is None:
            return sp.csc_matrix((size, size))
        if self.hessian.ndim == 1:
            return sp.csc_matrix(sp.diags(self.hessian))
        return sp.triu(sp.csc_matrix(self.hessian), format="csc")

    def in_units(self, units: Vector) -> "Program":
        """The same program in the variables ``d / units``."""
        hessian = self.hessian
        if hessian is not None:
            hessian = hessian * units**2 if hessian.ndim == 1 else scaled(hessian, units, units)
        rows = scaled(self.rows, None, units), self.row_lower, self.row_upper
        return Program(self.cost * units, hessian, *rows, self.lower / units, self.upper / units)

    def normalized(self) -> tuple["Program", float, Vector]:
        """The same program with rows, cost and expected step of order one.

        Every back end has absolute tolerances. Also returns the factors that turn its step and
        its multipliers into this program's.
        """
        norms = row_norms(self.rows)
        weights = 1.0 / (norms + (norms == 0.0))
        row_lower, row_upper = self.row_lower * weights, self.row_upper * weights
        slope = peak(self.cost)
        length = min(peak(np.maximum(self.upper, -self.lower)), self.typical_step)
        curvature = 0.0
        if self.hessian is not None:
            diagonal = self.hessian if self.hessian.ndim == 1 else self.hessian.diagonal()
            curvature = diagonal.item(diagonal.argmin())
            if curvature > 0:
                length = min(length, slope / curvature)
        length = max(length, peak(np.minimum(np.maximum(row_lower, 0.0), row_upper)))
        if not 0.0 < length < math.inf:
            length = 1.0
        slope = max(slope, curvature * length) or 1.0
        shrink = 1.0 / length
        program = Program(
            self.cost * (1.0 / slope),
            None if self.hessian is None else self.hessian * (length / slope),
            scaled(self.rows, weights),
            row_lower * shrink,
            row_upper * shrink,
            self.lower * shrink,
            self.upper * shrink,
            definite=self.definite,
        )
        return program, length, weights * slope

    def error(self, solution: Solution) -> float:
        """How far an answer to a normalized program is from its optimality conditions."""
        step, multipliers = solution.step, solution.multipliers
        gradient = self.gradient(step)
        length = max(peak(step), LEAST_SIZE)
        ratio = length / max(peak(gradient), LEAST_SIZE)
        values = np.concatenate((step, self.rows.dot(step)))
        pushes = np.concatenate((-gradient - left_product(multipliers, self.rows), multipliers))
        error = largest(clip(values + ratio * pushes, *self.limits) - values) / length
        return error if error == error else math.inf


def lifted(program: Program, factor: Vector) -> Program:
    """A projection whose Hessian also has WᵀW, as a projection. The products Wd are further
    variables, after the program's own, and their definitions are further rows."""
    assert program.hessian is not None
    count, free = len(factor), np.full(len(factor), np.inf)
    blocks = [[program.rows, np.zeros((program.rows.shape[0], count))], [factor, -np.eye(count)]]
    return Program(
        np.append(program.cost, np.zeros(count)),
        np.append(program.hessian, np.ones(count)),
        np.block(blocks) if is_dense(program.rows) else sp.block_array(blocks, format="csr"),
        np.append(program.row_lower, np.zeros(count)),
        np.append(program.row_upper, np.zeros(count)),
        np.append(program.lower, -free),
        np.append(program.upper, free),
        program.typical_step,
    )


def elastic(program: Program, soft: Vector) -> Program:
    """A projection whose ``soft`` rows may be violated, at the cost of half the squares.

    The violations are further variables, after the program's own.
    """
    assert program.hessian is not None
    count = np.count_nonzero(soft)
    if is_dense(program.rows):
        rows = np.hstack([program.rows, np.eye(soft.size)[:, soft]])
    else:
        rows = sp.hstack([program.rows, sp.eye_array(soft.size, format="csc")[:, soft]], "csr")
    free = np.full(count, np.inf)
    return Program(
        np.concatenate([program.cost, np.zeros(count)]),
        np.concatenate([program.hessian, np.ones(count)]),
        rows,
        program.row_lower,
        program.row_upper,
        np.concatenate([program.lower, -free]),
        np.concatenate([program.upper, free]),
    )
