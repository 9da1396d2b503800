"""From a simulator and its true mean to a problem of which a solver sees only values."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.problems.calls import SEEDS
from offo_framework.problems.problem import Problem


@dataclass(frozen=True, kw_only=True, eq=False)
class Costly:
    """Minimize the mean of a run's first output, with the means of the others at most zero."""

    #: ``(x, rng)`` -> the outputs of one run, or NaN for each if it fails.
    run: Callable[[Vector, np.random.Generator], Any]
    #: ``x`` -> their means over the runs that do not fail, or NaN where all do.
    mean: Callable[[Vector], Any]
    #: The runs that a solve gets, unless ``stopping.max_evaluations`` is set.
    budget: int
    #: It is feasible, and a descent from it leads to ``solution``.
    x0: Sequence[float]
    lower: Any = -np.inf
    upper: Any = np.inf
    #: How far from the start an engineer would search, where a bound is infinite.
    reach: Any = None
    #: Exact constraints, as keywords of ``Problem``.
    subject_to: dict[str, Any] = field(default_factory=dict)
    #: The best point, to six digits or more.
    solution: Any
    #: The sum of its multipliers' sizes: what a unit of violation may gain.
    price: float = 0.0
    #: Whether there are other local solutions.
    multimodal: bool = False
    #: Which variables the simulator rounds to whole numbers, as a mask.
    rounded: Any = False

    @property
    def units(self) -> Vector:
        """The ``reach``, or half the bounds' width. Only the peers and the judge are told."""
        half = np.subtract(self.upper, self.lower) / 2
        return np.ones(len(self.x0)) * (half if self.reach is None else self.reach)

    def truth(self, x: Any) -> Vector:
        return np.atleast_1d(self.mean(np.asarray(x, dtype=float)))

    def problem(self, name: str) -> "Simulation":
        """With generators in one state, the objective and the constraints see the same run."""
        fields: dict[str, Any] = self.subject_to | {
            "x0": self.x0,
            "lower": self.lower,
            "upper": self.upper,
            "objective": lambda x: float(self.truth(x)[0]),
            "sample_objective": lambda x, rng: float(np.ravel(self.run(x, rng))[0]),
        }
        if count := self.truth(self.x0).size - 1:
            exact = Problem(**fields)
            fields |= {
                "sample_constraints": lambda x, rng, size: np.array(
                    [self.run(x, rng)[1:] for _ in range(size)]
                ),
                "mean_constraints": lambda x: self.truth(x)[1:],
                "constraint_lower": np.r_[exact.constraint_lower, np.full(count, -np.inf)],
                "constraint_upper": np.r_[exact.constraint_upper, np.zeros(count)],
                "linear": np.r_[exact.linear, np.zeros(count, dtype=bool)],
                "sampled": np.arange(exact.m + count) >= exact.m,
            }
        return Simulation(name=name, model=self, **fields)


@dataclass(frozen=True, kw_only=True, eq=False)
class Simulation(Problem):
    """A problem that brings its own budget and solution."""

    model: Costly


Definition = Callable[[], Costly]

#: Each problem by name. It is built when first asked for, and then kept.
CATALOGUE: dict[str, Definition] = {}
#: The problems on which no method was tuned.
HELD_OUT: set[str] = set()


def tuning(define: Definition) -> Definition:
    """Lists a problem under its function's name."""
    CATALOGUE[define.__name__] = functools.cache(define)
    return define


def held_out(define: Definition) -> Definition:
    """As ``tuning``, for a problem that was written after the methods were."""
    HELD_OUT.add(define.__name__)
    return tuning(define)


def unshared(x: Vector, rng: np.random.Generator) -> np.random.Generator:
    """A generator for noise that no two points share, and that a seed still reproduces."""
    words = np.frombuffer(np.asarray(x, dtype=float).tobytes(), dtype=np.uint32)
    return np.random.default_rng([int(rng.integers(SEEDS)), *words.tolist()])
