"""When and how the controller's responses ``Σ α J²`` are measured.

One product ``J √α z`` with a random z shows those of many rows at once. A row may also take turns
with the objective, and have its own gradient taken.
"""

import math

import numpy as np

from offo_framework.tensors import Array, namespace
from offo_framework.updates.controller import Loop

# These thresholds are our own choices, except where a line names a source.

#: The responses are measured at each of the first steps, and then once in so many.
FIRST_PROBES, PERIOD = 8, 12
#: Many rows that take turns do so more often, but leave so many steps between two of them.
LEAST_PERIOD = 4
#: A response is the geometric mean of about so many random products, or so many gradients.
KEPT_PRODUCTS, KEPT_GRADIENTS = 10, 3
#: The square of a normal variable has the geometric mean 1 / (2 exp γ), with Euler's γ.
GEOMETRIC_BIAS = 2 * math.exp(np.euler_gamma)
#: The stepsizes' level is read from about so many of them.
LEVEL_ENTRIES = 256
#: In a response, a stepsize counts for at most so many times that level.
CAP = 3.0


def product_due(step: int) -> bool:
    return step < FIRST_PROBES or not step % PERIOD


def turn(step: int, rows: int) -> int | None:
    """Whose gradient is taken, of so many rows that take turns. -1 is the objective."""
    if step >= FIRST_PROBES + rows:
        step, rest = divmod(step, min(max(2 * PERIOD // (rows + 1), LEAST_PERIOD), PERIOD))
        if rest:
            return None
    return step % (rows + 1) - 1


def of_gradient(gradient: Array, size: Array | float) -> Array:
    return gradient.dot(size * gradient)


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


def learn(loop: Loop, found: Array, by_products: Array) -> None:
    """Of the rows and the objective, at the level 1. One that was not measured is zero."""
    xp = namespace(found)
    seen = (found > 0) & xp.isfinite(found)
    loop.probes = loop.probes + seen
    memory = xp.where(
        by_products, loop.probes.clip(1, KEPT_PRODUCTS), loop.probes.clip(1, KEPT_GRADIENTS)
    )
    loop.responses = loop.responses + xp.where(seen, xp.log(found) - loop.responses, 0.0) / memory
