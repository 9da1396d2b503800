"""Small textbook problems.

Those named ``hs`` are from Hock and Schittkowski, *Test Examples for Nonlinear Programming
Codes* (1981), by their numbers there.
"""

from typing import Any

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.problems.problem import Problem
from offo_framework.registry import register


@register("problem", "hs71")
def hs71() -> Problem:
    """Four bounded variables, a nonlinear inequality and a nonlinear equality."""

    def gradient(x: Vector) -> Vector:
        a, b, c, d = x
        return np.array([d * (2 * a + b + c), a * d, a * d + 1, a * (a + b + c)])

    def jacobian(x: Vector) -> Vector:
        a, b, c, d = x
        return np.array([[b * c * d, a * c * d, a * b * d, a * b * c], 2 * x])

    def hessian(x: Vector, weight: float, multipliers: Vector) -> Vector:
        a, b, c, d = x
        total = 2 * a + b + c
        objective = np.array([[2 * d, d, d, total], [d, 0, 0, a], [d, 0, 0, a], [total, a, a, 0]])
        product = np.array(
            [
                [0, c * d, b * d, b * c],
                [c * d, 0, a * d, a * c],
                [b * d, a * d, 0, a * b],
                [b * c, a * c, a * b, 0],
            ]
        )
        return weight * objective + multipliers[0] * product + 2 * multipliers[1] * np.eye(4)

    return Problem(
        name="hs71",
        x0=[1, 5, 5, 1],
        objective=lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        gradient=gradient,
        constraints=lambda x: np.array([x[0] * x[1] * x[2] * x[3], x @ x]),
        jacobian=jacobian,
        hessian=hessian,
        lower=1,
        upper=5,
        constraint_lower=[25, 40],
        constraint_upper=[np.inf, 40],
        constraint_names=("product", "sphere"),
    )


@register("problem", "hs7")
def hs7() -> Problem:
    """Two variables and a quartic equality."""

    def hessian(x: Vector, weight: float, multipliers: Vector) -> Vector:
        square = x[0] ** 2
        objective = np.diag([2 * (1 - square) / (1 + square) ** 2, 0])
        return weight * objective + multipliers[0] * np.diag([4 + 12 * square, 2])

    return Problem(
        name="hs7",
        x0=[2, 2],
        objective=lambda x: np.log1p(x[0] ** 2) - x[1],
        gradient=lambda x: np.array([2 * x[0] / (1 + x[0] ** 2), -1]),
        constraints=lambda x: np.array([(1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4]),
        jacobian=lambda x: np.array([[4 * x[0] * (1 + x[0] ** 2), 2 * x[1]]]),
        hessian=hessian,
    )


@register("problem", "rosenbrock")
def rosenbrock() -> Problem:
    """Rosenbrock's curved valley, with no constraints."""

    def gradient(x: Vector) -> Vector:
        wall = 200 * (x[1] - x[0] ** 2)
        return np.array([2 * (x[0] - 1) - 2 * x[0] * wall, wall])

    def hessian(x: Vector, weight: float, multipliers: Vector) -> Vector:
        corner = 1200 * x[0] ** 2 - 400 * x[1] + 2
        return weight * np.array([[corner, -400 * x[0]], [-400 * x[0], 200]])

    return Problem(
        name="rosenbrock",
        x0=[-1.2, 1],
        objective=lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        gradient=gradient,
        hessian=hessian,
    )


@register("problem", "maratos")
def maratos() -> Problem:
    """A circle on which a full Newton step raises both the objective and the violation."""
    penalty = 1e-6
    return _quadratic(
        name="maratos",
        x0=[1.1, 0.1],
        objective=(-penalty, [-1, 0], 2 * penalty * np.eye(2)),
        constraints=[(-1, [0, 0], 2 * np.eye(2))],
    )


@register("problem", "hs28")
def hs28() -> Problem:
    """A singular quadratic with one linear equality."""
    return _quadratic(
        name="hs28",
        x0=[-4, 1, 1],
        objective=(0, [0, 0, 0], [[2, 2, 0], [2, 4, 2], [0, 2, 2]]),
        constraints=[(-1, [1, 2, 3], np.zeros((3, 3)))],
    )


@register("problem", "hs35")
def hs35() -> Problem:
    """Beale's convex quadratic, with a linear inequality and bounds."""
    return _quadratic(
        name="hs35",
        x0=[0.5, 0.5, 0.5],
        objective=(9, [-8, -6, -4], [[4, 2, 2], [2, 4, 0], [2, 0, 2]]),
        constraints=[(-3, [1, 1, 2], np.zeros((3, 3)))],
        constraint_upper=0,
        lower=0,
    )


@register("problem", "hs43")
def hs43() -> Problem:
    """Rosen and Suzuki's problem: three quadratic inequalities, two of them active."""
    return _quadratic(
        name="hs43",
        x0=[0, 0, 0, 0],
        objective=(0, [-5, -5, -21, 7], np.diag([2, 2, 4, 2])),
        constraints=[
            (-8, [1, -1, 1, -1], np.diag([2, 2, 2, 2])),
            (-10, [-1, 0, 0, -1], np.diag([2, 4, 2, 4])),
            (-5, [2, -1, 0, -1], np.diag([4, 2, 2, 0])),
        ],
        constraint_upper=0,
    )


@register("problem", "hs63")
def hs63() -> Problem:
    """A concave quadratic on a plane and a sphere, with bounds."""
    return _quadratic(
        name="hs63",
        x0=[2, 2, 2],
        objective=(1000, [0, 0, 0], [[-2, -1, -1], [-1, -4, 0], [-1, 0, -2]]),
        constraints=[(-56, [8, 14, 7], np.zeros((3, 3))), (-25, [0, 0, 0], 2 * np.eye(3))],
        lower=0,
    )


def _quadratic(objective: tuple, constraints: list[tuple], **fields: Any) -> Problem:
    """A problem whose functions are each ``a + bᵀx + ½ xᵀCx``, given as ``(a, b, C)``."""
    level, slope, curvature = (np.array(part, dtype=float) for part in objective)
    levels, slopes, curvatures = (
        np.array(parts, dtype=float) for parts in zip(*constraints, strict=True)
    )
    return Problem(
        objective=lambda x: float(level + (slope + 0.5 * curvature @ x) @ x),
        gradient=lambda x: slope + curvature @ x,
        constraints=lambda x: levels + (slopes + 0.5 * curvatures @ x) @ x,
        jacobian=lambda x: slopes + curvatures @ x,
        hessian=lambda x, weight, multipliers: weight * curvature + curvatures.T @ multipliers,
        linear=~curvatures.any(axis=(1, 2)),
        **fields,
    )
