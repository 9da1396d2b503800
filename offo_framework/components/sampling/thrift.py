"""How a pool spends its samples when each takes many calls of a simulation, and they are few."""

import math

from offo_framework.engine.interfaces import State

# These thresholds are our own choices, tried on `sampled_tuning` and on SimOpt's problems.

#: Below so many samples the least batches shrink with their root, to this share at the most.
PLENTY, LEAST_SHARE = 4000, 0.25
#: With sampled constraints they shrink only below so many. A few draws can hide any violation in
#: their error, and the iterates then drift off.
PLENTY_IF_CONSTRAINED = 200
#: Rare noise enlarges a batch at most once for each so many samples of the budget.
PER_RARITY = 400
#: With fewer samples than this for each variable, early surveys of the curvature cost too much.
SCARCE = 230
#: The first then waits for this share of the budget. None is made if the smallest would cost more
#: than the second share.
FIRST_SURVEY, DEAREST_SURVEY = 0.12, 0.1
#: The first batch is this share of the budget, and a step is tried on that share of the pool. This
#: makes neither larger than so many draws.
OF_BUDGET, OF_POOL, MOST = 0.01, 0.15, 24
#: From so many variables on, a step is first tried on values alone.
LINE_VARIABLES = 4
#: Within this last share of the budget, a bad step could not be undone.
LATE = 0.1


def _budget(state: State) -> float:
    oracle = state.model.oracle
    return oracle.budget if oracle.stencils else math.inf


def least(state: State, usual: int) -> int:
    """The size of a batch that usually has at least so many samples."""
    plenty = PLENTY if state.model.oracle.sampled is None else PLENTY_IF_CONSTRAINED
    share = min(max(math.sqrt(_budget(state) / plenty), LEAST_SHARE), 1.0)
    return usual if share == 1 else max(round(share * usual), 2)


def most_rarity(state: State) -> float:
    return max(_budget(state) / PER_RARITY, 1.0)


def is_scarce(state: State) -> bool:
    return _budget(state) < SCARCE * state.model.n


def first_batch(state: State) -> float:
    return min(OF_BUDGET * _budget(state), MOST) if state.model.oracle.stencils else 0.0


def pairs(state: State, pooled: float) -> float:
    """The least draws at each end of a step. Very few can miss every kink, and spoil the pool."""
    return min(OF_POOL * pooled, MOST) if state.model.oracle.stencils else 0.0


def delays_survey(state: State, fewest: int) -> bool:
    early = is_scarce(state) and state.model.oracle.samples < FIRST_SURVEY * _budget(state)
    return early or fewest > DEAREST_SURVEY * _budget(state)


def is_late(state: State) -> bool:
    return is_simulation(state) and state.model.oracle.remaining < LATE * _budget(state)


def is_simulation(state: State) -> bool:
    """Whether the objective's values alone can judge a step. Sampled constraints have a say too."""
    return "objective" in state.model.oracle.stencils and state.model.oracle.sampled is None


def rejects_cheaply(state: State) -> bool:
    """Whether values alone would refute a step that is too long, however short it is."""
    return is_simulation(state) and not has_windows(state)


def has_windows(state: State) -> bool:
    return is_simulation(state) and state.model.oracle.stencils["objective"].is_wide


def tries_values(state: State) -> bool:
    return is_simulation(state) and state.model.n >= LINE_VARIABLES
