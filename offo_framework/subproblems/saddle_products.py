"""A KKT system whose Hessian is known by its products alone, as L-BFGS's is."""

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.subproblems.curvature import Operator
from offo_framework.subproblems.saddle import Saddle

# These thresholds are our own choices.

#: The relative tolerance, and the most iterations. L-BFGS needs at most one more than twice its
#: number of pairs.
TOLERANCE, MOST_ITERATIONS = 1e-3, 50


def solve_with_products(saddle: Saddle, hessian: Operator, right: Vector) -> Vector:
    """Conjugate gradients with a constraint preconditioner (Keller, Gould and Wathen, 2000):
    ``saddle``, which has the typical curvature in the Hessian's place.

    Every iterate satisfies the constraints' rows. Negative curvature ends the iteration.
    """
    n, zeros = saddle.n, np.zeros(saddle.m)

    def beyond(vector: Vector) -> Vector:
        """What the preconditioner lacks of the matrix's product."""
        return hessian @ vector[:n] - hessian.typical * vector[:n]

    solution = saddle.solve(right)
    residual = -beyond(solution)
    direction, pushed, square, target = np.zeros(right.size), np.zeros(n), 1.0, None
    for _ in range(MOST_ITERATIONS):
        change = saddle.solve(np.concatenate((residual, zeros)))
        previous, square = square, residual.dot(change[:n])
        target = TOLERANCE**2 * square if target is None else target
        if not square > target:
            solution[n:] += change[n:]  # what is left lies across the rows
            break
        direction = change + square / previous * direction
        pushed = residual + square / previous * pushed  # the preconditioner times the direction
        image = pushed + beyond(direction)
        if not (curvature := image.dot(direction[:n])) > 0:
            break
        solution = solution + square / curvature * direction
        residual = residual - square / curvature * image
    return solution
