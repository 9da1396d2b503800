"""Fixed draws from values alone: their mean goes to SLSQP with differences, or to COBYQA."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

from offo_framework.arrays import EPSILON, Vector, clip
from offo_framework.benchmarks.peers.access import Access, Answer, LimitReached
from offo_framework.benchmarks.peers.projection import Projection
from offo_framework.benchmarks.peers.scaled_slsqp import dense_jacobian, scaled_slsqp, steepness
from offo_framework.benchmarks.peers.through_scipy import STATUSES
from offo_framework.engine.result import Status

#: SciPy's own step for forward differences.
STEP = math.sqrt(EPSILON)


def solve(access: Access, mean: Callable[[Vector], float], draws: int) -> Answer:
    """Each ``mean`` costs ``draws`` calls. The answer is restored to the constraints."""
    peer = access.peer
    most = (peer.stopping.max_evaluations or access.oracle.budget) // draws
    project, method = Projection(access.oracle, access.units), _METHODS[peer.optimizer]
    access.start_clock()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = method(access, mean, most)
    except LimitReached as limit:
        found = Answer(access.x, limit.status, "the budget is spent")
    return Answer(project(found.x, found.x), found.status, found.message)


def _slsqp(access: Access, mean: Callable[[Vector], float], most: float) -> Answer:
    """At the budget it returns its last iterate."""
    oracle, units, known = access.oracle, access.units, dict[bytes, float]()

    def value(x: Vector) -> float:
        if (key := x.tobytes()) not in known:
            if len(known) >= most:
                raise LimitReached(Status.EVALUATION_LIMIT)
            known[key] = mean(x)
        return known[key]

    def gradient(x: Vector) -> Vector:
        access.reach(x)
        steps = STEP * np.maximum(units, np.abs(x))
        steps = np.where(x + steps <= oracle.upper, steps, -steps)
        return np.array([value(x + move) - value(x) for move in np.diag(steps)]) / steps

    options = {"maxiter": access.max_iterations} | access.peer.options
    scale = steepness(gradient(access.x), units)
    found = scaled_slsqp(value, gradient, oracle, access.x, units, scale, **options)
    status = STATUSES["slsqp"].get(found.get("status", 0), Status.STALLED)
    return Answer(found.x, status, str(found.message))


def _cobyqa(access: Access, mean: Callable[[Vector], float], most: float) -> Answer:
    """It is told which constraints are linear. At the budget it returns its best point."""
    oracle, units, start = access.oracle, access.units, access.x
    low, high, linear = oracle.constraint_lower, oracle.constraint_upper, oracle.linear

    def unscaled(z: Vector) -> Vector:
        return clip(z * units, oracle.lower, oracle.upper)

    def is_late(intermediate_result: Any) -> None:
        access.reach(unscaled(intermediate_result.x))
        if access.seconds >= access.time_limit:
            raise StopIteration

    constraints: list[object] = []
    if linear.any():
        rows = dense_jacobian(oracle, start)[linear]
        offset = oracle.constraints(start)[linear] - rows @ start
        sides = low[linear] - offset, high[linear] - offset
        constraints.append(LinearConstraint(rows * units, *sides))
    if not linear.all():
        sides = low[~linear], high[~linear]
        constraints.append(
            NonlinearConstraint(lambda z: oracle.constraints(unscaled(z))[~linear], *sides)
        )
    found = minimize(
        lambda z: mean(unscaled(z)),
        start / units,
        method="COBYQA",
        bounds=Bounds(oracle.lower / units, oracle.upper / units),
        constraints=constraints,
        callback=is_late,
        options={"maxfev": max(int(most), 1), **access.peer.options},
    )
    access.iterations = int(found.nit)
    status = Status.TIME_LIMIT if access.seconds >= access.time_limit else Status.EVALUATION_LIMIT
    return Answer(unscaled(found.x), Status.CONVERGED if found.success else status, found.message)


_METHODS = {"slsqp": _slsqp, "cobyqa": _cobyqa}
