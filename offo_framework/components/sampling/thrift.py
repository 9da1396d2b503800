"""How a pool spends its samples when each takes many calls of a simulation, and they are few."""

import math

from offo_framework.engine.interfaces import State

# These thresholds are our own choices, tried on `sampled_tuning` and on SimOpt's problems.

#: Below so many samples the least batches shrink with their root, to this share at the most.
PLENTY, LEAST_SHARE = 4000, 0.25
#: Rare noise enlarges a batch at most once for each so many samples of the budget.
PER_RARITY = 400
#: With fewer samples than this for each variable, early surveys of the curvature cost too much.
SCARCE = 230
#: The first then waits for this share of the budget.
FIRST_SURVEY = 0.12
#: Until then the curvature comes from steps, which are tried on this share of the budget; and on
#: this share of the pool, but on no more than so many draws.
OF_BUDGET, OF_POOL, MOST_PAIRS = 0.01, 0.15, 64
#: From so many variables on, a step is first tried on values alone.
LINE_VARIABLES = 4


def _budget(state: State) -> float:
    oracle = state.model.oracle
    return oracle.budget if oracle.stencils else math.inf


def least(state: State, usual: int) -> int:
    """The size of a batch that usually has at least so many samples."""
    share = min(max(math.sqrt(_budget(state) / PLENTY), LEAST_SHARE), 1.0)
    return usual if share == 1 else max(round(share * usual), 2)


def most_rarity(state: State) -> float:
    return max(_budget(state) / PER_RARITY, 1.0)


def is_scarce(state: State) -> bool:
    return _budget(state) < SCARCE * state.model.n


def pairs(state: State, pooled: float, settling: bool) -> float:
    """The least draws at each end of a step that is to teach the curvature."""
    if not is_scarce(state):
        return 0.0
    return min(max(OF_POOL * pooled, OF_BUDGET * _budget(state) * (not settling)), MOST_PAIRS)


def delays_survey(state: State) -> bool:
    return is_scarce(state) and state.model.oracle.samples < FIRST_SURVEY * _budget(state)


def tries_values(state: State) -> bool:
    """Sampled constraints have a say in a step's worth, which the objective's values lack."""
    oracle = state.model.oracle
    return "objective" in oracle.stencils and oracle.sampled is None and oracle.n >= LINE_VARIABLES
