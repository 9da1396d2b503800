"""The problem's functions at one of the user's points, each evaluated at most once."""

import numpy as np
from scipy.linalg.blas import dasum

from offo_framework.arrays import Matrix, Vector, clip, largest
from offo_framework.lazy import known, lazy
from offo_framework.measures.cone import Cone
from offo_framework.measures.coverage import deviations
from offo_framework.measures.estimate import Estimate
from offo_framework.problems.differences import Accuracy
from offo_framework.problems.differences.approximation import WAVE_HEIGHT, WAVE_MEAN
from offo_framework.problems.oracle import Oracle, differs
from offo_framework.problems.sampled_rows import Belief
from offo_framework.subproblems.router import Router

#: A sampled constraint counts as holding within this many standard errors. Our choice.
WITHIN_NOISE = 2.0
#: ``violation_error`` covers with this probability.
COVERAGE = 0.95


class Evaluation:
    """In the user's variables and units, where "solved" is defined."""

    prior: Vector | None = None
    #: Of the gradient, if it came from differences of rough values.
    accuracy: Accuracy | None = None
    _bound: tuple[Vector, bytes, float] | None = None
    _measured: tuple[Vector, float, Vector] | None = None

    def __init__(self, oracle: Oracle, x: Vector) -> None:
        self.oracle, self.x = oracle, x

    @lazy
    def objective(self) -> float:
        return self.oracle.objective(self.x)

    @lazy
    def constraints(self) -> Vector:
        if self.oracle.sampled is None:
            return self.oracle.constraints(self.x)
        return self.oracle.sampled.merged(self.exact_constraints, self.belief.values)

    @lazy
    def jacobian(self) -> Matrix:
        if self.oracle.sampled is None:
            return self.oracle.jacobian(self.x)
        return self.oracle.sampled.merged(self.exact_jacobian, self.belief.jacobian)

    @lazy
    def exact_constraints(self) -> Vector:
        """Without the sampled ones. So is the next."""
        return self.constraints if self.oracle.sampled is None else self.oracle.constraints(self.x)

    @lazy
    def exact_jacobian(self) -> Matrix:
        return self.jacobian if self.oracle.sampled is None else self.oracle.jacobian(self.x)

    @lazy
    def belief(self) -> Belief:
        """Of the sampled constraints."""
        return self.oracle.belief(self.x)

    @lazy
    def constraint_errors(self) -> Vector:
        """The standard error of each constraint's value: zero if it is exact."""
        sampled = self.oracle.sampled
        return (
            np.zeros(self.oracle.m) if sampled is None else sampled.spread_out(self.belief.errors)
        )

    def believing(self, belief: Belief) -> "Evaluation":
        """The same point with a newer estimate of the sampled constraints."""
        other = Evaluation(self.oracle, self.x)
        other.belief = belief
        names = ["objective", "gradient", "estimate", "gradient_error"]
        if (old := known(self, "belief")) is not None and old.values.size == belief.values.size:
            names += ["exact_constraints", "exact_jacobian"]
        vars(other).update({name: vars(self)[name] for name in names if name in vars(self)})
        return other

    @lazy
    def gradient(self) -> Vector:
        """The gradient, or the mean of a batch of its samples."""
        if self.oracle.batch == 1:
            gradient = self.oracle.gradient(self.x)
            self.accuracy = self.oracle.accuracy
            return gradient
        return self.include(Estimate.draw(self.oracle, self.x, self.oracle.batch))

    @lazy
    def estimate(self) -> Estimate:
        gradient = self.gradient
        return self.known_estimate or Estimate(gradient[None, :], np.ones(1))

    @lazy
    def gradient_error(self) -> Vector:
        """The standard error of each component of the gradient: zero if it is exact."""
        return self.estimate.error

    @property
    def known_objective(self) -> float | None:
        """None until something has asked for it. So are the next two."""
        return known(self, "objective")

    @property
    def known_gradient(self) -> Vector | None:
        return known(self, "gradient")

    @property
    def known_estimate(self) -> Estimate | None:
        return known(self, "estimate")

    def include(self, fresh: Estimate) -> Vector:
        """Averages further samples into the estimate."""
        self.estimate = fresh if self.known_gradient is None else self.estimate + fresh
        return self.assume(self.prior)

    def assume(self, prior: Vector | None) -> Vector:
        """Weighs the samples here against a forecast of the gradient: its mean and variance."""
        estimate, self.prior = self.estimate, prior
        self.gradient, self.gradient_error = estimate.mean, estimate.error
        if prior is not None:
            variance = estimate.error**2
            total = variance + prior[1]
            trust = variance / np.where(total > 0, total, 1.0)
            self.gradient = estimate.mean + trust * (prior[0] - estimate.mean)
            self.gradient_error = np.sqrt(variance * (1 - trust))
        return self.gradient

    def reveals_noise(self) -> bool:
        """Evaluates the gradient again, and tells the oracle if it came out differently."""
        if differs(self.gradient, self.oracle.gradient(self.x)):
            self.oracle.noisy = True
        return self.oracle.noisy

    def nearby(self, distances: Vector) -> "Evaluation":
        """A point about so far away, within the bounds and on no line of symmetry."""
        lower, upper, x = self.oracle.lower, self.oracle.upper, self.x
        distances = distances * (WAVE_MEAN + WAVE_HEIGHT * np.sin(np.arange(x.size)))
        distances = np.minimum(distances, 0.5 * (upper - lower))
        moved = x + np.where(upper - x >= x - lower, distances, -distances)
        return Evaluation(self.oracle, clip(moved, lower, upper))

    @lazy
    def violations(self) -> Vector:
        oracle, values = self.oracle, self.constraints
        return values - clip(values, oracle.constraint_lower, oracle.constraint_upper)

    @lazy
    def violation(self) -> float:
        """The largest violation of any constraint. Iterates never leave the bounds."""
        return largest(self.violations)

    @property
    def violation_error(self) -> float:
        """The half-width of a 95% interval for the true violation: zero without sampled rows."""
        if self.oracle.sampled is None:
            return 0.0
        oracle, values, errors = self.oracle, self.constraints, self.constraint_errors
        excess = np.maximum(values - oracle.constraint_upper, oracle.constraint_lower - values)
        worst = excess + deviations(excess, errors, (1 - COVERAGE) / 2) * errors
        return max(float(worst.max()) - self.violation, 0.0)

    def holds(self, tolerance: float, errors: float = WITHIN_NOISE) -> bool:
        """Whether the constraints do: each sampled one within so many standard errors."""
        if self.oracle.sampled is None:
            return self.violation <= tolerance
        return bool((np.abs(self.violations) <= tolerance + errors * self.constraint_errors).all())

    @lazy
    def cone(self) -> Cone:
        return self.cone_within(1.0)

    def stationarity(self, router: Router) -> tuple[float, Vector]:
        """The measure itself, by an LP, and that LP's multipliers."""
        gradient = self.gradient
        if self._measured is None or self._measured[0] is not gradient:
            gain, solution = self.cone.solve(gradient, router, "stationarity")
            self._measured = gradient, relative(gain, gradient), solution.multipliers
        return self._measured[1:]

    def stationarity_bound(self, multipliers: Vector) -> float:
        """Computed once for the history and the stopping test, which ask with the same values."""
        gradient, last = self.gradient, self._bound
        if last is None or last[0] is not gradient or last[1] != multipliers.tobytes():
            bound = relative(self.cone.bound(gradient, multipliers), gradient)
            last = self._bound = gradient, multipliers.tobytes(), bound
        return last[2]

    def cone_within(self, radius: Vector | float, values: Vector | None = None) -> Cone:
        """The steps up to ``radius`` that keep the bounds, keep each linearized equality's
        value, and make no linearized inequality violated or more violated. ``values`` stand in
        for the constraints' own."""
        oracle = self.oracle
        below = above = np.zeros(oracle.m)
        if oracle.ranged is not None:
            values = self.constraints if values is None else values
            below = np.minimum(oracle.constraint_lower - values, 0.0) * oracle.ranged
            above = np.maximum(oracle.constraint_upper - values, 0.0) * oracle.ranged
        lower = np.maximum(oracle.lower - self.x, -radius)
        return Cone(self.jacobian, below, above, lower, np.minimum(oracle.upper - self.x, radius))


def relative(gain: float, gradient: Vector, floor: float = 1.0) -> float:
    """χ made relative: the stationarity."""
    return gain / max(floor, dasum(gradient))
