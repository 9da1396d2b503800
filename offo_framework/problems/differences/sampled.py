"""Samples of a gradient or a Jacobian from the values of a simulation."""

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.problems.differences.approximation import STEP, Approximation, offsets, slope
from offo_framework.problems.differences.dense import DifferenceGradient

#: Seeds are drawn below this, which is the range of a signed 64-bit integer.
SEEDS = 2**63
#: The relative step for a function that ignores its generator, whose noise no difference cancels.
#: Our choice.
UNREPLAYED_STEP = 0.05
#: A variable counts as at least this large, unless its bounds are narrower. Our choice.
LEAST_SIZE = 1e-2


class SampledDifferences(Approximation):
    """Gradient samples of ``sample_objective``, each a difference on common random numbers.

    Every value within one sample sees a generator in the same state, so what is differenced is
    one smooth realization of the objective.
    """

    def __call__(self, x: Vector, rng: np.random.Generator, size: int) -> Vector:
        return np.array([self._sample(x, seed) for seed in rng.integers(SEEDS, size=size)])

    def _sample(self, x: Vector, seed: int) -> Vector:
        rng = np.random.default_rng(seed)
        state = rng.bit_generator.state

        def realization(point: Vector) -> float:
            rng.bit_generator.state = state
            return self.function(point, rng)

        gradient = DifferenceGradient(realization, self.lower, self.upper)
        sample = gradient(x)
        self.evaluations += gradient.evaluations
        return sample


class SampledJacobian(Approximation):
    """Jacobians of ``sample_constraints``, by differences of a whole batch on the same draws."""

    def __call__(self, x: Vector, rng: np.random.Generator, size: int) -> Vector:
        state = rng.bit_generator.state

        def batch(point: Vector) -> Vector:
            rng.bit_generator.state = state
            self.evaluations += size
            return np.array(self.function(point, rng, size), dtype=float)

        centre = batch(x.copy())
        sizes = np.minimum(np.maximum(np.abs(x), LEAST_SIZE), self.upper - self.lower)
        steps = STEP * sizes
        if not np.array_equal(centre, batch(x.copy()), equal_nan=True):
            steps = UNREPLAYED_STEP * np.maximum(sizes, np.minimum(self.upper - self.lower, 1.0))
        jacobians = np.zeros((*centre.shape, x.size))
        for index in np.flatnonzero(steps):
            moves, ends = [], []
            for offset in offsets(x[index], steps[index], self.lower[index], self.upper[index]):
                point = x.copy()
                point[index] = np.clip(x[index] + offset, self.lower[index], self.upper[index])
                moves.append(point[index] - x[index])
                ends.append(batch(point) - centre)
            jacobians[..., index] = slope(moves[0], ends[0], moves[1], ends[1])
        return jacobians
