"""A plugin's rule for the windows of a simulator's differences."""

import numpy as np
import pytest

from offo_framework import minimize, register
from offo_framework.conformance import check
from offo_framework.plugin import Differences


@pytest.mark.slow
def test_a_subclass_decides_the_windows():
    seen = []

    @register("differences", "halving")
    class Halving(Differences):
        def widening(self, state, widths, advised):
            seen.append(widths.copy())
            return np.full(widths.size, 0.5)

    def misses(x, rng):
        return float((np.abs(x - 2 - rng.standard_normal(2)) > 1).sum())

    minimize(misses, [3, 3], options={"max_evaluations": 3000}, overrides=["differences=halving"])
    assert len(seen) > 2
    np.testing.assert_allclose(np.divide(seen[1:], seen[:-1]), 0.5)
    check("differences=halving", "solver=auto")
