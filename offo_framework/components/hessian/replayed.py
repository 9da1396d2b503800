"""``hessian=replayed``: finite differences of gradient samples on common random numbers."""

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.components.hessian.noise_aware import WORST_RATIO, NoiseAware
from offo_framework.engine.constraint_curvature import constraint_curvature
from offo_framework.engine.estimates import believe, hessian_estimate, include
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.engine.trial import Trial, Verdict
from offo_framework.errors import UsageError
from offo_framework.estimation.gradients.schedule import probes_due
from offo_framework.registry import register
from offo_framework.subproblems.curvature import Curvature


@register("hessian", "replayed")
class Replayed(NoiseAware):
    """The objective's curvature from differences of gradients on the same draws, and the
    constraints' from their exact Jacobians. Without the recursive estimator it is `noise_aware`."""

    #: A measurement's probes cost this share of the samples spent before it.
    share: float = 0.15
    #: A step adds this many times the Hessian's standard error to it, since too little curvature
    #: does more harm than too much.
    caution: float = 0.7

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("share")
        if not 0 <= self.caution < np.inf:
            raise UsageError(f"'caution' must be zero or more, and finite, not {self.caution}.")

    def at(self, state: State, point: Point) -> Curvature:
        if state.method.sampling.pooled_gradient(state) is None:
            return super().at(state, point)
        return self.of_objective(state, point) + constraint_curvature(point, state.multipliers)

    def why_inert(self, state: State) -> str:
        pools = state.method.sampling.pooled_gradient(state) is not None
        return "" if pools else "acted as hessian=noise_aware, for want of the recursive estimator"

    def of_objective(self, state: State, point: Point) -> Curvature:
        return hessian_estimate(state).operator(state.model.n)

    def uncertainty(self, state: State) -> Vector | None:
        spread = hessian_estimate(state).spread
        return None if spread is None else self.caution * spread

    def before_model(self, state: State) -> None:
        mean, hessian = state.method.sampling.pooled_gradient(state), hessian_estimate(state)
        oracle = state.model.oracle
        probes = probes_due(oracle, self.share, hessian.samples, hessian.fewest_probes(oracle.n))
        if mean is not None and probes and (drawn := hessian.measure(state.source, mean, probes)):
            include(state, drawn)
            believe(state, state.point)

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        if state.method.sampling.pooled_gradient(state) is None:
            return super().update(state, trial, verdict)
        hessian, change = hessian_estimate(state), trial.change
        if change is None or verdict.ratio < WORST_RATIO:
            return
        # With independent draws, what stands out of a step within the noise is more noise.
        if state.source.noise.common or not change.settling or hessian.x is None:
            hessian.learn(change)
            trial.base.forget()
