"""Noise models. Each option builds a callable from a problem to its noisy version.

The noisy problem keeps its true functions, which only the judge sees.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.errors import UsageError, check_limit
from offo_framework.problems.calls import SEEDS
from offo_framework.problems.means import truth
from offo_framework.problems.problem import GradientSampler, Problem
from offo_framework.problems.returned import as_batch, shaped
from offo_framework.problems.sampled_rows import Sampler
from offo_framework.registry import register

#: ``(gradients, rng, size)`` -> ``size`` rows, from one gradient or from one for each row.
Perturbation = Callable[[Vector, np.random.Generator, int], Vector]

# These values are our own choices.

#: The most components of ``minibatch``, each of which keeps up to eleven numbers.
MOST_COMPONENTS = 10_000_000
#: The most directions that the components of ``minibatch`` span.
MOST_DIRECTIONS = 10
#: The degrees of freedom of ``heavy_tailed``. With three, Student's t also has a variance of three.
FREEDOM = 3


@dataclasses.dataclass(frozen=True)
class Independent:
    """Marks a sampler that never gets quasi-random numbers, so that figures under a noise model
    can be compared with the papers'."""

    sampler: Callable[..., Any]

    def __call__(self, x: Vector, rng: np.random.Generator, *size: int) -> Any:
        return self.sampler(x, rng, *size)


@register("noise", "none")
class Noise:
    """No noise, unless a level is set: it is then relative and Gaussian."""

    level: float = 0.0
    #: The relative error of an objective value: ``f (1 + objective_level ξ)``.
    objective_level: float = 0.0
    #: The absolute error of each constraint, and of each entry of the Jacobian: ``c + level ξ``.
    constraint_level: float = dataclasses.field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        for key in ("level", "objective_level", "constraint_level"):
            if not 0 <= (value := getattr(self, key)) < math.inf:
                raise UsageError(
                    f"noise.{key} must be zero or more, and finite, not {value}. "
                    "For 10% noise, use 0.1."
                )

    def __call__(self, problem: Problem) -> Problem:
        if self.level:
            sampler = _gradient_sampler(problem, self.perturbation(problem.n))
            problem = dataclasses.replace(problem, sample_gradient=Independent(sampler))
        if self.objective_level:
            problem = _with_noisy_objective(problem, self.objective_level)
        if self.constraint_level and problem.m:
            problem = _with_noisy_constraints(problem, self.constraint_level)
        return problem

    def perturbation(self, n: int) -> Perturbation:
        level = self.level
        return lambda gradients, rng, size: gradients * rng.normal(1.0, level, (size, n))


@register("noise", "gaussian5", level=0.05)
@register("noise", "gaussian15", level=0.15)
@register("noise", "gaussian25", level=0.25)
@register("noise", "gaussian50", level=0.5)
class Gaussian(Noise):
    """Relative Gaussian noise on each entry of the gradient: ``g (1 + level ξ)``."""


@register("noise", "noisy_objective", level=0.5, objective_level=0.1)
class NoisyObjective(Noise):
    """Relative Gaussian noise on the objective's value as well as on its gradient."""


@register("noise", "constraints", constraint_level=0.01)
class NoisyConstraints(Noise):
    """Additive Gaussian noise on the constraints and their Jacobian. Bounds stay exact."""


@register("noise", "additive", level=0.1)
class Additive(Noise):
    """Gaussian noise that does not shrink with the gradient: ``g + level ξ``."""

    def perturbation(self, n: int) -> Perturbation:
        level = self.level
        return lambda gradients, rng, size: gradients + rng.normal(0.0, level, (size, n))


@register("noise", "heavy_tailed", level=0.5)
class HeavyTailed(Noise):
    """Relative Student t noise with three degrees of freedom and standard deviation ``level``."""

    def perturbation(self, n: int) -> Perturbation:
        scale = self.level / math.sqrt(FREEDOM)
        return lambda gradients, rng, size: (
            gradients * (1 + scale * rng.standard_t(FREEDOM, (size, n)))
        )


