"""How wide each variable's window should be: a wider one has less noise, and more bias.

A secant's bias grows with the square of its window. Its variance falls with the first power where
draws jump, and with the second where their noise is not common. Two more points on the same draws
give a cubic, and so measure both. Shi, Xie, Xuan and Nocedal (arXiv 2102.09762) strike the same
balance for one noisy value.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from offo_framework.arrays import LAST_BITS, Vector
from offo_framework.measures.pool import ratio
from offo_framework.problems.calls import seeds
from offo_framework.problems.differences.approximation import OUT_OF_DOMAIN, Moved
from offo_framework.problems.differences.stencil import AS_ZERO, Stencil

# These thresholds are our own choices.

#: The points for each variable on each draw.
POINTS = 4
#: A window's half stays between these shares of its variable's size. Where no noise shows, it
#: stays above the third, so that a rare jump can still fall within it.
NARROWEST, WIDEST, WATCHFUL = 1e-5, 0.5, 1e-2
#: One review multiplies it by a factor between these.
SHRINK, GROW = 1 / 8, 2.0
#: The variance is taken to fall with at least the first power of the width. Below the second,
#: widening is not worth its risk.
LEAST_POWER, WORTHWHILE = 0.2, 0.4
#: Before it is measured, curvature is expected to change by its own size over this share of the
#: variable's. A bias beyond so many standard errors is believed whatever was expected.
BENDING, CLEAR = 0.4, 3.0
#: The pool keeps samples from earlier, wider windows, so a squared bias counts so many times.
EARLIER = 2.0
#: With less room than so many halves on one side, one further point goes so far to the other. The
#: second goes to the middle, for a cubic through outer points alone misses a steep rise.
ROOM, ONWARD = 2.5, 2.5
#: A variance from k degrees of freedom is raised by this over k, for Student's heavier tails.
FEW = 4
#: A window that shows no change is widened by this factor. Its variable then counts as up to this
#: large, which shows rounding to whole numbers even at a bound, or as large as it was at the start.
WIDENING, ROUNDED = 4.0, 4.0
#: A variable is coming to rest if it moves by less than this share of its window.
AT_REST = 0.125
#: A window has left the function's domain if a value at its ends is this many times that at its
#: centre, or than 1.
ABSURD = 1e12
#: It spans a well if its ends, and the points this share of the way to them, are level on up to so
#: many draws, and differ from its centre on the last number of them.
NEAR_END, LEVEL_DRAWS, LEAST_UNEVEN = 0.8, 16, 2

#: By Taylor's formula a secant's squared bias grows with this power of its window, and its cubic
#: term is the change of the quadratic one over the second number.
BIAS_POWER, TAYLOR = 4, 3


class Review(NamedTuple):
    #: The secants over the old windows, by draw, row and variable. They are samples like any.
    samples: Vector
    #: For each variable, the factor on its window, and that on the variance of its samples.
    factors: Vector
    noisier: Vector
    #: For each row and variable, about how large the bias is with the old window.
    bias: Vector


def fit_sizes(stencil: Stencil, x: Vector, rng: np.random.Generator) -> None:
    """The size of a variable at zero is a guess, which may be too large by many powers of ten. It
    shrinks while the window leaves the function's domain, or spans a whole well."""
    guessed = np.flatnonzero((np.abs(x) <= AS_ZERO) & (stencil.lower < stencil.upper))
    steps, draws = stencil.steps, seeds(rng, LEVEL_DRAWS if guessed.size else 0)

    @cache
    def centre(seed: int) -> Vector:
        return stencil.values([x], 1, [seed])[0, 0]

    def is_too_wide(index: int) -> bool:
        places, uneven = np.array(stencil.ends(x))[:, index], 0
        inner = x[index] + NEAR_END * (places - x[index])
        points = Moved(x, np.full(POINTS, index), np.append(places, inner))
        for seed in (seed for seed in draws if not np.isnan(centre(seed)).any()):
            try:
                ends = stencil.values(points, POINTS, [seed])[0]
            except OUT_OF_DOMAIN:
                return True
            if not (np.abs(ends) < ABSURD * (1 + np.abs(centre(seed)))).all():
                return True
            if (ends != ends[0]).any():
                return False
            if (uneven := uneven + (ends[0] != centre(seed)).any()) == LEAST_UNEVEN:
                return True
        return False

    for index in guessed.tolist():
        floors = steps.floors = steps.floors.copy()
        while floors[index] > AS_ZERO and is_too_wide(index):
            floors[index] = SHRINK * stencil.sizes(x)[index]


