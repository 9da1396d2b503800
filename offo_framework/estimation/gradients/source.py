"""Every call of a sampled derivative, and what is known of their noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.errors import IncompatibleError, UsageError
from offo_framework.estimation.gradients.designs import Design, Plan
from offo_framework.estimation.gradients.draws import Draws, Layout
from offo_framework.estimation.quasi import diagnosis
from offo_framework.problems.batch_check import check_samplers
from offo_framework.problems.calls import SEEDS, BudgetSpent, seeds
from offo_framework.problems.model import Model

# These thresholds are our own choices.

#: Two samples count as the same to this relative error, which single precision can keep.
SAME = 1e-5
#: Common random numbers are not tested on a budget with fewer samples left.
LEAST_BUDGET = 32
#: A simulation is tested on up to so many draws, if that leaves the second number of samples.
MOST_VALUES, LEAST_LEFT = 8, 4
#: A difference of two secants may hold so many times the rounding of the second.
ROUNDINGS = 4.0


@dataclass
class NoiseModel:
    #: Whether the gradient has common random numbers: the same seed gives the same samples. None
    #: until that has been tested.
    common: bool | None = None
    #: The same of the sampled constraints.
    common_constraints: bool = False
    #: The share of the curvature that comes from kinks in single draws, or from rare draws. It is
    #: 1 until the Hessian has been measured, and without common random numbers.
    kinks: float = 1.0
    #: How many samples were NaN or infinite, and left out.
    failed: int = 0


class Source:
    """Points and samples are in the model's units, without slacks."""

    def __init__(self, model: Model, noise: NoiseModel, design: Design | None = None) -> None:
        self.model, self.oracle, self.noise = model, model.oracle, noise
        self.design = design or Design()
        sampled = model.oracle.sampled
        self.mask = np.zeros(model.m, dtype=bool) if sampled is None else sampled.mask
        self.layout = Layout(model.n, int(self.mask.sum()))

    def diagnose(self, x: Vector, wanted: bool = True) -> None:
        """Tested once, for a function may take a generator and yet draw from elsewhere."""
        noise, oracle, x = self.noise, self.oracle, self.model.to_user(x)
        if noise.common is not None:
            return
        noise.common = False
        if oracle.takes_rng and "objective" in oracle.stencils:
            noise.common = wanted and self._values_repeat(x)
        elif oracle.takes_rng and oracle.remaining >= LEAST_BUDGET:
            oracle.gradient_means(x, 1, 2)  # shows whether it returns rows
            seed = int(oracle.rng.integers(SEEDS))
            first, second = (oracle.draws(x, 2, seed)[0] for _ in range(2))
            noise.common = wanted and np.allclose(first, second, SAME, 0.0, equal_nan=True)
        if oracle.sampled is not None and oracle.remaining >= LEAST_BUDGET:
            seed = int(oracle.rng.integers(SEEDS))
            first, second = (oracle.row_draws(x, 2, seed).values for _ in range(2))
            noise.common_constraints = wanted and np.array_equal(first, second, equal_nan=True)
            noise.common |= oracle.exact_gradient and noise.common_constraints
        if oracle.remaining >= LEAST_BUDGET:
            check_samplers(oracle, x)

    def choose_design(self, x: Vector, plan: Plan, has_points: bool) -> None:
        """After ``diagnose``. A table is finite only if the same rows give the same samples."""
        noise, oracle = self.noise, self.oracle
        random = oracle.takes_rng or oracle.sampled is not None
        if not random or oracle.independent or oracle.remaining < LEAST_BUDGET:
            return
        if (
            oracle.population > 1
            and noise.common
            and (noise.common_constraints or not self.layout.m)
        ):
            plan.rows = oracle.population
        elif has_points:
            batch = partial(oracle.batch_means, self.model.to_user(x))
            plan.width, axes = diagnosis.diagnose(batch, oracle.rng, oracle.remaining)
            plan.batched, plan.fixed = axes

    def _values_repeat(self, x: Vector) -> bool:
        """A simulation shows this in its values, for a share of what its gradients would cost."""
        stencil = self.oracle.stencils["objective"]
        draws = seeds(self.oracle.rng, min(stencil.cost, MOST_VALUES))
        if stencil.meter.left < 2 * len(draws) + LEAST_LEFT * stencil.cost:
            return False
        first, second = (stencil.values([x], 1, draws) for _ in range(2))
        return np.allclose(first, second, SAME, 0.0, equal_nan=True)

    def seed(self) -> int | None:
        """For draws that are to be repeated at another point, if any can be."""
        repeats = self.noise.common or self.noise.common_constraints
        return int(self.oracle.rng.integers(SEEDS)) if repeats else None

    def batch(self, x: Vector, count: float, weights: Vector | None) -> Draws:
        """About ``count`` draws for the estimate, with what they are worth."""
        return self.design.batch(partial(self._drawn, x, weights), int(count), self.oracle)

    def draw(
        self, x: Vector, count: float, weights: Vector | None, seed: int | None = None
    ) -> Draws:
        """A sample's gradient includes the sampled constraints' with these ``weights``. Without
        any, only those constraints are drawn: the objective may be undefined where they fail."""
        return self._drawn(x, weights, *self.design.seeded(int(count), seed, self.oracle.rng))

    def _drawn(self, x: Vector, weights: Vector | None, count: int, seed: int | None) -> Draws:
        model, oracle, x = self.model, self.oracle, self.model.to_user(x)
        if oracle.sampled is None:
            rows, size = oracle.draws(x, count, seed)
            return Draws(rows * model.gradient_scale, size)
        if weights is None:
            found = oracle.row_draws(x, count, seed)
            rows = np.zeros((len(found.values), model.n))
        else:
            rows, found = oracle.joint_draws(x, count, seed)
        factors = model.scale.constraints[self.mask]
        jacobians = found.jacobians * np.outer(factors, model.scale.variables)
        if weights is not None:
            rows = rows * model.gradient_scale + weights @ jacobians
        rows = np.hstack([rows, found.values * factors, jacobians.reshape(len(rows), -1)])
        return Draws(rows, found.size, partial=weights is None)

    def common_means(self, points: Sequence[Vector], count: int) -> list[Vector]:
        """Of the objective's gradient, in the user's units, on the same draws at each point."""
        oracle = self.oracle
        if not (isinstance(count, Integral) and count >= 1):
            raise UsageError(f"A gradient needs a whole number of samples from 1, not {count!r}.")
        if oracle.noisy and not (oracle.takes_rng or oracle.exact_gradient):
            raise IncompatibleError(
                "The method needs gradients on the same draws, and this gradient draws for itself. "
                "Give it a parameter rng, and draw only from that."
            )
        count = int(count) if oracle.takes_rng else 1
        if count * len(points) > oracle.remaining:
            raise BudgetSpent
        seed, places = int(oracle.rng.integers(SEEDS)), map(self.model.to_user, points)
        return [oracle.draws(x, count, seed)[0].mean(axis=0) for x in places]

    def rounding(self, weights: Vector) -> Vector:
        """How far rounding may have moved each entry of a difference of the last two gradients."""
        multipliers = np.zeros(self.model.m)
        multipliers[self.mask] = weights
        rounding = self.oracle.rounding(self.model.user_multipliers(multipliers))
        return ROUNDINGS * rounding * np.abs(self.model.gradient_scale)
