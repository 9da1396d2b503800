"""Sobol' points under Owen's nested uniform scramble (Owen, 1995)."""

from functools import lru_cache

import numpy as np

from offo_framework.arrays import Vector

#: So many unscrambled nets are kept. A run uses about a dozen sizes.
KEPT = 24


def scrambled(rng: np.random.Generator, size: int, width: int) -> Vector:
    """``size`` rows, each of which is uniform on the unit cube.

    The 2^m points of a net lie in 2^m cells along each axis. The scramble swaps the halves of
    each dyadic interval by a coin, and puts a point anywhere in its cell. SciPy's own scramble is
    linear, so its errors are far from normal, and it takes milliseconds to set up.
    """
    power = (size - 1).bit_length()
    coins = rng.integers(2, size=(2**power, width), dtype=bool)
    cells = np.zeros((1, width), np.uint32)
    while (count := len(cells)) < len(coins):
        cells = np.repeat(2 * cells + coins[count : 2 * count], 2, axis=0)
        cells[1::2] ^= 1
    chosen = np.take_along_axis(cells, _net(power, width)[:size], axis=0)
    return (chosen + rng.random((size, width))) / len(cells)


@lru_cache(KEPT)
def _net(power: int, width: int) -> Vector:
    """Each point's cell along each axis."""
    from scipy.stats import qmc

    return (qmc.Sobol(width, scramble=False).random_base2(power) * 2**power).astype(np.uint32)
