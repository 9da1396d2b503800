"""Ipopt and Uno, as CasADi bundles them."""

import math
from typing import Any

import casadi
import numpy as np

from offo_framework.benchmarks.peers import uno_options
from offo_framework.benchmarks.peers.access import Access, Answer
from offo_framework.benchmarks.peers.casadi_model import Model
from offo_framework.engine.result import Status
from offo_framework.errors import UsageError

#: Any other ending is the solver's success, a limit on iterations, or a stall.
_STATUSES = {
    # Ipopt
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "Restoration_Failed": Status.RESTORATION_FAILED,
    "Diverging_Iterates": Status.UNBOUNDED,
    "Maximum_CpuTime_Exceeded": Status.TIME_LIMIT,
    "Maximum_WallTime_Exceeded": Status.TIME_LIMIT,
    # Uno
    "Converged with infeasible stationary point": Status.INFEASIBLE,
    "Terminated with infeasible small step": Status.RESTORATION_FAILED,
    "Terminated with unbounded problem": Status.UNBOUNDED,
    "Terminated with feasible small step": Status.STALLED,
    "Converged with feasible FJ point": Status.STALLED,  # no multipliers make it stationary
}
#: Each solver's name for its limit on iterations.
_ITERATIONS = {"ipopt": "max_iter", "uno": "max_iterations"}
_COUNTS = {
    "objective": ("nlp_f",),
    "constraints": ("nlp_g",),
    "jacobian": ("nlp_jac_g",),
    "hessian": ("nlp_hess_l", "fwd1_nlp_grad_l"),
}


def solve(access: Access) -> Answer:
    model, oracle, kind = Model(access), access.oracle, access.peer.kind
    counted_here = "nlp_grad_f" in model.functions
    # A compiled gradient cannot be refused, so the budget becomes a limit on iterations.
    limit = int(min(access.max_iterations, math.inf if counted_here else max(oracle.budget - 2, 0)))
    own = _ipopt(access, limit) if kind == "ipopt" else _uno(access, limit)
    options: dict[str, Any] = {kind: own, "cache": model.functions}
    options |= dict.fromkeys(("print_time", "show_eval_warnings", "calc_lam_p"), False)
    if kind == "uno" or access.watch:  # when Uno gives up it raises, and returns no point
        options["iteration_callback"] = model.watcher()
    bounds = {"lbx": oracle.lower, "ubx": oracle.upper}
    bounds |= {"lbg": oracle.constraint_lower, "ubg": oracle.constraint_upper}
    try:
        solver = casadi.nlpsol("peer", kind, model.nlp, options)
    except RuntimeError as error:
        raise UsageError(f"{kind} could not be set up: {str(error).splitlines()[-1]}") from error
    arguments = {key: casadi.DM(value) for key, value in (bounds | {"x0": access.x}).items()}
    access.start_clock()
    try:
        found = solver.call(arguments)
    except RuntimeError:
        found = None
    access.stop_clock()
    if kind == "uno" and not (access.iterations or model.failure):
        uno_options.check_choices(own)
    statistics = solver.stats()
    if model.compiled:
        for key, names in _COUNTS.items():
            oracle.counts[key] = sum(statistics.get(f"n_call_{name}", 0) for name in names)
        oracle.calls.made = oracle.counts["objective"]
    if not counted_here:
        oracle.samples = statistics["n_call_nlp_grad_f"]
    if found is None:
        if model.failure:
            raise model.failure
        return Answer(access.x, Status.STALLED, "gave up with an exception")
    x, *multipliers = (found[key].full().ravel() for key in ("x", "lam_g", "lam_x"))
    access.x = x if np.isfinite(x).all() else access.x
    access.iterations = max(int(statistics.get("iter_count", 0)), 0)
    if model.failure:
        raise model.failure
    message = statistics["return_status"]
    if message == "Invalid_Option":
        raise UsageError(
            "ipopt cannot run with solver.options. Add +solver.options.print_level=5 to see why."
        )
    if kind == "uno" and statistics["unified_return_status"] == "SOLVER_RET_NAN":
        message += ", after an error in an evaluation"
    return Answer(access.x, _status(access, statistics, own, limit), message, *multipliers)


def _status(
    access: Access, statistics: dict[str, Any], options: dict[str, Any], limit: int
) -> Status:
    if statistics["return_status"] in _STATUSES:
        return _STATUSES[statistics["return_status"]]
    if statistics["success"]:
        return Status.CONVERGED
    if access.iterations >= limit:
        return Status.ITERATION_LIMIT if limit == access.max_iterations else Status.GRADIENT_LIMIT
    if statistics["unified_return_status"] != "SOLVER_RET_LIMITED":
        return Status.TIME_LIMIT if access.seconds >= access.time_limit else Status.STALLED
    chosen = options.get(_ITERATIONS[access.peer.kind])  # solver.options may have lowered it
    spent = chosen is not None and access.iterations >= int(chosen)
    return Status.ITERATION_LIMIT if spent else Status.TIME_LIMIT


def _ipopt(access: Access, limit: int) -> dict[str, Any]:
    options = {"print_level": 0, "sb": "yes", "max_iter": limit}
    options["constr_viol_tol"] = max(access.feasibility, 1e-300)
    options["max_wall_time"] = min(max(access.time_limit, 1e-9), 1e20)
    options["hessian_approximation"] = "exact" if access.exact_hessian else "limited-memory"
    if (tolerance := access.peer.stopping.optimality) is not None:
        options["tol"] = max(tolerance, 1e-300)
    return options | access.peer.options


def _uno(access: Access, limit: int) -> dict[str, Any]:
    options = {"logger": "SILENT", "max_iterations": limit, "primal_tolerance": access.feasibility}
    options["time_limit"] = min(access.time_limit, 1e20)
    if access.peer.options.get("preset") != "filterslp":  # which uses no curvature
        options["hessian_model"] = "exact" if access.exact_hessian else "LBFGS"
    if (tolerance := access.peer.stopping.optimality) is not None:
        options["dual_tolerance"] = tolerance
    return uno_options.typed(options | access.peer.options)
