"""Taking the pool of samples along when the iterate moves."""

import numpy as np

from offo_framework.arrays import Vector, peak
from offo_framework.components.sampling import constraints, thrift
from offo_framework.components.sampling.replay import Replays
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.engine.trial import Change
from offo_framework.measures.pool import SURPRISE, Pool, ratio

# These thresholds are our own choices, tried on `sampled_tuning` and on `general`.

#: The Hessian's forecast of a change in the gradient is trusted to this share of that change.
FORECAST_ERROR = 0.4
#: Without replay the Hessian is mostly noise, and errs alike on step after step. So its error is
#: added so many times, or before a survey the whole forecast.
UNREPLAYED = 3.0
#: A step of more than this relative length may meet what no curvature foresees.
LONG_STEP = 0.25
#: With kinks or without replay, only a variance that falls below this share has surely fallen.
SURELY_CALMER = 0.02
#: The pool has kept its worth if it still counts for this share of its samples.
LEAST_KEPT = 0.7
#: A step's draws show an entry's noise in full if they have this share of the pool's variance. They
#: can take the pool's place if they show the second share of all entries' noise.
SHOWN, MOSTLY_SHOWN = 0.1, 0.75


def follow(state: State, pool: Pool, end: Point, seen: Change) -> bool:
    """Carries the pool along the step, by the Hessian's forecast and the draws at both ends.
    Says whether that has kept most of what the samples were worth."""
    worth, shown = pool.count, _shown(state, pool, seen)
    stands_for_pool = not seen.fresh and shown.mean() > MOSTLY_SHOWN
    if stands_for_pool and seen.there.count >= LEAST_KEPT * worth:
        return _replace(state, end, seen)
    change, doubt = seen.mean, seen.variance_along(np.eye(pool.mean.size))
    if (curvature := state.method.hessian.of_objective(state, state.point)) is not None:
        step = end.x - state.point.x
        forecast, beyond = curvature @ step, max(peak(step / state.point.sizes) - LONG_STEP, 0.0)
        unforeseen = state.recall(Replays).roughness * beyond**2 * pool.noise.diagonal()
        residual, error = change - forecast, (FORECAST_ERROR * forecast) ** 2 + unforeseen
        if not state.recall(Replays).work:
            rough = state.method.hessian.uncertainty(state)
            error = error + (UNREPLAYED * (forecast if rough is None else rough @ step)) ** 2
        excess = np.maximum(residual**2 - SURPRISE * doubt, 0.0)
        gain = np.maximum(ratio(excess, excess + doubt), np.mean(ratio(error, error + doubt)))
        change = forecast + gain * residual
        doubt = gain**2 * doubt + (1 - gain) ** 2 * (error + excess)
    if not seen.fresh:  # that share of the pool's error is the same at both ends
        doubt = doubt * max(1 - seen.there.count / worth, 0.0)
    pool.carry(change, doubt, (1 - shown) + shown * _calmer(state, seen))
    kept = pool.count >= LEAST_KEPT * worth
    if seen.fresh:
        pool.add(seen.there)
    elif stands_for_pool and pool.count < seen.there.count:
        return _replace(state, end, seen) and kept
    if seen.there.constraints is not None:
        kept &= constraints.follow(state, end, seen)
    end.believe(pool.mean, pool.variance)
    return kept


def _shown(state: State, pool: Pool, seen: Change) -> Vector:
    """For each entry, how far the step's draws show the pool's noise. A simulation's are so few
    that they often lack a rare event which the pool has met, and must not forget."""
    noise = pool.noise.diagonal() * thrift.is_simulation(state)
    return np.where(noise > 0, np.minimum(ratio(seen.here.variance, SHOWN * noise), 1.0), 1.0)


def _replace(state: State, end: Point, seen: Change) -> bool:
    state.remember(pool := Pool())
    pool.add(seen.there)
    end.believe(pool.mean, pool.variance)
    return True


def _calmer(state: State, seen: Change) -> Vector:
    """The share of one sample's variance that is left after a step, where it has surely fallen.
    Noise that fades with the gradient leaves older samples worth less."""
    replays, shares = state.recall(Replays), ratio(seen.there.variance, seen.here.variance)
    if not (replays.work and replays.roughness < 0.5):  # a few draws differ by chance
        shares = np.where((shares < SURELY_CALMER) & (not seen.settling), shares, 1.0)
    return np.where(shares > 0, np.minimum(shares, 1.0), 1.0)
