"""Projected stochastic gradient descent, with the average of its last iterates as the answer.

The averaging is Ruppert's (1988), and Polyak and Juditsky's (1992).
"""

import numpy as np

from offo_framework.arrays import norm
from offo_framework.benchmarks.peers.access import Access, Answer, LimitReached
from offo_framework.benchmarks.peers.projection import Projection
from offo_framework.engine.result import Status


def solve(access: Access) -> Answer:
    """Step k is ``step / k**decay`` times the gradient, relative to the first one's length."""
    oracle, units, settings = access.oracle, access.units, access.peer.settings
    project = Projection(oracle, units)
    batch = access.peer.batch if access.noisy else 1
    planned = min(oracle.budget / batch, access.max_iterations)
    total, count, first_length = np.zeros(oracle.n), 0, 0.0
    status, message = Status.ITERATION_LIMIT, "the budget is spent"
    access.start_clock()
    access.x = project(access.x, access.x)
    while access.iterations < access.max_iterations:
        try:
            slope = units * access.gradient(access.x)
        except LimitReached as limit:
            status = limit.status
            break
        access.iterations += 1
        first_length = first_length or norm(slope)
        length = settings["step"] / access.iterations ** settings["decay"] / (first_length or 1.0)
        target = access.x - length * units * slope
        if not np.isfinite(target).all():
            status, message = Status.STALLED, "a step was not finite"
            break
        access.x = project(target, access.x)
        access.show()
        if access.iterations > (1 - settings["tail"]) * planned:
            total, count = total + access.x, count + 1
    return Answer(project(total / count, total / count) if count else access.x, status, message)
