"""When and how the controller's responses ``Σ α J²`` are measured.

One product ``J √α z`` with a random z shows those of many rows at once. A row may also take turns
with the objective, and have its own gradient taken.
"""

import math

import numpy as np

from offo_framework.tensors import Array, namespace, noise
from offo_framework.updates.controller import COUPLING, OBJECTIVE, Loop

# These thresholds are our own choices, except where a line names a source.

#: The responses are measured at each of the first steps, and then once in so many.
FIRST_PROBES, PERIOD = 8, 12
#: Many rows that take turns do so more often, but leave so many steps between two of them.
LEAST_PERIOD = 4
#: So many rows have their own gradients taken, which show more than a product.
FEW_ROWS = 4
#: A response is the geometric mean of about so many random products, or so many gradients.
KEPT_PRODUCTS, KEPT_GRADIENTS = 10, 3
#: Too low a response makes a penalty too stiff. So it is never this factor below its last product,
#: which chance explains once in a hundred, or the second below its last gradient.
PRODUCT_LAG, GRADIENT_LAG = 24.0, 2.0
#: The square of a normal variable has the geometric mean 1 / (2 exp γ), with Euler's γ.
GEOMETRIC_BIAS = 2 * math.exp(np.euler_gamma)
#: The stepsizes' level is read from about so many of them.
LEVEL_ENTRIES = 256
#: In a response, a stepsize counts for at most so many times that level.
CAP = 3.0


def _due(step: int, period: int) -> int | None:
    """The number of this step's probe, if it has one. They come at every step at first, when the
    rates grow fastest, and a step further apart after each so many, up to the period."""
    count = 0
    for gap in range(1, period):
        if step < FIRST_PROBES * gap:
            return None if step % gap else count + step // gap
        step, count = step - FIRST_PROBES * gap, count + FIRST_PROBES
    return None if step % period else count + step // period


def product_due(step: int) -> bool:
    """The coupling is measured at these steps too."""
    return _due(step, PERIOD) is not None


def turn(step: int, rows: int) -> int | None:
    """Whose gradient is taken, of so many rows that take turns. -1 is the objective."""
    if step >= rows:
        period = min(max(2 * PERIOD // (rows + 1), LEAST_PERIOD), PERIOD)
        if (number := _due(step - rows, period)) is None:
            return None
        step = rows + number
    return step % (rows + 1) - 1


def of_gradient(gradient: Array, size: Array | float) -> Array:
    return gradient.dot(size * gradient)


def mixture(loop: Loop, exact: Array, rng: np.random.Generator) -> Array:
    """Random weights for the exact rows, with which each has the same response."""
    scales = namespace(exact).exp(-loop.responses[:OBJECTIVE] / 2)
    return noise(scales, rng) * scales * exact


def of_overlap(gradient: Array, mixed: Array, size: Array | float) -> Array:
    """The part of the objective's response that lies where the gradient of a ``mixture`` does."""
    moved = size * mixed
    own = mixed.dot(moved)
    moved *= gradient
    return namespace(moved).abs(moved, out=moved).sum() ** 2 / own


def of_product(product: Array) -> Array:
    return GEOMETRIC_BIAS * product * product


def level(size: Array | float) -> Array | float:
    """The stepsizes' harmonic mean, by which a response follows them between two probes."""
    if isinstance(size, float | int):
        return size
    return 1 / (1 / size[:: len(size) // LEVEL_ENTRIES | 1]).mean()


def capped(size: Array | float, blocks: list[slice]) -> Array | float:
    """A variable whose gradient has been nearly zero has a huge stepsize, but only until a
    constraint pulls on it. So none counts for more than a few times its block's level."""
    if isinstance(size, float | int):
        return size
    xp = namespace(size)
    found = xp.empty_like(size)
    for block in blocks:
        xp.minimum(size[block], CAP * level(size[block]), out=found[block])
    return found


def learn(loop: Loop, found: Array, by_products: Array, change: Array) -> None:
    """In the order of ``Loop.responses``, and at the level 1. One that was not measured is zero.

    The last is the response of the rows' sum with the weights ``change``, by which their λ has just
    changed. Over the sum of its terms' responses, that is a Rayleigh quotient of the way in which
    the rows begin to swing."""
    xp = namespace(found)
    seen = (found > 0) & xp.isfinite(found)
    loop.probes = loop.probes + seen
    memory = xp.where(
        by_products, loop.probes.clip(1, KEPT_PRODUCTS), loop.probes.clip(1, KEPT_GRADIENTS)
    )
    slack = xp.where(by_products, math.log(PRODUCT_LAG), math.log(GRADIENT_LAG))

    def updated(logarithms: Array) -> Array:
        news = xp.where(seen, logarithms - loop.responses, 0.0)
        return loop.responses + xp.maximum(news / memory, news - slack)

    logarithms = xp.log(found)
    apart = (change * change * xp.exp(updated(logarithms)[:OBJECTIVE])).sum()
    logarithms[COUPLING] -= xp.log(apart + xp.finfo(found.dtype).tiny)
    loop.responses = updated(logarithms)
