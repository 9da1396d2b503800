"""HiGHS, through highspy."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from offo_framework.arrays import Vector, is_dense
from offo_framework.registry import register
from offo_framework.subproblems.backend import Backend, Infeasible
from offo_framework.subproblems.clock import OutOfTime
from offo_framework.subproblems.program import Program, Solution

#: HiGHS's codes for the formats of the rows and of the Hessian, and for the objective's sense.
ROWWISE, TRIANGULAR, MINIMIZE = 2, 1, 1
#: The values are our choice. By default HiGHS drops entries under 1e-9, and stops short of the
#: optimum when the reduced costs are as small as they are near a solution.
OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
    "qp_regularization_value": 0.0,
    "qp_iteration_limit": 2000,
    "simplex_iteration_limit": 200_000,
}


@register("backend", "highs")
class Highs(Backend):
    """HiGHS: LPs by the simplex method from the last basis, and QPs."""

    kinds = frozenset({"lp", "projection", "qp"})

    def solve(self, program: Program, memory: dict[str, Any]) -> Solution | None:
        import highspy

        if "solver" not in memory:
            memory["solver"] = highspy.Highs()
            for option, value in OPTIONS.items():
                memory["solver"].setOptionValue(option, value)
        solver = memory["solver"]
        if _pass(solver, program) == highspy.HighsStatus.kError:
            return None
        basis = memory.pop("basis", None)
        if "columns" in memory:  # from a checkpoint
            basis = highspy.HighsBasis()
            basis.col_status = [highspy.HighsBasisStatus(s) for s in memory.pop("columns").tolist()]
            basis.row_status = [highspy.HighsBasisStatus(s) for s in memory.pop("rows").tolist()]
            basis.valid, basis.alien = True, False
        if basis is not None:
            solver.setBasis(basis)
        # HiGHS compares its limit with the time of all its runs so far.
        solver.setOptionValue("time_limit", solver.getRunTime() + program.seconds_left())
        solver.run()
        status = solver.getModelStatus()
        if status == highspy.HighsModelStatus.kTimeLimit:
            raise OutOfTime
        if status == highspy.HighsModelStatus.kInfeasible:
            raise Infeasible
        if status != highspy.HighsModelStatus.kOptimal:
            return None
        found = solver.getSolution()
        solution = Solution(np.array(found.col_value), -np.array(found.row_dual))
        if program.hessian is None:
            memory["basis"] = solver.getBasis()
            if solver.getNumNz():  # without entries HiGHS has no factorization to ask
                solution.basis = np.sort(solver.getBasicVariables()[1]).astype(np.intp)
        return solution

    def warm_start(self, memory: dict[str, Any]) -> dict[str, Vector]:
        if "basis" not in memory:
            return super().warm_start(memory)
        sides = {"columns": memory["basis"].col_status, "rows": memory["basis"].row_status}
        return {key: np.array([int(s) for s in side], dtype=int) for key, side in sides.items()}


def _pass(solver: Any, program: Program) -> Any:
    m, n = program.rows.shape
    if is_dense(program.rows):
        at = np.flatnonzero(program.rows)
        starts = np.searchsorted(at, np.arange(0, m * n + 1, n))
        rows = (starts.astype(np.int32), (at % n).astype(np.int32), program.rows.ravel()[at])
    else:
        rows = (program.rows.indptr, program.rows.indices, program.rows.data)
    bounds = (program.lower, program.upper, program.row_lower, program.row_upper)
    data = (MINIMIZE, 0.0, program.cost, *bounds, *rows)
    continuous = np.zeros(n, dtype=np.int32)
    if program.hessian is None:
        return solver.passModel(n, m, rows[2].size, ROWWISE, *data, continuous)
    lower = sp.csc_matrix(program.upper_triangle().T)
    hessian = (lower.indptr, lower.indices, lower.data)
    return solver.passModel(
        n, m, rows[2].size, lower.nnz, ROWWISE, TRIANGULAR, *data, *hessian, continuous
    )
