"""``sampling=norm_test``: batches that meet the conditions of STRADIC's theorems."""

import math
from dataclasses import dataclass, field

import numpy as np

from offo_framework.arrays import NONZERO, Vector, norm
from offo_framework.engine.interfaces import Sampling, State
from offo_framework.engine.point import Point
from offo_framework.engine.trial import Move, Trial, Verdict
from offo_framework.errors import UsageError
from offo_framework.measures.estimate import Estimate
from offo_framework.registry import register


@dataclass
class Past:
    """Of the last tangential iterations, the newest first."""

    #: ‖s_T‖², and ω_T.
    squares: list[float] = field(default_factory=list)
    measures: list[float] = field(default_factory=list)
    batch: int = 0


@register("sampling", "norm_test")
class NormTest(Sampling):
    """Enlarge a point's batch until its error is small beside the tangential step and the measure.

    With e = G − g, and sums over this iteration and the ``memory`` before it (section 3.8):

        E|eᵀs| <= direction / 2 · Σ ‖s‖²     AS.11
        E‖e_T‖² <= variance² · Σ ‖s‖²        (3.6)
        E‖e‖ <= measure · Σ ω_T              (3.42)

    The expectations come from the batch's own scatter. A constant that is None drops its test.
    """

    needs = frozenset({"tested_samples"})
    provides = frozenset({"sample_test"})

    direction: float | None = None  # κ_dir
    variance: float | None = 10.0  # κ_dir2
    measure: float | None = 10.0  # κ_Ω
    memory: int = 0  # M
    initial: int = 4
    #: No batch is larger, since none would do where the step is zero.
    most: int = 1000

    def __post_init__(self) -> None:
        keys = ("direction", "variance", "measure")
        self.require_positive(*(key for key in keys if getattr(self, key) is not None))
        if not (self.memory >= 0 and 2 <= self.initial <= self.most):
            raise UsageError("'memory' must be at least 0, and 'initial' between 2 and 'most'.")

    def batch(self, state: State) -> int:
        return state.recall(Past).batch or self.initial

    def refine(self, state: State, point: Point, move: Move) -> bool:
        """A batch at most doubles before it is tested again, since more samples change the step."""
        oracle, count = state.model.oracle, point.user.estimate.count
        factor = self._shortfall(state, point, move.step) if count >= self.initial else math.inf
        more = min(min(factor - 1, 1) * count, self.most - count, oracle.remaining)
        if not (more > 0 and oracle.remaining >= 1):
            return False
        point.include(Estimate.draw(oracle, point.user.x, math.ceil(more)))
        oracle.batch = state.recall(Past).batch = max(point.user.estimate.count, self.initial)
        return True

    def _shortfall(self, state: State, point: Point, step: Vector) -> float:
        """The factor on the batch that the tests ask for, if the step stays as it is."""
        past, factors = state.recall(Past), [0.0]
        squares = step @ step + sum(past.squares) + NONZERO
        spread = np.array([state.model.gradient(row) for row in point.user.estimate.spread])
        if self.direction is not None:
            factors.append((norm(spread @ step) / (self.direction / 2 * squares)) ** 2)
        if self.variance is not None:
            tangent = sum(norm(point.rowspace.project(row)) ** 2 for row in spread)
            factors.append(tangent / (self.variance**2 * squares))
        if self.measure is not None:
            measures = state.direction(point).measure + sum(past.measures) + NONZERO
            factors.append((np.linalg.norm(spread) / (self.measure * measures)) ** 2)
        return float(max(factors))

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        if trial.move is not None and trial.direction is not None:
            past, step = state.recall(Past), trial.move.step
            past.squares = [float(step @ step), *past.squares][: self.memory]
            past.measures = [float(trial.direction.measure), *past.measures][: self.memory]

    def columns(self, state: State) -> dict[str, float]:
        return {"batch": self.batch(state)}
