"""A problem whose objective and sampled constraints are statistics of one simulator's outputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.errors import IncompatibleError
from offo_framework.problems.problem import Problem
from offo_framework.problems.statistics import Known, OfOutput, Statistic
from offo_framework.remote import Draw

#: A run's seed is below this, so that a spreadsheet or another program can hold it.
RUN_SEEDS = 2**31


@dataclass(frozen=True, kw_only=True, eq=False)
class Outputs:
    #: One run: the value of each output that is named here, or NaN if it fails.
    draw: Draw
    names: tuple[str, ...]
    #: x as the user's functions take it.
    named: Callable[[Vector], dict[str, Any]]
    #: The objective as it is minimized, and then the sampled constraints.
    solved: Sequence[Statistic]
    #: The same as the user has stated them, by their labels.
    reported: dict[str, Statistic]
    #: Which variables are whole numbers.
    whole: Vector
    #: Whether a space-filling design is to pick the start.
    explores: bool = False
    #: The points and the outputs of runs that the solver has not asked for.
    others: Callable[[], tuple[Vector, Vector]] | None = None

    def rounded(self, x: Vector) -> Vector:
        return np.where(self.whole, np.rint(x), x)

    def known(self, leaf: Known, points: Vector) -> Vector:
        """Its value at each point."""
        if not callable(leaf.value):
            return np.full(len(points), leaf.value)
        return np.array([leaf.value(self.named(x)) for x in points], dtype=float).reshape(-1)

    def of_one_run(self, x: Vector, rng: np.random.Generator) -> Vector:
        """Of which ``solved`` are the means, for a peer."""
        if other := next((each for each in self.solved if not each.is_linear), None):
            raise IncompatibleError(
                f"This method takes only means, and cannot estimate {other}. Use solver=auto."
            )
        x = self.rounded(x)
        run = dict(zip(self.names, self.draw(x, rng), strict=True))

        def leaf(each: Known | OfOutput) -> float:
            return self.known(each, x[None])[0] if isinstance(each, Known) else run[each.output]

        return np.array([statistic.evaluated(leaf) for statistic in self.solved])

    def objective(self, x: Vector, rng: np.random.Generator) -> float:
        return float(self.of_one_run(x, rng)[0])

    def constraints(self, x: Vector, rng: np.random.Generator, size: int) -> Vector:
        return np.array([self.of_one_run(x, rng)[1:] for _ in range(size)])


@dataclass(frozen=True, kw_only=True, eq=False)
class StudyProblem(Problem):
    outputs: Outputs
    #: What it sets in the config's ``stopping``, unless that is set: its budget, for one.
    limits: dict[str, float]
