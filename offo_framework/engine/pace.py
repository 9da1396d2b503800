"""Where a run stands in its budget, for the components that plan with it."""

import math

from offo_framework.engine.interfaces import State
from offo_framework.updates.pace import USUAL_STEPS


def planned_steps(state: State) -> float:
    oracle = state.model.oracle
    steps = max(min(oracle.budget / oracle.batch, state.limits.max_iterations), 1)
    return USUAL_STEPS if steps == math.inf else steps


def share_left(state: State) -> float:
    """Of the limit that is nearest. Time counts only in its second half, so that a generous time
    limit leaves the run repeatable."""
    oracle, limits = state.model.oracle, state.limits
    return min(
        1 - oracle.samples / max(oracle.budget, 1),
        1 - state.iteration / max(limits.max_iterations, 1),
        2 * (1 - state.seconds / state.working_seconds) if limits.time_limit else 0.0,
    )
