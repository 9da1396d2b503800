"""QDLDL, a sparse LDLᵀ factorization that does not pivot."""

from typing import Any

import numpy as np

from offo_framework.arrays import Matrix
from offo_framework.registry import register
from offo_framework.subproblems.backend import Backend, Factors
from offo_framework.subproblems.ldl import Ldl


@register("backend", "qdldl")
class Qdldl(Backend):
    """QDLDL: KKT systems without pivoting, which is fast where the factors stay sparse."""

    kinds = frozenset({"kkt"})
    pivots = False

    def factorize(self, upper: Matrix, memory: dict[str, Any]) -> Factors | None:
        factors = memory.setdefault("factors", Ldl())
        pivots = factors.factorize(upper)
        if pivots is None:
            return None
        return Factors(int(np.count_nonzero(pivots < 0)), factors.solve, factors.work)
