"""Batches that grow when a step's predicted gain is lost in the noise."""

from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.engine.interfaces import Sampling, State
from offo_framework.engine.point import Point
from offo_framework.engine.trial import Move, Trial, Verdict
from offo_framework.measures.estimate import Estimate
from offo_framework.registry import register
from offo_framework.subproblems.curvature import product

# These thresholds are our own choices.

#: A step is lost in the noise if noise alone would predict more than this share of its gain.
NOISE_SHARE = 0.7
#: The forecast of the gradient's change is trusted to within this share of that change.
FORECAST_ERROR = 0.5
#: A surprise beyond this many standard errors is the forecast's fault, and adds to its variance.
SURPRISE = 2


@dataclass
class Batch:
    #: None until it first grows.
    size: int | None = None


@register("sampling", "adaptive")
class Adaptive(Sampling):
    """Enlarge the batch when a step's predicted decrease is within its noise.

    Steps from a quadratic model need few iterations, so their batches grow geometrically.
    Steps from a linear model need many, so theirs grow by one sample.
    """

    initial: int = 16
    growth: float = 1.5
    #: A point gets no more once it has this share of all the samples spent so far.
    share: float = 0.3
    #: Whether a point's samples also inform the next point, through the Hessian.
    carry: bool = True

    def __post_init__(self) -> None:
        self.require_positive("initial", "growth", "share")

    def batch(self, state: State) -> int:
        if "first_order_step" in state.method.tangential.provides:
            return state.recall(Batch).size or 2
        return state.recall(Batch).size or self.initial

    def refine(self, state: State, point: Point, move: Move) -> bool:
        if not state.noisy or "first_order_step" in state.method.tangential.provides:
            return False
        oracle, count = state.model.oracle, point.user.estimate.count
        if count >= self.initial and (
            count >= self.share * oracle.samples
            or not _in_noise(point, move.step, move.predicted or 0.0)
        ):
            return False
        more = max((self.growth - 1) * count, self.initial - count, 2)
        point.include(Estimate.draw(oracle, point.user.x, more))
        oracle.batch = state.recall(Batch).size = max(point.user.estimate.count, oracle.batch)
        return True

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        if not state.noisy or trial.move is None:
            return
        if "refines_samples" not in state.method.step.provides or trial.move.predicted is None:
            if _in_noise(trial.base, trial.move.step, trial.predicted):
                state.recall(Batch).size = self.batch(state) + 1
        elif self.carry and trial.point.has_gradient and trial.point.is_defined():
            _carry(state, trial.base, trial.point, verdict.accepted)


def _in_noise(point: Point, step: Vector, predicted: float) -> bool:
    """Noise alone would predict about Σ |s_i| σ_i, since the step leans against it."""
    if point.user.estimate.count < 2:
        return True
    return NOISE_SHARE * predicted < np.abs(step).dot(point.gradient_error)


def _carry(state: State, old: Point, new: Point, accepted: bool) -> None:
    """A Kalman filter's step. The forecast of the change in the gradient is trusted to half its
    size, and less where the new samples contradict it by two standard errors."""
    if min(old.user.estimate.count, new.user.estimate.count) < 2:
        return
    turn = state.multipliers @ new.jacobian - state.multipliers @ old.jacobian
    change = product(state.curvature(old), new.x - old.x) - turn
    surprise = new.gradient - old.gradient - change
    noise = old.gradient_error**2 + new.gradient_error**2
    variance = change**2 * FORECAST_ERROR**2 + np.maximum(surprise**2 - SURPRISE**2 * noise, 0.0)
    if accepted:
        new.assume(old.gradient + change, old.gradient_error**2 + variance)
    elif old.user.prior is None:
        old.assume(new.gradient - change, new.gradient_error**2 + variance)
