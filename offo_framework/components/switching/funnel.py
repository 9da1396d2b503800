from dataclasses import dataclass
from typing import Any

from offo_framework.engine.interfaces import State, Switching
from offo_framework.engine.trial import Direction, Trial, Verdict
from offo_framework.registry import register


@dataclass
class LastMeasure:
    measure: float = 0.0  # π_{k-1}


@register("switching", "funnel")
class Funnel(Switching):
    """The trust funnel's (2.27) and (2.28): skip a move that would not matter.

    With ω_t(t) = κ min(1, t) and ω_n(t) = κ min(1, t²), (2.29) holds for κ_ω = κ².
    """

    provides = frozenset({"switch"})

    factor: float = 0.01  # κ
    near_wall: float = 0.9  # κ_θθ

    def normal_due(self, state: State) -> bool:
        infeasibility = state.point.infeasibility
        if infeasibility**2 / 2 > self.near_wall * (state.method.merit.funnel(state) or 0.0):
            return True
        return infeasibility > self.factor * min(1.0, state.recall(LastMeasure).measure ** 2)

    def tangential_due(self, state: State, direction: Direction, size: Any) -> bool:
        return direction.measure > self.factor * min(1.0, state.point.infeasibility)

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        state.recall(LastMeasure).measure = trial.direction.measure if trial.direction else 0.0
