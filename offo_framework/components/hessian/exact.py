from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import Vector, dense, is_finite
from offo_framework.engine.interfaces import Hessian, State
from offo_framework.engine.point import Point
from offo_framework.registry import register
from offo_framework.subproblems.curvature import Curvature


@dataclass
class ExactObjective:
    """The objective's Hessian at one point."""

    matrix: Vector | None = None


@register("hessian", "exact")
class Exact(Hessian):
    """The problem's own second derivatives, or the mean of a batch if they are sampled."""

    needs = frozenset({"hessian"})
    provides = frozenset({"curvature"})

    def is_exact(self, state: State) -> bool:
        return state.model.oracle.has_hessian

    def of_objective(self, state: State, point: Point) -> Vector | None:
        known = point.geometry.recall(ExactObjective)
        if known.matrix is None:
            known.matrix = dense(state.model.hessian(point.user.x, np.zeros(state.model.m)))
        return known.matrix if is_finite(known.matrix) else None

    def at(self, state: State, point: Point) -> Curvature:
        return state.model.hessian(point.user.x, state.multipliers)
