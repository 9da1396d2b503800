"""Sample average approximation: fix some draws, and give their mean to SLSQP."""

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.benchmarks.peers import fixed_values
from offo_framework.benchmarks.peers.access import Access, Answer, LimitReached
from offo_framework.benchmarks.peers.projection import Projection
from offo_framework.benchmarks.peers.scaled_slsqp import scaled_slsqp, steepness
from offo_framework.benchmarks.peers.through_scipy import STATUSES
from offo_framework.engine.result import Status
from offo_framework.problems.generators import Bookmark
from offo_framework.problems.signatures import sampling_keywords


def solve(access: Access) -> Answer:
    """Each gradient costs ``draws`` samples. Values are counted, but cost none of the budget."""
    oracle, peer, sample = access.oracle, access.peer, access.problem.sample_objective
    draws = peer.batch if access.noisy else 1
    if access.values_only:
        draws = int(min(draws, peer.stopping.max_evaluations or draws))
    project, fixed = Projection(oracle, access.units), Bookmark(oracle.rng)
    batched = sample is not None and "batch_size" in sampling_keywords(sample)

    def objective(x: Vector) -> float:
        fixed.rewound()
        if sample is None:
            return oracle.objective(x)
        if batched:
            oracle.calls.charge(draws)
            values = sample(x.copy(), oracle.rng, batch_size=draws)  # type: ignore[call-arg]
            return float(np.mean(values))
        ran = [value for _ in range(draws) if not np.isnan(value := oracle.objective(x))]
        return sum(ran) / len(ran) if ran else np.nan

    if access.values_only or peer.optimizer != "slsqp":
        return fixed_values.solve(access, objective, draws)

    def gradient(x: Vector) -> Vector:
        if first:
            return first.pop()
        access.x = x.copy()  # SLSQP asks for gradients at its iterates only
        if oracle.remaining < draws:
            raise LimitReached(Status.GRADIENT_LIMIT)
        access.reach(x)
        fixed.rewound()
        return access.gradient(x)

    options = {"maxiter": access.max_iterations} | peer.options
    if peer.stopping.optimality is not None:
        options["ftol"] = peer.stopping.optimality
    first: list[Vector] = []  # the gradient at the start sets the scale, and then serves SLSQP
    access.start_clock()
    try:
        first.append(gradient(access.x))
        scale = steepness(first[0], access.units)
        found = scaled_slsqp(objective, gradient, oracle, access.x, access.units, scale, **options)
    except LimitReached as limit:
        return Answer(project(access.x, access.x), limit.status, "the budget is spent")
    status = STATUSES["slsqp"].get(found.get("status", 0), Status.STALLED)
    return Answer(project(found.x, found.x), status, str(found.message))
