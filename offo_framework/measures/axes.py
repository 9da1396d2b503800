"""Searches along the variables' axes, by the Lagrangian's slope alone."""

from typing import NamedTuple

import numpy as np

from offo_framework.arrays import Vector, clip, has_true, is_finite, sizes_of
from offo_framework.measures.decrement import NO_DECREASE, Decrement, lagrangian_gradient
from offo_framework.measures.evaluation import Evaluation
from offo_framework.problems.differences import OUT_OF_DOMAIN

# These thresholds are our own choices.

#: The first secant's length, as a share of the variable's size, and the most secants.
FIRST_LENGTH, MOST_SECANTS = 1e-3, 6
#: Each secant's length is within this factor of the one before.
MOST_GROWTH = 1e3
#: A secant is long enough once it changes the slope by this share, or spans this share of D.
ENOUGH = 1e-2
#: A variable has no effect if moving it by its size is worth less than this share of D.
NO_EFFECT = 1e-4
#: Such a variable is tried at these multiples of its value, toward zero and away from it.
LADDERS = (3.0 ** -np.arange(1, 13), 3.0 ** np.arange(1, 7))


def curvatures(decrement: Decrement, wanted: Vector) -> Vector:
    """The decrement's curvatures, with the ``wanted`` ones measured by secants.

    A secant is lengthened until the slope changes, and shortened while its curvature spans more
    than the run's decrease, so the method's units only say where the search begins. On a large
    problem all variables move at once, as in Bekas, Kokiopoulou and Saad's estimator of a diagonal.
    """
    here, slopes, decrease = decrement.here, np.abs(decrement.slopes), decrement.decrease
    up, down = here.oracle.upper - here.x, here.x - here.oracle.lower
    found, indices = np.where(wanted, 0.0, decrement.curvatures), np.arange(slopes.size)
    movable, together = wanted & (up + down > 0), decrement.large
    upward = np.sin((1.0 + indices) ** 2) > 0 if together else decrement.slopes < 0
    for group in [movable] if together else (indices == index for index in indices[movable]):
        lengths = FIRST_LENGTH * decrement.reach
        for _ in range(MOST_SECANTS):
            if not has_true(group):
                break
            rises = np.where(np.minimum(up, down) >= lengths, upward, up > down)
            room = np.where(rises, up, down)
            lengths = np.minimum(lengths, room)
            there = _visit(decrement, here.x + group * np.where(rises, lengths, -lengths))
            change = np.maximum(np.abs(there.slopes - decrement.slopes) - decrement.blur, 0.0)
            excess = change * lengths / (2 * decrease + slopes * lengths / ENOUGH)
            long, growth = ~(excess <= 1), slopes / change
            if decrease > NO_DECREASE:
                growth = np.fmin(growth, np.sqrt(decrease / (change * lengths)))
            found = np.where(group & ~long, change / lengths, found)
            short = ~(growth <= 1 / ENOUGH) & (lengths < np.minimum(room, decrement.clearance))
            group = group & (long | short)
            factors = np.where(long, np.fmax(0.5 / excess, 0.0), np.fmin(growth, MOST_GROWTH))
            lengths = lengths * np.maximum(factors, 1 / MOST_GROWTH)
    return found


def off_the_plateau(decrement: Decrement, feasibility: float) -> Evaluation | None:
    """A lower point, if some variable has no effect here only because a function is saturated.

    Such variables are bracketed on a geometric grid. Each goes on until its slope turns uphill.
    """
    here, least = decrement.here, NO_EFFECT * decrement.decrease
    sizes = sizes_of(here.x)
    effects = (decrement.secant + decrement.sizes) * sizes
    idle = np.fmax(effects, decrement.curvatures * sizes**2) <= least
    if not (has_true(idle) and has_true(idle := idle & ~decrement.constrained)):
        return None
    for ladder in LADDERS:
        going, last, lower, fall = idle, here.x, None, 0.0
        for factor in ladder:
            rung = np.where(here.x, factor * here.x, max(factor, 1 / factor) * np.sign(factor - 1))
            rung = clip(np.where(going, rung, here.x), here.oracle.lower, here.oracle.upper)
            if not has_true(going := going & (rung != last)):
                break
            there = _visit(decrement, np.where(going, rung, here.x))
            if there.point is None or not there.point.violation <= feasibility:
                break
            rises, last = going * there.slopes * (rung - last), rung
            if rises.max() <= 0 and rises.sum() < 0:
                lower, fall = there.point, fall - rises.sum()
            going = going & (rises <= 0)
        if lower and fall > least and _is_no_higher(lower, here):
            return lower
    return None


def _is_no_higher(point: Evaluation, other: Evaluation) -> bool:
    return other.known_objective is None or point.objective <= other.objective


class Visit(NamedTuple):
    #: None where the functions are undefined. The slopes are then NaN.
    point: Evaluation | None
    slopes: Vector


def _visit(decrement: Decrement, x: Vector) -> Visit:
    oracle = decrement.here.oracle
    point = Evaluation(oracle, clip(x, oracle.lower, oracle.upper))
    try:
        if is_finite(slopes := lagrangian_gradient(point, decrement.multipliers)):
            return Visit(point, slopes)
    except OUT_OF_DOMAIN:
        pass
    return Visit(None, np.full(x.size, np.nan))