def review(
    stencil: Stencil,
    x: Vector,
    rng: np.random.Generator,
    count: int,
    planned: float,
    choose: Callable[[Vector], Vector],
) -> Review:
    """From ``count`` draws, for an answer that will rest on ``planned`` samples. ``choose`` has
    the last word on the factors."""
    steps, sizes = stencil.steps, stencil.sizes(x)
    low, high = stencil.ends(x)
    free = np.flatnonzero(low < high)
    halves = np.maximum(high - x, x - low)[free]
    nodes = _nodes(stencil, x, free, halves)
    places = np.clip(x[free] + nodes.T * halves, stencil.lower[free], stencil.upper[free])
    points = Moved(x, np.repeat(free, POINTS), places.T.ravel())
    values = stencil.values(points, len(points), seeds(rng, count))
    values = np.moveaxis(values.reshape(count, free.size, POINTS, -1), -1, 1)

    each = np.arange(free.size)
    secants = (values[..., 1] - values[..., 0]) / (high - low)[free]
    span = np.ptp(nodes, axis=1) * halves
    wider = (values[..., each, nodes.argmax(1)] - values[..., each, nodes.argmin(1)]) / span
    weights = np.linalg.inv(nodes[:, :, None] ** np.arange(POINTS))
    slopes, bends = (((values - values[..., :1]) * weights[:, k]).sum(-1) / halves for k in (1, 2))

    _, own, draws = _moments(secants)
    variance = (own * draws + steps.squares[:, free]) / np.maximum(draws + steps.freedom, 1)
    fall = ratio(own, _moments(wider)[1])
    power = np.log(np.maximum(fall, 1.0)) / np.log(span / (high - low)[free])
    rounding = LAST_BITS * np.nan_to_num(np.abs(values)).max(axis=(0, -1)) / halves
    quiet = variance <= rounding**2
    power = np.where(quiet | (own == 0), 1.0, np.clip(power, LEAST_POWER, 2.0))
    bias = _bias(secants - slopes, bends, halves / sizes[free], nodes[:, :2].sum(axis=1))

    balance = ratio(power * variance / planned, BIAS_POWER * EARLIER * bias**2)
    factors = balance ** (1 / (BIAS_POWER + power))
    factors = np.where(quiet, np.maximum(factors, WATCHFUL / steps.shares[free]), factors)
    factors = np.where(bias <= rounding, GROW, factors).min(axis=0)
    factors = np.clip(factors, SHRINK, np.where(power.max(axis=0) > WORTHWHILE, GROW, 1.0))
    factors[(2 * np.isnan(wider).sum(axis=0) > count).any(axis=0)] = 0.5  # beyond the domain

    def whole(part: Vector, fill: float) -> Vector:
        result = np.full((*part.shape[:-1], x.size), fill)
        result[..., free] = part
        return result

    factors = np.broadcast_to(choose(whole(factors, 1.0)), x.size)[free]
    least = np.maximum(steps.least, np.full(x.size, NARROWEST))[free]
    factors = np.clip(factors, least / steps.shares[free], WIDEST / steps.shares[free])
    noisier = factors ** -power.mean(axis=0)
    return Review(whole(secants, 0.0), whole(factors, 1.0), whole(noisier, 1.0), whole(bias, 0.0))


