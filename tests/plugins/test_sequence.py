"""A plugin's own points reach the function through its generator."""

import numpy as np

from offo_framework import minimize
from offo_framework.plugin import Sequence, register


def test_antithetic_points_cancel_linear_noise():
    @register("sequence", "antithetic")
    class Antithetic(Sequence):
        def block(self, rng, size, width):
            half = rng.random((size, width))
            return np.stack([half, 1 - half], axis=1).reshape(-1, width)[:size]

    def jac(x, rng, batch_size):
        return x - rng.normal(1, 1, (batch_size, 2))

    options = {"optimality": 0}
    result = minimize(None, [4, 3], jac=jac, options=options, overrides=["sequence=antithetic"])
    assert result.choices["sequence"] == "antithetic" and not result.notes
    assert np.abs(result.x - 1).max() < result.x_error.max() < 0.1 / np.sqrt(20_000)
