"""Where a run stands in its budget, for the components that plan with it."""

import math

from offo_framework.engine.interfaces import State

#: The boldness is 1 for a budget of so many steps, and always within these limits. Our choices.
USUAL_STEPS, LEAST_BOLDNESS, MOST_BOLDNESS = 600, 0.1, 1.5


def boldness(state: State) -> float:
    """In proportion to 1 / √T for a budget of T steps, as the best rates under noise are."""
    return min(max(math.sqrt(USUAL_STEPS / planned_steps(state)), LEAST_BOLDNESS), MOST_BOLDNESS)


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
