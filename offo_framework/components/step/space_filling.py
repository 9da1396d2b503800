"""The start of a study that has been given none: the best point of a Latin hypercube."""

import numpy as np

from offo_framework.arrays import NONZERO, Vector
from offo_framework.engine.feasibility import is_feasible
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.engine.programs.whole import made_whole
from offo_framework.estimation.values.pseudo import at_each_point
from offo_framework.problems.calls import seeds

# These numbers are our own choices.

#: The design gets this share of the runs, and has up to so many points for each variable.
SHARE, POINTS_EACH = 0.1, 10
#: A statistic other than a mean needs about so many runs at a point.
FOR_SPREAD = 4
#: A violation of one deviation among the points costs so many of the objective's.
PENALTY = 5.0


def best_of_design(state: State) -> Point:
    """The points meet the exact constraints if they can, and all share their seeds."""
    model, oracle = state.model, state.model.oracle
    assert oracle.outputs is not None
    runs = max(int(SHARE * oracle.runs_left), 1)
    least = 1 if all(each.is_linear for each in oracle.outputs.solved) else FOR_SPREAD
    count = max(min(POINTS_EACH * model.n, runs // least), 1)
    strata = state.rng.permuted(np.tile(np.arange(count), (model.n, 1)), axis=1).T
    places = model.lower + (strata + 0.5) / count * (model.upper - model.lower)
    points = [made_whole(state.method.normal.restore(state, state.point.at(x))) for x in places]
    points = [point for point in points if is_feasible(state, point)] or points
    draws = np.tile(seeds(state.rng, runs // len(points)), (len(points), 1))
    x, values = oracle.runs(np.array([point.user.x for point in points]), draws)
    found = at_each_point(oracle.outputs, x, values)
    if not (sound := np.isfinite(found).all(axis=1)).any():
        return state.point
    excess, mask = found.copy(), oracle.sampled.mask if oracle.sampled else slice(0)
    excess[:, 1:] -= found[:, 1:].clip(oracle.constraint_lower[mask], oracle.constraint_upper[mask])
    excess /= _deviations(found[sound])
    merit = excess[:, 0] + PENALTY * np.abs(excess[:, 1:]).sum(axis=1)
    return points[np.where(sound, merit, np.inf).argmin()]


def _deviations(values: Vector) -> Vector:
    """By column, and robust against a corner where they explode."""
    distances = np.abs(values - np.median(values, axis=0))
    return np.where((usual := np.median(distances, axis=0)) > 0, usual, distances.mean(0) + NONZERO)