@register("noise", "minibatch", level=0.5)
class Minibatch(Noise):
    """The objective as a mean of fixed components, of which each sample draws one.

    Component j is ``(1 + level a_j) f(x) + level b_jᵀx``. The ``a_j`` and ``b_j`` average to
    zero. The ``b_j`` have a 1-norm of about one and span at most ten directions, so the errors
    of a sample's entries are correlated.
    """

    components: int = 1000
    #: Fixes the components. The run's own seed picks among them.
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.components < 2 or self.seed < 0:
            raise UsageError("noise.components must be at least 2, and noise.seed at least 0.")
        check_limit("noise.components", self.components, MOST_COMPONENTS)

    def perturbation(self, n: int) -> Perturbation:
        fixed = np.random.default_rng(self.seed)
        rank = min(n, MOST_DIRECTIONS)
        draws = fixed.standard_normal((self.components, 1 + rank))
        draws = self.level * (draws - draws.mean(axis=0)) / draws.std(axis=0)
        directions = fixed.standard_normal((rank, n))
        directions /= np.linalg.norm(directions, axis=0).sum()

        def perturb(gradients: Vector, rng: np.random.Generator, size: int) -> Vector:
            chosen = draws[rng.integers(len(draws), size=size)]
            return gradients * (1 + chosen[:, :1]) + chosen[:, 1:] @ directions

        return perturb


def _gradient_sampler(problem: Problem, perturb: Perturbation) -> GradientSampler:
    if (inner := problem.sample_gradient) is not None:

        def add_to_samples(x: Vector, rng: np.random.Generator, size: int) -> Vector:
            samples = np.asarray(inner(x, rng, size), dtype=float)
            rows = perturb(samples, rng, size)
            return rows if samples.ndim == 2 else rows.mean(axis=0)

        return add_to_samples

    gradient, n = problem.gradient, problem.n
    assert gradient is not None
    point, value = b"", np.empty((1, 0))

    def sample(x: Vector, rng: np.random.Generator, size: int) -> Vector:
        nonlocal point, value
        if (key := x.tobytes()) != point:
            point, value = key, np.array(gradient(x), float, ndmin=2)
            if value.shape != (1, n):
                if value.size != n:
                    raise UsageError(f"gradient returned {value.size} entries, not {n}.")
                value = value.reshape(1, n)
        return perturb(value, rng, size)

    return sample


def _with_noisy_objective(problem: Problem, level: float) -> Problem:
    inner = problem.sample_objective
    exact: Any = problem.objective
    if inner is None and exact is None:
        return problem

    def sample(x: Vector, rng: np.random.Generator) -> float:
        return (inner(x, rng) if inner else exact(x)) * rng.normal(1.0, level)

    return dataclasses.replace(problem, sample_objective=Independent(sample))


def _with_noisy_constraints(problem: Problem, level: float) -> Problem:
    m, known = problem.m, truth(problem)
    drawn = np.zeros(m, dtype=bool) if problem.sample_constraints is None else problem.sampled

    def noisy(exact: Any, sampler: Any, *shape: int) -> Sampler:
        def sample(x: Vector, rng: np.random.Generator, size: int) -> Vector:
            # Values and Jacobian get equal generators, and are to have noises of their own.
            own = np.random.default_rng(rng.integers(SEEDS, size=2)[len(shape)])
            rows = own.normal(0.0, level, (size, m, *shape))
            if exact is not None:
                rows[:, ~drawn] += shaped(exact(x.copy()), rows[0, ~drawn].shape, "constraints")
            if sampler is not None:
                inner = as_batch(sampler(x, rng, size), size, rows[0, drawn].shape, "constraints")
                rows[:, drawn] += inner
                return rows if len(inner) == size else rows.mean(axis=0)
            return rows

        return sample

    has_truth = known.sample_constraints is None
    return dataclasses.replace(
        problem,
        constraints=None,
        jacobian=None,
        symbolic=None,
        sample_constraints=Independent(noisy(problem.constraints, problem.sample_constraints)),
        sample_jacobian=noisy(problem.jacobian, problem.sample_jacobian, problem.n),
        sampled=np.ones(m, dtype=bool),
        mean_constraints=known.constraints if has_truth else None,
        mean_jacobian=known.jacobian if has_truth else None,
    )
