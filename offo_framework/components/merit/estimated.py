"""The merit of ``auto``: the change in the objective, from gradients alone if need be."""

import math
from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import EPSILON, Vector, norm, peak
from offo_framework.engine.feasibility import worth_of_closing
from offo_framework.engine.interfaces import Merit, State
from offo_framework.engine.point import Point
from offo_framework.engine.trial import Trial, Verdict
from offo_framework.registry import register

# These thresholds are our own choices.

#: A step of this relative length earns no larger radius unless the samples bear it out.
LONG = 0.05
#: Two values at one point that differ by more than this, relatively, are noisy.
REPEATABLE = 1e-12
#: A change in the objective below this share of 1 + |f| may be rounding.
BLUR = 1e4 * EPSILON
#: So may a change below this many times the measured noise of rough values.
NOISE_MARGIN = 10
#: Under noise the gradients judge a step that the values reject, if its ratio is above this.
SPOILT_RATIO = -3
#: After this many rejections in a row, without and with noise, the gradients check the values.
REJECTIONS, NOISY_REJECTIONS = 8, 5
#: Without noise the values are then given up if the gradients' ratio is this near to 1.
AGREEMENT = 0.01
#: With noise they are given up if their own ratio is below this.
ABSURD_RATIO = -30
#: They are also checked on any step beyond the noise that is shorter than this, relatively.
CORNERED = 1e-4
#: A sampled constraint has moved for a reason beyond this many standard errors.
BEYOND_NOISE = 4.0
#: A step may lead to an error this many times the error and the room that an inequality had.
HIDING = 2.0
#: With no more samples left than these, a step is the last.
LAST_DRAWS = 8


@dataclass
class ObjectiveValues:
    trusted: bool = False


@register("merit", "estimated")
class Estimated(Merit):
    """Compare the predicted decrease with objective values where they can be trusted, and
    otherwise with the trapezoid rule on the Lagrangian's gradients, allowing for their noise."""

    needs = frozenset({"retry", "restoration_phase"})
    provides = frozenset({"acceptance_test"})
    _reads_multipliers = True

    successful: float = 0.01
    #: The benefit of the doubt, in standard errors.
    allowance: float = 1.0

    def start(self, state: State) -> None:
        objection = self._objection(state)
        state.remember(ObjectiveValues(trusted=not objection))
        state.choices["objective"] = objection or "used"

    def trusts_objective(self, state: State) -> bool:
        oracle = state.model.oracle  # what is sampled or simulated may come to light in a run
        return state.recall(ObjectiveValues).trusted and not (oracle.sampled or oracle.stencils)

    def _objection(self, state: State) -> str | None:
        oracle, user = state.model.oracle, state.point.user
        if not oracle.has_objective:
            return "not used"
        if oracle.sampled is not None:
            return "not used: the constraints are sampled"
        if oracle.objective_takes_rng or oracle.stencils:  # two discrete samples are often equal
            return "not used: noisy"
        if not math.isfinite(user.objective):
            return "not used: undefined at the start"
        again = oracle.objective(user.x)
        return None if abs(again - user.objective) <= REPEATABLE * abs(again) else "not used: noisy"

    def judge(self, state: State, trial: Trial) -> Verdict:
        old, new, predicted = state.point, trial.point, trial.predicted
        if not predicted > 0:
            return Verdict(False, 0.0)
        if trial.change and state.model.oracle.sampled and _strays(state, trial):
            return Verdict(False, 0.0)
        multipliers = trial.multipliers(state)
        if not self.trusts_objective(state):
            return self._from_gradients(old, trial, multipliers)
        if not abs(new.objective) < math.inf:
            return Verdict(False, 0.0)
        decrease = old.objective - new.objective + multipliers.dot(old.residual - new.residual)
        blur = BLUR * (1 + abs(old.objective))
        if accuracy := old.user.accuracy:
            blur = max(blur, NOISE_MARGIN * accuracy.noise * state.model.scale.objective)
        # Equal values after a step are rounded ones, and say nothing.
        if max(predicted, abs(decrease)) <= blur or new.objective == old.objective:
            return self._from_gradients(old, trial, multipliers)
        ratio = decrease / predicted
        if state.noisy and SPOILT_RATIO < ratio < self.successful:
            # Noise may have spoilt a sound step, and its samples are wanted either way.
            return self._from_gradients(old, trial, multipliers)
        patience = NOISY_REJECTIONS if state.noisy else REJECTIONS
        if ratio < self.successful and (state.rejections >= patience or _is_cornered(trial)):
            # The step is now so short that the trapezoid rule is exact, and the values are not.
            verdict = self._from_gradients(old, trial, multipliers)
            belied = ratio < ABSURD_RATIO if state.noisy else abs(verdict.ratio - 1) < AGREEMENT
            if verdict.accepted and belied:
                return Verdict(True, verdict.ratio, remember=ObjectiveValues(trusted=False))
        return Verdict(ratio >= self.successful, ratio)

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        if verdict.remember:
            state.choices["objective"] = "dropped"
            state.choices["warning"] = (
                "The objective's values contradicted the gradient, and were ignored from then on: "
                "unless they are known to be rough, check the gradient."
            )

    def _from_gradients(self, old: Point, trial: Trial, multipliers: Vector) -> Verdict:
        """½ (∇L(x) + ∇L(x⁺))ᵀ s estimates the change in L. The constraints' share is known."""
        new, predicted, change = trial.point, trial.predicted, trial.change
        if not new.is_defined():
            return Verdict(False, 0.0)
        step = new.x - old.x
        slopes = old.lagrangian_gradient(multipliers) + new.lagrangian_gradient(multipliers)
        decrease = -slopes.dot(step) / 2
        if old.model.has_inequalities:
            decrease += multipliers.dot((new.values - new.residual) - (old.values - old.residual))
        error = 0.0
        if change is not None:  # only the curvature is in question
            decrease += (new.gradient - old.gradient).dot(step) / 2 - change.bend
            if old.model.oracle.sampled is not None:
                decrease += _for_sampled_constraints(old, trial, multipliers)
            error = self.allowance * math.sqrt(change.variance_along(step[:, None]).item())
        elif old.model.oracle.noisy:
            error = self.allowance * math.hypot(old.slope_error(step), new.slope_error(step)) / 2
        # The noise counts for the step when it looks bad, and never makes it look very good.
        ratio = max(decrease / predicted, min((decrease + error) / predicted, 0.5))
        if change and (change.settling or error > predicted) and peak(step / old.sizes) > LONG:
            ratio = min(ratio, 0.5)
        return Verdict(ratio >= self.successful, ratio)


