"""Inexact restoration's merit function and its penalty update: Algorithm 4.2, Steps 4 to 6."""

from dataclasses import dataclass

from offo_framework.arrays import NONZERO, VALUE_ROUNDING, Vector, norm
from offo_framework.engine.interfaces import Merit, State
from offo_framework.engine.point import Point
from offo_framework.engine.promises import Condition, Promises
from offo_framework.engine.trial import Trial, Verdict
from offo_framework.registry import register


@dataclass
class Penalty:
    value: float  # θ


@register("merit", "sharp_lagrangian")
class SharpLagrangian(Merit):
    """Φ = θ L + (1 - θ) ‖h‖ (2), with θ lowered as far as the restored point requires."""

    needs = frozenset({"objective", "retry", "optimizing_step"})
    provides = frozenset({"acceptance_test"})
    _reads_multipliers = True

    penalty: float = 0.9  # θ₀
    merit_decrease: float = 1e-8  # α_Φ
    lagrangian_decrease: float = 1e-8  # α_L
    #: α̃ in (5), a constant of the proof. It is large so that (4) decides.
    lagrangian_rise: float = 1e8

    def start(self, state: State) -> None:
        state.remember(Penalty(self.penalty))

    def judge(self, state: State, trial: Trial) -> Verdict:
        penalty, restored = state.recall(Penalty).value, trial.base
        if trial.move is None:  # a normal step alone is a restoration phase
            restored = trial.point
        if not trial.point.is_defined(gradient=False):
            return Verdict(False, 0.0)
        if restored is state.point and trial.kind == "sqp":
            first = self._bounded_rise(state, trial)
        else:
            penalty = self._lowered(state, trial, restored)
            first = self._descent(state, trial, restored)
        accepted = first.holds and self._merit_falls(state, trial, penalty).holds
        return Verdict(accepted, float(accepted), remember=Penalty(penalty))

    def _descent(self, state: State, trial: Trial, restored: Point) -> Condition:
        multipliers, length = trial.multipliers(state), norm(trial.point.x - restored.x)
        if restored is state.point and trial.restored is not restored:  # one composite step
            return self._bounded_rise(state, trial)
        wanted = _lagrangian(restored, multipliers) - self.lagrangian_decrease * length**2
        change = _lagrangian(trial.point, multipliers) - wanted
        return Condition("(46)", change, 0.0, _rounding(restored, multipliers))

    def _bounded_rise(self, state: State, trial: Trial) -> Condition:
        point, multipliers = state.point, trial.multipliers(state)
        change = _lagrangian(trial.point, multipliers) - _lagrangian(point, state.multipliers)
        allowed = self.lagrangian_rise * point.infeasibility
        allowed -= self.lagrangian_decrease * norm(trial.point.x - point.x) ** 2
        return Condition("(5)", change, allowed, _rounding(point, multipliers))

    def _merit_falls(
        self, state: State, trial: Trial, penalty: float, at: Point | None = None
    ) -> Condition:
        """(4), which is (49); at the restored point, (47)."""
        point, at, multipliers = state.point, at or trial.point, trial.multipliers(state)
        change = penalty * (_lagrangian(at, multipliers) - _lagrangian(point, state.multipliers))
        change += (1 - penalty) * (at.infeasibility - point.infeasibility)
        rounding = penalty * _rounding(point, multipliers) + norm(point.rounding)
        return Condition("(4)", change, -self.merit_decrease * point.infeasibility, rounding)

    def _lowered(self, state: State, trial: Trial, restored: Point) -> float:
        """Step 5: (47) and (48)."""
        point, penalty = state.point, state.recall(Penalty).value
        if self._merit_falls(state, trial, penalty, restored).holds:
            return penalty
        gain = point.infeasibility - restored.infeasibility
        rise = _lagrangian(restored, trial.multipliers(state)) - _lagrangian(
            point, state.multipliers
        )
        spare = gain - self.merit_decrease * point.infeasibility
        return min(penalty, spare / (rise + gain)) if spare > 0 and rise > 0 else penalty

    def columns(self, state: State) -> dict[str, float]:
        return {"penalty": state.recall(Penalty).value}

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        if verdict.accepted and verdict.remember:
            penalty = verdict.remember.value
            yield Condition("(3): θ does not grow", penalty, state.recall(Penalty).value)
            yield Condition("(3): θ stays positive", NONZERO, penalty)
            yield self._merit_falls(state, trial, penalty)
            if trial.kind == "sqp":
                yield self._bounded_rise(state, trial)
            elif trial.move is not None:  # Lemma 3.3 derives (5) from this
                yield self._descent(state, trial, trial.base)


def _lagrangian(point: Point, multipliers: Vector) -> float:
    return point.objective + float(multipliers.dot(point.residual))


def _rounding(point: Point, multipliers: Vector) -> float:
    """Near a solution the tests compare numbers that are equal but for rounding."""
    objective = abs(point.objective) + float(abs(point.gradient).dot(abs(point.x)))
    return VALUE_ROUNDING * objective + float(abs(multipliers).dot(point.rounding))
