"""``stopping=budget``: spend all the samples, and then say what the last point is."""

import math
from dataclasses import dataclass, replace

import numpy as np

from offo_framework.arrays import Vector, largest
from offo_framework.components.stopping import random_constraints, training
from offo_framework.components.stopping.correction import corrected, counted
from offo_framework.components.stopping.default import Default
from offo_framework.components.stopping.final_evaluation import FinalEvaluation, measure
from offo_framework.components.stopping.goal import FEWEST
from offo_framework.engine import products
from offo_framework.engine.batches import final_samples
from offo_framework.engine.conclusion import Conclusion
from offo_framework.engine.interfaces import State, Stopping
from offo_framework.engine.point import Point
from offo_framework.engine.result import HURRIED, PLANNED, Status
from offo_framework.engine.trial import Trial, Verdict
from offo_framework.problems.products import FullBatch
from offo_framework.registry import register
from offo_framework.tensors import is_tensor

#: A model's gradient is measured with this share of the budget, if that is a few batches: at
#: least the second number, and at most ``FEWEST``. Our choices.
BATCH_SHARE, FEWEST_BATCHES = 0.01, 4


@dataclass
class FirstSlope:
    #: The 1-norm of the first gradient, up to the plain measure's floor of 1.
    floor: float | None = None


@register("stopping", "budget")
class Budget(Default):
    """Spend the budget, restore the last iterate, and measure it without any matrix."""

    needs = frozenset({"product_step"})
    provides = frozenset({"sampled_constraints", "product_stopping", "tensors"})

    def start(self, state: State) -> None:
        Stopping.start(self, state)

    def set_budget(self, state: State) -> None:
        oracle = state.model.oracle
        oracle.budget = state.limits.max_gradients - _kept_back(state)
        exact = oracle.exact_gradient or not state.noisy
        state.choices["gradient"] = "exact" if exact else "noisy"

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        first = state.recall(FirstSlope)
        if state.model.oracle.products is not None:
            training.note(state, trial)
        if first.floor is None and trial.direction is not None:
            slope = abs(trial.direction.vector[: state.model.n])
            slope = slope if is_tensor(slope) else slope / state.model.gradient_scale
            first.floor = min(float(slope.sum()), 1.0) or 1.0

    def check(self, state: State) -> Status | None:
        return self.limit_reached(state)

    def conclude(self, state: State, status: Status) -> Conclusion:
        model, oracle = state.model, state.model.oracle
        point = state.method.step.finish(state)
        multipliers = state.method.multiplier.settled(state)
        oracle.budget = state.limits.max_gradients
        remark, last_loss = "", math.nan
        if oracle.products is not None:
            if point is not state.point and status in PLANNED:
                last_loss = counted(state, state.point)[1].objective
            point, full_batch = counted(state, point)
            remark = _doubt(state, full_batch)
            # A correction would fit the data that a confidence has held out.
            if oracle.sampled is not None and status in PLANNED and not (remark or self.confidence):
                point = corrected(state, point)
        final = measure(state, point, multipliers, min(_kept_back(state), oracle.remaining))
        if self.feasibility is None:
            state.limits = replace(state.limits, feasibility=_attainable(state, point))
        end = Conclusion(point, status, False, model.user_multipliers(multipliers), remark=remark)
        end.error = end.noise_level = math.nan
        if final is not None:
            self._judge(state, end, final)
        if state.noisy:
            end.gap, end.x_error = math.inf, np.broadcast_to(math.inf, model.n)
        _explain(state, end)
        if oracle.products is not None and status in PLANNED:
            shown = not self.confidence or training.holds_afresh(state, end, self.confidence)
            asked = remark or self.optimality or self.gap is not None
            training.judge(state, end, last_loss, may_succeed=shown and not asked)
        if oracle.products is not None or status in HURRIED:
            return end
        return random_constraints.allow_for_unnoticed(replace(state, point=point), end)

    def _judge(self, state: State, end: Conclusion, final: FinalEvaluation) -> None:
        """Success says that the point is feasible and stationary, and nothing of its gap."""
        bounds, limits = final.bounds, state.limits
        low, high = bounds.relative()
        end.stationarity, end.error = (low + high) / 2, (high - low) / 2
        end.multipliers, end.noise_level = bounds.multipliers, final.noise_level
        shown = bounds.relative(state.recall(FirstSlope).floor or 1.0)[1] <= limits.optimality
        if state.noisy:
            shown &= final.batches >= FEWEST and self.gap is None and self.confidence is None
        end.success = bool(shown and limits.optimality and end.point.user.holds(limits.feasibility))
        if end.success and end.status is not Status.INTERRUPTED:
            end.status = Status.CONVERGED


def _kept_back(state: State) -> int:
    """The samples for the final evaluation."""
    if state.model.oracle.products is not None:
        batches = int(min(BATCH_SHARE * state.limits.max_gradients, FEWEST))
        return batches if batches >= FEWEST_BATCHES else 0
    return final_samples(state) if state.noisy else 1


def _doubt(state: State, full_batch: FullBatch) -> str:
    oracle = state.model.oracle
    if oracle.sampled is None or not full_batch.biased.any():
        return ""
    name = oracle.constraint_name(int(np.flatnonzero(oracle.sampled.mask)[full_batch.biased][0]))
    return (
        f"The value of {name} depends on the size of the batch, so training has constrained "
        "something else. Constrain a mean: in place of abs(gap) <= t, give gap the limits -t and t."
    )


def _attainable(state: State, point: Point) -> float:
    """The tolerance on feasibility, widened if rounding explains what is left of the violation."""
    model, tolerance = state.model, state.limits.feasibility
    left: Vector = np.abs(point.user.violations) * products.exact_rows(model)
    if not largest(left) > tolerance:
        return tolerance
    rounding = products.rounding(point) / model.scale.constraints
    if (left <= np.maximum(rounding, tolerance)).all():
        return largest(rounding[left > tolerance])
    return tolerance


def _explain(state: State, end: Conclusion) -> None:
    oracle = state.model.oracle
    if end.status is Status.STALLED:
        end.advice = "Check the data and the functions for NaN, and for overflow."
    elif end.status in PLANNED:
        more = "More epochs" if oracle.products else "A larger budget"
        end.advice = f"{more} may lower the objective further."
        if not end.point.user.holds(state.limits.feasibility):
            end.advice = f"{more} may help, unless the constraints cannot all be met."
    if oracle.products is not None and end.status is Status.GRADIENT_LIMIT:
        epochs = state.limits.max_gradients / oracle.products.epoch
        end.why = f"Trained for {epochs:g} epoch{'s' * (epochs != 1)}."