def _for_sampled_constraints(old: Point, trial: Trial, multipliers: Vector) -> float:
    """Their curvature is in the samples' bend, with the weights that those were drawn with. So the
    trapezoid rule on their noisy Jacobians is taken back."""
    new, sampled = trial.point, old.model.oracle.sampled
    assert sampled is not None and trial.change is not None
    step, weights = new.x - old.x, sampled.spread_out(trial.change.here.weights)
    own, rest = multipliers * sampled.mask, new.values - old.values - old.jacobian @ step
    trapezoid = own @ (new.jacobian - old.jacobian) @ step / 2
    return float(trapezoid + (weights - own) @ rest) + worth_of_closing(old, multipliers)


def _strays(state: State, trial: Trial) -> bool:
    """Whether a step has left a sampled constraint further behind than one of half its length would
    make up for, by draws that had no part in choosing it. No step follows the last."""
    assert trial.change is not None
    point, end, model, mask = state.point, trial.point, state.model, state.source.mask
    there, values, errors = trial.change.there, end.values.copy(), np.zeros(model.m)
    foreseen = end.user.belief.values * model.scale.constraints[mask]
    values[mask] += there.mean[there.layout.values] - foreseen
    errors[mask] = np.sqrt(there.variance[there.layout.values])
    room = np.abs(np.minimum(model.row_upper - point.values, point.values - model.row_lower))
    known = point.value_errors + room + state.limits.feasibility * model.scale.constraints
    in_doubt = (values + errors > model.row_upper) | (values - errors < model.row_lower)
    if (in_doubt & (errors > HIDING * known) & ~model.equal).any():
        return True  # steps that each seem feasible within a growing error can lead anywhere
    slopes = np.linalg.norm(point.jacobian * point.sizes, axis=1)
    reach = slopes * norm((end.x - point.x) / point.sizes) / 2
    allowed = np.abs(point.residual) + state.limits.feasibility * model.scale.constraints
    if model.oracle.remaining > LAST_DRAWS:
        allowed = np.maximum(allowed, reach) + errors + BEYOND_NOISE * point.value_errors
    else:
        allowed += np.minimum(errors, point.value_errors)
    return bool((np.abs(model.residual(values)) > allowed).any())


def _is_cornered(trial: Trial) -> bool:
    """In a ripple of rough values, lucky steps keep breaking the row of rejections while the
    radius shrinks to nothing."""
    if trial.change is None or trial.change.settling:
        return False
    return peak((trial.point.x - trial.base.x) / trial.base.sizes) < CORNERED
