"""SciPy's SLSQP and trust-constr."""

import warnings
from typing import Any

import numpy as np
from scipy.optimize import BFGS, Bounds, NonlinearConstraint, minimize

from offo_framework.arrays import Vector
from offo_framework.benchmarks.peers.access import Access, Answer, LimitReached
from offo_framework.engine.result import Status

STATUSES = {
    "slsqp": {0: Status.CONVERGED, 4: Status.INFEASIBLE, 9: Status.ITERATION_LIMIT},
    "trust_constr": {0: Status.ITERATION_LIMIT, 1: Status.CONVERGED, 2: Status.CONVERGED},
}


def solve(access: Access) -> Answer:
    oracle, peer = access.oracle, access.peer
    arguments = _slsqp(access) if peer.kind == "slsqp" else _trust_constr(access)
    options = {"maxiter": access.max_iterations} | peer.options
    if peer.stopping.optimality is not None:
        options["ftol" if peer.kind == "slsqp" else "gtol"] = peer.stopping.optimality
    if np.isfinite(oracle.lower).any() or np.isfinite(oracle.upper).any():
        arguments["bounds"] = Bounds(oracle.lower, oracle.upper)
    access.start_clock()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="scipy")
        found = minimize(oracle.objective, access.x.copy(), options=options, **arguments)
    access.iterations = int(found.get("nit", 0))
    status = STATUSES[peer.kind].get(found.get("status", 0), Status.STALLED)
    if status is Status.CONVERGED and not found.success:
        status = Status.STALLED
    return Answer(np.array(found.x, dtype=float), status, str(found.message))


def _slsqp(access: Access) -> dict[str, Any]:
    oracle = access.oracle
    low, high = oracle.constraint_lower, oracle.constraint_upper

    def gradient(x: Vector) -> Vector:
        access.reach(x)  # SLSQP asks for gradients at its iterates only
        return access.gradient(x)

    constraint = NonlinearConstraint(oracle.constraints, low, high, jac=oracle.jacobian)
    return {"method": "SLSQP", "jac": gradient, "constraints": [constraint] if oracle.m else []}


def _trust_constr(access: Access) -> dict[str, Any]:
    oracle, exact = access.oracle, access.exact_hessian

    def keep(intermediate_result: Any) -> None:
        access.x, access.iterations = intermediate_result.x.copy(), intermediate_result.nit
        access.show()
        if access.seconds >= access.time_limit:
            raise LimitReached(Status.TIME_LIMIT)

    constraint = NonlinearConstraint(
        oracle.constraints,
        oracle.constraint_lower,
        oracle.constraint_upper,
        jac=oracle.jacobian,
        hess=(lambda x, multipliers: oracle.hessian(x, 0.0, multipliers)) if exact else BFGS(),
    )
    return {
        "method": "trust-constr",
        "jac": access.gradient,
        "hess": (lambda x: oracle.hessian(x, 1.0, np.zeros(oracle.m))) if exact else BFGS(),
        "constraints": [constraint] if oracle.m else [],
        "callback": keep,
    }
