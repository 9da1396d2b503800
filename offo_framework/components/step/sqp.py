"""Accelerated inexact restoration: Algorithm 4.5."""

import math

from offo_framework.arrays import norm
from offo_framework.components.step.restoration import Restoration
from offo_framework.engine.interfaces import State
from offo_framework.engine.programs.quadratic import QuadraticModel
from offo_framework.engine.trial import Trial
from offo_framework.errors import UsageError
from offo_framework.registry import register
from offo_framework.restoration.newton import restore

#: The most Newton projections that mend a rejected attempt, unless the user says. Our choice.
CORRECTIONS = 3


@register("step", "sqp")
class Sqp(Restoration):
    """An SQP step (Algorithm 4.4) if the merit admits it, else restoration and optimization."""

    needs = Restoration.needs | {"curvature"}
    _reads_multipliers = True

    #: Newton projections that may mend a rejected attempt. The paper has none, so None means
    #: none under ``stopping=paper`` and ``fixed``, and ``CORRECTIONS`` otherwise.
    correction: int | None = None
    #: K. The first attempt has σ = 0, and each later one max(least_weight, growth · σ).
    attempts: int = 1
    least_weight: float = 1e-2  # σ_min
    growth: float = 10.0  # τ

    def __post_init__(self) -> None:
        self.require_positive("least_weight", "growth")
        if self.attempts < 0:
            raise UsageError(f"'attempts' must be at least 0, not {self.attempts}.")

    def propose(self, state: State) -> Trial:
        weight = 0.0
        for _ in range(0 if state.rejections else self.attempts):
            if attempt := self._attempt(state, weight):
                return attempt
            weight = max(self.least_weight, self.growth * weight)
        return super().propose(state)

    def why_inert(self, state: State) -> str:
        admitted = "sqp" in state.consulted.get("step", ())
        return "" if admitted else "had no SQP step admitted, and so acted as step=restoration"

    def _attempt(self, state: State, weight: float) -> Trial | None:
        point = state.point
        move = QuadraticModel(state, point, close_gap=True).solve(state, "sqp", weight)
        if move is None or not norm(move.step):
            return None
        trial = Trial(point.moved(move.step), "sqp", point, move=move)
        if self._is_admitted(state, trial):
            return trial
        steps = self.correction
        if steps is None:
            steps = 0 if state.method.stopping.unaided else CORRECTIONS
        if not (steps and math.isfinite(trial.point.infeasibility)):
            return None
        trial.point = restore(state, trial.point, max_steps=steps)
        return trial if self._is_admitted(state, trial) else None

    def _is_admitted(self, state: State, trial: Trial) -> bool:
        trial.verdict = state.method.merit.judge(state, trial)
        return trial.verdict.accepted and trial.point.is_defined()
