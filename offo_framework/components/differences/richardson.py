"""The bias of central differences over a window, for a method that has no regression."""

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.problems.calls import SEEDS
from offo_framework.problems.differences.sampled import SampledJacobian
from offo_framework.problems.differences.stencil import SHORT, Stencil

#: A central difference's bias falls by this factor when its window is halved.
GAIN = 4


def narrows(stencil: Stencil, x: Vector, rng: np.random.Generator, count: int) -> bool:
    """Richardson's estimate of the bias, 4/3 (D(h) − D(h/2)), from ``count`` draws. A window is
    halved where that exceeds two standard errors. Says whether any was."""
    steps, shares, seed = stencil.steps, stencil.steps.shares, int(rng.integers(SEEDS))
    wide = stencil(x, np.random.default_rng(seed), count)
    steps.shares = shares / 2
    try:
        narrow = stencil(x, np.random.default_rng(seed), count)
    finally:
        steps.shares = shares
    biases = GAIN / (GAIN - 1) * (wide - narrow).reshape(len(wide), -1, x.size)
    if isinstance(stencil.source, SampledJacobian):
        biases = biases[:, stencil.source.missing]
    if len(biases) < 2 or not np.isfinite(biases).all():
        return False
    bias, error = np.abs(biases.mean(axis=0)), biases.std(axis=0, ddof=1) / np.sqrt(len(biases))
    halved = (bias > 2 * error + SHORT * np.abs(wide).mean()).any(axis=0)
    steps.shares = np.where(halved, shares / 2, shares)
    steps.truncation = np.hypot(bias, error) / np.where(halved, GAIN, 1)
    return bool(halved.any())
