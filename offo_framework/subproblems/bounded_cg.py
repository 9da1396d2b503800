"""Quadratic programs that are solved by products, and only until a given test is met."""

from collections.abc import Callable

import numpy as np

from offo_framework.arrays import Matrix, Vector, clip, left_product, norm, row_norms
from offo_framework.subproblems import krylov
from offo_framework.subproblems.curvature import Curvature, Operator, product
from offo_framework.subproblems.program import Solution

# These thresholds are our own choices.

#: CG's relative tolerance on one face, and the most faces beyond one for each variable.
FACE_TOLERANCE, FACES = 1e-3, 20
#: The most updates of the multipliers.
UPDATES = 30
#: The penalty starts at this many times the curvature. It grows so much whenever an update leaves
#: more than this share of the rows' residual.
PENALTY, PROGRESS = 10.0, 0.1

Box = tuple[Vector, Vector]


def within_box(
    cost: Vector, hessian: Curvature, box: Box, accuracy: float, start: Vector | None = None
) -> Vector | None:
    """Lowers ``costᵀd + ½ dᵀ hessian d`` until its projected gradient is at most accuracy · ‖d‖,
    by CG on the variables that no bound holds. None if it does not get there."""
    step = np.zeros(cost.size) if start is None else start
    for _ in range(FACES + cost.size):
        gradient = cost + product(hessian, step)
        if norm(slope := clip(step - gradient, *box) - step) <= accuracy * norm(step):
            return step
        reach, free = krylov.box(box[0] - step, box[1] - step), slope != 0
        move, _ = krylov.conjugate_gradients(
            hessian, gradient, free.__mul__, reach, FACE_TOLERANCE, 2 * cost.size
        )
        previous, step = step, clip(step + move, *box)
        if np.array_equal(step, previous):
            break
    return None


def along_rows(
    cost: Vector,
    hessian: Curvature,
    rows: Matrix,
    box: Box,
    accuracy: float,
    is_tangent: Callable[[Vector], bool],
) -> Solution | None:
    """The same subject to ``rows d = 0``, by the method of multipliers."""
    norms, curvature = row_norms(rows), norm(product(hessian, cost)) / (norm(cost) or 1.0)
    weights = PENALTY * (curvature or 1.0) / (norms**2 + (norms == 0))
    step, multipliers, last = np.zeros(cost.size), np.zeros(norms.size), np.inf

    def augmented(vector: Vector) -> Vector:
        return product(hessian, vector) + left_product(weights * (rows @ vector), rows)

    for _ in range(UPDATES):
        pulled = cost + left_product(multipliers, rows)
        if (found := within_box(pulled, Operator(augmented, 1.0), box, accuracy, step)) is None:
            return None
        step, residual = found, rows @ found
        multipliers = multipliers + weights * residual
        if is_tangent(step):
            return Solution(step, multipliers)
        weights, last = weights * PENALTY ** (norm(residual) > PROGRESS * last), norm(residual)
    return None
