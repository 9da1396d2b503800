"""FERAL, a multifrontal LDLᵀ factorization with Bunch and Kaufman's pivoting."""

from typing import Any

import numpy as np

from offo_framework.arrays import Matrix
from offo_framework.registry import register
from offo_framework.subproblems.backend import Backend, Factors

#: Its own choices of ordering and scaling take quadratic time where a row is dense.
SETTINGS = {"ordering": "amd", "scaling": "infnorm", "parallel": False}


@register("backend", "feral")
class Feral(Backend):
    """FERAL: KKT systems with pivoting, and with dense blocks where the factors fill in."""

    kinds = frozenset({"kkt"})

    def factorize(self, upper: Matrix, memory: dict[str, Any]) -> Factors | None:
        """FERAL wants a lower triangle, which the upper one is with the unknowns in reverse."""
        import feral

        size, values = upper.shape[0], upper.data[::-1].copy()
        if not memory:
            starts, rows = upper.nnz - upper.indptr[::-1], size - 1 - upper.indices[::-1]
            pattern = feral.CscMatrix(size, starts.astype(np.int64), rows.astype(np.int64), values)
            memory["solver"] = feral.Solver(**SETTINGS), pattern
        solver, matrix = memory["solver"]
        matrix.set_values(values)
        try:
            status, inertia = solver.factor(matrix)
        except feral.FeralError:
            return None
        if status != feral.FactorStatus.SUCCESS or inertia.n_zero:
            return None
        return Factors(inertia.n_neg, lambda right: solver.solve(right[::-1].copy())[::-1])
