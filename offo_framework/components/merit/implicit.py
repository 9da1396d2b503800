import math
from dataclasses import dataclass

from offo_framework.engine.interfaces import Merit, State
from offo_framework.engine.promises import Promises
from offo_framework.engine.trial import Trial, Verdict
from offo_framework.registry import register

ACCEPTED = Verdict(True)


@dataclass
class Criticality:
    """The sum of ω_T + ‖c‖ over the iterations so far, and their number."""

    total: float = 0.0
    count: int = 0


@register("merit", "implicit")
class Implicit(Merit):
    """Accept every step and never evaluate f. The merit function exists in the proofs only."""

    provides = frozenset({"tensors"})

    #: ρ, a constant of those proofs. It serves only for the history of an audited run.
    penalty: float = 100.0

    def judge(self, state: State, trial: Trial) -> Verdict:
        return ACCEPTED

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        """It promises nothing, but is asked at each iteration of an audit."""
        if trial.direction is not None and not state.method.by_products:
            record = state.recall(Criticality)
            record.total += trial.direction.measure + state.point.infeasibility
            record.count += 1
        yield from ()

    def columns(self, state: State) -> dict[str, float]:
        """The theorems' mean of ω_T + ‖c‖, and the proofs' Lyapunov function ψ = f + λᵀc + ρ ‖c‖
        with the least-squares multipliers. Its value of f is the audit's, which no component sees
        and no count includes."""
        if not state.method.audit or state.method.by_products:
            return {}
        record, point, oracle = state.recall(Criticality), state.point, state.model.oracle
        columns = {"mean_criticality": record.total / record.count if record.count else math.nan}
        if not state.noisy and (value := oracle.objective_for_audit(point.user.x)) is not None:
            pull = point.rowspace.multipliers(point.gradient) @ point.residual
            lagrangian = state.model.scale.objective * value + pull
            columns["lyapunov"] = float(lagrangian + self.penalty * point.infeasibility)
        return columns