def widen(stencil: Stencil, x: Vector, flat: Vector, usual: float) -> bool:
    """Windows that show no change at all grow for good: to the ``usual`` share, and then as if
    their variables were larger. Says whether any did."""
    steps = stencil.steps
    before = np.ptp(stencil.ends(x), axis=0)
    sizes = np.minimum(WIDENING * stencil.sizes(x), np.maximum(steps.first_sizes, ROUNDED))
    steps.floors = np.where(
        flat & (steps.shares >= usual), np.maximum(steps.floors, sizes), steps.floors
    )
    wider = np.maximum(steps.shares, np.minimum(WIDENING * steps.shares, usual))
    steps.shares, steps.least = (
        np.where(flat, wider, steps.shares),
        np.where(flat, wider, steps.least),
    )
    grown = np.ptp(stencil.ends(x), axis=0) > before
    steps.bias = np.where(grown, np.inf, steps.bias)
    return bool(grown.any())


def close_in(stencil: Stencil, spanning: Vector) -> bool:
    """Windows whose ends are level, but not with their centre, may span a whole well or ridge, and
    hide any slope within it. They shrink. Says whether any did."""
    steps = stencil.steps
    shares = np.maximum(SHRINK * steps.shares, np.maximum(steps.least, NARROWEST))
    shrinks = spanning & (shares < steps.shares)
    steps.shares = np.where(shrinks, shares, steps.shares)
    steps.bias = np.where(shrinks, np.inf, steps.bias)
    return bool(shrinks.any())


def narrow(stencil: Stencil, x: Vector, trial: Vector) -> bool:
    """Where there is no noise, only the bias is left. The windows of the variables that are coming
    to rest then shrink. Says whether any did."""
    steps, moves = stencil.steps, np.abs(trial - x)
    shares = np.maximum(SHRINK * steps.shares, np.maximum(steps.least, WATCHFUL))
    resting = (moves > 0) & (moves <= AT_REST * np.ptp(stencil.ends(x), axis=0))
    shrinks = resting & (shares < steps.shares)
    steps.shares = np.where(shrinks, shares, steps.shares)
    return bool(shrinks.any())


def _nodes(stencil: Stencil, x: Vector, free: Vector, halves: Vector) -> Vector:
    """For each variable, in halves of its window: the window's ends, then two more points."""
    ends = ((np.array(stencil.ends(x)) - x)[:, free] / halves).T
    below, above = (x - stencil.lower)[free] / halves, (stencil.upper - x)[free] / halves
    near = np.minimum(below, above)[:, None] < ROOM
    onward = np.column_stack([ends.mean(axis=1), np.where(above > below, ONWARD, -ONWARD)])
    return np.hstack([ends, np.where(near, onward, [-2.0, 2.0])])


def _moments(samples: Vector) -> tuple[Vector, Vector, Vector]:
    """The mean, the variance and its degrees of freedom, without the calls that have failed."""
    count = (~np.isnan(samples)).sum(axis=0)
    mean = np.nansum(samples, axis=0) / np.maximum(count, 1)
    freedom = np.maximum(count - 1, 0)
    return mean, np.nansum((samples - mean) ** 2, axis=0) / np.maximum(freedom, 1), freedom


def _bias(errors: Vector, bends: Vector, shares: Vector, lopsided: Vector) -> Vector:
    """Its root mean square, given both its measurement and what the curvature leads one to expect.
    The curvature stands out of the noise far sooner than the bias does."""
    bend, spread, freedom = _moments(bends)
    square = np.maximum(bend**2 - spread / (freedom + 1), 0.0)
    expected = square * ((shares / (TAYLOR * BENDING)) ** 2 + lopsided**2)
    seen, spread, freedom = _moments(errors)
    doubt = spread / (freedom + 1)
    student = 1 + FEW / np.maximum(freedom, 1)
    expected = np.maximum(expected, seen**2 - CLEAR**2 * doubt * student)
    trust = ratio(expected, expected + doubt)
    return np.sqrt((trust * seen) ** 2 + trust * doubt)
